-- Gives each staged asset and wallet a chain, with the most decimals that its entries show.
--
-- Inputs:  account, from_file, and the table staged_entry. {only_counted} may be empty.
-- Output:  none. The row count is the number of chains that are new or changed.
-- Indexes: one_chain, entry_by_chain.
INSERT INTO mirror_chain AS chain (account_id, from_file, asset, wallet, shown_decimals)
SELECT %(account)s, %(from_file)s, shown.*
FROM (
    SELECT asset, wallet, max(greatest(scale(amount), scale(fee), scale(balance)))
    FROM staged_entry
    GROUP BY asset, wallet
) shown
{only_counted}
ON CONFLICT (account_id, asset, wallet) DO UPDATE
SET shown_decimals = excluded.shown_decimals, from_file = excluded.from_file
-- Kraken's decimals replace a file's. Between two of the same rank, the greater number stands.
WHERE (NOT excluded.from_file, excluded.shown_decimals)
    > (NOT chain.from_file, chain.shown_decimals)
