-- For each probe, the entries in its wallet that are close to its time and have its size.
-- Inputs: account; probes, as JSON; before and after, intervals around each probe's time.
-- Outputs: key (the probe's), entry_id, asset, wallet.
-- Index: entry_by_chain.
SELECT key, entry_id, asset, wallet
FROM jsonb_to_recordset(%(probes)s)
    AS probe (key bigint, asset text, wallet text, at timestamptz, size numeric),
LATERAL (
    -- The size is compared outside, so that the limit bounds what is read for each probe.
    SELECT entry_id, amount - fee
    FROM mirror_ledgerentry
    WHERE account_id = %(account)s
        AND asset = probe.asset
        AND wallet = probe.wallet
        AND NOT set_aside
        AND time BETWEEN at - %(before)s::interval AND at + %(after)s::interval
    ORDER BY time DESC
    LIMIT 100
) near (entry_id, change)
WHERE change = size
ORDER BY entry_id
