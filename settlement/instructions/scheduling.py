"""Making one batch per cut-off. A slot is a unique row, so two beats or a restart cannot make a second."""

from datetime import datetime, timedelta
from itertools import takewhile

from django.db import transaction
from django.utils import timezone

from accounts.access import SERVICE
from accounts.errors import Conflict
from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.batches.models import Schedule
from settlement.events.outbox import emit
from settlement.instructions.models import Slot, State
from settlement.instructions.requests import request_batch

RETRY_EVERY = timedelta(seconds=10)
LOOK_EVERY = timedelta(seconds=60)
FRESH = timedelta(seconds=60)
_NEVER_ARRIVED = ("no_trace", "not_executed")


def keep_schedules(account: Account) -> datetime | None:
    if not account.schedules.filter(enabled=True).exists():
        return None
    with transaction.atomic():
        lock(account, Lock.INSTRUCTIONS)
        now = timezone.now()
        return min([now + LOOK_EVERY, *(_keep(schedule, now) for schedule in account.schedules.filter(enabled=True))])


def _keep(schedule: Schedule, now: datetime) -> datetime:
    """Returns when to look again."""
    if due := list(takewhile(lambda at: at <= now, schedule.cut_offs_after(schedule.handled_until))):
        Slot.objects.bulk_create([Slot(schedule=schedule, at=at) for at in due], ignore_conflicts=True)
        Schedule.objects.filter(pk=schedule.pk).update(handled_until=due[-1])
    window = timedelta(minutes=schedule.catch_up_minutes)
    _wait_again_if_lost(schedule, since=now - window)
    waiting = list(schedule.slots.filter(state=Slot.State.WAITING).order_by("at"))
    if missed := [slot for slot in waiting if slot.at + window <= now]:
        _miss(schedule, missed)
    if in_time := waiting[len(missed) :]:
        *earlier, latest = in_time
        schedule.slots.filter(pk__in=[slot.pk for slot in earlier]).update(state=Slot.State.MERGED)
        if not _request(schedule, latest, latest.at + window, now):
            return now + RETRY_EVERY
    return schedule.next_cut_off(now) or now + LOOK_EVERY


def _wait_again_if_lost(schedule: Schedule, since: datetime) -> None:
    """Creating a batch moves no money, so a request that never reached Kraken is made again."""
    slot = schedule.slots.filter(at__gt=since).select_related("instruction").order_by("at").last()
    if slot is None or slot.instruction is None:
        return
    lost = slot.instruction.state == State.FAILED and slot.instruction.code in _NEVER_ARRIVED
    made = schedule.account.batches.filter(asset_kind=schedule.asset_kind, created_at__gte=slot.at)
    if lost and not made.exists():
        slot.state, slot.detail, slot.instruction = Slot.State.WAITING, slot.instruction.detail, None
        slot.save()


def _request(schedule: Schedule, slot: Slot, expires_at: datetime, now: datetime) -> bool:
    account = schedule.account
    # Whether a settled batch still counts as active is Kraken's to say.
    active = account.batches.filter(asset_kind=schedule.asset_kind, needs_read=True)
    if previous := active.exclude(status__in=["settled", "completed"]).first():
        # After downtime the mirror may only be behind, which is nothing to tell anyone.
        if previous.read_at and now - previous.read_at < FRESH:
            _block(schedule, slot, f"The previous batch, {previous}, is still open.")
        return False
    if active.filter(status="settled").exists() and now < slot.at + FRESH:
        return False
    try:
        slot.instruction = request_batch(
            actor=SERVICE, account=account, asset_kind=schedule.asset_kind, expires_at=expires_at
        )
    except Conflict as refusal:
        _block(schedule, slot, str(refusal))
        return False
    slot.state, slot.detail = Slot.State.REQUESTED, ""
    slot.save()
    return True


def _block(schedule: Schedule, slot: Slot, reason: str) -> None:
    Slot.objects.filter(pk=slot.pk).update(detail=reason)
    _announce(schedule, slot, "schedule.blocked", f"cannot be made yet. {reason}")


def _miss(schedule: Schedule, slots: list[Slot]) -> None:
    schedule.slots.filter(pk__in=[slot.pk for slot in slots]).update(state=Slot.State.MISSED)
    before = f" So were {len(slots) - 1} before it." if len(slots) > 1 else ""
    why = slots[-1].detail or "The service was not running."
    _announce(schedule, slots[-1], "schedule.missed", f"was missed.{before} {why} Its trades wait for the next batch.")


def _announce(schedule: Schedule, slot: Slot, type: str, what: str) -> None:
    summary = f"The {schedule.asset_kind.replace('_', ' ')} batch of {slot.at:%Y-%m-%d %H:%M} UTC {what}"
    data = {"asset_kind": schedule.asset_kind, "cut_off": slot.at}
    emit(schedule.account, type, summary, subject=f"schedule:{schedule.asset_kind}", once=str(slot.pk), **data)
