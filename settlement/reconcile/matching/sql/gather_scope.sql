-- Fills loose_row and loose_trade with the rows and trades of a scope.
--
-- In:      the inputs of the shared parts, keys, trades
-- Out:     row_count, trade_count
-- Indexes: book_by_key, one_trade_version
--
-- ARRAY(SELECT unnest(...)) hides the length of a list from the planner, which then uses the index.
WITH rows AS (
    INSERT INTO loose_row
    SELECT *
    FROM ({current_rows}) book
    WHERE key = ANY(ARRAY(SELECT unnest(%(keys)s::text[])))
    RETURNING 1
),
trades AS (
    INSERT INTO loose_trade
    SELECT *
    FROM ({trades}) trade
    WHERE trade_id = ANY(ARRAY(SELECT unnest(%(trades)s::text[])))
    RETURNING 1
)
SELECT (SELECT count(*) FROM rows) AS row_count, (SELECT count(*) FROM trades) AS trade_count
