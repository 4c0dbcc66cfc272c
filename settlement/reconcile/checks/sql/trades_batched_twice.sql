-- Trades that are named more than once, by one batch or by several.
-- Inputs: account, keys. {among_keys} is the condition of `findings.only`.
-- Outputs: trade_id, times, batch_ids (oldest first), made_at (of the newest batch).
-- Index: named_by_trade.
SELECT
    trade_id,
    sum(times) AS times,
    array_agg(kraken_id ORDER BY created_at, kraken_id) AS batch_ids,
    max(created_at) AS made_at
FROM batches_batchtrade named
JOIN batches_batch batch ON batch.id = named.batch_id
WHERE named.account_id = %(account)s
    AND NOT named.set_aside
    AND trade_id IN (
        SELECT trade_id
        FROM batches_batchtrade
        WHERE account_id = %(account)s AND {among_keys} AND NOT set_aside
        GROUP BY trade_id
        HAVING sum(times) > 1
    )
GROUP BY trade_id
