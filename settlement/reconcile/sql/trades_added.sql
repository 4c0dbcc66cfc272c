-- How many trades have been added since the last count. A revised trade does not count again.
-- Inputs: account; last_id, the last row that was counted.
-- Outputs: added, last_id.
-- Indexes: the primary key of mirror_trade, and one_trade_version.
SELECT
    count(*) FILTER (WHERE NOT superseded) - (
        SELECT count(DISTINCT old.trade_id)
        FROM mirror_trade new
        JOIN mirror_trade old USING (account_id, trade_id)
        WHERE account_id = %(account)s
            AND new.id > %(last_id)s
            AND old.id <= %(last_id)s
            AND NOT new.superseded
    ) AS added,
    max(id) AS last_id
FROM mirror_trade
WHERE account_id = %(account)s
    AND id > %(last_id)s
