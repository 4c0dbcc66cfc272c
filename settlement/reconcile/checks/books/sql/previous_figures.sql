-- For each version of some rows, newest first, the optional figures of the version before it.
-- A version counts only if a file that has not been withdrawn states it.
--
-- In:    account, keys
-- Out:   key, price, amount, fee, fee_asset (the figures are null for a row's first version)
-- Index: book_by_key
SELECT
    key,
    lag(price) OVER versions AS price,
    lag(amount) OVER versions AS amount,
    lag(fee) OVER versions AS fee,
    lag(fee_asset) OVER versions AS fee_asset
FROM imports_bookrow book
WHERE account_id = %(account)s
    AND key = ANY(%(keys)s)
    AND EXISTS (
        SELECT
        FROM imports_holding
        WHERE account_id = %(account)s
            AND book.id BETWEEN first_row AND last_row
    )
WINDOW versions AS (PARTITION BY key ORDER BY id)
ORDER BY id DESC
