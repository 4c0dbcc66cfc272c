"""The things that wait for a person, as Today lists them."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from django.db.models import Exists, OuterRef, Q
from django.urls import reverse

from accounts.models import Account, Credential, Role
from settlement.batches.models import Batch
from settlement.dashboard.base.views import Visit
from settlement.dashboard.presenters.amounts import digits, sentence
from settlement.dashboard.presenters.controls import labelled
from settlement.dashboard.presenters.freshness import BEHIND, stalled_work
from settlement.dashboard.presenters.legs import Decision, LegProgress
from settlement.dashboard.presenters.second_person import (
    WRITE_OFF_REQUEST,
    proposals,
    write_off_requests,
)
from settlement.funding.forecast import forecast_for
from settlement.funding.models import Episode
from settlement.instructions.deadlines import HOLDING_CODES
from settlement.instructions.doubts import Doubt
from settlement.instructions.models import Slot, State
from settlement.instructions.slots import NOT_RUNNING
from settlement.reconcile.models import AWAITS_WRITE_OFF, Break

WRITE_OFFS_SHOWN = 10


@dataclass(frozen=True)
class Need:
    key: str
    tone: str
    label: str
    text: str
    account: Account
    url: str
    since: datetime | None = None


def instruction_needs(decisions: list[Decision]) -> Iterator[Need]:
    for decision in decisions:
        one = decision.instruction
        url = reverse("instruction", args=[one.account.slug, one.pk])
        summary = sentence(one.summary)
        if not decision.awaited:
            text = f"{summary}. Kraken may have acted on it, so do not repeat it by hand."
            text += " An approver must say what happened." if decision.needs_person else ""
            yield Need(str(one), "bad", "Outcome unknown", text, one.account, url, one.sent_at)
        else:
            tone, label = (
                ("warn", "Approve") if decision.may_decide else ("plain", "With approvers")
            )
            yield Need(str(one), tone, label, summary, one.account, url, one.requested_at)


def leg_needs(all_legs: list[LegProgress]) -> Iterator[Need]:
    for progress in all_legs:
        leg, account = progress.leg, progress.leg.batch.account
        key, url = f"leg:{leg.pk}", reverse("batch", args=[account.slug, leg.batch_id])
        name = f"The {leg.asset} leg of batch {leg.batch}"
        if progress.shortfall:
            yield Need(
                key,
                "bad",
                "Shortfall",
                f"{name} lacks funds. {sentence(progress.shortfall.message)}",
                account,
                url,
            )
        elif hold := _hold(progress):
            yield Need(
                key,
                "warn",
                "Held",
                f"{name} is held. {sentence(hold.message)}",
                account,
                url,
            )
        elif progress.ready:
            yield Need(
                key,
                "busy",
                "Ready to request",
                f"{name} is proven and funded.",
                account,
                url,
            )


def _hold(progress: LegProgress) -> Doubt | None:
    """A doubt about the leg shows even while a halt or a pause blocks the leg too."""
    if progress.overridable:
        return progress.blockers[0]
    doubts = (blocker for blocker in progress.blockers if blocker.code in HOLDING_CODES)
    return next(doubts, None) if progress.leg.batch.confirmed else None


def deadline_needs(all_legs: list[LegProgress], now: datetime) -> Iterator[Need]:
    for leg in (progress.leg for progress in all_legs):
        if near := [deadline for deadline in leg.open_deadlines if deadline.warn_at <= now]:
            first, account = min(near, key=lambda deadline: deadline.due_at), leg.batch.account
            tone, label, verb = (
                ("bad", "Overdue", "was") if first.due_at < now else ("warn", "Due soon", "is")
            )
            noun = "transfer" if first.step == "transfer" else "leg"
            when = f"{first.due_at.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
            text = f"The {leg.asset} {noun} of batch {leg.batch} {verb} due by {when}."
            yield Need(
                f"due:{leg.pk}",
                tone,
                label,
                text,
                account,
                reverse("batch", args=[account.slug, leg.batch_id]),
            )


def account_needs(feeds: dict[Account, list[Any]]) -> Iterator[Need]:
    stopped = (
        Credential.objects.filter(account__in=feeds)
        .exclude(problem="")
        .exclude(purpose=Credential.Purpose.REST)
    )
    for credential in stopped.select_related("account").order_by("id"):
        url = reverse("account_settings", args=[credential.account.slug])
        yield Need(
            f"key:{credential.pk}",
            "bad",
            "Key stopped",
            credential.problem,
            credential.account,
            url,
        )
    for account, rows in feeds.items():
        key, settings = f"feeds:{account.pk}", reverse("account_settings", args=[account.slug])
        if account.halted_reason:
            text = f"Writes are halted: {account.halted_reason}"
            yield Need(f"halt:{account.pk}", "bad", "Halted", text, account, settings)
        if account.paused_reason:
            yield Need(key, "bad", "Paused", account.paused_reason, account, settings)
        elif behind := dict.fromkeys(
            feed.get_source_display() for feed in rows if feed.state in BEHIND
        ):
            text = f"Not up to date: {', '.join(behind)}."
            yield Need(key, "warn", "Data behind", text, account, f"#feeds-{account.pk}")


def cut_off_needs(accounts: list[Account]) -> Iterator[Need]:
    """A schedule's latest cut-off, for as long as something has kept it from having its batch."""
    slots = Slot.objects.filter(schedule__account__in=accounts, schedule__enabled=True)
    since = Batch.objects.filter(
        account=OuterRef("schedule__account"),
        asset_kind=OuterRef("schedule__asset_kind"),
        created_at__gte=OuterRef("at"),
    )
    latest = slots.order_by("schedule", "-at").distinct("schedule").values("pk")
    for slot in slots.filter(~Exists(since), pk__in=latest).select_related(
        "schedule__account",
        "instruction",
    ):
        account, asked = slot.schedule.account, slot.instruction
        if slot.state != Slot.State.REQUESTED:
            why = slot.detail or (NOT_RUNNING if slot.state == Slot.State.MISSED else "")
        elif asked and asked.state in (State.FAILED, State.VOID) and asked.code != "no_trades":
            why = asked.detail
        else:
            why = ""
        if why:
            kind = slot.schedule.asset_kind.replace("_", " ")
            text = (
                f"The {kind} cut-off of {slot.at.astimezone(UTC):%Y-%m-%d %H:%M} UTC has no"
                f" batch. {why}"
            )
            yield Need(
                f"slot:{slot.pk}",
                "warn",
                "No batch",
                text,
                account,
                reverse("batches", args=[account.slug]),
                slot.at,
            )


