"""Setting when an account's batches are made."""

from datetime import time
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
from settlement.instructions.models import Slot
from settlement.jobs.queue import wake

CALENDAR_FIELDS = ("enabled", "cut_offs", "time_zone", "weekdays", "calendars", "closed_days")
FIELDS = (
    *CALENDAR_FIELDS,
    *("catch_up_minutes", "confirm_within_minutes", "settle_within_minutes", "transfer_within_minutes"),
    "warn_before_minutes",
)


@transaction.atomic
def set_schedule(*, actor: Actor, account: Account, asset_kind: str, **values: Any) -> Schedule:
    """Only what is given changes. A new calendar counts from now, so it makes no batch for a cut-off gone by."""
    actor.require(Role.ADMIN, account)
    lock(account, Lock.INSTRUCTIONS)
    held = account.schedules.filter(asset_kind=asset_kind).first()
    before = model_to_dict(held, FIELDS) if held else None
    schedule = held or Schedule(account=account, asset_kind=asset_kind, weekdays=[1, 2, 3, 4, 5])
    for name in FIELDS:
        setattr(schedule, name, values.get(name, getattr(schedule, name)))
    _check(schedule)
    after = model_to_dict(schedule, FIELDS)
    if before is None or any(before[name] != after[name] for name in CALENDAR_FIELDS):
        schedule.handled_until = timezone.now()
    schedule.save()
    if not schedule.enabled:
        waiting = schedule.slots.filter(state=Slot.State.WAITING)
        waiting.update(state=Slot.State.MISSED, detail="The schedule was turned off.")
    subject = f"schedule:{account.slug}:{asset_kind}"
    audit.record("schedule.set", actor=actor, account=account, subject=subject, before=before, after=after)
    wake(account, "instructions.schedule", "reconcile.run")
    return schedule


def _check(schedule: Schedule) -> None:
    try:
        schedule.clean_fields(exclude=["handled_until"])
    except ValidationError as error:
        raise invalid(error) from error
    if schedule.time_zone not in available_timezones():
        raise BadInput("unknown_time_zone", f"{schedule.time_zone} is no time zone. Give one such as Europe/London.")
    if any(at != time(at.hour, at.minute) for at in schedule.cut_offs):
        raise BadInput("invalid_cut_off", "A cut-off is a local time in whole minutes, such as 16:00.")
    for name in ("cut_offs", "weekdays", "calendars", "closed_days"):
        setattr(schedule, name, sorted(set(getattr(schedule, name))))
