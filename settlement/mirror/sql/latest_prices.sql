-- The latest confirmed trade in each symbol, among the account's most recent trades. Kraken's
-- trades come before uploaded ones, and within each group the latest comes first.
--
-- Inputs:  account, depth (how many recent rows to search).
-- Output:  prices._LatestTrade.
-- Index:   trade_by_time.
SELECT symbol, quantity, amount
FROM (
    SELECT DISTINCT ON (symbol COLLATE "C") *
    FROM (
        SELECT id, symbol, quantity, amount, executed_at, status, superseded, from_file
        FROM mirror_trade
        WHERE account_id = %(account)s
            AND NOT set_aside
        ORDER BY executed_at DESC, id DESC
        LIMIT %(depth)s
    ) recent
    WHERE status = 'confirmed'
        AND NOT superseded
        AND quantity > 0
        AND amount > 0
    ORDER BY symbol COLLATE "C", from_file, executed_at DESC, id DESC
) latest
ORDER BY from_file, executed_at DESC, id DESC
