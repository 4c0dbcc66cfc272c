-- Give each heir the earliest opening and end of reprieve among the breaks that share a record.
-- Inputs, in order: the account's id; the earliest closing that still counts; the heirs' records,
--   or null if they are too many to list.
--   {ids} is a subquery for the ids of the breaks, which `history.run_on` fills in.
-- Outputs: none.
-- Index: break_by_status, for the account's breaks.
UPDATE reconcile_break heir
SET opened_at = kin.opened_at,
    resolved_until = kin.resolved_until,
    stale = true
FROM (
    SELECT id, min(first_opened) AS opened_at, min(first_until) AS resolved_until
    FROM (
        -- A window needs no join, which wrong statistics could turn into a loop over a million
        -- breaks.
        SELECT
            id,
            opened_at,
            resolved_until,
            min(opened_at) OVER sharing AS first_opened,
            min(resolved_until) OVER sharing AS first_until
        FROM reconcile_break, unnest(involves) record
        WHERE account_id = %s
            AND opened_at IS NOT NULL
            AND (closed_at IS NULL OR closed_at >= %s)
            AND coalesce(involves && %s::varchar[], true)
        WINDOW sharing AS (PARTITION BY record)
    ) shared
    WHERE (opened_at, resolved_until) IS DISTINCT FROM (first_opened, first_until)
    GROUP BY id
) kin
WHERE heir.id = kin.id
    AND heir.id IN ({ids})
