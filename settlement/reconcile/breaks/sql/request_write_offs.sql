-- Whoever removed a break's evidence becomes the requester of its write-off. A request that a
-- person has made with a reason of their own is left as it is.
-- Inputs: the table staged_verdict.
-- Outputs: none.
-- Index: the primary key of reconcile_break.
UPDATE reconcile_break old
SET write_off_requested_by_id = remover.id,
    write_off_hands = new.hands,
    write_off_reason = new.text
FROM staged_verdict new
JOIN accounts_user remover ON remover.username = new.removed_by
WHERE old.id = new.id
    AND new.state = 'not_compared'
    AND old.status IN ('open', 'waiting')
    AND (old.write_off_requested_by_id IS NULL OR old.write_off_reason = old.not_compared)
