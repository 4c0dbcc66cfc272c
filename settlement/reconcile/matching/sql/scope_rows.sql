-- The current rows that may claim some trades, in any of the trades' revisions.
--
-- In:      account, trades, window (an interval), limit
-- Out:     key, which may repeat
-- Indexes: one_trade_version, book_by_trade, book_by_order, book_by_quantity
--
-- Each OFFSET 0 keeps a look-up on its index, whatever the planner's statistics say. The tests of
-- an id against '' let the planner use the indexes on book rows, which are partial.
WITH trade AS (
    SELECT found.*
    FROM unnest(%(trades)s::text[]) wanted (name),
    LATERAL (
        SELECT order_id, market, quantity, executed_at
        FROM mirror_trade
        WHERE account_id = %(account)s
            AND trade_id = name
        OFFSET 0
    ) found
)
SELECT key
FROM unnest(%(trades)s::text[]) wanted (name),
LATERAL (
    SELECT key
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND current
        AND trade_id <> ''
        AND trade_id = name
    OFFSET 0
) by_trade

UNION ALL

SELECT key
FROM (SELECT DISTINCT order_id AS name FROM trade) orders,
LATERAL (
    SELECT key
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND current
        AND trade_id = ''
        AND order_id <> ''
        AND order_id = name
    OFFSET 0
) by_order

UNION ALL

SELECT key
FROM trade,
LATERAL (
    SELECT key
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND current
        AND trade_id = ''
        AND order_id = ''
        AND quantity = trade.quantity
        AND market = trade.market
        -- A row that gives only a date is timed at the start of its day, which can last 25 hours.
        AND time BETWEEN executed_at - interval '25 hours' AND executed_at + %(window)s
        AND coalesce(day_end, time + %(window)s) >= executed_at
    OFFSET 0
) by_attributes

UNION ALL

SELECT row_key
FROM imports_manualmatch
WHERE account_id = %(account)s
    AND ended_at IS NULL
    AND (
        trade_id = ANY(%(trades)s)
        OR order_id <> '' AND order_id IN (SELECT order_id FROM trade)
    )

LIMIT %(limit)s
