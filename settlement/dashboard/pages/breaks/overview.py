"""The breaks taken together: by cause, by age and by day, and the runs that found them."""

from datetime import UTC, datetime, time, timedelta
from itertools import pairwise

from django.db.models import Count, Q, QuerySet
from django.db.models.functions import TruncDate
from django.http import HttpResponse
from django.urls import path
from django.utils import timezone

from accounts.models import Account
from settlement.dashboard.base.navigation import Entry, count_up_to
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.charts import Series, columns
from settlement.dashboard.presenters.freshness import stalled_checks
from settlement.lists.breaks import PAGE_STATUSES, RUNS
from settlement.reconcile.models import Break
from settlement.reconcile.selectors import grouped

GROUPS_SHOWN = 50
DAYS_SHOWN = 14
_MAX_COUNTED = 9999
_HOURS_FROM = {"< 1 h": 0, "1 to 24 h": 1, "1 to 2 d": 24, "2 to 7 d": 48, "> 7 d": 168}


def open_breaks(visit: Visit, account: Account | None) -> list[QuerySet[Break]]:
    return [account.breaks.filter(PAGE_STATUSES["open"])] if account else []


@page
def overview(visit: Visit) -> HttpResponse:
    breaks, now = visit.account.breaks.all(), timezone.now()
    opened = breaks.filter(PAGE_STATUSES["open"])
    groups = list(grouped(opened)[: GROUPS_SHOWN + 1])
    ages, write_offs = _by_age(opened, now)
    counts = {
        name: count_up_to(breaks.filter(PAGE_STATUSES[name]), most=_MAX_COUNTED)
        for name in ("disagrees", "waiting")
    }
    return visit.render(
        "dashboard/breaks/overview.html",
        groups=groups[:GROUPS_SHOWN],
        more_groups=len(groups) > GROUPS_SHOWN,
        counts=counts | {"open": sum(ages), "write_off": write_offs},
        run=visit.account.runs.order_by("-id").first(),
        stalled=stalled_checks(visit.account),
        ages=columns("Open breaks by age", list(_HOURS_FROM), Series("Open", ages)),
        days=_by_day(breaks, now),
    )


@page
def runs(visit: Visit) -> HttpResponse:
    return visit.render(
        "dashboard/breaks/runs.html",
        runs=paginate(visit.request, RUNS.rows(visit), *RUNS.ordering),
    )


def _by_age(opened: QuerySet[Break], now: datetime) -> tuple[list[int], int]:
    """How many there are of each age and, from the same pass, how many await a write-off."""
    older = [
        Q(opened_at__lte=now - timedelta(hours=hours)) if hours else None
        for hours in _HOURS_FROM.values()
    ]
    ages = {f"from_{n}": Count("id", filter=age) for n, age in enumerate(older)}
    at_least = opened.aggregate(**ages, write_offs=Count("id", filter=PAGE_STATUSES["write_off"]))
    write_offs = at_least.pop("write_offs")
    return [these - beyond for these, beyond in pairwise([*at_least.values(), 0])], write_offs


def _by_day(breaks: QuerySet[Break], now: datetime) -> str:
    days = [
        now.astimezone(UTC).date() - timedelta(days=back) for back in reversed(range(DAYS_SHOWN))
    ]

    def per_day(among: QuerySet[Break], column: str) -> list[int]:
        recent = among.filter(Q((f"{column}__gte", datetime.combine(days[0], time.min, UTC))))
        counts = dict(recent.values_list(TruncDate(column, tzinfo=UTC)).annotate(Count("id")))
        return [counts.get(day, 0) for day in days]

    closed = breaks.filter(status__in=[Break.Status.RESOLVED, Break.Status.WRITTEN_OFF])
    series = (
        Series("Opened", per_day(breaks, "opened_at")),
        Series("Closed", per_day(closed, "closed_at"), "hollow"),
    )
    return columns(
        "Breaks opened and closed each day",
        [f"{day.day} {day:%b}" for day in days],
        *series,
    )


urlpatterns = [
    path("a/<slug:slug>/breaks/", overview, name="break_overview"),
    path("a/<slug:slug>/breaks/runs/", runs, name="runs"),
]
navigation = [Entry("Breaks", "break_overview", icon="breaks", order=50, waiting=open_breaks)]
