-- Copies staged trades or ledger entries into the mirror, leaving out those that it already has.
--
-- Inputs:  account, evidence, from_file, and set_aside.view_params.
--          {table}, {staged} and {key} name the two tables and the column with Kraken's id.
--          {in_view} is true for an uploaded row whose time Kraken's own feed can see.
--          {first_step} is empty, or another step of the WITH with its comma.
-- Output:  loader._Inserted: how many rows were new, and up to {max_keys} of their ids.
-- Index:   one_trade_version or one_entry, which finds the rows that are not new.
WITH {first_step} added AS (
    INSERT INTO {table} (account_id, evidence_id, from_file, set_aside, {names})
    SELECT %(account)s, %(evidence)s, %(from_file)s, {in_view}, {values}
    FROM {staged}
    ON CONFLICT DO NOTHING
    RETURNING {key}
)
SELECT
    count(*) AS added,
    ARRAY(SELECT {key} FROM added LIMIT {max_keys}) AS keys
FROM added
