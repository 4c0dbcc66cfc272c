"""Storing what Kraken says of a batch."""

import hashlib
from collections import Counter
from datetime import datetime

import msgspec
from django.db import transaction
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway import records
from settlement.batches import announcements
from settlement.batches.models import Batch, BatchRevision, BatchTrade, Leg, Transfer
from settlement.batches.netting import digest_of_trades
from settlement.batches.provenance import (
    TRADE_IDS,
    all_figures,
    batches_from_files,
    from_upload,
    leg_figures,
    state_of,
)
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.batches.withdrawal import withdraw_replaced
from settlement.db import analyze_after, execute, stage
from settlement.jobs.queue import wake
from settlement.mirror.changes import record_changes
from settlement.mirror.key_lease import next_read_number
from settlement.mirror.models import Change, Evidence, RecordConflict, Source
from settlement.mirror.precedence import reread_after_commit
from settlement.mirror.reference import names_for
from settlement.mirror.set_aside import views

# The statuses of batches and of legs, from the least advanced to the most.
_PROGRESS = [
    LegStatus.UNSETTLED,
    LegStatus.IN_PROGRESS,
    LegStatus.PARTIALLY_SETTLED,
    LegStatus.SETTLED,
    BatchStatus.COMPLETED,
]


@transaction.atomic
def store_read(
    account: Account,
    record: records.Batch,
    evidence: Evidence,
    *,
    read_at: datetime,
    read_number: int,
) -> Batch:
    """Store Kraken's answer to Get or Create, unless a later read has landed first."""
    lock(account, Lock.BATCHES)
    batch = _find(account, record)
    if batch.pk is None or batch.read_number < read_number:
        anew = _outrank_file(batch, record) or batch.withdrawn_at is not None
        batch.refusal = ""
        batch.missing_reads = 0
        batch.missing_since = None
        batch.withdrawn_at = None
        # the clock has stepped back, and deadlines count from these
        if batch.read_at and batch.read_at > read_at:
            batch.legs.filter(changed_at__gt=read_at).update(changed_at=read_at)
        batch.read_number = read_number
        batch.read_at, batch.needs_read = read_at, record.status != BatchStatus.COMPLETED
        _apply(batch, record, evidence, anew=anew)
        withdraw_replaced(batch)
    return batch


@transaction.atomic
def store_listed(account: Account, record: records.Batch, evidence: Evidence) -> None:
    """A list leaves out trades and transfers, so it only tells which batches to read."""
    lock(account, Lock.BATCHES)
    batch = _find(account, record)
    if batch.pk is None or _outrank_file(batch, record):
        batch.needs_read = True
        _apply(batch, record, evidence, anew=True)
    elif batch.read_at is None or batch.withdrawn_at or _has_moved(batch, record):
        Batch.objects.filter(pk=batch.pk).update(needs_read=True)
    else:
        return
    wake(account, "batches.follow")


@transaction.atomic
def store_saved(account: Account, record: records.Batch, evidence: Evidence) -> bool:
    """Store a reply from a file.

    Of several, the furthest along counts; none overrides Kraken's own word.
    """
    lock(account, Lock.BATCHES)
    batch = _find(account, record)
    if batch.pk is None:
        batch.set_aside = Source.BATCH_LIST in views(account)
        reread_after_commit(account, Source.BATCH_LIST, record.created_at)
    else:
        held, offered = state_of(batch.revisions.latest("id")), _summary(record)
        if not batches_from_files(account).filter(pk=batch.pk).exists():
            _keep_claim(batch, held, offered, evidence)
            return False
        if _keep_conflict(batch, held, offered, evidence):
            return False
        if _progress(offered) <= _progress(held):
            if record.trade_ids is not None and batch.named_count is None:
                _apply(batch, msgspec.structs.replace(held, trade_ids=record.trade_ids), evidence)
            return False
    _apply(batch, record, evidence)
    return True


