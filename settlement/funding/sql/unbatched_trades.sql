-- Sums the current Prime trades that no batch has taken.
--
-- Inputs:  account, kind (of asset), last_batch (when the latest batch was made).
--          {streamed} is true once the trade stream has been read whole.
--          {period} is empty, or narrows the search by `since` and `last_unlisted`.
-- Output:  projection._Group.
-- Indexes: trade_by_time, with a period; named_by_trade.
SELECT
    count(*) AS trades,
    min(executed_at) AS oldest_at,
    status = 'confirmed' AS confirmed,
    coalesce(revised_at < %(last_batch)s, false) AS left_behind,
    base,
    quote,
    side,
    fee_asset,
    quote_sized,
    sum(quantity) AS quantity,
    sum(amount) AS amount,
    sum(fee) AS fee
FROM mirror_trade trade
WHERE account_id = %(account)s
    AND source = 'prime'
    AND asset_kind = %(kind)s
    AND NOT superseded
    -- Once the stream has been read whole, every uploaded Prime trade that is in no batch is set
    -- aside, whether or not a run has marked it yet.
    AND NOT (from_file AND {streamed})
    AND status <> 'cancelled'
    {period}
    AND NOT EXISTS (
        SELECT FROM batches_batchtrade
        WHERE account_id = %(account)s
            AND trade_id = trade.trade_id
            AND NOT set_aside
    )
GROUP BY confirmed, left_behind, base, quote, side, fee_asset, quote_sized
