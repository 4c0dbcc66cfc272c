-- The last version of each of these rows that is no longer in the books.
--
-- In:    account, keys
-- Out:   time, id, evidence_id, key, market, side, quantity, value
-- Index: book_by_key
SELECT time, id, evidence_id, key, market, side, quantity,
    coalesce(amount, quantity * price) AS value
FROM unnest(%(keys)s::text[]) name,
LATERAL (
    SELECT *
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = name
    ORDER BY current DESC, id DESC
    LIMIT 1
) latest
WHERE NOT current
