-- Gives a chain to each asset and wallet that has none, but has uploaded entries that count.
--
-- Input:   account.
-- Output:  none.
-- Indexes: entry_from_file, one_chain.
INSERT INTO mirror_chain (account_id, from_file, asset, wallet, shown_decimals)
SELECT %(account)s, true, asset, wallet, max(greatest(scale(amount), scale(fee), scale(balance)))
FROM mirror_ledgerentry
WHERE account_id = %(account)s
    AND from_file
    AND NOT set_aside
GROUP BY asset, wallet
ON CONFLICT DO NOTHING
