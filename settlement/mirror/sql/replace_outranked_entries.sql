-- Writes Kraken's staged entries over the uploaded entries that have the same ids.
--
-- Inputs:  account, evidence, and the table staged_entry. {uploaded} selects the uploaded entries.
-- Output:  precedence._Replaced.
-- Index:   one_entry.
UPDATE mirror_ledgerentry entry
SET from_file = false,
    set_aside = false,
    evidence_id = %(evidence)s,
    ({names}) = ({values})
FROM staged_entry new
-- RETURNING sees only the new figures of `entry`, so the row is joined again for its old figures.
JOIN {uploaded} was USING (entry_id)
WHERE entry.id = was.id
RETURNING
    entry.entry_id,
    abs(extract(epoch FROM was.time - new.time)) >= 1
        OR (was.asset, was.wallet, was.refid, was.type)
            <> (new.asset, new.wallet, new.refid, new.type) AS moved
