-- Sums a batch's confirmed trades, apart by whether a projection had seen them.
--
-- Inputs:  account, batch, made (when Kraken made the batch), and row (the highest id in
--          mirror_trade when the projection was made).
-- Output:  variance._TradeSum.
-- Indexes: named_by_batch, one_trade_version.
SELECT
    foreseen,
    base,
    quote,
    side,
    fee_asset,
    quote_sized,
    sum(quantity) AS quantity,
    sum(amount) AS amount,
    sum(fee) AS fee
FROM (
    SELECT DISTINCT ON (trade_id)
        id <= %(row)s AND source = 'prime' AS foreseen,
        base, quote, side, fee_asset, quote_sized, quantity, amount, fee, status
    FROM mirror_trade
    WHERE account_id = %(account)s
        AND trade_id IN (SELECT trade_id FROM batches_batchtrade WHERE batch_id = %(batch)s)
    -- Of a trade's versions, prefer those that the projection saw, then those from before the
    -- batch, and then the latest.
    ORDER BY trade_id, id <= %(row)s DESC, revised_at <= %(made)s DESC, version DESC
) trade
WHERE status = 'confirmed'
    AND base <> ''
GROUP BY foreseen, base, quote, side, fee_asset, quote_sized
