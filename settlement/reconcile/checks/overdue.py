"""Confirmations, legs and transfers that are past the deadlines of their schedule."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from settlement.batches.models import Batch, Schedule
from settlement.db import plain
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import Kind


def check(context: Context) -> Outcome | None:
    schedules = {schedule.asset_kind: schedule for schedule in context.account.schedules.all()}
    if not schedules or context.completeness.final:
        return None
    active = context.account.batches.filter(needs_read=True, asset_kind__in=schedules).exclude(status="completed")
    batches = active.prefetch_related("legs__transfers")
    return Outcome(finding for batch in batches for finding in _findings(batch, schedules[batch.asset_kind]))


def _findings(batch: Batch, schedule: Schedule) -> Iterator[Finding]:
    def late(step: str, since: datetime, minutes: int, what: str, asset: str = "") -> Iterator[Finding]:
        due = since + timedelta(minutes=minutes)
        if batch.read_at and batch.read_at > due:  # only a read since the deadline shows that it was missed
            yield Finding(
                kind=Kind.OVERDUE,
                subject=batch.kraken_id,
                batch=batch.kraken_id,
                asset=asset,
                refs=[batch.kraken_id],
                summary=f"{what} It was due by {due:%Y-%m-%d %H:%M} UTC.",
                sides=("Deadline", "Kraken"),
                figures=[(step, f"{due:%Y-%m-%d %H:%M} UTC", None)],
                occurred_at=due,
            )

    if not batch.confirmed:
        what = f"Kraken has not confirmed batch {batch}."
        yield from late("confirmed", batch.created_at, schedule.confirm_within_minutes, what)
        return
    for leg in batch.legs.all():
        if leg.status in ("settled", "removed"):
            continue
        owes = "We owe" if leg.direction == "outgoing" else "Kraken owes us"
        what = f"{owes} {plain(leg.outstanding)} {leg.asset} for batch {batch}."
        findings = list(late("settled", batch.created_at, schedule.settle_within_minutes, what, leg.asset))
        if leg.status == "in_progress":
            what = f"The {leg.asset} transfer for batch {batch} is still running."
            findings += late("transferred", leg.changed_at, schedule.transfer_within_minutes, what, leg.asset)
        yield from findings[:1]
