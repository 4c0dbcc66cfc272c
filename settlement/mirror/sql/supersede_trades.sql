-- For each staged trade, marks every version but the highest as superseded.
--
-- Inputs:  account, and the table staged_trade.
-- Output:  none.
-- Indexes: trade_revised, one_trade_version.
UPDATE mirror_trade old
SET superseded = true
WHERE old.account_id = %(account)s
    AND NOT old.superseded
    AND old.trade_id IN (
        SELECT trade_id
        FROM mirror_trade
        JOIN staged_trade USING (trade_id)
        WHERE account_id = %(account)s
            -- Most trades have only version 0. This lets the small partial index find the others.
            AND mirror_trade.version <> 0
    )
    AND old.version < (
        SELECT max(version)
        FROM mirror_trade
        WHERE account_id = %(account)s
            AND trade_id = old.trade_id
    )
