-- The trades to check again because something other than a row or a trade has changed.
--
-- In:      account, periods (ranges whose coverage changed), batches (Kraken's ids),
--          entries (ledger entry ids), limit
-- Out:     trade_id, which may repeat
-- Indexes: trade_by_time, book_by_trade, named_by_batch, one_trade_version, one_entry

-- Trades in the periods that no row claims by trade id, and which the books may therefore lack.
SELECT trade_id
FROM unnest(%(periods)s::tstzrange[]) period,
LATERAL (
    SELECT trade_id
    FROM mirror_trade trade
    WHERE account_id = %(account)s
        AND executed_at BETWEEN lower(period) AND upper(period)
        AND NOT EXISTS (
            SELECT
            FROM imports_bookrow
            WHERE account_id = %(account)s
                AND current
                AND trade_id <> ''
                AND trade_id = trade.trade_id
                AND key NOT IN (
                    SELECT row_key
                    FROM imports_manualmatch
                    WHERE account_id = %(account)s
                        AND ended_at IS NULL
                )
        )
    -- OFFSET 0 makes one index scan for each period.
    OFFSET 0
) unclaimed

UNION ALL

-- Trades that the batches name and that we do not hold.
SELECT trade_id
FROM batches_batchtrade named
WHERE batch_id = ANY(ARRAY(
        SELECT id
        FROM batches_batch
        WHERE account_id = %(account)s
            AND kraken_id = ANY(%(batches)s)
    ))
    AND NOT EXISTS (
        SELECT
        FROM mirror_trade
        WHERE account_id = %(account)s
            AND trade_id = named.trade_id
            AND NOT superseded
            AND status <> 'cancelled'
    )

UNION ALL

-- Trades whose fee the ledger entries have now stated.
SELECT refid
FROM mirror_ledgerentry
WHERE account_id = %(account)s
    AND entry_id = ANY(%(entries)s)

LIMIT %(limit)s
