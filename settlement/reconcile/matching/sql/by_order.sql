-- The loose rows that name an order and no trade, and the fills of those orders, order by order.
--
-- In:      the inputs of the shared parts
-- Out:     either a row or a fill, and for a fill, free (no row claims it by trade id)
-- Indexes: trade_by_order, book_by_trade
WITH order_row AS NOT MATERIALIZED (
    SELECT *
    FROM loose_row
    WHERE trade_id = ''
        AND order_id <> ''
)
SELECT {row_and_fill}, free
FROM order_row book
-- A full join ON false pairs nothing. It lists both sides, so that one sort can interleave them.
FULL JOIN (
    SELECT *, true AS free
    FROM loose_trade
    WHERE order_id IN (SELECT order_id FROM order_row)
    UNION ALL
    -- A fill that is not loose was either claimed by its trade id, and is listed here, or has
    -- arrived since the tables were filled, and belongs to the next run.
    SELECT *, false
    FROM ({trades}) fill
    WHERE order_id = ANY(ARRAY(SELECT DISTINCT order_id FROM order_row))
        AND NOT EXISTS (SELECT FROM loose_trade WHERE id = fill.id)
        AND (
            EXISTS (
                SELECT
                FROM imports_bookrow
                WHERE account_id = %(account)s
                    AND current
                    AND trade_id <> ''
                    AND trade_id = fill.trade_id
                -- OFFSET 0 keeps this look-up on its index.
                OFFSET 0
            )
            OR trade_id IN (
                SELECT trade_id
                FROM imports_manualmatch
                WHERE account_id = %(account)s
                    AND ended_at IS NULL
            )
        )
) trade ON false
ORDER BY
    coalesce(book.order_id, trade.order_id),
    coalesce(book.time, trade.time),
    key,
    trade.trade_id
