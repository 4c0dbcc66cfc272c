-- Give today's digest to each break that has the digest of version 0.1.0 and has not moved.
-- Inputs: the account's id; the table staged_finding.
-- Outputs: none.
-- Index: one_break_per_cause.
UPDATE reconcile_break old
SET digest = new.digest
FROM staged_finding new
WHERE old.account_id = %s
    AND old.key = new.key
    AND old.digest = new.figures_digest
    AND old.difference IS NOT DISTINCT FROM new.difference
