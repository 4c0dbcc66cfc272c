"""The events of a batch's life. A past batch that is merely being mirrored announces nothing."""

from django.db.models import Q

from settlement.batches.models import Batch, Leg
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.db import plain
from settlement.events.outbox import emit
from settlement.jobs.queue import wake


def batch_moved(batch: Batch, before: tuple[str, bool] | None, *steps: str) -> None:
    """Announce those of these steps that the batch has just reached."""
    if before is None and (batch.status == BatchStatus.COMPLETED or not batch.needs_read):
        return
    status, confirmed = before or ("", False)
    reached = {
        "created": before is None,
        "confirmed": batch.confirmed and not confirmed,
        "completed": batch.status == BatchStatus.COMPLETED != status,
    }
    for step in steps:
        if reached[step]:
            summary = f"Batch {batch} was {step}."
            data = {"batch": batch.kraken_id, "asset_kind": batch.asset_kind}
            wake(batch.account, "instructions.autopay", "instructions.schedule")
            emit(
                batch.account,
                f"batch.{step}",
                summary,
                subject=f"batch:{batch}",
                once=batch.kraken_id,
                **data,
            )


def leg_moved(leg: Leg, status_before: str, *, transferred: bool) -> None:
    if not status_before or (leg.status == status_before and not transferred):
        return
    if leg.status == LegStatus.SETTLED != status_before:
        _announce(leg, "leg.settled", f"The {leg.asset} leg of batch {leg.batch} is settled.")
    elif (status_before, leg.status) == (LegStatus.IN_PROGRESS, LegStatus.UNSETTLED):
        ours = leg.instructions.filter(
            Q(state__in=["sending", "unknown"]) | Q(transfer_status="pending"),
        )
        if not ours.exists():  # our own payment reports its failure itself
            transfer_failed(leg)
    elif leg.status == LegStatus.PARTIALLY_SETTLED and (transferred or not leg.listed_transfers):
        transfer_short(leg)
    wake(leg.batch.account, "mirror.balances")
    if leg.status != LegStatus.IN_PROGRESS:
        wake(leg.batch.account, "mirror.ledger")


def transfer_short(leg: Leg) -> None:
    left = (
        f"{plain(leg.outstanding)} {leg.asset}"
        if leg.paid_parts
        else f"part of the {leg.asset} leg"
    )
    _announce(
        leg,
        "transfer.short",
        f"A transfer for batch {leg.batch} fell short: {left} is outstanding.",
    )


def transfer_failed(leg: Leg) -> None:
    _announce(
        leg,
        "transfer.failed",
        f"A {leg.asset} transfer for batch {leg.batch} failed. The leg is still owed.",
    )


def _announce(leg: Leg, type: str, summary: str) -> None:
    data = {
        "batch": leg.batch.kraken_id,
        "asset": leg.asset,
        "direction": leg.direction,
        "amount": plain(leg.amount),
    }
    emit(leg.batch.account, type, summary, subject=f"batch:{leg.batch}", **data)
