-- Shared part: the account's current book rows. A manual match replaces a row's own ids.
--
-- In:  account
-- Out: id, and the fields of comparison.Row
SELECT
    book.id,
    key,
    ref,
    coalesce(manual.trade_id, book.trade_id) AS trade_id,
    coalesce(manual.order_id, book.order_id) AS order_id,
    manual.id IS NOT NULL AS by_hand,
    time, day_end, symbol, market, side, quantity, price, amount, fee, fee_asset
FROM imports_bookrow book
LEFT JOIN (
    SELECT *
    FROM imports_manualmatch
    WHERE account_id = %(account)s
        AND ended_at IS NULL
) manual ON row_key = key
WHERE book.account_id = %(account)s
    AND current
