-- Store each finding as a waiting break, or update the break that has its key.
-- Inputs: account, check, book_change; the table staged_finding. `store._upsert` fills in the lists
--   of columns: {stored} and {changing} are names, and {old} and {new} are values of {changing}.
-- Outputs: none. The row count is the number of breaks that were added or changed.
-- Index: one_break_per_cause.
INSERT INTO reconcile_break AS held (account_id, found_by, status, present, book_change, {stored})
SELECT DISTINCT ON (key) %(account)s, %(check)s, 'waiting', true,
    -- The break keeps its earlier mark, so that whoever removed a figure stays among its hands.
    CASE WHEN lacks_figure THEN 0 ELSE %(book_change)s END,
    {stored}
FROM staged_finding
ORDER BY key
ON CONFLICT (account_id, key) DO UPDATE
SET ({changing}) = ({new}),
    present = true,
    found_by = %(check)s,
    book_change = greatest(held.book_change, excluded.book_change),
    agreed_in_id = NULL,
    -- While a break lasts, it remembers every record that it has involved.
    involves = CASE
        WHEN held.present
        THEN ARRAY(SELECT DISTINCT unnest(held.involves || excluded.involves) ORDER BY 1)
        ELSE excluded.involves
    END,
    stale = held.stale
        OR held.status = 'open'
        AND (held.batch, held.refs, held.occurred_at)
            <> (excluded.batch, excluded.refs, excluded.occurred_at)
-- A break that is found again unchanged is not written.
WHERE NOT held.present
    OR ({old}) IS DISTINCT FROM ({new})
    OR NOT held.involves @> excluded.involves
