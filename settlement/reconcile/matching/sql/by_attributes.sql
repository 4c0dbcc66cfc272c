-- Matches the loose rows that have no id with the trades that are still loose.
--
-- In:    account, window (an interval), agreeing_too
-- Out:   a row, a trade or both, and ambiguous (for one alone: it had a candidate)
-- Index: none. The statement sorts once, and takes no longer when many trades are alike.
--
-- A row's window is its time, give or take `window`, or its whole day if it gives only a date. A
-- row matches a trade of the same quantity, market and side if that is the only such trade in the
-- row's window, and no other such row's window holds the trade.
--
-- Joining rows to trades would compare every pair. Instead, one sweep through time keeps three
-- running sums. Here are rows 7 and 9, and trades A, B and C, which are all alike:
--
--     event          step   windows   row_id   trades
--     row 7 opens     +1       1         7        0
--     trade A          0       1         7        1
--     row 7 closes    -1       0         0        1
--     row 9 opens     +1       1         9        1
--     trade B          0       1         9        2
--     trade C          0       1         9        3
--     row 9 closes    -1       0         0        3
--
-- `row_id` is the sum of the ids of the open rows, so where one window is open it is that row's id.
-- The number of trades in a window is `trades` at its close less `trades` at its opening. Row 7 has
-- 1 - 0 = 1, and matches A. Row 9 has 3 - 1 = 2, so it and B and C are left as ambiguous.
WITH bare AS (
    SELECT *
    FROM loose_row
    WHERE trade_id = ''
        AND order_id = ''
),
events AS (
    SELECT market, side, quantity, at, step, id
    FROM bare,
    LATERAL (
        VALUES
            (1, CASE WHEN day_end IS NULL THEN time - %(window)s ELSE time END),
            (-1, coalesce(day_end, time + %(window)s))
    ) edge (step, at)
    -- A row that a person has matched with nothing has no window.
    WHERE NOT by_hand
    UNION ALL
    SELECT market, side, quantity, time, 0, id
    FROM loose_trade
    -- Books that give ids throughout need no sweep.
    WHERE EXISTS (SELECT FROM bare)
),
swept AS (
    SELECT
        id,
        step,
        sum(step) OVER so_far AS windows,
        (sum(step * id) OVER so_far)::bigint AS row_id,
        sum(1 - abs(step)) OVER so_far AS trades
    FROM events
    -- No partition is needed, because each window closes before the next kind of trade begins.
    -- `step DESC` puts a trade that is exactly on the edge of a window inside it.
    WINDOW so_far AS (ORDER BY quantity, market, side, at, step DESC ROWS UNBOUNDED PRECEDING)
),
candidates AS (
    -- For each row, the number of trades in its window, and a trade that is in no other window.
    SELECT
        CASE step WHEN 0 THEN row_id ELSE id END AS id,
        -sum(step * trades) AS trades,
        max(id) FILTER (WHERE step = 0) AS trade
    FROM swept
    WHERE step <> 0
        OR windows = 1
    GROUP BY 1
)
SELECT {row_and_fill}, coalesce(candidates.trades, seen.windows, 0) > 0 AS ambiguous
FROM bare book
LEFT JOIN candidates USING (id)
FULL JOIN (
    loose_trade trade
    LEFT JOIN swept seen ON seen.step = 0 AND seen.id = trade.id
) ON trade.id = CASE candidates.trades WHEN 1 THEN candidates.trade END
WHERE %(agreeing_too)s
    OR NOT {agree}
