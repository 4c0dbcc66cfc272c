"""The records that belong to a batch, and the batches of a period, as every report finds them."""

from datetime import datetime, timedelta

from django.db.models import BooleanField, Exists, Func, OuterRef, Prefetch, Q, QuerySet

from accounts.models import Account
from settlement.batches.models import Batch, Leg, Transfer
from settlement.batches.netting import Flow, Version
from settlement.batches.statuses import BatchStatus
from settlement.instructions.models import Approval, Instruction
from settlement.mirror.models import LedgerEntry, Trade
from settlement.reconcile.kinds import About, kinds_about
from settlement.reconcile.models import Break, EntryLink

_NAMES_ITS_TRADE = """EXISTS (
    SELECT FROM unnest(%(expressions)s) ref
    JOIN batches_batchtrade named ON named.trade_id = ref COLLATE "C"
    WHERE named.batch_id = %(batch)d)"""


def batches_moving(account: Account, since: datetime, until: datetime) -> QuerySet[Batch]:
    """Those that may have something dated in the period.

    A batch's own times can all come before its last entry.
    """
    booked = account.ledger_entries.filter(refid=OuterRef("external_id"), time__gte=since)
    seen = Q(leg__settled_at=None, seen_at__gte=since)
    settled = Leg.objects.filter(batch__account=account, settled_at__gte=since)
    transfers = Transfer.objects.filter(seen | Exists(booked), leg__batch__account=account)
    links = EntryLink.objects.filter(account=account, weak=True, entry__time__gte=since)
    late = {
        *settled.values_list("batch", flat=True),
        *transfers.values_list("leg__batch", flat=True),
        *links.values_list("leg__batch", flat=True),
    }
    over = Q(status=BatchStatus.COMPLETED, updated_at__lt=since)
    batches = account.batches.counted().filter(created_at__lt=until)
    return batches.filter(~over | Q(pk__in=late)).order_by("created_at", "id")


def trades_of(batch: Batch) -> QuerySet[Trade]:
    """Every revision of each trade that it names."""
    named = batch.named_trades.values("trade_id")
    # as in the proof
    counting = batch.account.trades.filter(Q(set_aside=False) | Q(source="prime"))
    return counting.filter(trade_id__in=named).order_by("trade_id", "version")


def instructions_of(batch: Batch) -> QuerySet[Instruction]:
    made_it = Q(kind=Instruction.Kind.CREATE_BATCH, result__batch=batch.kraken_id)
    approvals = Approval.objects.select_related("approver").order_by("id")
    return (
        batch.account.instructions.filter(Q(leg__in=batch.legs.all()) | made_it)
        .select_related("requested_by", "leg", "authority__proposed_by", "authority__decided_by")
        .prefetch_related(Prefetch("approvals", approvals))
        .order_by("id")
    )


def entries_of(batch: Batch) -> QuerySet[LedgerEntry]:
    """The entries under the batch's transfer ids, and those matched to its legs by amount."""
    refids = Transfer.objects.filter(leg__batch=batch, listed=True).values("external_id")
    by_id = batch.account.ledger_entries.counted().filter(refid__in=refids)
    ids = {*by_id.values_list("pk", flat=True), *weak_links(batch)}
    return LedgerEntry.objects.filter(pk__in=ids).order_by("time", "position", "entry_id")


def weak_links(batch: Batch) -> set[int]:
    """The entries matched by amount, with those that told how much a short payment moved."""
    unlisted = Transfer.objects.filter(leg__batch=batch, inferred=True, listed=False)
    inferred = unlisted.values("external_id")
    return {
        *EntryLink.objects.filter(leg__batch=batch, weak=True).values_list("entry", flat=True),
        *batch.account.ledger_entries.filter(refid__in=inferred).values_list("pk", flat=True),
    }


def breaks_of(batch: Batch) -> QuerySet[Break]:
    """Breaks in the batch, in its trades, and in the ledger of its assets while it ran."""
    legs = list(batch.legs.all())
    last = max(
        [batch.updated_at or batch.created_at, *(leg.settled_at for leg in legs if leg.settled_at)],
    )
    in_ledger = Q(
        kind__in=kinds_about(About.ASSET_LEDGER),
        asset__in=[leg.asset for leg in legs],
        occurred_at__gte=batch.created_at.replace(microsecond=0),
    )
    if batch.status == BatchStatus.COMPLETED:
        in_ledger &= Q(occurred_at__lte=last + timedelta(seconds=1))
    refs = [batch.kraken_id, *entries_of(batch).values_list("entry_id", flat=True)]
    in_trades = Q(
        Func("refs", template=_NAMES_ITS_TRADE, batch=batch.pk, output_field=BooleanField()),
    )
    related = Q(batch=batch.kraken_id) | Q(refs__overlap=refs) | in_ledger | in_trades
    return batch.account.breaks.filter(related).exclude(opened_at=None).order_by("id")


def version_of(trade: Trade) -> Version:
    flow = Flow(*(getattr(trade, name) for name in Flow._fields))
    return Version(trade.revision, trade.status, trade.revised_at, flow)
