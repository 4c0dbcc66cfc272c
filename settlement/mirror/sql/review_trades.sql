-- Decides anew which uploaded trades are set aside, and flips the flag where it is wrong.
--
-- Inputs:  account, ids, and set_aside.view_params. {chosen} narrows the review to the ids.
--          {start} is the time from which Kraken shows the trade's source, or null if Kraken has
--          never served that source. {in_view} is true for a trade at or after that time.
-- Output:  none. The row count is the number of trades that changed.
-- Indexes: trade_from_file or one_trade_version; entry_by_refid; named_by_trade.
UPDATE mirror_trade
SET set_aside = NOT set_aside
WHERE id = ANY(ARRAY(
    SELECT id
    FROM mirror_trade held
    WHERE account_id = %(account)s
        AND from_file
        AND {chosen}
        AND set_aside <> (
            {start} IS NOT NULL
            -- A file cannot escape by dating a trade before what the key may see, if the trade
            -- explains something later: a ledger entry of Kraken's, or a row of the books.
            AND ({in_view} OR (
                EXISTS (
                    SELECT FROM mirror_ledgerentry
                    WHERE account_id = %(account)s
                        AND refid = held.trade_id
                        AND NOT from_file
                        AND time >= {start}
                )
                OR EXISTS (
                    SELECT FROM imports_bookrow book
                    WHERE book.account_id = %(account)s
                        AND book.time >= {start}
                        AND current
                        AND book.trade_id <> ''
                        AND book.trade_id = held.trade_id
                )
                OR EXISTS (
                    SELECT FROM imports_bookrow book
                    WHERE book.account_id = %(account)s
                        AND book.time >= {start}
                        AND current
                        AND book.trade_id = ''
                        AND book.order_id <> ''
                        AND book.order_id = held.order_id
                )
                OR EXISTS (
                    SELECT FROM imports_manualmatch manual, imports_bookrow book
                    WHERE book.account_id = %(account)s
                        AND book.time >= {start}
                        AND manual.account_id = %(account)s
                        AND key = row_key
                        AND (
                            nullif(manual.trade_id, '') = held.trade_id
                            OR nullif(manual.order_id, '') = held.order_id
                        )
                )
            ))
            -- A batch that was read from Kraken bears out each Prime trade that it names, and its
            -- legs check the figures of those trades.
            AND NOT (
                source = 'prime'
                AND EXISTS (
                    SELECT FROM batches_batchtrade named
                    JOIN batches_batch batch ON batch.id = batch_id
                    WHERE named.account_id = %(account)s
                        AND named.trade_id = held.trade_id
                        AND read_at IS NOT NULL
                )
            )
        )
    -- Whoever holds a row is replacing or revising it, and records a change that brings the row
    -- here again.
    FOR NO KEY UPDATE SKIP LOCKED
))
