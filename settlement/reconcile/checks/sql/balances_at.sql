-- Kraken's balance at one moment, for each name that has a balance or a ledger in a wallet.
-- Inputs: account, until, wallets; standing, the ids of the newest balances.
-- Outputs: wallet, name, balance, seen_at; moved_since, true if Kraken has since shown another.
-- Index: balance_newest.
WITH held AS (
    SELECT wallet, asset FROM mirror_balance WHERE id = ANY(%(standing)s)
    UNION
    SELECT wallet, asset
    FROM mirror_chain
    WHERE account_id = %(account)s AND wallet = ANY(%(wallets)s)
)
SELECT
    wallet,
    asset AS name,
    coalesce(kraken.balance, 0) AS balance,
    seen_at,
    later IS NOT NULL AS moved_since
FROM held
LEFT JOIN LATERAL (
    SELECT balance, seen_at
    FROM mirror_balance
    WHERE account_id = %(account)s
        AND wallet = held.wallet
        AND asset = held.asset
        AND seen_at <= %(until)s
    ORDER BY id DESC
    LIMIT 1
) kraken ON true
LEFT JOIN LATERAL (
    SELECT true
    FROM mirror_balance
    WHERE id = ANY(%(standing)s)
        AND wallet = held.wallet
        AND asset = held.asset
        AND seen_at > %(until)s
) moved (later) ON true
WHERE wallet = ANY(%(wallets)s)
