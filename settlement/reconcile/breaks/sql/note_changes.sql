-- Add a note with the new summary to each break that was found again.
-- Inputs: the time; the table staged_finding.
--   {ids} is a subquery for the ids of the breaks, which `history.run_on` fills in.
-- Outputs: none.
-- Index: the primary key of reconcile_break.
INSERT INTO reconcile_breaknote (about_id, at, actor, action, text)
SELECT DISTINCT ON (id)
    id,
    %s,
    '',
    CASE old.digest WHEN new.digest THEN 'compared_again' ELSE 'changed' END,
    new.summary
FROM reconcile_break old
JOIN staged_finding new USING (key)
WHERE id IN ({ids})
