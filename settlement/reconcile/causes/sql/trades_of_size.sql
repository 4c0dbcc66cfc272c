-- Trades from around a batch whose size could account for the difference in one of its legs.
-- Inputs: account, batch, since, until, most. {sizes} is a condition on the trade's figures, which
--   `legs.LegRule` builds, with parameters of its own.
--   {current_and_counted} is the condition of that name in mirror/models.py.
-- Outputs: trade_id, status, named (by this batch), and the fields of `netting.Flow`.
-- Indexes: trade_by_time and named_by_trade.

-- MATERIALIZED, so that the batch is searched only for the few trades of the right size.
WITH sized AS MATERIALIZED (
    SELECT *
    FROM mirror_trade
    WHERE account_id = %(account)s
        AND {current_and_counted}
        AND executed_at BETWEEN %(since)s AND %(until)s
        AND ({sizes})
)
SELECT trade_id, status, named, base, quote, side, fee_asset, quote_sized, quantity, amount, fee
FROM sized, LATERAL (
    SELECT EXISTS (
        SELECT FROM batches_batchtrade WHERE trade_id = sized.trade_id AND batch_id = %(batch)s
    )
) batch (named)
WHERE named OR source = 'prime'
LIMIT %(most)s
