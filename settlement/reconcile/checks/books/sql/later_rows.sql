-- The current rows of a period that were stored after a given row, in order of time.
--
-- In:    account, first (a row's id), start, end
-- Out:   time, id, evidence_id, key, market, side, quantity, value
-- Index: the primary key
SELECT time, id, evidence_id, key, market, side, quantity,
    coalesce(amount, quantity * price) AS value
FROM imports_bookrow
WHERE account_id = %(account)s
    AND current
    AND id > %(first)s
    AND time BETWEEN %(start)s AND %(end)s
ORDER BY time, id
