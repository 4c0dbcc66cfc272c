-- The period that the rows in staged_book span, and how many of them state each optional figure.
--
-- In:    nothing
-- Out:   first_time, last_time, and for each of options.FIGURES the number of rows that state it
-- Index: none
SELECT
    min(time) AS first_time,
    max(coalesce(day_end, time)) AS last_time,
    count(price) AS price,
    count(amount) AS amount,
    count(fee) AS fee,
    count(nullif(fee_asset, '')) AS fee_asset
FROM staged_book
