"""Setting when an account's batches are made."""

from datetime import datetime, time, timedelta
from typing import Any
from zoneinfo import available_timezones

from django.core.exceptions import ValidationError
from django.db import transaction
from django.forms.models import model_to_dict
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from accounts.people import invalid
from settlement.batches.models import Schedule
from settlement.events.outbox import emit
from settlement.instructions import slots
from settlement.instructions.cut_offs import update_slots
from settlement.instructions.deadlines import keep_announced_deadlines
from settlement.instructions.models import Slot
from settlement.jobs.queue import wake

CALENDAR_FIELDS = ("enabled", "cut_offs", "time_zone", "weekdays", "calendars", "closed_days")
FIELDS = (
    *CALENDAR_FIELDS,
    "catch_up_minutes",
    "confirm_within_minutes",
    "settle_within_minutes",
    "transfer_within_minutes",
    "warn_before_minutes",
)


@transaction.atomic
def set_schedule(*, actor: Actor, account: Account, asset_kind: str, **values: Any) -> Schedule:
    """Only what is given changes.

    A new calendar counts from now, so it makes no batch for a cut-off gone by.
    """
    actor.require(Role.ADMIN, account)
    lock(account, Lock.INSTRUCTIONS)
    held = account.schedules.filter(asset_kind=asset_kind).first()
    before = model_to_dict(held, FIELDS) if held else None
    now = timezone.now()
    waiting = _prepare_change(held, now) if held else []
    schedule = held or Schedule(account=account, asset_kind=asset_kind, weekdays=[1, 2, 3, 4, 5])
    for name in FIELDS:
        setattr(schedule, name, values.get(name, getattr(schedule, name)))
    _check(schedule)
    after = model_to_dict(schedule, FIELDS)
    if before is None or any(before[name] != after[name] for name in CALENDAR_FIELDS):
        schedule.handled_until = now
    schedule.save()
    if before and before["catch_up_minutes"] < schedule.catch_up_minutes:
        # Otherwise a longer window would look like a clock that ran ahead, and reopen cut-offs that
        # have gone by.
        schedule.slots.filter(ending=Slot.Ending.LAPSED).update(ending=Slot.Ending.STOPPED)
    if dropped := [slot for slot in waiting if not _still_scheduled(schedule, slot)]:
        what = (
            "took the cut-off out of the schedule"
            if schedule.enabled
            else "turned the schedule off"
        )
        slots.miss(dropped, Slot.Ending.STOPPED, f"{actor.name} {what}.")
    subject = f"schedule:{account.slug}:{asset_kind}"
    audit.record(
        "schedule.set",
        actor=actor,
        account=account,
        subject=subject,
        before=before,
        after=after,
    )
    if changed := [name for name in FIELDS if before is None or before[name] != after[name]]:
        noun = f"the schedule of {asset_kind.replace('_', ' ')} batches"
        summary = (
            f"{actor.name} changed {noun}: {', '.join(changed)}."
            if before
            else f"{actor.name} set {noun}."
        )
        facts = {"asset_kind": asset_kind, "changed": changed, "before": before, "after": after}
        emit(
            account,
            "schedule.changed",
            summary,
            subject=f"schedule:{asset_kind}",
            once=None,
            **facts,
        )
    wake(account, "instructions.schedule", "reconcile.run")
    return schedule


def _prepare_change(schedule: Schedule, now: datetime) -> list[Slot]:
    """Record what has fallen due under the schedule as it stands.

    Returns the slots that still lack a batch.
    """
    waiting = update_slots(schedule, now) if schedule.enabled else []
    keep_announced_deadlines(schedule, now)
    return waiting


def _still_scheduled(schedule: Schedule, slot: Slot) -> bool:
    return schedule.next_cut_off(slot.at - timedelta(seconds=1)) == slot.at


def _check(schedule: Schedule) -> None:
    try:
        schedule.clean_fields(exclude=["handled_until"])
    except ValidationError as error:
        raise invalid(error) from error
    if schedule.time_zone not in available_timezones():
        raise BadInput(
            "unknown_time_zone",
            f"{schedule.time_zone} is no time zone. Give one such as Europe/London.",
        )
    if any(at != time(at.hour, at.minute) for at in schedule.cut_offs):
        raise BadInput(
            "invalid_cut_off",
            "A cut-off is a local time in whole minutes, such as 16:00.",
        )
    for name in ("cut_offs", "weekdays", "calendars", "closed_days"):
        setattr(schedule, name, sorted(set(getattr(schedule, name))))
