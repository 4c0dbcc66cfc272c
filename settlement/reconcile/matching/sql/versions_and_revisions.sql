-- Each version of a row, beside each revision of a trade if that version names the trade.
--
-- In:      the inputs of the shared parts, key, trade
-- Out:     a row, a revision or nulls, version_id
-- Indexes: book_by_key, one_trade_version
SELECT {row_and_fill}, book.id AS version_id
FROM (
    SELECT *, false AS by_hand
    FROM imports_bookrow
    WHERE account_id = %(account)s
        AND key = %(key)s
) book
LEFT JOIN (
    SELECT *
    FROM ({trades}) revision
    WHERE trade_id = %(trade)s
) trade USING (trade_id)
