"""What needs this person now, across their accounts."""

from datetime import datetime

from django.db.models import Case, When
from django.http import HttpResponse
from django.urls import path
from django.utils import timezone

from accounts.models import Account
from settlement.batches.models import Batch, Schedule
from settlement.batches.statuses import BatchStatus
from settlement.dashboard.base.navigation import Entry, count_up_to
from settlement.dashboard.base.views import Visit, action, page
from settlement.dashboard.presenters import attention
from settlement.dashboard.presenters.freshness import freshness
from settlement.dashboard.presenters.legs import (
    Decision,
    LegProgress,
    instructions,
    legs,
    progress_of,
    waits_for,
)
from settlement.dashboard.presenters.second_person import everything_waiting
from settlement.events.routes import SERIOUS
from settlement.instructions.models import State
from settlement.mirror.accounts import sync_now
from settlement.reconcile.models import Break, Severity

BREAKS_SHOWN = 5
_UNGRADED = ""  # not valued yet, so it may be large
_WORST_FIRST = (Severity.CRITICAL, Severity.HIGH, _UNGRADED, Severity.MEDIUM, Severity.LOW)


@page
def today(visit: Visit) -> HttpResponse:
    batches = Batch.objects.filter(account__in=visit.accounts, withdrawn_at=None)
    batches = batches.exclude(status=BatchStatus.COMPLETED).select_related("account")
    active: dict[Batch, list[LegProgress]] = {batch: [] for batch in batches.order_by("created_at")}
    all_legs = progress_of(visit.actor, legs().filter(batch__in=active))
    for progress in all_legs:
        active[progress.leg.batch].append(progress)
    live = instructions().filter(
        account__in=visit.accounts,
        state__in=[State.UNKNOWN, State.AWAITING_APPROVAL],
    )
    decisions = [Decision(visit.actor, instruction) for instruction in live.order_by("id")]
    breaks = Break.objects.filter(account__in=visit.accounts, status=Break.Status.OPEN)
    feeds = freshness(visit.accounts, timezone.now())
    projected = list(attention.projected_shortfalls(visit.accounts, all_legs))
    waiting = [*attention.instruction_needs(decisions), *attention.leg_needs(all_legs), *projected]
    waiting += attention.deadline_needs(all_legs, timezone.now())
    waiting += [*attention.controls_needs(visit), *attention.write_off_needs(visit)]
    waiting += [
        *attention.account_needs(feeds),
        *attention.cut_off_needs(visit.accounts),
        *attention.work_needs(visit.accounts),
    ]
    rank = Case(
        *(When(severity=severity, then=place) for place, severity in enumerate(_WORST_FIRST)),
    )
    worst = list(breaks.select_related("account").order_by(rank, "-id")[:BREAKS_SHOWN])
    return visit.render(
        "dashboard/today.html",
        needs=sorted(waiting, key=lambda need: ["bad", "warn", "busy", "plain"].index(need.tone)),
        approvals=count_up_to(*everything_waiting(visit.accounts)),
        unknown=sum(not decision.awaited for decision in decisions),
        shortfalls=sum(progress.shortfall is not None for progress in all_legs) + len(projected),
        break_count=count_up_to(breaks),
        breaks=worst,
        serious=any(one.severity in (*SERIOUS, _UNGRADED) for one in worst),
        batches=[
            (batch, its_legs, waits_for(batch, its_legs)) for batch, its_legs in active.items()
        ],
        feeds=[
            (account, rows, visit.actor.may("operator", account)) for account, rows in feeds.items()
        ],
        cutoffs=_cutoffs(visit.accounts, timezone.now()),
        now=timezone.now(),
    )


@action
def sync(visit: Visit) -> HttpResponse:
    sync_now(actor=visit.actor, account=visit.account)
    visit.done(f"Reading {visit.account.name} from Kraken now.")
    return visit.back()


def _cutoffs(accounts: list[Account], now: datetime) -> list[tuple[Schedule, datetime]]:
    schedules = Schedule.objects.filter(account__in=accounts).select_related("account")
    return sorted(
        ((one, at) for one in schedules if (at := one.next_cut_off(now))),
        key=lambda pair: pair[1],
    )


urlpatterns = [path("", today, name="today"), path("a/<slug:slug>/sync/", sync, name="sync")]
navigation = [Entry("Today", "today", icon="today", order=0, per_account=False)]
