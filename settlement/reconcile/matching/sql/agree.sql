-- Shared part: whether a row and a trade are exactly equal in every figure that the row gives.
--
-- This is a short cut, which is true only where comparison.differences would find nothing. Every
-- other pair goes to Python, which allows for rounding.
--
-- In:  the tables `book` and `trade` of the statement around it
-- Out: true or false, and false if either side is missing
coalesce(
    book.market = trade.market
    AND book.side = trade.side
    AND book.quantity = trade.quantity
    AND (book.price IS NULL OR book.price = trade.price)
    AND (book.amount IS NULL OR book.amount = trade.amount)
    AND (
        book.fee IS NULL
        OR book.fee = trade.fee AND (
            book.fee = 0
            OR book.fee_asset = ''
            OR book.fee_asset = CASE trade.fee_asset
                WHEN '' THEN trade.quote
                ELSE trade.fee_asset
            END
        )
    ),
    false
)
