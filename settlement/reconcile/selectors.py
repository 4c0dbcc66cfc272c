"""Shared reads: breaks grouped by their cause, and counts of the records that the checks cover."""

from typing import Any

from django.db.models import Case, CharField, Count, Func, Max, Min, Q, QuerySet, Sum, Value, When

from accounts.models import Account
from settlement.db import fetch, sql_file
from settlement.imports.models import BookCount
from settlement.reconcile.models import AWAITS_WRITE_OFF, Break, Severity

Tallies = dict[str, dict[str, int]]  # per kind of record, its "count" and the "last_id" counted

_LEVELS = list(enumerate(Severity.values))
# A group's digest is made from a sum, so that it needs no sort. It changes when a break joins the
# group, leaves it or moves.
_DIGEST = "md5(%(expressions)s::text)"
_MARK = "hashtextextended(%(expressions)s)"
# The mirror only grows, and an account's loads run one at a time, so its rows commit in the order
# of their ids. A run therefore counts only the rows past the last id, and not a million.
_ROWS = "SELECT count(*), max(id) FROM {} WHERE account_id = %(account)s AND id > %(last_id)s"
_ADDED = {
    "trades": sql_file(__file__, "trades_added"),
    "ledger_entries": _ROWS.format("mirror_ledgerentry"),
    "batches": _ROWS.format("batches_batch"),
}


def grouped(breaks: QuerySet[Break]) -> QuerySet[Any]:
    """One named tuple for each group of breaks with one cause, the most urgent first.

    `total` is the value of the breaks that have a price.
    """
    mark = Func("digest", "id", template=_MARK, output_field=CharField())
    rows = breaks.values("group").annotate(
        title=Min("group_title"),
        size=Count("id"),
        level=Max(Case(*(When(severity=name, then=level) for level, name in _LEVELS), default=0)),
        total=Sum("value"),
        unpriced=Count("id", filter=Q(value=None)),
        awaiting_write_off=Count("id", filter=AWAITS_WRITE_OFF),
        since=Min("opened_at"),
    )
    rows = rows.annotate(
        worst=Case(*(When(level=level, then=Value(name)) for level, name in _LEVELS)),
        group_digest=Func(Sum(mark), template=_DIGEST, output_field=CharField()),
    )
    return rows.order_by("-level", "-size", "group").values_list(
        "group",
        "title",
        "size",
        "level",
        "worst",
        "total",
        "unpriced",
        "awaiting_write_off",
        "since",
        "group_digest",
        named=True,
    )


def count_records(account: Account, before: Tallies) -> Tallies:
    """The last run's counts, plus what has been added since.

    A trade counts once, however often it is revised.
    """
    tallies = {}
    for name, sql in _ADDED.items():
        last = before.get(name, {"count": 0, "last_id": 0})
        [(added, last_id)] = fetch(sql, {"account": account.pk, "last_id": last["last_id"]})
        tallies[name] = {"count": last["count"] + added, "last_id": last_id or last["last_id"]}
    tallies["book_rows"] = {
        "count": sum(BookCount.objects.filter(account=account).values_list("rows", flat=True)),
    }
    return tallies
