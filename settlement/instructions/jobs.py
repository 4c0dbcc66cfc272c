"""Moving an account's instructions along. Only one worker at a time runs this for an account."""

from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE
from accounts.models import Account
from settlement.batches.announcing import transfer_failed
from settlement.db import lock
from settlement.instructions import sending
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.instructions.models import UNFINISHED, UNSENT, Instruction, State
from settlement.instructions.states import Outcome
from settlement.jobs.registry import Postpone, job

WATCH_EVERY = timedelta(seconds=3)


@job("instructions.run", queue="payments", every_seconds=15)
def run_instructions(account: Account) -> datetime | None:
    live = account.instructions.filter(Q(state__in=UNFINISHED) | Q(transfer_status=Instruction.Transfer.PENDING))
    errors = []
    # What may already have moved money comes first.
    for instruction in sorted(live.all(), key=lambda one: (one.state in UNSENT, one.pk)):
        try:
            _advance(instruction)
        except Exception as error:  # one that keeps failing must not hold up the rest
            errors.append(error)
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Postpone))
    return timezone.now() + WATCH_EVERY if live.exists() else None


def _advance(instruction: Instruction) -> None:
    if instruction.state == State.SENDING:
        sending.give_up_for_dead(instruction)  # nobody else can be running this job
        instruction.refresh_from_db()
    if instruction.state == State.UNKNOWN:
        sending.read_back(instruction)
    elif instruction.state == State.QUEUED:
        sending.send(instruction)
    elif instruction.state == State.AWAITING_APPROVAL:
        if how := handler_for(instruction).moved():
            sending.record(instruction, Outcome(State.VOID, "figures_moved", how), expected=UNSENT)
    elif instruction.transfer_status == Instruction.Transfer.PENDING:
        _follow_transfer(instruction)


@transaction.atomic
def _follow_transfer(payment: Instruction) -> None:
    lock(payment.account, "batches")
    status = SettleLeg(payment).transfer_status()
    if status != Instruction.Transfer.PENDING:
        Instruction.objects.filter(pk=payment.pk).update(transfer_status=status)
        audit.record(f"transfer.{status}", actor=SERVICE, account=payment.account, subject=str(payment))
        if status == Instruction.Transfer.FAILED and payment.leg:
            transfer_failed(payment.leg)
