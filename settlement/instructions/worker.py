"""Moving an account's instructions along. Only one worker at a time runs this for an account."""

from datetime import datetime, timedelta

from django.db.models import Q
from django.utils import timezone

from accounts.models import Account
from settlement.instructions import sending
from settlement.instructions.models import (
    DECIDED,
    NEEDS_PERSON,
    UNFINISHED,
    UNSENT,
    Instruction,
    State,
)
from settlement.instructions.review import lapse_of
from settlement.instructions.states import Outcome
from settlement.instructions.transfer_status import follow_transfer
from settlement.jobs.registry import Postpone

WATCH_EVERY = timedelta(seconds=3)
LOOK_AGAIN_EVERY = timedelta(minutes=5)  # at what is waiting for a person
Transfer = Instruction.Transfer
# The ledger may yet tell how much these payments moved.
_SHORT_ON_TRUST = Q(code=DECIDED, transfer_status=Transfer.SHORT, leg__status="partially_settled")


def run_instructions(account: Account) -> datetime | None:
    live = account.instructions.filter(
        Q(state__in=UNFINISHED) | Q(transfer_status=Transfer.PENDING) | _SHORT_ON_TRUST,
    )
    errors = []
    # What may already have moved money comes first.
    for instruction in sorted(live.all(), key=lambda one: (one.state in UNSENT, one.pk)):
        try:
            _advance(instruction)
        except Exception as error:  # one that keeps failing must not hold up the rest
            errors.append(error)
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Postpone))
    moving = live.exclude(state=State.AWAITING_APPROVAL).exclude(code__in=[NEEDS_PERSON, DECIDED])
    return timezone.now() + WATCH_EVERY if moving.exists() else None


def _advance(instruction: Instruction) -> None:
    if instruction.state == State.SENDING:
        sending.give_up_for_dead(instruction)  # nobody else can be running this job
        instruction.refresh_from_db()
    if instruction.state in UNSENT and (lapsed := lapse_of(instruction)):
        sending.record(instruction, Outcome(State.VOID, lapsed.code, str(lapsed)), expected=UNSENT)
    elif instruction.state == State.UNKNOWN:
        if instruction.code != NEEDS_PERSON or _due_another_look(instruction):
            sending.read_back(instruction)
            if instruction.code == NEEDS_PERSON:
                Instruction.objects.filter(pk=instruction.pk).update(looked_at=timezone.now())
    elif instruction.state == State.QUEUED:
        sending.send(instruction)
    elif instruction.transfer_status:
        follow_transfer(instruction)


def _due_another_look(instruction: Instruction) -> bool:
    """A look that Kraken did not answer does not count, and the job's own back-off spaces those
    out.
    """
    return (
        instruction.looked_at is None
        or abs(timezone.now() - instruction.looked_at) >= LOOK_AGAIN_EVERY
    )
