-- Every version of each trade that a batch names and that is not ordinary, oldest version first.
-- A trade that we do not hold gives one row, in which all but trade_id is null.
--
-- Inputs:  account, batch, made (when Kraken made the batch).
--          {held} and {ordinary} are the conditions in proof.py.
-- Output:  proof._TradeVersion.
-- Indexes: named_by_batch, one_trade_version.
SELECT
    named.trade_id,
    symbol,
    revision,
    status,
    revised_at,
    base,
    quote,
    side,
    fee_asset,
    quote_sized,
    quantity,
    amount,
    fee
FROM batches_batchtrade named
LEFT JOIN mirror_trade trade ON {held}
WHERE named.batch_id = %(batch)s
    AND NOT EXISTS (
        SELECT FROM mirror_trade trade
        WHERE {held}
            AND {ordinary}
    )
ORDER BY named.trade_id, version
