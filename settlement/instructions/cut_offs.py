"""Making one batch per cut-off.

A slot is a unique row, so two beats or a restart cannot make a second.

A slot stays open through its window, and asks again whenever its instruction ends without a batch.
It ends with a batch, with Kraken's word that there are no trades, or with the announcement that it
was missed.
"""

from datetime import datetime, timedelta
from itertools import takewhile

from django.db import transaction
from django.utils import timezone

from accounts.access import SERVICE
from accounts.errors import Conflict
from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.batches.models import Schedule
from settlement.batches.statuses import BatchStatus
from settlement.instructions import slots
from settlement.instructions.models import UNFINISHED, Slot, State
from settlement.instructions.requests import request_batch

RETRY_EVERY = timedelta(seconds=10)
LOOK_EVERY = timedelta(seconds=60)
FRESH = timedelta(seconds=60)
# The waits after the first failed attempts. Later ones wait a sixth of the window, so a slot asks
# about ten times.
FIRST_WAITS = (timedelta(0), timedelta(seconds=30), timedelta(minutes=2), timedelta(minutes=5))
LAST_TRY_BEFORE = timedelta(minutes=2)  # the window's end


def keep_schedules(account: Account) -> datetime | None:
    if not account.schedules.filter(enabled=True).exists():
        return None
    with transaction.atomic():
        lock(account, Lock.INSTRUCTIONS)
        now = timezone.now()
        return min(
            [
                now + LOOK_EVERY,
                *(_keep(schedule, now) for schedule in account.schedules.filter(enabled=True)),
            ],
        )


def update_slots(schedule: Schedule, now: datetime) -> list[Slot]:
    """Give a slot to each cut-off that has come, and end the slots that are over.

    Returns the slots that have not ended.
    """
    _add_slots(schedule, now)
    # An instruction whose outcome was unknown at the window's end may prove to have made the batch.
    made = schedule.slots.filter(state=Slot.State.MISSED, instruction__state=State.SUCCEEDED)
    made.update(state=Slot.State.REQUESTED, ending=Slot.Ending.BATCH, detail="")
    slots.undo_clock_step(schedule, now)
    still_open: list[Slot] = []
    for slot in slots.open_slots(schedule):
        if slot.at > now:
            continue
        still_open.append(slot)
        if slots.has_its_batch(slot):
            by_hand = not (slot.instruction and slot.instruction.state == State.SUCCEEDED)
            slots.finish(
                still_open.pop(),
                Slot.Ending.BATCH,
                "A batch was made by hand." if by_hand else "",
            )
        elif slot.instruction:
            still_open = _follow(slot, still_open)
    over = [slot for slot in still_open if _is_over(slot, now)]
    if over:
        slots.miss(over, Slot.Ending.LAPSED, _reason(over))
    return [slot for slot in still_open if slot not in over]


def _add_slots(schedule: Schedule, now: datetime) -> None:
    since = schedule.handled_until
    if since > now:  # the clock has stepped back since the last look
        since = now - LOOK_EVERY
    due = list(takewhile(lambda at: at <= now, schedule.cut_offs_after(since)))
    Slot.objects.bulk_create([Slot(schedule=schedule, at=at) for at in due], ignore_conflicts=True)
    if (until := max([since, *due])) != schedule.handled_until:
        schedule.handled_until = until
        schedule.save(update_fields=["handled_until"])


def _follow(slot: Slot, still_open: list[Slot]) -> list[Slot]:
    """Act on how the slot's instruction ended. Returns the slots that stay open."""
    instruction = slot.instruction
    if instruction is None or instruction.state in UNFINISHED or slot.state != Slot.State.REQUESTED:
        return still_open
    merged = [
        one
        for one in still_open
        if one.state == Slot.State.MERGED and one.ends_at > instruction.requested_at
    ]
    sharing = [*merged, slot]
    if instruction.code == "no_trades":
        for one in sharing:
            slots.finish(one, Slot.Ending.NO_TRADES, instruction.detail)
    elif who := slots.stopped_by_person(instruction):
        slots.miss(sharing, Slot.Ending.STOPPED, who)
    else:
        slot.detail, slot.state = slots.why_no_batch(slot), Slot.State.WAITING
        slot.save()
        return still_open
    return [one for one in still_open if one not in sharing]


def _is_over(slot: Slot, now: datetime) -> bool:
    sending = slot.instruction is not None and slot.instruction.state == State.SENDING
    return slot.ends_at + (FRESH if sending else timedelta(0)) <= now


