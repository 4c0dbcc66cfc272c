-- The trades that fill some orders, or that may match some rows by attributes. Any revision counts.
--
-- In:      account, orders, limit, and four lists with an item for each row that has no id:
--          quantity, latest, earliest, market
-- Out:     trade_id, which may repeat
-- Indexes: trade_by_order, trade_by_time
--
-- Each OFFSET 0 keeps a look-up on its index, whatever the planner's statistics say.
SELECT trade_id
FROM unnest(%(orders)s::text[]) wanted (name),
LATERAL (
    SELECT trade_id
    FROM mirror_trade
    WHERE account_id = %(account)s
        AND order_id = name
    OFFSET 0
) fills

UNION ALL

SELECT trade_id
FROM (
    -- Rows that give only a date share a window, so that day's trades are read once.
    SELECT earliest, latest, array_agg(quantity) AS quantities, array_agg(market) AS markets
    FROM unnest(
        %(quantity)s::numeric[],
        %(latest)s::timestamptz[],
        %(earliest)s::timestamptz[],
        %(market)s::text[]
    ) wanted (quantity, latest, earliest, market)
    GROUP BY 1, 2
) windows,
LATERAL (
    SELECT trade_id
    FROM mirror_trade
    WHERE account_id = %(account)s
        AND executed_at BETWEEN earliest AND latest
        AND quantity = ANY(quantities)
        AND market = ANY(markets)
    OFFSET 0
) alike

LIMIT %(limit)s
