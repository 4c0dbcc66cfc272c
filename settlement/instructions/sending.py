"""Sending an instruction once: committed before it leaves, sent outside any transaction, and never sent on a guess."""

from dataclasses import replace
from datetime import datetime, timedelta

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE
from accounts.errors import Conflict
from kraken_gateway.errors import KeyRejected, KrakenError, NotExecuted, Refused
from kraken_gateway.records import Reply
from settlement.instructions.advancing import advance
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.base import Handler
from settlement.instructions.models import Instruction, State
from settlement.instructions.review import Lapsed, review
from settlement.instructions.states import Outcome, locked

MOST_ATTEMPTS = 5  # at a write that Kraken certainly did not execute
FRESH_FOR = timedelta(seconds=60)  # a worker that has stalled for longer since its reads must read again
_WAIT = "Money may have moved. We are reading Kraken to find out, and will not send it again."


class _Withheld(Exception):
    """The last look before sending said no."""


def send(instruction: Instruction) -> None:
    handler, send_by = handler_for(instruction), timezone.now() + FRESH_FOR
    try:
        handler.refresh()
    except KeyRejected:
        raise
    except Refused as error:
        detail = f"Nothing was sent, because Kraken refused the check before sending: {error}"
        record(instruction, Outcome(State.FAILED, "check_refused", detail), expected=[State.QUEUED])
        return
    try:
        outcome = handler.send(before_write=lambda: _commit_to_send(instruction, handler, send_by))
    except _Withheld:
        return
    except KrakenError as error:
        if instruction.state != State.SENDING:  # it failed on the way to the write
            raise
        outcome = replace(_judge(error, handler), reply=Reply(instruction.kind, None, error.body, error.trace_id))
    # Another worker may have taken this one for dead. What is unknown never goes back to the queue.
    expected = [State.SENDING] if outcome.state in (State.QUEUED, State.UNKNOWN) else [State.SENDING, State.UNKNOWN]
    record(instruction, outcome, expected=expected)


def give_up_for_dead(instruction: Instruction) -> None:
    outcome = Outcome(State.UNKNOWN, "worker_lost", f"The worker stopped while sending. {_WAIT}")
    record(instruction, outcome, expected=[State.SENDING])


def read_back(instruction: Instruction) -> None:
    outcome = handler_for(instruction).read_back()
    if outcome and (outcome.state, outcome.code) != (instruction.state, instruction.code):
        record(instruction, outcome, expected=[State.UNKNOWN])


@transaction.atomic
def record(instruction: Instruction, outcome: Outcome, *, expected: list[State]) -> None:
    current = locked(instruction)
    if current.state in expected:
        advance(current, outcome)
    elif outcome.reply:
        after = {"state": outcome.state, "detail": outcome.detail, **outcome.result}
        audit.record(
            "instruction.late_reply", actor=SERVICE, account=current.account, subject=str(current), after=after
        )


def _commit_to_send(instruction: Instruction, handler: Handler, send_by: datetime) -> None:
    """The key is held and the nonce chosen. If this worker stalls, any later read makes Kraken refuse that nonce."""
    with transaction.atomic(durable=True):
        current = locked(instruction)
        cleared = current.state == State.QUEUED and timezone.now() <= send_by and _passes_last_look(current)
        if cleared:
            current.baseline, current.sent_at = handler.baseline(), timezone.now()
            current.attempts += 1
            advance(current, Outcome(State.SENDING))
    if not cleared:
        raise _Withheld
    instruction.refresh_from_db()


def _passes_last_look(instruction: Instruction) -> bool:
    try:
        review(instruction)
    except Lapsed as lapsed:
        advance(instruction, Outcome(State.VOID, lapsed.code, str(lapsed)))
    except Conflict as blocked:
        advance(instruction, Outcome(State.FAILED, blocked.code, f"Nothing was sent. {blocked}", blocked.details))
    else:
        return True
    return False


def _judge(error: KrakenError, handler: Handler) -> Outcome:
    if isinstance(error, Refused):
        return handler.refused(error)
    if isinstance(error, NotExecuted):
        state = State.QUEUED if handler.instruction.attempts < MOST_ATTEMPTS else State.FAILED
        return Outcome(state, "not_executed", f"Kraken did not act, and no money moved: {error}")
    detail = f"Kraken gave no clear answer ({error}). {_WAIT}"
    return Outcome(State.UNKNOWN, "no_answer", detail, {"unclear_answer": str(error)})
