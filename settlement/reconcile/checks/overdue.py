"""Confirmations, legs and transfers that are past the deadlines of their schedule."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from django.conf import settings

from settlement.batches.models import Batch, Deadline
from settlement.db import plain
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import Kind

_FIGURES = {"confirm": "confirmed", "settle": "settled", "transfer": "transferred"}


def check(context: Context) -> Outcome | None:
    schedules = {schedule.asset_kind: schedule for schedule in context.account.schedules.all()}
    if not schedules or context.completeness.final:
        return None
    batches = list(
        context.account.batches.open()
        .filter(asset_kind__in=schedules)
        .prefetch_related("legs__transfers"),
    )
    for batch in batches:
        batch.schedule = schedules[batch.asset_kind]
    return Outcome(finding for batch in batches for finding in _findings(batch, context.now))


def _findings(batch: Batch, now: datetime) -> Iterator[Finding]:
    confirmation = batch.confirmation_deadline
    if confirmation and _missed(batch, confirmation, now):
        yield _finding(batch, confirmation, f"Kraken has not confirmed batch {batch}.")
        return  # no leg can be settled before that
    for leg in batch.legs.all():
        deadline = next((one for one in leg.open_deadlines if _missed(batch, one, now)), None)
        if deadline and deadline.step == "transfer":
            yield _finding(
                batch,
                deadline,
                f"The {leg.asset} transfer for batch {batch} is still running.",
                leg.asset,
            )
        elif deadline:
            owes = "We owe" if leg.direction == "outgoing" else "Kraken owes us"
            what = f"{owes} {plain(leg.outstanding)} {leg.asset} for batch {batch}."
            yield _finding(batch, deadline, what, leg.asset)


def _missed(batch: Batch, deadline: Deadline, now: datetime) -> bool:
    """Whether the deadline was missed.

    A read of the batch since the deadline settles that. With no such read, we wait out the grace.
    """
    if _read_since(batch, deadline):
        return now > deadline.due_at
    return now > deadline.due_at + timedelta(seconds=settings.GRACE_SECONDS)


def _read_since(batch: Batch, deadline: Deadline) -> bool:
    return batch.read_at is not None and batch.read_at > deadline.due_at


def _finding(batch: Batch, deadline: Deadline, what: str, asset: str = "") -> Finding:
    due = f"{deadline.due_at:%Y-%m-%d %H:%M} UTC"
    summary = f"{what} It was due by {due}."
    if not _read_since(batch, deadline):
        summary += (
            " The batch could not be read from Kraken since then, so this may be out of date."
        )
    return Finding(
        kind=Kind.OVERDUE,
        subject=batch.kraken_id,
        batch=batch.kraken_id,
        asset=asset,
        refs=[batch.kraken_id],
        summary=summary,
        sides=("Deadline", "Kraken"),
        figures=[(_FIGURES[deadline.step], due, None)],
        occurred_at=deadline.due_at,
    )
