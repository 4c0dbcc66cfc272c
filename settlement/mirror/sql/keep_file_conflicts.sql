-- Keeps each row of a file, `new`, that agrees with no row that Kraken sent for the same record.
--
-- Inputs:  account, evidence, now.
--          {files} and {kraken} are the two sides: one is staged, and the other is in the mirror.
--          {differing} is an array of the figures in which `new` differs from `old`.
--          {kept} and {offered} are the figures of `old` and of `new`, as JSON.
-- Output:  one row, with the number of new conflicts.
-- Indexes: one_trade_version or one_entry; one_conflict.
WITH added AS (
    INSERT INTO mirror_recordconflict
        (account_id, evidence_id, from_file, record_id, kept, offered, digest, seen_at)
    SELECT %(account)s, {evidence}, true, {key}, {kept}, {offered}, md5({offered}::text), %(now)s
    FROM {files} new
    JOIN {kraken} old USING ({key})
    WHERE {differing} <> '{{}}'
        AND NOT EXISTS (
            SELECT FROM {kraken} old
            WHERE old.{key} = new.{key}
                {same_row}
                AND {differing} = '{{}}'
        )
    -- A file's row is kept once, beside the earliest of Kraken's versions that it differs from.
    ORDER BY ({kept}->>'version')::bigint
    ON CONFLICT DO NOTHING
    RETURNING kept, offered
)
SELECT count(*)
FROM added
-- A revision from before any that Kraken has sent is kept, but is not counted.
WHERE ((offered->>'version')::bigint < (kept->>'version')::bigint) IS NOT TRUE
