-- Those of the rows that were matched by hand, whose trade id was changed, or whose trade id another
-- row has had.
--
-- In:      account, keys
-- Out:     key
-- Indexes: book_by_key, book_by_trade, one_manual_match
--
-- Each OFFSET 0 keeps a look-up on its index, whatever the planner's statistics say.
SELECT book.key
FROM unnest(%(keys)s::text[]) name,
LATERAL (
    SELECT *
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = name
        AND current
    OFFSET 0
) book
WHERE EXISTS (
        SELECT
        FROM imports_bookrow
        WHERE account_id = %(account)s
            AND key = book.key
            AND trade_id <> book.trade_id
        OFFSET 0
    )
    OR EXISTS (
        SELECT
        FROM imports_bookrow
        WHERE account_id = %(account)s
            AND trade_id <> ''
            AND trade_id = book.trade_id
            AND key <> book.key
        OFFSET 0
    )
    OR EXISTS (
        SELECT
        FROM imports_manualmatch
        WHERE account_id = %(account)s
            AND row_key = book.key
            AND ended_at IS NULL
        OFFSET 0
    )
