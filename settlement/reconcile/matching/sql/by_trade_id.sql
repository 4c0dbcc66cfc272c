-- Each loose row that names a trade, with that trade. Rows that name the same trade are adjacent.
--
-- In:    account
-- Out:   a row, its trade or nulls, batched (we do not hold the trade, but a batch names it)
-- Index: named_by_trade
SELECT
    {row_and_fill},
    trade.id IS NULL AND EXISTS (
        SELECT
        FROM batches_batchtrade
        WHERE account_id = %(account)s
            AND trade_id = book.trade_id
            AND NOT set_aside
        -- OFFSET 0 stops the planner from hashing every trade that any batch names.
        OFFSET 0
    ) AS batched
FROM loose_row book
LEFT JOIN loose_trade trade USING (trade_id)
WHERE book.trade_id <> ''
ORDER BY book.trade_id, key
