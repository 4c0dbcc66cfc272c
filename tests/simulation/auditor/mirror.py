"""The mirror holds all that Kraken holds for this firm, and nothing else: no forgery, and nothing
of another firm.
"""

from collections import Counter

STATUSES = {"Pending": "pending", "Confirmed": "confirmed", "Canceled": "cancelled"}
OF_BATCH = "JOIN batches_batch batch ON batch.id = batch_id WHERE batch.account_id = %s"


def judge(case):
    for sql, at_kraken in _expected(case).items():
        theirs = Counter(at_kraken)
        # A file may stand in for a trade that Kraken has never shown.
        ours = Counter(
            row
            for row in case.rows(sql)
            if "mirror_trade" not in sql or not _stands_in(case, row[0])
        )
        yield from (f"mirror incomplete: it lacks {row}" for row in theirs - ours)
        yield from (f"mirror wrong: Kraken has no {row}" for row in ours - theirs)
    yield from _balances(case)


def _stands_in(case, trade_id):
    return trade_id in case.facts.hidden & case.facts.forged


def _expected(case):
    firm, batches = case.firm, case.batches.values()
    return {
        """SELECT trade_id, revision, status, side, quantity, amount, fee FROM mirror_trade
        WHERE account_id = %s AND source = 'prime' AND NOT superseded""": [
            (t.id, t.revision, STATUSES[t.status], t.side, t.quantity, t.amount, t.fee)
            for t in firm.trades
            if t.id not in case.facts.hidden
        ],
        (
            "SELECT trade_id, side, quantity, amount FROM mirror_trade WHERE account_id = %s AND"
            " source = 'spot'"
        ): [(t.id, t.side, t.volume, t.cost) for t in firm.spot_trades],
        (
            "SELECT entry_id, refid, asset, amount, fee,"
            " balance FROM mirror_ledgerentry WHERE account_id = %s"
        ): [(e.id, e.refid, e.asset, e.amount, e.fee, e.balance) for e in firm.ledger],
        "SELECT kraken_id, status, confirmed FROM batches_batch WHERE account_id = %s": [
            (batch.id, batch.status, batch.confirmed) for batch in batches
        ],
        f"SELECT kraken_id, trade_id FROM batches_batchtrade {OF_BATCH}": [
            (batch.id, trade_id) for batch in batches for trade_id in batch.trade_ids
        ],
        f"SELECT kraken_id, asset, direction, amount, leg.status FROM batches_leg leg {OF_BATCH}": [
            (batch.id, leg.asset, leg.direction, leg.amount, leg.status) for batch, leg in case.legs
        ],
        f"""SELECT external_id, transfer.amount FROM batches_transfer transfer
        JOIN batches_leg leg ON leg.id = leg_id {OF_BATCH} AND listed""": [
            (transfer.external_id, transfer.moved) for transfer in firm.transfers if transfer.moved
        ],
    }


def _balances(case):
    """An asset's holding is the sum of its plain, .T and .F balances."""
    theirs, ours = Counter(), Counter()
    for name in {entry.asset for entry in case.firm.ledger}:
        theirs[name.partition(".")[0]] += case.firm.balance(name)
    latest = """SELECT DISTINCT ON (asset) asset, balance FROM mirror_balance
        WHERE account_id = %s ORDER BY asset, id DESC"""
    for name, balance in case.rows(latest):
        ours[name.partition(".")[0]] += balance
    for asset in sorted({*theirs, *ours}):
        if theirs[asset] != ours[asset]:
            yield f"mirror wrong: it has {ours[asset]} {asset}, and Kraken has {theirs[asset]}"
