"""What needs this person now, across their accounts."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from django.http import HttpResponse
from django.urls import path, reverse
from django.utils import timezone

from accounts.models import Account
from settlement.batches.models import Batch, Schedule
from settlement.dashboard.freshness import Freshness, freshness
from settlement.dashboard.navigation import Entry, count_up_to
from settlement.dashboard.standing import Decision, Standing, instructions, legs, standings, waits_for
from settlement.dashboard.visits import Visit, action, page
from settlement.instructions.models import State
from settlement.mirror.accounts import sync_now
from settlement.reconcile.models import Break

BREAKS_SHOWN = 5


@dataclass(frozen=True)
class Need:
    key: str
    tone: str
    label: str
    text: str
    account: Account
    url: str
    since: datetime | None = None


@page
def today(visit: Visit) -> HttpResponse:
    batches = Batch.objects.filter(account__in=visit.accounts).exclude(status="completed").select_related("account")
    active: dict[Batch, list[Standing]] = {batch: [] for batch in batches.order_by("created_at")}
    all_legs = standings(visit.actor, legs().filter(batch__in=active))
    for standing in all_legs:
        active[standing.leg.batch].append(standing)
    live = instructions().filter(account__in=visit.accounts, state__in=[State.UNKNOWN, State.AWAITING_APPROVAL])
    decisions = [Decision(visit.actor, instruction) for instruction in live.order_by("id")]
    breaks = Break.objects.filter(account__in=visit.accounts, status=Break.Status.OPEN)
    feeds = freshness(visit.accounts, timezone.now())
    needs = [*_instruction_needs(decisions), *_leg_needs(all_legs), *_account_needs(feeds)]
    return visit.render(
        "dashboard/today.html",
        needs=sorted(needs, key=lambda need: ["bad", "warn", "busy", "plain"].index(need.tone)),
        approvals=sum(decision.awaited for decision in decisions),
        unknown=sum(not decision.awaited for decision in decisions),
        shortfalls=sum(standing.shortfall is not None for standing in all_legs),
        break_count=count_up_to(breaks),
        breaks=list(breaks.select_related("account").order_by("-id")[:BREAKS_SHOWN]),
        batches=[(batch, its_legs, waits_for(batch, its_legs)) for batch, its_legs in active.items()],
        feeds=[(account, rows, visit.actor.may("operator", account)) for account, rows in feeds.items()],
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
    return sorted(((one, at) for one in schedules if (at := one.next_cut_off(now))), key=lambda pair: pair[1])


def _instruction_needs(decisions: list[Decision]) -> Iterator[Need]:
    for decision in decisions:
        one = decision.instruction
        url = reverse("instruction", args=[one.account.slug, one.pk])
        if not decision.awaited:
            text = f"{one.summary}. Kraken may have acted on it, so do not repeat it by hand."
            yield Need(str(one), "bad", "Outcome unknown", text, one.account, url, one.sent_at)
        else:
            tone, label = ("warn", "Approve") if decision.may_decide else ("plain", "With approvers")
            yield Need(str(one), tone, label, one.summary, one.account, url, one.requested_at)


def _leg_needs(all_legs: list[Standing]) -> Iterator[Need]:
    for standing in all_legs:
        leg, account = standing.leg, standing.leg.batch.account
        key, url = f"leg:{leg.pk}", reverse("batch", args=[account.slug, leg.batch_id])
        name = f"The {leg.asset} leg of batch {leg.batch}"
        if standing.shortfall:
            yield Need(key, "bad", "Shortfall", f"{name} lacks funds. {standing.shortfall.message}", account, url)
        elif standing.overridable:
            yield Need(key, "warn", "Held", f"{name} is held. {standing.blockers[0].message}", account, url)
        elif standing.ready:
            yield Need(key, "busy", "Ready to request", f"{name} is proven and funded.", account, url)


def _account_needs(feeds: dict[Account, list[Freshness]]) -> Iterator[Need]:
    for account, rows in feeds.items():
        key, url = f"feeds:{account.pk}", f"#feeds-{account.pk}"
        if account.halted_reason:
            text, batches = f"Writes are halted: {account.halted_reason}", reverse("batches", args=[account.slug])
            yield Need(f"halt:{account.pk}", "bad", "Halted", text, account, batches)
        if account.paused_reason:
            yield Need(key, "bad", "Paused", account.paused_reason, account, url)
        elif behind := dict.fromkeys(row.feed.get_source_display() for row in rows if row.behind):
            yield Need(key, "warn", "Data behind", f"Not up to date: {', '.join(behind)}.", account, url)


urlpatterns = [path("", today, name="today"), path("a/<slug:slug>/sync/", sync, name="sync")]
navigation = [Entry("Today", "today", icon="today", order=0, per_account=False)]
