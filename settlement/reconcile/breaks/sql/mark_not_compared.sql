-- Record on each break why it is no longer compared, since when, and who removed its evidence.
-- Inputs: the time; the table staged_verdict.
-- Outputs: none.
-- Index: the primary key of reconcile_break.
UPDATE reconcile_break old
SET present = true,
    agreed_in_id = NULL,
    not_compared = new.text,
    not_compared_since = coalesce(old.not_compared_since, %s),
    evidence_removed_by = new.removed_by,
    removal_hands = ARRAY(SELECT DISTINCT unnest(old.removal_hands || new.hands) ORDER BY 1)
FROM staged_verdict new
WHERE old.id = new.id
    AND new.state = 'not_compared'