def set_aside_saved(account: Account) -> bool:
    """Set aside the batches that were uploaded before Kraken's list had been read.

    Returns whether there were any.
    """
    counting = batches_from_files(account).counted()
    if not counting.exists() or Source.BATCH_LIST not in views(account):
        return False
    lock(account, Lock.BATCHES)
    BatchTrade.objects.filter(batch__in=counting).update(set_aside=True)
    return bool(counting.update(set_aside=True))


def _has_moved(batch: Batch, record: records.Batch) -> bool:
    return (batch.status, batch.updated_at) != (record.status, record.updated_at)


def _find(account: Account, record: records.Batch) -> Batch:
    batch = account.batches.filter(kraken_id=record.batch_id).first()
    return batch or Batch(account=account, kraken_id=record.batch_id)


def _summary(record: records.Batch) -> records.Batch:
    """The record with one digest in place of its trade ids, whose order means nothing."""
    if record.trade_ids is None:
        return record
    digest = digest_of_trades(record.trade_ids)
    return msgspec.structs.replace(record, trade_ids=(digest,))


def _apply(batch: Batch, record: records.Batch, evidence: Evidence, *, anew: bool = False) -> None:
    """Make the stored batch agree with the record.

    With `anew`, the record is Kraken's first word on a batch that was withdrawn, or that was known
    only from files.
    """
    summary = _summary(record)
    state = msgspec.json.decode(msgspec.json.encode(summary))
    known = batch.pk is not None and not anew
    if known and batch.revisions.latest("id").state == state:
        batch.save(
            update_fields=[
                "read_at",
                "read_number",
                "needs_read",
                "refusal",
                "missing_reads",
                "missing_since",
            ],
        )
        return
    before = (batch.status, batch.confirmed) if known else None
    for name in (
        "asset_kind",
        "status",
        "confirmed",
        "created_at",
        "updated_at",
        "trade_count",
        "extra",
    ):
        setattr(batch, name, getattr(record, name))
    batch.save()
    BatchRevision.objects.create(
        batch=batch,
        evidence=evidence,
        state=state,
        seen_at=timezone.now(),
    )
    if (
        record.trade_ids is not None
        and summary.trade_ids
        and summary.trade_ids[0] != batch.trades_digest
    ):
        _name_trades(batch, record.trade_ids, summary.trade_ids[0])
    elif before is None:
        record_changes(batch.account, Change.Topic.NAMING, [batch.kraken_id])
    announcements.batch_moved(batch, before, "created", "confirmed")
    _apply_legs(batch, record, known=known)
    announcements.batch_moved(batch, before, "completed")
    record_changes(batch.account, Change.Topic.BATCH, [batch.kraken_id])


def _name_trades(batch: Batch, trade_ids: tuple[str, ...], digest: str) -> None:
    # trades may have left the batch, which no check of the batch would see
    if batch.named_count is not None:
        BatchTrade.objects.filter(batch=batch).delete()
        batch.legs.update(our_net=None)
        record_changes(batch.account, Change.Topic.EVERYTHING)
    stage("staged_name", 'trade_id text COLLATE "C"', ((trade_id,) for trade_id in trade_ids))
    added = execute(
        """INSERT INTO batches_batchtrade (batch_id, account_id, set_aside, trade_id, times)
        SELECT %(batch)s, %(account)s, %(set_aside)s, trade_id, count(*)
        FROM staged_name GROUP BY trade_id ORDER BY trade_id""",
        {"batch": batch.pk, "account": batch.account_id, "set_aside": batch.set_aside},
    )
    analyze_after(added, "batches_batchtrade")
    batch.named_count, batch.trades_digest = len(trade_ids), digest
    batch.save(update_fields=["named_count", "trades_digest"])
    record_changes(batch.account, Change.Topic.NAMING, [batch.kraken_id])


