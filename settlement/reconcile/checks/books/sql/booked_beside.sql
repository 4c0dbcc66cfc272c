-- Whether some trades had a row of their own while the books also held a row that Kraken lacked.
--
-- In:      account, key (the row that Kraken lacked), successor (the trades' row now),
--          trades, order, quantity, market, side, start and end (which describe the trades)
-- Out:     one row with no columns if they had, and otherwise no row
-- Indexes: book_by_key, book_by_trade, book_by_order, book_by_quantity
--
-- The tests of an id against '' let the planner use the last three, which are partial indexes.
WITH own AS (
    -- The versions of the row that Kraken lacked.
    SELECT min(id) AS first, max(id) AS last, array_agg(evidence_id) AS files
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = %(key)s
),
claim AS (
    -- Every version of a row that may have booked the trades. First, the successor itself.
    SELECT *
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = %(successor)s
    UNION ALL
    -- By trade id.
    SELECT *
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND trade_id <> ''
        AND trade_id = ANY(%(trades)s)
    UNION ALL
    -- By order.
    SELECT *
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND order_id <> ''
        AND order_id = %(order)s
        AND trade_id = ''
        AND quantity = %(quantity)s
    UNION ALL
    -- By attributes.
    SELECT *
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND trade_id = ''
        AND order_id = ''
        AND quantity = %(quantity)s
        AND market = %(market)s
        AND side = %(side)s
        AND time <= %(end)s
        AND coalesce(day_end, time) >= %(start)s
    UNION ALL
    -- By hand.
    SELECT *
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = ANY(ARRAY(
            SELECT row_key
            FROM imports_manualmatch
            WHERE account_id = %(account)s
                AND trade_id = ANY(%(trades)s)
        ))
)
SELECT
FROM claim, own
WHERE claim.key <> %(key)s
    -- The claim came before the last version of the row that Kraken lacked, or in the same file.
    AND (claim.id < own.last OR claim.evidence_id = ANY(own.files))
    -- A row that is still in the books, and is not the successor, books something else. But a row
    -- that is changed in place to name the trade takes it from any row that has no trade id.
    AND (
        claim.key = %(successor)s
        OR NOT EXISTS (
            SELECT
            FROM imports_bookrow
            WHERE account_id = %(account)s
                AND key = claim.key
                AND current
        )
        OR %(key)s = %(successor)s AND claim.current AND claim.trade_id = ''
    )
    -- The claim still counted when the row that Kraken lacked was first sent.
    AND (
        claim.current
        -- It had not been corrected by then,
        OR NOT EXISTS (
            SELECT
            FROM imports_bookrow
            WHERE account_id = %(account)s
                AND key = claim.key
                AND id > claim.id
                AND id < own.first
        )
        AND (
            -- and either a file still states it,
            EXISTS (
                SELECT
                FROM imports_holding
                WHERE account_id = %(account)s
                    AND claim.id BETWEEN first_row AND last_row
            )
            -- or its file was withdrawn only afterwards.
            OR EXISTS (
                SELECT
                FROM imports_bookchange withdrawal, jsonb_array_elements(runs) run
                WHERE account_id = %(account)s
                    AND claim.id BETWEEN (run->>0)::bigint AND (run->>1)::bigint
                    AND withdrawal.id > (
                        SELECT coalesce(min(id), 0)
                        FROM imports_bookchange
                        WHERE action = 'imported'
                            AND evidence_id = ANY(own.files)
                    )
            )
        )
    )
LIMIT 1
