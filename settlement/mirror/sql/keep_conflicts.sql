-- Keeps each staged row that differs from a stored row of the same rank: both are Kraken's, or both
-- come from files. The stored row, `old`, goes on counting.
--
-- Inputs:  account, evidence, from_file, now.
--          {kept} and {offered} are the figures of `old` and of `new`, as JSON.
--          {same_record} lists the columns that pair the rows, and {differs} compares a pair.
-- Output:  none. The row count is the number of new conflicts.
-- Indexes: one_trade_version or one_entry; one_conflict.
INSERT INTO mirror_recordconflict
    (account_id, evidence_id, from_file, record_id, kept, offered, digest, seen_at)
SELECT
    %(account)s,
    %(evidence)s,
    %(from_file)s,
    {key},
    {kept},
    {offered},
    md5({offered}::text),
    %(now)s
FROM {staged} new
JOIN {table} old USING ({same_record})
WHERE ({differs})
    AND old.account_id = %(account)s
    AND old.from_file = %(from_file)s
ON CONFLICT DO NOTHING
