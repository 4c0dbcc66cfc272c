-- The closed book breaks that involve some rows and trades, or that involve a withdrawn row which
-- one of the trades explained.
--
-- In:      account, subjects (row keys and "trade:ID" strings), trades (trade ids)
-- Out:     id
-- Indexes: break_closed_involves, one_succession_per_trade
SELECT DISTINCT id
FROM (
    SELECT unnest(%(subjects)s::varchar[])
    UNION
    SELECT withdrawn_key
    FROM reconcile_succession
    WHERE account_id = %(account)s
        AND trade_id = ANY(%(trades)s::text[])
) wanted (name),
LATERAL (
    SELECT id, account_id
    FROM reconcile_break
    WHERE found_by = 'books'
        AND NOT present
        AND involves @> ARRAY[name]
    -- OFFSET 0 makes one look-up for each name. The account is tested outside the look-up, so that
    -- the planner cannot prefer an index on the account.
    OFFSET 0
) closed
WHERE account_id = %(account)s