def _apply_legs(batch: Batch, record: records.Batch, *, known: bool) -> None:
    names = names_for(batch.account)
    held = {leg.asset: leg for leg in batch.legs.all()}
    for new in record.legs:
        leg = held.pop(names.asset(new.asset), None) or Leg(
            batch=batch,
            asset=names.asset(new.asset),
        )
        values = msgspec.structs.asdict(new) | {"raw_asset": new.asset}
        del values["asset"], values["transfers"]
        status_before = leg.status if known else ""
        if leg.pk is None or any(getattr(leg, name) != value for name, value in values.items()):
            vars(leg).update(values, changed_at=timezone.now(), changed_number=next_read_number())
            leg.save(update_fields=[*values, "changed_at", "changed_number"] if leg.pk else None)
        grew = (
            _apply_transfers(leg, new.transfers)
            if record.trade_ids is not None or new.transfers
            else False
        )
        announcements.leg_moved(leg, status_before, transferred=grew)
    batch.legs.filter(asset__in=held).update(status=LegStatus.REMOVED, can_settle=False)


def _apply_transfers(leg: Leg, transfers: tuple[records.LegTransfer, ...]) -> bool:
    """Returns whether any transfer is new."""
    unseen = Counter((transfer.external_id, transfer.amount) for transfer in transfers)
    for row in leg.transfers.filter(listed=True):
        if unseen[row.external_id, row.amount]:
            unseen[row.external_id, row.amount] -= 1
        else:
            Transfer.objects.filter(pk=row.pk).update(listed=False)
    new = [
        Transfer(leg=leg, external_id=id_, amount=amount, seen_at=timezone.now())
        for id_, amount in unseen.elements()
    ]
    if new:
        Transfer.objects.bulk_create(new)
        Leg.objects.filter(pk=leg.pk).update(
            changed_at=timezone.now(),
            changed_number=next_read_number(),
        )
    return bool(new)


def _progress(record: records.Batch) -> tuple[int, ...]:
    def rank(status: str) -> int:
        return _PROGRESS.index(status) if status in _PROGRESS else 0

    legs = sum(rank(leg.status) for leg in record.legs)
    transfers = sum(len(leg.transfers) for leg in record.legs)
    return rank(record.status), record.confirmed, legs, transfers, record.trade_ids is not None


def _keep_conflict(
    batch: Batch,
    held: records.Batch,
    offered: records.Batch,
    evidence: Evidence,
) -> bool:
    """Between two files, the first counts."""
    kept, new = leg_figures(held), leg_figures(offered)
    if batch.trades_digest and offered.trade_ids:
        kept[TRADE_IDS], new[TRADE_IDS] = batch.trades_digest, offered.trade_ids[0]
    if kept != new:
        _store_conflict(batch, kept, new, evidence)
    return kept != new


def _keep_claim(
    batch: Batch,
    kraken: records.Batch,
    saved: records.Batch,
    evidence: Evidence,
) -> None:
    """Keep what a file says beyond Kraken's reply.

    The checks compare it with all that Kraken says of the batch.
    """
    kept, offered = all_figures(kraken), all_figures(saved)
    if leg_figures(kraken) != leg_figures(saved) or not offered.items() <= kept.items():
        _store_conflict(batch, kept, offered, evidence)


def _store_conflict(
    batch: Batch,
    kept: dict[str, str],
    offered: dict[str, str],
    evidence: Evidence,
) -> None:
    RecordConflict.objects.get_or_create(
        account=batch.account,
        record_id=batch.kraken_id,
        digest=hashlib.sha256(msgspec.json.encode(offered, order="sorted")).hexdigest(),
        defaults={
            "evidence": evidence,
            "from_file": True,
            "kept": kept,
            "offered": offered,
            "seen_at": timezone.now(),
        },
    )
    record_changes(batch.account, Change.Topic.CONFLICT)


def _outrank_file(batch: Batch, record: records.Batch) -> bool:
    """Clear what files said of a batch, so that none of it fills a gap in Kraken's reply.

    Returns whether any had.
    """
    if batch.pk is None or batch.read_at or not from_upload(batch.revisions.latest("id")):
        return False
    for revision in batch.revisions.select_related("evidence"):
        _keep_claim(batch, _summary(record), state_of(revision), revision.evidence)
    BatchTrade.objects.filter(batch=batch).delete()
    Transfer.objects.filter(leg__batch=batch).delete()
    batch.legs.update(our_net=None)
    batch.named_count, batch.trades_digest, batch.set_aside = None, "", False
    record_changes(batch.account, Change.Topic.EVERYTHING)
    return True
