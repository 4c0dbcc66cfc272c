-- Confirmed Prime trades that are in no batch, although a batch of their kind was made after them.
-- Inputs: account, keys. {among_keys} is the condition of `findings.only`.
--   {current_and_counted} is the condition of that name in mirror/models.py.
-- Outputs: the trade's figures, with the id and the time of the batch that should have taken it.
-- Indexes: named_by_trade and batch_by_time.

-- MATERIALIZED, so that the next batch is looked up only for the few trades that are in none.
WITH loose AS MATERIALIZED (
    SELECT trade_id, symbol, side, quantity, amount, asset_kind, revised_at
    FROM mirror_trade trade
    WHERE account_id = %(account)s
        AND {among_keys}
        AND source = 'prime'
        AND status = 'confirmed'
        AND {current_and_counted}
        AND revised_at < (
            SELECT max(created_at)
            FROM batches_batch
            WHERE account_id = %(account)s AND NOT set_aside
        )
        AND NOT EXISTS (
            SELECT FROM batches_batchtrade
            WHERE account_id = %(account)s AND trade_id = trade.trade_id AND NOT set_aside
        )
)
SELECT trade_id, symbol, side, quantity, amount, kraken_id AS batch_id, created_at AS made_at
FROM loose, LATERAL (
    SELECT *
    FROM batches_batch
    WHERE account_id = %(account)s
        AND asset_kind = loose.asset_kind
        AND withdrawn_at IS NULL
        AND NOT set_aside
        AND created_at > loose.revised_at
    ORDER BY created_at, kraken_id
    LIMIT 1
) next_batch
-- Until we have read which trades that batch names, it may hold this one.
WHERE named_count IS NOT NULL
