"""Every difference is shown, and stays shown until it is corrected or two humans accept it.

Nothing else is shown.
"""

from collections import namedtuple

from tests.simulation.auditor import books
from tests.simulation.auditor.case import TRUE_TERMS

# What may open for a while, when something is later than the grace allows.
EXCUSED = {
    "ledger": {"ledger_missing", "ledger_gap", "balance_mismatch"},
    "hidden trade": {"batch_trade_missing"},
    "stream": {"leg_mismatch", "trade_changed", "trade_unbatched"},
}
OTHER_DEADLINES_SECONDS = 3600  # for a confirmation, and for a transfer
Break = namedtuple("Break", "id kind refs asset difference status reason summary")


def judge(case):
    rows = case.rows(
        """SELECT id, kind, refs, asset, difference, status, reason, summary FROM reconcile_break
        WHERE account_id = %s ORDER BY key""",
    )
    breaks = [Break(*row) for row in rows]
    for one in breaks:
        if one.status == "written_off" and len(case.facts.write_offs.get(one.id, ())) < 2:
            yield f"one person's word: {one.kind} was written off: {one.summary}"
        if one.status == "resolved" and one.reason not in ("data_agrees", "replaced"):
            yield f"one person's word: {one.kind} is still set aside as {one.reason}: {one.summary}"
    yield from books.judge(case, [one for one in breaks if one.kind in books.KINDS])
    yield from _at_kraken(case, [one for one in breaks if one.kind not in books.KINDS])


def _at_kraken(case, breaks):
    planted, unknowable = _planted(case)
    first_parts = {
        entry_id: min(one.entry_ids) for one in case.strays() for entry_id in one.entry_ids
    }
    found = set()
    for one in breaks:
        ref = one.refs[0] if one.refs else None
        identity = one.kind, first_parts.get(ref, ref), one.asset, one.difference
        if identity in planted:
            found.add(identity)
            if one.reason in ("data_agrees", "replaced") and not _rests_on_file(case, one):
                yield (
                    f"one person's word: {one.kind} was closed, though its data still disagrees:"
                    f" {one.summary}"
                )
            elif one.status == "waiting":
                yield f"break missed: {identity} never opened"
        elif _comes_of_forgery(case, one) or _is_overdue(case, one):
            continue
        elif one.status in ("open", "waiting"):
            yield f"false alarm: {one.kind} is still {one.status}: {one.summary}"
        elif not _is_excused(case, one):
            yield f"false alarm: {one.kind} was opened: {one.summary}"
    yield from (
        f"break missed: {identity}" for identity in sorted(planted - found - unknowable, key=str)
    )


def _planted(case):
    """The breaks that Kraken's record implies, and those of them that it never showed enough to
    find.
    """
    planted, unknowable = set(), set()
    latest = {trade.id: trade for trade in case.firm.trades}
    shown = set(
        case.rows(
            "SELECT trade_id, revision FROM mirror_trade WHERE account_id = %s AND NOT from_file",
        ),
    )
    for batch in case.batches.values():
        hidden = case.facts.hidden & set(batch.trade_ids)
        revised = [trade for trade in case.as_batched(batch) if trade != latest[trade.id]]
        planted |= {("batch_trade_missing", trade_id, "", None) for trade_id in hidden}
        unknowable |= {
            ("batch_trade_missing", trade_id, "", None) for trade_id in hidden & case.facts.forged
        }
        planted |= {("trade_changed", trade.id, "", None) for trade in revised}
        for asset in batch.legs:
            if not hidden and (error := case.error(batch, asset)):
                planted.add(mismatch := ("leg_mismatch", batch.id, asset, error))
                # The stream's history gives only a trade's last revision.
                if any((trade.id, trade.revision) not in shown for trade in revised):
                    unknowable.add(mismatch)
    strays = {
        ("ledger_unexplained", min(one.entry_ids), one.asset, one.amount) for one in case.strays()
    }
    return planted | strays, unknowable


def _rests_on_file(case, one):
    """A file may supply a trade that Kraken never showed.

    The trade's absence was no difference in money.
    """
    return one.kind == "batch_trade_missing" and one.refs[0] in case.facts.forged


def _comes_of_forgery(case, one):
    if one.kind == "record_conflict":
        return one.refs[0] in case.facts.forged
    stood_in = case.facts.forged & case.facts.hidden
    batch = case.batches.get(one.refs[0]) if one.kind == "leg_mismatch" else None
    return batch and stood_in & set(batch.trade_ids)


def _is_overdue(case, one):
    """Whether the batch did take longer than a deadline, by a clock that may have been fast."""
    if one.kind != "overdue" or one.refs[0] not in case.batches:
        return False
    batch = case.batches[one.refs[0]]
    if batch.completed and one.status in ("open", "waiting"):
        return False
    deadlines = [schedule.settle_within_minutes * 60 for schedule in case.facts.schedules]
    ended_at = max(float(leg.settled_at or case.facts.ended_at) for leg in batch.legs.values())
    return ended_at + case.most_ahead - float(batch.created_at) > min(
        OTHER_DEADLINES_SECONDS,
        *deadlines,
    )


def _is_excused(case, one):
    facts = case.facts
    if any(one.kind in EXCUSED[cause] for cause in facts.past_grace):
        return True
    if one.kind == "leg_mismatch":  # rightly, while two humans had set terms that are not Kraken's
        terms = [case.agreed_at(controls.since).terms for controls in facts.controls]
        return any(agreed["fees_netted"] != TRUE_TERMS["fees_netted"] for agreed in terms)
    # With one of its two rows overdue, a record's entries did for a while differ from it.
    return one.kind == "ledger_mismatch" and one.refs[0] in facts.overdue_refids
