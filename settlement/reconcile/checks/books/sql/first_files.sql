-- The first file that stated each of these rows.
--
-- In:    account, keys
-- Out:   key, evidence_id
-- Index: book_by_key
SELECT
    name AS key,
    (
        SELECT min(evidence_id)
        FROM imports_bookrow
        WHERE account_id = %(account)s
            AND key = name
    ) AS evidence_id
FROM unnest(%(keys)s::text[]) name
