-- Stores the rows in staged_book. A row that is new or has changed is added, and the version that
-- it corrects stops being current. The file is recorded as stating all of its rows, changed or not.
--
-- In:    account, evidence, limit (of the keys given back), and in braces, one_per_key
-- Out:   added, corrected (counted in added too), corrected_files, keys (of the added rows)
-- Index: book_by_key
--
-- The head of books.py explains row keys. They are stored, so the way they are made cannot change.
WITH identified AS (
    SELECT
        *,
        CASE
            WHEN ref <> '' THEN 'ref:' || ref
            WHEN trade_id <> '' THEN 'id:' || trade_id
            ELSE 'row:' || md5(ROW(
                order_id, extract(epoch FROM time), day_end IS NULL, market, side,
                trim_scale(quantity), trim_scale(price), trim_scale(amount), trim_scale(fee),
                fee_asset
            )::text)
        END AS identity
    FROM staged_book
),
keyed AS (
    SELECT
        CASE row_number() OVER repeats
            WHEN 1 THEN ''
            ELSE row_number() OVER repeats::text
        END || identity AS key,
        line, ref, trade_id, order_id, time, day_end, symbol, market, side,
        quantity, price, amount, fee, fee_asset
    FROM identified
    -- Repeats are numbered by content, so that sorting a file another way changes nothing.
    WINDOW repeats AS (
        PARTITION BY identity
        ORDER BY time, trade_id, order_id, day_end, market, side,
            quantity, price, amount, fee, fee_asset
        ROWS UNBOUNDED PRECEDING
    )
),
compared AS (
    SELECT
        new.*,
        old.id AS old_id,
        (
            old.time, old.trade_id, old.order_id, old.day_end, old.market, old.side,
            old.quantity, old.price, old.amount, old.fee, old.fee_asset
        ) IS NOT DISTINCT FROM (
            new.time, new.trade_id, new.order_id, new.day_end, new.market, new.side,
            new.quantity, new.price, new.amount, new.fee, new.fee_asset
        ) AS same
    FROM keyed new
    LEFT JOIN LATERAL (
        SELECT *
        FROM imports_bookrow
        WHERE account_id = %(account)s
            AND current
            AND key = new.key
        -- For a small file this is LIMIT 1, which forces index look-ups however large the books
        -- are. For a large file it is empty, so that the planner may join the tables whole.
        {one_per_key}
    ) old ON true
),
retired AS (
    UPDATE imports_bookrow
    SET current = false
    WHERE id = ANY(ARRAY(SELECT old_id FROM compared WHERE NOT same AND old_id IS NOT NULL))
    RETURNING evidence_id
),
added AS (
    INSERT INTO imports_bookrow (
        account_id, evidence_id, key, line, ref, trade_id, order_id, time, day_end,
        symbol, market, side, quantity, price, amount, fee, fee_asset
    )
    SELECT
        %(account)s, %(evidence)s, key, line, ref, trade_id, order_id, time, day_end,
        symbol, market, side, quantity, price, amount, fee, fee_asset
    FROM compared
    WHERE NOT same
    -- Sorting also finishes the comparing before the table starts to grow under it.
    ORDER BY line
    RETURNING id, key
),
holdings AS (
    -- One holding for each run of consecutive ids. Within a run, an id less its rank is constant:
    -- ids 4, 5, 6 and 9 give 3, 3, 3 and 5, which makes the runs 4 to 6 and 9 to 9.
    INSERT INTO imports_holding (account_id, evidence_id, first_row, last_row)
    SELECT %(account)s, %(evidence)s, min(id), max(id)
    FROM (
        SELECT id, id - row_number() OVER (ORDER BY id) AS run
        FROM (
            SELECT id FROM added
            UNION ALL
            SELECT old_id FROM compared WHERE same
        ) stated
    ) numbered
    GROUP BY run
)
SELECT
    count(*) AS added,
    (SELECT count(*) FROM retired) AS corrected,
    ARRAY(SELECT DISTINCT evidence_id FROM retired) AS corrected_files,
    ARRAY(SELECT key FROM added LIMIT %(limit)s) AS keys
FROM added
