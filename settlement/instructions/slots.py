"""How a slot ends.

A slot is one cut-off of a schedule, and its window is the time in which its batch may be made.
"""

from datetime import datetime, timedelta

from django.db.models import Q, QuerySet

from accounts.models import AuditEntry
from settlement.batches.models import Batch, Schedule
from settlement.events.outbox import emit
from settlement.instructions.kinds import advance
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import UNFINISHED, UNSENT, Instruction, Slot, State

NOT_RUNNING = "The service was not running."
# A batch that was made up to this long before its cut-off is still that cut-off's batch.
CUT_OFF_MARGIN = timedelta(minutes=5)
_CANCELLED_BY_HAND = ("cancelled", "restored")


def open_slots(schedule: Schedule) -> list[Slot]:
    """The slots that may yet get a batch, oldest first."""
    slots = schedule.slots.filter(ending="").exclude(state=Slot.State.MISSED)
    return list(slots.select_related("instruction").order_by("at"))


def has_its_batch(slot: Slot) -> bool:
    """Whether a batch was made within the slot's window, by the schedule or by hand."""
    if slot.instruction and slot.instruction.state == State.SUCCEEDED:
        return True
    return slot.batches_in_window().exists()


def finish(slot: Slot, ending: Slot.Ending, detail: str = "") -> None:
    _void_unsent(slot, "batch_made", "A batch has been made since the cut-off.")
    if slot.state != Slot.State.MERGED:
        slot.state = Slot.State.REQUESTED
    slot.ending, slot.detail = ending, detail
    slot.save()


def miss(slots: list[Slot], ending: Slot.Ending, why: str) -> None:
    """One announcement covers them all, so that days of downtime raise one alert."""
    for slot in slots:
        if ending == Slot.Ending.LAPSED:
            _void_unsent(slot, "expired", "It could not be sent in time.")
        else:
            _void_unsent(slot, "cut_off_stopped", why)
        slot.state, slot.ending, slot.detail = Slot.State.MISSED, ending, why
        slot.save()
    before = f" So were {len(slots) - 1} before it." if len(slots) > 1 else ""
    announce(
        slots[-1],
        "schedule.missed",
        f"was missed.{before} {why} Its trades wait for the next batch.",
    )


def announce(slot: Slot, type: str, what: str) -> None:
    kind = slot.schedule.asset_kind
    summary = f"The {kind.replace('_', ' ')} batch of {slot.at:%Y-%m-%d %H:%M} UTC {what}"
    data = {"asset_kind": kind, "cut_off": slot.at}
    emit(
        slot.schedule.account,
        type,
        summary,
        subject=f"schedule:{kind}",
        once=str(slot.pk),
        **data,
    )


def stopped_by_person(instruction: Instruction) -> str | None:
    """Who rejected or cancelled the instruction, and why.

    A halt's cancellation says nothing against the batch.
    """
    cancelled = instruction.state == State.CANCELLED and instruction.code in _CANCELLED_BY_HAND
    if not (cancelled or instruction.state == State.REJECTED):
        return None
    entry = AuditEntry.objects.filter(
        subject=str(instruction),
        action=f"instruction.{instruction.state}",
    ).first()
    who = entry.actor if entry and entry.actor else "The service"
    reason = f": {instruction.detail.rstrip('.')}" if instruction.detail else ""
    return f"{who} {instruction.state} instruction {instruction.pk}{reason}."


def why_no_batch(slot: Slot) -> str:
    instruction = slot.instruction
    if instruction is None or slot.state != Slot.State.REQUESTED:
        return slot.detail or NOT_RUNNING
    name = f"Instruction {instruction.pk}"
    if instruction.state in (State.SENDING, State.UNKNOWN):
        return f"{name} was sent, and its outcome is not known. Kraken may have made the batch."
    if instruction.state not in UNSENT and instruction.code != "expired":
        return f"{name} made no batch. {instruction.detail}"
    if instruction.approvals.count() < instruction.approvals_needed:
        return f"{name} has had no approval."
    account = slot.schedule.account
    error = account.jobs.filter(kind="instructions.run").values_list("error", flat=True).first()
    cause = account.paused_reason or (f"The last error was {error.rstrip('.')}." if error else "")
    return f"{name} could not be sent. {cause}".strip()


def undo_clock_step(schedule: Schedule, now: datetime) -> None:
    """Forget what was decided while the clock ran ahead.

    Those cut-offs are then met when they really come.

    A clock that steps back looks the same from here. Kraken's own time on a batch tells the two
    apart: a cut-off whose window holds a batch keeps its slot, and so never gets a second batch.
    """
    lapsed_early = Q(
        ending=Slot.Ending.LAPSED,
        state=Slot.State.MISSED,
        at__gt=now - schedule.catch_up,
    )
    for slot in schedule.slots.filter(Q(at__gt=now) | lapsed_early).select_related("instruction"):
        if slot.at <= now:
            if not (slot.instruction and slot.instruction.state in UNFINISHED):
                slot.delete()  # a new row, so that a real miss is announced afresh
                schedule.slots.create(at=slot.at)
        elif _came_early(slot, now):
            _void_unsent(
                slot,
                "too_early",
                "The clock was ahead, and the cut-off has not come yet.",
            )
            slot.delete()


def _came_early(slot: Slot, now: datetime) -> bool:
    if slot.instruction and slot.instruction.state in (State.SENDING, State.UNKNOWN):
        return False
    if slot.ending == Slot.Ending.STOPPED or (
        slot.instruction and stopped_by_person(slot.instruction)
    ):
        return slot.at > now + CUT_OFF_MARGIN
    return not _made_for(slot).exists()


def _made_for(slot: Slot) -> QuerySet[Batch]:
    own = slot.instruction.result.get("batch", "") if slot.instruction else ""
    on_time = slot.schedule.account.batches.filter(
        kraken_id=own,
        created_at__gte=slot.at - CUT_OFF_MARGIN,
    )
    return on_time | slot.batches_in_window()


def _void_unsent(slot: Slot, code: str, detail: str) -> None:
    if slot.instruction and slot.instruction.state in UNSENT:
        advance(slot.instruction, Outcome(State.VOID, code, detail))
