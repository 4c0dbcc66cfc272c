-- Every version of some book rows.
--
-- In:    account, keys
-- Out:   key, id, evidence_id, current
-- Index: book_by_key
SELECT found.*
FROM unnest(%(keys)s::text[]) name,
LATERAL (
    SELECT key, id, evidence_id, current
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = name
    -- OFFSET 0 makes one index look-up for each key, whatever the planner's statistics say.
    OFFSET 0
) found
