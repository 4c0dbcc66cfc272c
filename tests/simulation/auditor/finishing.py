"""Once the faults stop, the work finishes."""

LEFT_OVER = {
    "an instruction": """SELECT summary, state FROM instructions_instruction WHERE account_id = %s
        AND (finished_at IS NULL OR transfer_status = 'pending')""",
    "a job": "SELECT kind, error FROM jobs_job WHERE account_id = %s AND failures > 0",
    "an unchecked change": "SELECT topic, key FROM mirror_change WHERE account_id = %s",
    "a window": "SELECT source FROM mirror_feed WHERE account_id = %s AND window_end IS NOT NULL",
    "a pause": "SELECT paused_reason FROM accounts_account WHERE id = %s AND paused_reason <> ''",
}


def judge(case):
    for batch, leg in case.legs:
        if leg.status != "settled" and (batch.id, leg.asset) not in case.facts.left:
            yield f"unfinished: {batch.id} {leg.asset} is {leg.status}"
    batched = {trade_id for batch in case.batches.values() for trade_id in batch.trade_ids}
    if loose := [
        trade
        for trade in case.firm.trades
        if trade.status == "Confirmed" and trade.id not in batched
    ]:
        yield f"unfinished: {len(loose)} trades are in no batch"
    for what, sql in LEFT_OVER.items():
        yield from (f"unfinished: {what} {row}" for row in case.rows(sql))
