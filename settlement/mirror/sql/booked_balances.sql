-- For each asset in a wallet, the balance at `since` plus Kraken's entries from then until `at`.
--
-- Inputs:  account, wallet, since, at, and left_out (the ids of entries that the caller adds).
-- Output:  latest_transfers._BookedBalance.
-- Index:   entry_by_chain.
--
-- NOT MATERIALIZED lets each of the three look-ups use the index, where a materialized step would
-- read the account's whole ledger.
WITH entries AS NOT MATERIALIZED (
    SELECT *
    FROM mirror_ledgerentry
    WHERE account_id = %(account)s
        AND wallet = %(wallet)s
        AND NOT from_file
)
SELECT
    asset,
    coalesce(
        (
            SELECT balance
            FROM entries
            WHERE asset = chain.asset
                AND time < %(since)s
            ORDER BY time DESC, position DESC, id DESC
            LIMIT 1
        ),
        -- Where the asset's ledger starts after `since`, its first entry sets the opening balance.
        (
            SELECT balance - amount + fee
            FROM entries
            WHERE asset = chain.asset
            ORDER BY time, position, id
            LIMIT 1
        )
    ) + (
        SELECT coalesce(sum(amount - fee), 0)
        FROM entries
        WHERE asset = chain.asset
            AND time BETWEEN %(since)s AND %(at)s
            AND entry_id <> ALL(%(left_out)s)
    ) AS balance
FROM mirror_chain chain
WHERE account_id = %(account)s
    AND wallet = %(wallet)s
