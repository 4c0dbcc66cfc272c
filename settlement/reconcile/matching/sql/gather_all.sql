-- Fills loose_row and loose_trade from the whole account, in one pass over each table.
-- Pairs that share a trade id and plainly agree are left out, unless they are asked for.
--
-- In:    the inputs of the shared parts, agreeing_too
-- Out:   row_count, trade_count
-- Index: book_by_trade, which alone can say which trades have several rows
WITH doubtful AS MATERIALIZED (
    -- Only the ids are kept, so that the join of a million rows stays narrow.
    SELECT book.id AS row_id, trade.id
    FROM ({current_rows}) book
    FULL JOIN ({trades}) trade USING (trade_id)
    WHERE %(agreeing_too)s
        OR NOT {agree}
        -- More than one row may claim these trades.
        OR trade_id IN (
            SELECT trade_id
            FROM imports_bookrow
            WHERE account_id = %(account)s
                AND current
                AND trade_id <> ''
            GROUP BY 1
            HAVING count(*) > 1
            UNION ALL
            SELECT trade_id
            FROM imports_manualmatch
            WHERE account_id = %(account)s
                AND ended_at IS NULL
                AND trade_id <> ''
        )
),
rows AS (
    -- ANY(ARRAY(...)) fetches by primary key, where a join might read the whole table again.
    INSERT INTO loose_row
    SELECT *
    FROM ({current_rows}) book
    WHERE id = ANY(ARRAY(SELECT row_id FROM doubtful))
    RETURNING 1
),
trades AS (
    INSERT INTO loose_trade
    SELECT *
    FROM ({trades}) trade
    WHERE id = ANY(ARRAY(SELECT id FROM doubtful))
    RETURNING 1
)
SELECT (SELECT count(*) FROM rows) AS row_count, (SELECT count(*) FROM trades) AS trade_count
