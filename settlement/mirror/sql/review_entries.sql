-- Decides anew which uploaded ledger entries are set aside, and flips the flag where it is wrong.
--
-- Inputs:  account, ids, and set_aside.view_params. {chosen} narrows the review to the ids.
--          {start} is the time from which Kraken shows the ledger, and {in_view} is true for an
--          entry at or after that time.
-- Output:  none. The row count is the number of entries that changed.
-- Indexes: entry_from_file or one_entry; entry_by_refid; one_trade_version.
UPDATE mirror_ledgerentry
SET set_aside = NOT set_aside
WHERE id = ANY(ARRAY(
    SELECT id
    FROM mirror_ledgerentry held
    WHERE account_id = %(account)s
        AND from_file
        AND {chosen}
        AND set_aside <> (
            {in_view}
            -- A file cannot escape by dating an entry before what the key may see, if the entry
            -- explains something later: a movement, a transfer, a batch or a trade.
            OR refid IN (
                SELECT refid
                FROM mirror_movement
                WHERE account_id = %(account)s
                    AND time >= {start}
                UNION ALL
                SELECT unnest(ARRAY[external_id, kraken_id])
                FROM batches_batch batch
                JOIN batches_leg leg ON batch.id = batch_id
                LEFT JOIN batches_transfer ON leg.id = leg_id
                WHERE account_id = %(account)s
                    AND read_at IS NOT NULL
                    AND coalesce(settled_at, created_at) >= {start}
            )
            OR EXISTS (
                SELECT FROM mirror_trade
                WHERE account_id = %(account)s
                    AND trade_id = held.refid
                    AND NOT from_file
                    AND executed_at >= {start}
            )
            -- Entries are summed by reference, so an uploaded entry that shares a reference with an
            -- entry of Kraken's would change that sum.
            OR held.refid <> '' AND EXISTS (
                SELECT FROM mirror_ledgerentry
                WHERE account_id = %(account)s
                    AND refid = held.refid
                    AND NOT from_file
            )
        )
    -- Whoever holds a row is replacing or revising it, and records a change that brings the row
    -- here again.
    FOR NO KEY UPDATE SKIP LOCKED
))
