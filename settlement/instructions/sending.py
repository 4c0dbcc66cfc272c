"""Sending an instruction once: committed before it leaves, sent outside any transaction, and never
sent on a guess.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta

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
from settlement.instructions.limits import PRICE_STALE
from settlement.instructions.models import NEEDS_PERSON, Instruction, State
from settlement.instructions.review import Lapsed, NotYet, review
from settlement.instructions.states import Outcome, locked
from settlement.instructions.transfer_status import UNREADABLE_FOR
from settlement.jobs.registry import Postpone

MAX_ATTEMPTS = 5  # at a write that Kraken certainly did not execute
# a worker that has stalled for longer since its reads must read again
FRESH_FOR = timedelta(seconds=60)
_WAIT = "Money may have moved. We are reading Kraken to find out, and will not send it again."


class _Withheld(Exception):
    """The last look before sending said no."""


def send(instruction: Instruction) -> None:
    handler, reads_are_fresh = handler_for(instruction), _freshness()
    if handler.must_wait():
        return
    try:
        handler.refresh()
    except KeyRejected:
        raise
    except Refused as error:
        detail = f"Nothing was sent, because Kraken refused the check before sending: {error}"
        record(instruction, Outcome(State.FAILED, "check_refused", detail), expected=[State.QUEUED])
        return
    try:
        outcome = handler.send(
            before_write=lambda: _commit_to_send(instruction, handler, reads_are_fresh),
        )
    except _Withheld:
        return
    except KrakenError as error:
        if instruction.state != State.SENDING:  # it failed on the way to the write
            raise
        outcome = replace(
            _judge(error, handler),
            reply=Reply(instruction.kind, None, error.body, error.trace_id),
        )
    # Another worker may have taken this one for dead. What is unknown never goes back to the queue.
    expected = (
        [State.SENDING]
        if outcome.state in (State.QUEUED, State.UNKNOWN)
        else [State.SENDING, State.UNKNOWN]
    )
    record(instruction, outcome, expected=expected)


def give_up_for_dead(instruction: Instruction) -> None:
    outcome = Outcome(State.UNKNOWN, "worker_lost", f"The worker stopped while sending. {_WAIT}")
    record(instruction, outcome, expected=[State.SENDING])


def read_back(instruction: Instruction) -> None:
    handler = handler_for(instruction)
    try:
        outcome = handler.read_back()
    except (KrakenError, Postpone) as error:
        refused = isinstance(error, Refused) and not isinstance(error, KeyRejected)
        waited = abs(timezone.now() - (instruction.sent_at or instruction.requested_at))
        if instruction.code == NEEDS_PERSON or not (refused or waited >= UNREADABLE_FOR):
            raise
        outcome = handler.ask_person(
            f"Money may have moved, and we cannot read Kraken to find out: {error}",
        )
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
            "instruction.late_reply",
            actor=SERVICE,
            account=current.account,
            subject=str(current),
            after=after,
        )


def _freshness() -> Callable[[], bool]:
    """Both clocks must agree: the wall clock can step back, and the monotonic one stops while a
    host is suspended.
    """
    began_at, began = timezone.now(), time.monotonic()
    return lambda: (
        max(timezone.now() - began_at, timedelta(seconds=time.monotonic() - began)) <= FRESH_FOR
    )


def _commit_to_send(
    instruction: Instruction,
    handler: Handler,
    reads_are_fresh: Callable[[], bool],
) -> None:
    """The key is held and the nonce chosen.

    If this worker stalls, any later read makes Kraken refuse that nonce.
    """
    with transaction.atomic(durable=True):
        current = locked(instruction)
        cleared = (
            current.state == State.QUEUED
            and reads_are_fresh()
            and _passes_last_look(current, handler)
        )
        if cleared:
            current.baseline = handler.baseline() | {"key": handler.sending_key}
            current.sent_at = handler.now()
            current.attempts += 1
            advance(current, Outcome(State.SENDING))
    if not cleared:
        raise _Withheld
    instruction.refresh_from_db()


def _passes_last_look(instruction: Instruction, reader: Handler) -> bool:
    try:
        review(reader.for_last_look(instruction))
    except Lapsed as lapsed:
        advance(instruction, Outcome(State.VOID, lapsed.code, str(lapsed), lapsed.details))
    except NotYet:
        return False
    except Conflict as blocked:
        if PRICE_STALE in blocked.details.get("blockers", ()):
            return False  # the next attempt reads the price again
        advance(
            instruction,
            Outcome(State.FAILED, blocked.code, f"Nothing was sent. {blocked}", blocked.details),
        )
    else:
        return True
    return False


def _judge(error: KrakenError, handler: Handler) -> Outcome:
    if isinstance(error, Refused):
        return handler.refused(error)
    if isinstance(error, NotExecuted):
        state = State.QUEUED if handler.instruction.attempts < MAX_ATTEMPTS else State.FAILED
        return Outcome(state, "not_executed", f"Kraken did not act, and no money moved: {error}")
    detail = f"Kraken gave no clear answer ({error}). {_WAIT}"
    return Outcome(State.UNKNOWN, "no_answer", detail, {"unclear_answer": str(error)})