def work_needs(accounts: list[Account]) -> Iterator[Need]:
    for job, label, text in stalled_work(accounts):
        if account := job.account:
            yield Need(
                f"job:{job.pk}",
                "bad",
                label,
                text,
                account,
                reverse("jobs", args=[account.slug]),
            )


def controls_needs(visit: Visit) -> Iterator[Need]:
    for version in proposals(visit.accounts).select_related("account").order_by("id"):
        account = version.account
        mine = (
            visit.actor.may(Role.ADMIN, account) and version.proposed_by_id != visit.request.user.pk
        )
        tone, label = ("warn", "Approve") if mine else ("plain", "With admins")
        text = f"Looser controls await a second admin. {' '.join(map(labelled, version.loosens))}"
        url = reverse("controls", args=[account.slug])
        yield Need(f"controls:{version.pk}", tone, label, text, account, url, version.proposed_at)


def write_off_needs(visit: Visit) -> Iterator[Need]:
    """One for each request, however many breaks it covers. Those of other people come first."""
    alike = Break.objects.filter(
        AWAITS_WRITE_OFF,
        **{name: OuterRef(name) for name in WRITE_OFF_REQUEST},
    )
    firsts = write_off_requests(visit.accounts).annotate(
        several=Exists(alike.filter(pk__gt=OuterRef("pk"))),
    )
    firsts = firsts.alias(own=Q(write_off_requested_by=visit.actor.user)).order_by("own", "id")
    for place, one in enumerate(
        firsts.select_related("account", "write_off_requested_by")[: WRITE_OFFS_SHOWN + 1],
    ):
        mine = (
            visit.actor.may(Role.APPROVER, one.account)
            and one.write_off_requested_by != visit.actor.user
        )
        tone, label = ("warn", "Approve") if mine else ("plain", "With approvers")
        url = reverse("breaks", args=[one.account.slug], query={"status": "write_off"})
        if place == WRITE_OFFS_SHOWN:
            text = "More write-offs await a decision."
        elif one.several:
            text = f"A write-off of several breaks, asked for by {one.write_off_requested_by}."
        else:
            text = (
                f"A write-off, asked for by {one.write_off_requested_by}."
                f" {sentence(one.summary, one.refs)}"
            )
            url = reverse("break", args=[one.account.slug, one.pk])
        yield Need(f"write-off:{one.pk}", tone, label, text, one.account, url)


def projected_shortfalls(accounts: list[Account], all_legs: list[LegProgress]) -> Iterator[Need]:
    """The shortfalls that have lasted. A payment in flight briefly looks like a shortfall too."""
    episodes = Episode.objects.filter(account__in=accounts, announced=True)
    began = {(one.account_id, one.asset): one.began_at for one in episodes}
    listed = {(one.leg.batch.account_id, one.leg.asset) for one in all_legs if one.shortfall}
    for account in (one for one in accounts if any(pk == one.pk for pk, _ in began)):
        for line in forecast_for(account).lines:
            key = account.pk, line.asset
            if line.shortfall and key in began and (line.projected_out or key not in listed):
                when = (
                    f" by {line.needed_by.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
                    if line.needed_by
                    else ""
                )
                text = (
                    f"Open legs and the next batch leave the account {digits(line.shortfall)}"
                    f" {line.asset} short{when}."
                )
                name, url = (
                    f"projected:{account.pk}:{line.asset}",
                    reverse("funding", args=[account.slug]),
                )
                yield Need(name, "warn", "Shortfall ahead", text, account, url, began[key])
