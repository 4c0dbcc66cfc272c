"""The records that belong to one batch, as every report finds them."""

from datetime import timedelta

from django.db.models import BooleanField, Func, Prefetch, Q, QuerySet

from settlement.batches.models import Batch, Transfer
from settlement.batches.netting import Flow, Version
from settlement.instructions.models import Approval, Instruction
from settlement.mirror.models import LedgerEntry, Trade
from settlement.reconcile.models import Break, EntryLink, Kind

_NAMES_ITS_TRADE = """EXISTS (
    SELECT FROM unnest(%(expressions)s) ref JOIN batches_batchtrade named ON named.trade_id = ref COLLATE "C"
    WHERE named.batch_id = %(batch)d)"""


def trades_of(batch: Batch) -> QuerySet[Trade]:
    """Every revision of each trade that it names."""
    named = batch.named_trades.values("trade_id")
    return batch.account.trades.filter(trade_id__in=named).order_by("trade_id", "version")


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
    """The entries under its transfers' ids, and those that the checks matched to a leg by amount."""
    refids = Transfer.objects.filter(leg__batch=batch, listed=True).values("external_id")
    by_id = batch.account.ledger_entries.filter(refid__in=refids).values_list("pk", flat=True)
    return LedgerEntry.objects.filter(pk__in={*by_id, *weak_links(batch)}).order_by("time", "position", "entry_id")


def weak_links(batch: Batch) -> set[int]:
    return set(EntryLink.objects.filter(leg__batch=batch, weak=True).values_list("entry", flat=True))


def breaks_of(batch: Batch) -> QuerySet[Break]:
    """Breaks in the batch, in its trades, and in the ledger of its assets while it ran."""
    legs = list(batch.legs.all())
    last = max([batch.updated_at or batch.created_at, *(leg.settled_at for leg in legs if leg.settled_at)])
    in_ledger = Q(
        kind__in=[Kind.LEDGER_GAP, Kind.LEDGER_UNEXPLAINED],
        asset__in=[leg.asset for leg in legs],
        occurred_at__gte=batch.created_at.replace(microsecond=0),
    )
    if batch.status == "completed":
        in_ledger &= Q(occurred_at__lte=last + timedelta(seconds=1))
    refs = [batch.kraken_id, *entries_of(batch).values_list("entry_id", flat=True)]
    in_trades = Q(Func("refs", template=_NAMES_ITS_TRADE, batch=batch.pk, output_field=BooleanField()))
    related = Q(batch=batch.kraken_id) | Q(refs__overlap=refs) | in_ledger | in_trades
    return batch.account.breaks.filter(related).exclude(opened_at=None).order_by("id")


def version_of(trade: Trade) -> Version:
    flow = Flow(*(getattr(trade, name) for name in Flow._fields))
    return Version(trade.revision, trade.status, trade.revised_at, flow)
