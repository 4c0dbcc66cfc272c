-- What some rows claim, or once claimed: a trade, an order, or any trade with certain attributes.
-- Old versions and ended manual matches count, because what they matched must be looked at again.
--
-- In:    account, keys, window (an interval)
-- Out:   trade_id, order_id, quantity, latest, earliest, market (a manual match has only the ids)
-- Index: book_by_key
SELECT found.*
FROM unnest(%(keys)s::text[]) wanted (name),
LATERAL (
    SELECT
        trade_id,
        order_id,
        quantity,
        coalesce(day_end, time + %(window)s) AS latest,
        CASE WHEN day_end IS NULL THEN time - %(window)s ELSE time END AS earliest,
        market
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = name
    -- OFFSET 0 keeps each look-up on its index, whatever the planner's statistics say.
    OFFSET 0
) found

UNION ALL

SELECT trade_id, order_id, NULL, NULL, NULL, NULL
FROM imports_manualmatch
WHERE account_id = %(account)s
    AND row_key = ANY(%(keys)s)
