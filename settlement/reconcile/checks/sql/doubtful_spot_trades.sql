-- Spot trades that may differ from the ledger, with their entries. The plain cases, where each side
-- agrees and no other asset moved, are left out here so that Python need not read them.
-- Inputs: account, keys; assets and tolerances, two arrays in step.
--   {among_keys} is the condition of `findings.only`.
-- Outputs: a row for each trade and entry, by trade. A trade with no entry has one row, with nulls.
-- Indexes: one_trade_version and entry_by_refid.
WITH allowed (asset, tolerance) AS (
    SELECT * FROM unnest(%(assets)s::text[], %(tolerances)s::numeric[])
),
-- MATERIALIZED, so that the full rows are read only for the trades in doubt.
doubtful AS MATERIALIZED (
    SELECT trade.id
    FROM mirror_trade trade
    LEFT JOIN mirror_ledgerentry entry
        ON entry.account_id = %(account)s AND entry.refid = trade.trade_id AND NOT entry.set_aside
    LEFT JOIN allowed USING (asset),
    LATERAL (SELECT CASE side WHEN 'buy' THEN 1 ELSE -1 END) bought (sign)
    WHERE trade.account_id = %(account)s
        AND source = 'spot'
        AND NOT margin
        AND NOT trade.set_aside
        AND {among_keys}
    GROUP BY trade.id
    HAVING NOT coalesce(
        abs(sum(entry.amount * sign) FILTER (WHERE asset = base) - quantity)
            <= min(tolerance) FILTER (WHERE asset = base)
        AND abs(sum(entry.amount * sign) FILTER (WHERE asset = quote) + trade.amount)
            <= min(tolerance) FILTER (WHERE asset = quote)
        AND bool_and(asset IN (base, quote) OR entry.amount = 0),
        false
    )
)
SELECT
    trade_id, symbol, market, side, quantity, trade.amount AS cost, executed_at,
    type, entry_id, asset, entry.amount, time
FROM doubtful
JOIN mirror_trade trade USING (id)
LEFT JOIN mirror_ledgerentry entry
    ON entry.account_id = %(account)s AND entry.refid = trade.trade_id AND NOT entry.set_aside
ORDER BY trade_id
