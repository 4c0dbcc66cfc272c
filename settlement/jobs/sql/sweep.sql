-- Marks as sent each due job that has had no message lately, and that nobody is running.
--
-- Inputs:  now; stale (a message from before this time is sent again); ahead (a time after this
--          was written by a clock that has since stepped back). {running_jobs} selects their ids.
-- Output:  the id and kind of each such job.
-- Index:   none. The table has one row for each kind of job and account.
UPDATE jobs_job
SET sent_at = %(now)s
WHERE id IN (
    SELECT id
    FROM jobs_job
    WHERE (due_at <= %(now)s OR started_at > %(ahead)s)
        AND (sent_at IS NULL OR sent_at < %(stale)s OR sent_at > %(ahead)s)
        AND id NOT IN ({running_jobs})
    ORDER BY due_at
    LIMIT 1000
    FOR UPDATE SKIP LOCKED
)
RETURNING id, kind
