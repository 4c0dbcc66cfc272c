-- Sums the ordinary trades that a batch names. Trades that differ only in their figures net alike,
-- so a million trades come back as a few rows.
--
-- Inputs:  account, batch, made (when Kraken made the batch), and since, for the period.
--          {held} and {ordinary} are the conditions in proof.py. {period} may be empty.
-- Output:  proof._TradeSum.
-- Indexes: named_by_batch; trade_by_time with a period, and one_trade_version without.
SELECT
    count(*) AS trades,
    symbol,
    base,
    quote,
    side,
    fee_asset,
    quote_sized,
    sum(quantity) AS quantity,
    sum(amount) AS amount,
    sum(fee) AS fee
FROM batches_batchtrade named
JOIN mirror_trade trade ON {held}
WHERE named.batch_id = %(batch)s
    AND {ordinary}
    {period}
GROUP BY symbol, base, quote, side, fee_asset, quote_sized
