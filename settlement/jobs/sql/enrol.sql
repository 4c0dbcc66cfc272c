-- Adds each job that is missing, due at once.
--
-- Inputs:  now, each (the kinds that every account has), once (the service-wide kinds).
-- Output:  none.
-- Index:   one_job_per_kind.
INSERT INTO jobs_job (kind, account_id, due_at, wakes, failures, error)
SELECT kind, account_id, %(now)s, 0, 0, ''
FROM (
    SELECT unnest(%(each)s::text[]), id FROM accounts_account
    UNION ALL
    SELECT unnest(%(once)s::text[]), NULL
) wanted (kind, account_id)
-- Without this, every job that already exists would use up an id before it met the conflict.
EXCEPT
SELECT kind, account_id, %(now)s, 0, 0, ''
FROM jobs_job
-- Rows go in in one order, so that two callers cannot deadlock.
ORDER BY 1, 2
ON CONFLICT DO NOTHING
