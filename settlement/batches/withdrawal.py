"""Batches that Kraken takes back.

Kraken has no status for this: the batch vanishes from both Get and List.
"""

from datetime import timedelta
from decimal import Decimal

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts.locks import Lock, lock
from settlement.batches.models import Batch, BatchQuerySet, BatchTrade, Leg
from settlement.batches.statuses import LegStatus
from settlement.events.outbox import emit
from settlement.jobs.queue import wake
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Change

MISSING_READS = 3
MISSING_FOR = timedelta(minutes=1)  # Kraken's reads may lag behind a batch that was just made


@transaction.atomic
def note_refusal(batch: Batch, reason: str, *, missing: bool, read_number: int) -> Batch:
    """Record that Kraken refused to show the batch.

    `missing` means that Kraken does not list the batch either.
    """
    lock(batch.account, Lock.BATCHES)
    batch.refresh_from_db()
    if batch.read_number > read_number:
        return batch
    now = timezone.now()
    batch.refusal = reason
    batch.missing_reads = batch.missing_reads + 1 if missing else 0
    batch.missing_since = min(batch.missing_since or now, now) if missing else None
    batch.save(update_fields=["refusal", "missing_reads", "missing_since"])
    if batch.missing_since:
        for_long = batch.missing_reads >= MISSING_READS and now - batch.missing_since >= MISSING_FOR
        if for_long or _of_its_kind(batch).filter(created_at__gt=batch.created_at).exists():
            _withdraw(batch)
    return batch


def withdraw_replaced(batch: Batch) -> None:
    """Withdraw the missing batches that this newer batch has replaced.

    Only one batch of a kind can be active, so a newer batch confirms that a missing batch is gone.
    """
    older = _of_its_kind(batch).open().filter(created_at__lt=batch.created_at)
    for missing in older.filter(missing_reads__gt=0):
        _withdraw(missing)


def moved_on(batch: Batch) -> dict[Leg, Decimal]:
    """The legs on which money has moved or may have, each with the most that may have moved."""
    moved = {}
    for leg in batch.legs.prefetch_related("transfers"):
        listed = sum((transfer.amount for transfer in leg.listed_transfers), Decimal(0))
        # Instructions belong to a higher app, so they are reached through the leg.
        left = Q(state__in=["sending", "unknown", "succeeded"]) & ~Q(transfer_status="failed")
        # The policy's payment has no requester, so a decision that it failed rests on one person's
        # word.
        sent = leg.instructions.filter(left | Q(code="decided", requested_by=None))
        if (
            listed
            and leg.status == LegStatus.PARTIALLY_SETTLED
            and not sent.exclude(transfer_status="short").exists()
        ):
            moved[leg] = listed
        elif listed or sent.exists() or leg.status not in (LegStatus.UNSETTLED, LegStatus.REMOVED):
            moved[leg] = max(leg.amount, listed)
    return moved


@transaction.atomic
def release(batch: Batch) -> None:
    """Remove the legs of a withdrawn batch on which nothing moved.

    If that is all of them, its trades are free.

    Otherwise the batch goes on naming its trades, because a later batch that names them would
    settle them twice.
    """
    lock(batch.account, Lock.BATCHES)
    batch.refresh_from_db()
    if batch.withdrawn_at is None:
        return
    moved = moved_on(batch)
    listed = batch.legs.exclude(status=LegStatus.REMOVED)
    untouched = listed.exclude(pk__in=[leg.pk for leg in moved])
    if untouched.update(status=LegStatus.REMOVED):
        record_changes(batch.account, Change.Topic.BATCH, [batch.kraken_id])
    if not moved and batch.named_count is not None:
        BatchTrade.objects.filter(batch=batch).delete()
        batch.named_count, batch.trades_digest = None, ""
        batch.save(update_fields=["named_count", "trades_digest"])
        record_changes(batch.account, Change.Topic.EVERYTHING)


def _withdraw(batch: Batch) -> None:
    known = batch.withdrawn_at is not None
    batch.withdrawn_at, batch.needs_read = batch.withdrawn_at or timezone.now(), False
    batch.save(update_fields=["withdrawn_at", "needs_read"])
    if known:
        return
    batch.legs.update(can_settle=False)
    release(batch)
    record_changes(batch.account, Change.Topic.EVERYTHING)
    assets = [leg.asset for leg in moved_on(batch)]
    consequence = (
        (
            f"Money has moved on it, or may have, in {', '.join(assets)}."
            " Agree with Kraken what is still owed."
        )
        if assets
        else (
            "No money had moved on it when Kraken last showed it,"
            " and its trades wait for the next batch."
        )
    )
    summary = f"Kraken has withdrawn batch {batch}. {consequence}"
    data = {"batch": batch.kraken_id, "asset_kind": batch.asset_kind, "moved_assets": assets}
    emit(batch.account, "batch.withdrawn", summary, subject=f"batch:{batch}", once=None, **data)
    wake(batch.account, "instructions.run", "instructions.schedule", "reconcile.run")


def _of_its_kind(batch: Batch) -> BatchQuerySet:
    """Batches that are known only from a file do not count."""
    from_kraken = Q(read_at__isnull=False) | Q(needs_read=True)
    return batch.account.batches.filter(from_kraken, asset_kind=batch.asset_kind)
