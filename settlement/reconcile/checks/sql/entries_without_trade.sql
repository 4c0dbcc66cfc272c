-- Ledger entries of the type `trade` whose Spot trade we do not hold.
-- Inputs: account, keys. {among_keys} is the condition of `findings.only`.
-- Outputs: refid, entry_id, asset, amount, time, in order of refid.
-- Indexes: entry_by_refid and one_trade_version.
SELECT refid, entry_id, asset, amount, time
FROM mirror_ledgerentry entry
WHERE account_id = %(account)s
    AND type = 'trade'
    AND NOT set_aside
    AND {among_keys}
    AND NOT EXISTS (
        SELECT FROM mirror_trade
        WHERE account_id = %(account)s
            AND trade_id = entry.refid
            AND source = 'spot'
            AND NOT set_aside
    )
ORDER BY refid
