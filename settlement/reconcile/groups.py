"""Breaks with one cause, as one thing to act on."""

from typing import Any

from django.db.models import Case, CharField, Count, Func, Max, Min, Q, QuerySet, Sum, Value, When

from settlement.reconcile.models import AWAITS_WRITE_OFF, Break, Severity

_LEVELS = list(enumerate(Severity.values))
# A sum, so that it needs no sort. It changes when a break joins, leaves or moves.
_DIGEST = "md5(%(expressions)s::text)"
_MARK = "hashtextextended(%(expressions)s)"


def grouped(breaks: QuerySet[Break]) -> QuerySet[Any]:
    """Named tuples, the most urgent first. `total` is the value of those that have a price."""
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
