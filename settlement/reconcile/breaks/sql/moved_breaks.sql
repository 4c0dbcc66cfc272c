-- The breaks that were found again and have moved, have returned, or are compared once more.
-- Inputs: the account's id; the table staged_finding.
-- Outputs: id.
-- Index: one_break_per_cause.
SELECT id
FROM staged_finding new
JOIN reconcile_break old USING (key)
WHERE account_id = %s
    AND (
        opened_at IS NOT NULL AND (old.digest <> new.digest OR NOT present)
        OR not_compared <> ''
    )
