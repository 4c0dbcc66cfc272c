-- Those of some rows and trades that are paired by trade id and equal in every figure.
--
-- In:      the inputs of the shared parts, keys, trades
-- Out:     key, trade_id, evidence_id (the row's file)
-- Indexes: book_by_key, book_by_trade, one_trade_version
--
-- Each OFFSET 0 keeps a look-up on its index, whatever the planner's statistics say.
SELECT key, book.trade_id, evidence_id
FROM (
    SELECT found.*
    FROM unnest(%(keys)s::text[]) name,
    LATERAL (
        SELECT *
        FROM imports_bookrow
        WHERE account_id = %(account)s
            AND current
            AND trade_id <> ''
            AND key = name
        OFFSET 0
    ) found
    UNION ALL
    SELECT found.*
    FROM unnest(%(trades)s::text[]) name,
    LATERAL (
        SELECT *
        FROM imports_bookrow
        WHERE account_id = %(account)s
            AND current
            AND trade_id <> ''
            AND trade_id = name
        OFFSET 0
    ) found
) book,
LATERAL (
    SELECT *
    FROM ({trades}) held
    WHERE trade_id = book.trade_id
    OFFSET 0
) trade
WHERE {agree}
    AND key NOT IN (
        SELECT row_key
        FROM imports_manualmatch
        WHERE account_id = %(account)s
            AND ended_at IS NULL
    )
