-- The parts of a period that no books cover.
--
-- In:    account, start, end
-- Out:   start, end
-- Index: mirror_coverage's index on the account
SELECT lower(part) AS start, upper(part) AS "end"
FROM unnest(
    multirange(tstzrange(%(start)s, %(end)s, '[]')) - (
        SELECT coalesce(range_agg(tstzrange(start, "end", '[]')), '{}')
        FROM mirror_coverage
        WHERE account_id = %(account)s
            AND source = 'books'
    )
) part
