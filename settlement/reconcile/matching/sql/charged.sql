-- Shared part: the asset and fee of each ledger entry of a Spot trade, for Fill.charged.
--
-- In:    account, and the table `trade` of the statement around it
-- Out:   an array of pairs, or null for any other kind of trade
-- Index: entry_by_refid
CASE trade.source WHEN 'spot' THEN ARRAY(
    SELECT ARRAY[asset, fee::text]
    FROM mirror_ledgerentry
    WHERE account_id = %(account)s
        AND refid = trade.trade_id
        AND NOT set_aside
) END
