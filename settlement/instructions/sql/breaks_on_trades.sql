-- The breaks that still disagree and that name a batch's trades or their orders, whatever people
-- have decided about them. A conflict in the batch's own record counts too.
--
-- Inputs:  account, batch (our ids), kraken_id (the batch's id at Kraken), left_out (kinds of break
--          to skip), most (how many marks to return for a kind).
-- Outputs: one row for each kind of break: kind, how_many, one summary as an example, the first
--          marks, and a digest of all the marks. A mark is a break's id and digest.
-- Indexes: break_present, named_by_trade, trade_by_order.
SELECT
    kind,
    count(*) AS how_many,
    min(summary) AS summary,
    (array_agg(mark ORDER BY id))[:%(most)s] AS marks,
    md5(string_agg(mark, '' ORDER BY id)) AS digest
FROM (
    SELECT id, kind, summary, id || ':' || digest AS mark
    FROM reconcile_break break
    WHERE account_id = %(account)s
        AND present
        AND status <> 'waiting'
        AND kind <> ALL(%(left_out)s)
        AND (
            kind = 'record_conflict' AND subject = %(kraken_id)s
            OR EXISTS (
                SELECT
                FROM batches_batchtrade
                WHERE batch_id = %(batch)s
                    AND trade_id = ANY(break.refs)
            )
            OR EXISTS (
                SELECT
                FROM mirror_trade trade
                JOIN batches_batchtrade named USING (trade_id, account_id)
                WHERE named.batch_id = %(batch)s
                    AND trade.order_id = ANY(break.refs)
                    AND trade.order_id <> ''
            )
        )
) on_its_trades
GROUP BY kind
ORDER BY kind