def _reason(missed: list[Slot]) -> str:
    """The latest reason first. After downtime, an earlier slot may have had a reason of its own."""
    return " ".join(dict.fromkeys(slots.why_no_batch(slot) for slot in reversed(missed)))


def _keep(schedule: Schedule, now: datetime) -> datetime:
    """Returns when to look again."""
    in_time = update_slots(schedule, now)
    if not in_time:
        return schedule.next_cut_off(now) or now + LOOK_EVERY
    *earlier, latest = in_time
    if latest.state != Slot.State.REQUESTED:
        _request(latest, now)
    for slot in earlier:
        if slot.state != Slot.State.REQUESTED:
            slot.state, slot.detail = Slot.State.MERGED, slots.why_no_batch(latest)
            slot.save()
    for slot in in_time:
        _warn_of_end(slot, now)
    return now + RETRY_EVERY


def _request(slot: Slot, now: datetime) -> None:
    schedule = slot.schedule
    reason_to_wait, ask = _previous_batch(slot, now)
    if reason_to_wait:
        _block(slot, reason_to_wait)
    if not ask or now < _next_try(slot, now):
        return
    try:
        slot.instruction = request_batch(
            actor=SERVICE,
            account=schedule.account,
            asset_kind=schedule.asset_kind,
            expires_at=slot.ends_at,
        )
    except Conflict as refusal:
        _block(slot, str(refusal))
        return
    slot.state, slot.detail = Slot.State.REQUESTED, ""
    slot.attempts += 1
    slot.save()


def _previous_batch(slot: Slot, now: datetime) -> tuple[str, bool]:
    """What the previous batch has against a new one, and whether to ask Kraken all the same.

    Only a fresh read holds a slot back. Without one, Kraken is asked, since it knows whether a
    batch is active.
    """
    previous = (
        slot.schedule.account.batches.open().filter(asset_kind=slot.schedule.asset_kind).last()
    )
    if previous is None:
        return "", True
    if previous.refusal:
        return f"Kraken refuses to show the previous batch, {previous}: {previous.refusal}.", True
    if previous.read_at is None or abs(now - previous.read_at) >= FRESH:
        return "", True
    if previous.status != BatchStatus.SETTLED:
        return f"The previous batch, {previous}, is still open.", False
    # Whether a settled batch still counts as active is Kraken's to say, once.
    if slot.instruction and slot.instruction.code == "batch_active":
        return f"Kraken has yet to complete the previous batch, {previous}.", False
    if now < slot.at + min(FRESH, slot.schedule.catch_up / 2):
        slot.detail = f"Kraken has yet to complete the previous batch, {previous}."
        slot.save()
        return "", False
    return "", True


def _next_try(slot: Slot, now: datetime) -> datetime:
    """Each attempt raises events, so the waits grow.

    They end early when the batch that stood in the way has gone.
    """
    failed = slot.instruction
    if failed is None or failed.finished_at is None or failed.finished_at > now:
        return now
    batches = slot.schedule.account.batches.filter(asset_kind=slot.schedule.asset_kind)
    completed = batches.filter(
        status=BatchStatus.COMPLETED,
        read_at__range=(failed.requested_at, now),
    )
    withdrawn = batches.filter(withdrawn_at__range=(failed.requested_at, now))
    if failed.code == "batch_active" and (completed | withdrawn).exists():
        return now
    waits = [*FIRST_WAITS, max(FIRST_WAITS[-1], slot.schedule.catch_up / 6)]
    at = failed.finished_at + waits[min(max(slot.attempts, 1), len(waits)) - 1]
    last_try = slot.ends_at - LAST_TRY_BEFORE
    return min(at, last_try) if failed.requested_at < last_try else at


def _block(slot: Slot, reason: str) -> None:
    slot.detail = reason
    slot.save()
    slots.announce(slot, "schedule.blocked", f"cannot be made yet. {reason}")


def _warn_of_end(slot: Slot, now: datetime) -> None:
    schedule = slot.schedule
    notice = min(timedelta(minutes=schedule.warn_before_minutes), schedule.catch_up / 2)
    if now >= slot.ends_at - notice:
        what = f"has not been made, and will be missed at {slot.ends_at:%Y-%m-%d %H:%M} UTC."
        slots.announce(slot, "schedule.due_soon", f"{what} {slots.why_no_batch(slot)}")
