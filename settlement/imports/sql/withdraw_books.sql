-- For each row that a file states, makes current the version in the latest other file that states
-- the row. If there is no such file, the row is left with no current version.
--
-- In:      account, evidence (the file being withdrawn), limit (of the keys given back)
-- Out:     gained (the change in the number of current rows), keys (of all the file's rows)
-- Indexes: the primary key of imports_bookrow, book_by_key
--
-- NOT MATERIALIZED lets each use of `held` filter the holdings before it reads their rows.
WITH held AS NOT MATERIALIZED (
    SELECT key, book.id, holding.id AS holding, holding.evidence_id
    FROM imports_holding holding
    JOIN imports_bookrow book ON book.id BETWEEN first_row AND last_row
    WHERE holding.account_id = %(account)s
),
affected AS (
    SELECT DISTINCT key
    FROM held
    WHERE evidence_id = %(evidence)s
),
remaining AS (
    SELECT DISTINCT ON (key) key, id
    FROM held
    JOIN affected USING (key)
    WHERE evidence_id <> %(evidence)s
    ORDER BY key, holding DESC
),
flipped AS (
    UPDATE imports_bookrow book
    SET current = NOT current
    FROM affected
    LEFT JOIN remaining USING (key)
    WHERE account_id = %(account)s
        AND book.key = affected.key
        AND current <> (book.id IS NOT DISTINCT FROM remaining.id)
    RETURNING book.key, current
)
SELECT
    count(*) FILTER (WHERE current) - count(*) FILTER (WHERE NOT current) AS gained,
    ARRAY(SELECT key FROM affected LIMIT %(limit)s) AS keys
FROM flipped
