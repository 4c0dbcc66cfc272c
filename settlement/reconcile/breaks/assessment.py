"""Giving open breaks their cause, group, value and severity, and keeping those fresh."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from django.db.models import Max, Min, Q, QuerySet
from django.db.models.expressions import RawSQL

from settlement.db import analyze_after, copy_rows, execute, stage
from settlement.mirror.models import Change
from settlement.reconcile.breaks.cases import Case, pages
from settlement.reconcile.breaks.history import add_notes, announce
from settlement.reconcile.breaks.severity import Valuer, grade, may_be_wrong_payment
from settlement.reconcile.causes import Causes
from settlement.reconcile.causes.base import MAX_PEERS
from settlement.reconcile.causes.legs import SOON_AFTER
from settlement.reconcile.findings import Context
from settlement.reconcile.kinds import News, kinds_reassessed_after, kinds_where
from settlement.reconcile.models import Break, Kind

_COLUMNS = """id bigint, cause_code text, cause text, "group" text, group_title text,
    value numeric, severity text, rises_at timestamptz, rose bool"""
_NAMES = [column.split()[0] for column in _COLUMNS.split(",")][1:-1]


def assess(context: Context) -> None:
    """Call within a transaction that holds the lock on the account's breaks."""
    breaks = context.account.breaks
    moved = set(breaks.filter(stale=True).values_list("kind", flat=True).distinct())
    opened = breaks.filter(status=Break.Status.OPEN)
    due = opened.filter(
        Q(stale=True) | Q(rises_at__lte=context.now) | _affected(context, opened, moved),
    )
    if due.exists():
        _store(context, due)
    if moved:
        breaks.filter(stale=True).update(stale=False)


def _affected(context: Context, opened: QuerySet[Break], moved: set[str]) -> Q:
    """The breaks whose cause or price the new data may bear on."""
    if context.changed(Change.Topic.EVERYTHING) is None:
        return Q(present=True)
    explained = kinds_where(lambda traits: not moved.isdisjoint(traits.explained_by))
    few_enough = [kind for kind in explained if not opened.filter(kind=kind)[MAX_PEERS:].exists()]
    affected = Q(kind__in=few_enough)
    if context.touched(Change.Topic.BATCH):
        # Of the unexplained entries, only a transfer can belong to a batch.
        stray_transfer = Q(kind=Kind.LEDGER_UNEXPLAINED, found_by="transfers")
        affected |= stray_transfer | _reassessed_after(News.BATCH)
    return affected | _by_trades(context) | _by_entries(context)


def _reassessed_after(news: News) -> Q:
    return Q(kind__in=kinds_reassessed_after(news))


def _by_trades(context: Context) -> Q:
    ids = context.changed(Change.Topic.TRADE)
    if ids is None:
        return Q(present=True)
    first = context.account.trades.filter(trade_id__in=ids).aggregate(at=Min("executed_at"))["at"]
    if first is None:
        return Q()
    assets = context.account.trades.filter(trade_id__in=ids).values_list("base", "quote").distinct()
    now_priced = _reassessed_after(News.FIRST_PRICE) & Q(value=None)
    now_priced &= Q(asset__in={asset for pair in assets for asset in pair if asset})
    after_trade = _reassessed_after(News.EARLIER_TRADE) & Q(occurred_at__gte=first - SOON_AFTER)
    return after_trade | now_priced


def _by_entries(context: Context) -> Q:
    ids = context.changed(Change.Topic.ENTRY)
    if ids is None:
        return _reassessed_after(News.MANY_ENTRIES)
    span = context.account.ledger_entries.filter(entry_id__in=ids).aggregate(
        first=Min("time"),
        last=Max("time"),
    )
    if span["first"] is None:
        return Q()
    near = Q(
        occurred_at__range=(span["first"] - timedelta(minutes=1), span["last"] + timedelta(days=1)),
    )
    return _reassessed_after(News.NEARBY_ENTRY) & (near | Q(cause_code="outside_ledger"))


def _store(context: Context, due: QuerySet[Break]) -> None:
    stage("staged_assessment", _COLUMNS, ())
    causes, valuer = Causes(context), Valuer(context.account)
    count = sum(
        copy_rows("staged_assessment", list(_rows(context, page, causes, valuer)))
        for page in pages(due)
    )
    analyze_after(count, "staged_assessment")
    # A break that loses its price, as when the reporting currency changes, has become no smaller.
    execute(
        """UPDATE staged_assessment new SET severity = 'critical', rises_at = NULL
        FROM reconcile_break old
        WHERE old.id = new.id AND new.value IS NULL AND old.severity = 'critical'""",
    )
    rose = execute(
        """UPDATE staged_assessment new SET rose = true FROM reconcile_break old
        WHERE old.id = new.id AND new.severity IN ('high', 'critical')
            AND old.severity NOT IN ('', 'critical', new.severity)""",
    )
    names, old, new = (
        ", ".join(f"{prefix}{name}" for name in _NAMES) for prefix in ("", "old.", "new.")
    )
    execute(
        f"""UPDATE reconcile_break old SET ({names}) = ({new}), stale = false
        FROM staged_assessment new
        WHERE old.id = new.id AND (old.stale OR ({old}) IS DISTINCT FROM ({new}))""",
    )
    if rose:
        risen = Break.objects.filter(
            pk__in=RawSQL("SELECT id FROM staged_assessment WHERE rose", []),
        )
        add_notes(risen, "escalated", "Its severity rose.", at=context.now)
        announce(context.account, risen, "escalated")


def _rows(
    context: Context,
    page: list[Case],
    causes: Causes,
    valuer: Valuer,
) -> Iterator[tuple[Any, ...]]:
    for case, cause, group in causes.of(page):
        value = valuer.value(case)
        severity, rises_at = grade(
            valuer.in_usd(value),
            at_least_high=may_be_wrong_payment(case.kind, cause.code),
            opened_at=case.opened_at or context.now,
            now=context.now,
        )
        yield (
            case.id,
            cause.code,
            cause.sentence,
            group,
            cause.title,
            value,
            severity.value,
            rises_at,
            False,
        )
