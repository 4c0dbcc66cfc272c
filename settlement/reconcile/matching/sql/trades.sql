-- Shared part: the account's trades, as the books should state them.
--
-- In:  account,
--      flip (whether the side of a trade that was sized in its quote asset must be reversed),
--      all_revisions (whether to include cancelled trades and superseded revisions)
-- Out: id, and the fields of comparison.Fill except `charged`
SELECT
    id, trade_id, order_id, source, executed_at AS time, symbol, market, base, quote,
    CASE
        WHEN NOT (%(flip)s AND quote_sized) THEN side
        WHEN side = 'buy' THEN 'sell'
        ELSE 'buy'
    END AS side,
    quantity, price, amount, fee, fee_asset
FROM mirror_trade
WHERE account_id = %(account)s AND NOT set_aside
    AND (%(all_revisions)s OR NOT superseded AND status <> 'cancelled')
