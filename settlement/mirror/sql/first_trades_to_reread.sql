-- The time of the earliest trade that an upload added, and of the earliest that it disputes.
--
-- Inputs:  account, evidence (the upload).
-- Output:  precedence._FirstTrade. A source can have two rows.
-- Indexes: trade_from_file, one_conflict, one_trade_version.
SELECT source, min(executed_at) AS executed_at
FROM mirror_trade
WHERE account_id = %(account)s
    AND from_file
    AND evidence_id = %(evidence)s
GROUP BY source
UNION ALL
-- A disputed trade is looked for at Kraken's time for it, since the file's time may be wrong.
SELECT source, min(executed_at)
FROM mirror_trade
WHERE account_id = %(account)s
    AND source = 'prime'
    AND trade_id IN (
        SELECT record_id COLLATE "C"
        FROM mirror_recordconflict
        WHERE account_id = %(account)s
            AND evidence_id = %(evidence)s
    )
GROUP BY source
