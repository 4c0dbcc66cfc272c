"""Announcing legs that are held, and deadlines before they pass.

Everything here is judged from the mirror and the clock, so the announcements go out while Kraken
cannot be read.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta

from django.db import transaction
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.batches.models import Batch, Deadline, Leg, Schedule
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.events.outbox import emit
from settlement.instructions.blockers import Readiness
from settlement.instructions.doubts import Doubt
from settlement.instructions.earlier_payments import POSSIBLY_PAID
from settlement.instructions.models import UNFINISHED, Hold, Instruction

HELD_AFTER = timedelta(minutes=1)  # most doubts clear within seconds, as the trades arrive
HOLDING_CODES = ("unproven", "proof_mismatch", POSSIBLY_PAID)


def watch_deadlines(account: Account) -> datetime | None:
    """Returns when the next announcement falls due, if one is foreseen."""
    if not account.batches.open().exists():
        return None
    with transaction.atomic():
        lock(account, Lock.INSTRUCTIONS)
        watch = _Watch(account)
        for batch in account.batches.open().prefetch_related("legs__transfers", "legs__holds"):
            watch.look_at(batch)
    return min(watch.coming, default=None)


def keep_announced_deadlines(schedule: Schedule, now: datetime) -> None:
    """Call this before a schedule is changed.

    Otherwise a longer deadline could hide that an open batch is already late.
    """
    lock(schedule.account, Lock.BATCHES)
    for batch in (
        schedule.account.batches.open()
        .filter(asset_kind=schedule.asset_kind)
        .prefetch_related("legs")
    ):
        batch.schedule = schedule
        if reached := {
            one.step: one.minutes for one in _open_deadlines(batch) if one.warn_at <= now
        }:
            batch.kept_minutes = (batch.kept_minutes or {}) | reached
            batch.save(update_fields=["kept_minutes"])


def _open_deadlines(batch: Batch) -> Iterator[Deadline]:
    if deadline := batch.confirmation_deadline:
        yield deadline
    for leg in batch.legs.all():
        yield from leg.open_deadlines


class _Watch:
    """One look at an account's open batches."""

    def __init__(self, account: Account) -> None:
        self.account, self.now = account, timezone.now()
        self.readiness = Readiness(account)
        self.schedules = {one.asset_kind: one for one in Schedule.objects.filter(account=account)}
        self.coming: list[datetime] = []

    def look_at(self, batch: Batch) -> None:
        batch.schedule = self.schedules.get(batch.asset_kind)
        if (confirmation := batch.confirmation_deadline) and self._reached(confirmation.warn_at):
            summary = (
                f"Kraken has not confirmed batch {batch}."
                f" The confirmation {self._due(confirmation)}."
            )
            once = f"{batch.pk}:{confirmation.due_at.timestamp()}"
            self._announce(batch, "batch.due_soon", summary, once, due_at=confirmation.due_at)
        for leg in batch.legs.all():
            self._watch_holds(leg)
            for deadline in leg.open_deadlines:
                if self._reached(deadline.warn_at):
                    self._warn(leg, deadline)

    def _reached(self, time: datetime) -> bool:
        if time > self.now:
            self.coming.append(time)
        return time <= self.now

    def _watch_holds(self, leg: Leg) -> None:
        causes = {blocker.code: blocker for blocker in self._holding(leg)}
        holds = {hold.code: hold for hold in leg.holds.all()}
        # A new cause inherits the time, so a leg whose cause keeps changing is announced too.
        since = min([self.now, *(hold.since for hold in holds.values())])
        for code in holds.keys() - causes.keys():
            holds[code].delete()
        for code, blocker in causes.items():
            hold = holds.get(code) or Hold(leg=leg, code=code, since=since)
            # the second means that the clock has stepped back
            if hold.pk is None or hold.since > since:
                hold.since = since
                hold.save()
            if self._reached(since + HELD_AFTER):
                due = f" It is due by {leg.due_at:%Y-%m-%d %H:%M} UTC." if leg.due_at else ""
                summary = (
                    f"The {leg.asset} leg of batch {leg.batch} is held. {blocker.message}{due}"
                )
                self._announce_leg(
                    leg,
                    "leg.held",
                    summary,
                    str(hold.pk),
                    code=code,
                    due_at=leg.due_at,
                )

    def _holding(self, leg: Leg) -> list[Doubt]:
        if not leg.batch.confirmed or leg.status == LegStatus.REMOVED:
            return []
        return [
            blocker for blocker in self.readiness.blockers(leg) if blocker.code in HOLDING_CODES
        ]

    def _warn(self, leg: Leg, deadline: Deadline) -> None:
        if deadline.step == "transfer":
            type = "transfer.due_soon"
            summary = (
                f"The {leg.asset} transfer for batch {leg.batch} is still running."
                f" It {self._due(deadline)}."
            )
        else:
            type = "leg.due_soon"
            owes = "We owe" if leg.direction == "outgoing" else "Kraken owes us"
            summary = (
                f"{owes} {plain(leg.outstanding)} {leg.asset} for batch {leg.batch}. "
                f"The leg {self._due(deadline)}. {self._why_unpaid(leg)}"
            )
        once = f"{leg.pk}:{deadline.due_at.timestamp()}"
        if self.now > deadline.due_at:
            # A clock that has jumped ahead must not use up the warning, so the late notice has a
            # key of its own.
            if self.account.events.filter(type=type, once=once).exists():
                return
            once += ":late"
        self._announce_leg(leg, type, summary.strip(), once, due_at=deadline.due_at)

    def _why_unpaid(self, leg: Leg) -> str:
        if leg.direction != "outgoing":
            return ""
        if payment := Instruction.objects.filter(leg=leg, state__in=UNFINISHED).first():
            return (
                f"Its payment, instruction {payment.pk}, is {payment.get_state_display().lower()}."
            )
        messages = [blocker.message for blocker in self.readiness.blockers(leg)]
        return " ".join(messages) or "Nobody has requested its payment."

    def _due(self, deadline: Deadline) -> str:
        return (
            f"{'is' if self.now <= deadline.due_at else 'was'} due by"
            f" {deadline.due_at:%Y-%m-%d %H:%M} UTC"
        )

    def _announce_leg(self, leg: Leg, type: str, summary: str, once: str, **data: object) -> None:
        facts = {
            "asset": leg.asset,
            "direction": leg.direction,
            "outstanding": plain(leg.outstanding),
        }
        self._announce(leg.batch, type, summary, once, **facts, **data)

    def _announce(self, batch: Batch, type: str, summary: str, once: str, **data: object) -> None:
        emit(
            self.account,
            type,
            summary,
            subject=f"batch:{batch}",
            once=once,
            batch=batch.kraken_id,
            **data,
        )
