-- The periods for which the books claim to be whole, merged so that none overlap, earliest first.
--
-- In:    account
-- Out:   start, end (both are inside the period)
-- Index: mirror_coverage's index on the account
SELECT lower(period) AS start, upper(period) AS "end"
FROM unnest((
    SELECT range_agg(tstzrange(start, "end", '[]'))
    FROM mirror_coverage
    WHERE account_id = %(account)s
        AND source = 'books'
)) period
ORDER BY 1
