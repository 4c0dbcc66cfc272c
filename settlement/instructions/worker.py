"""The worker that sends each approved instruction to Kraken, and never sends it twice.

Paying a leg takes these steps. Every other kind of instruction takes the same ones.

1. Take up the instruction (`run_instructions`). It is `queued`, so it has its approvals. The
   database allows only one unfinished instruction for a leg.
2. Read the balances, the ledger and the batch afresh (`SettleLeg.refresh` in
   kinds/settle_leg.py), so that a payment made by someone else shows.
3. Take the API key and choose the call's nonce (`SettleLeg.send`). If this worker stalls from
   here on, any later call on the key makes Kraken refuse that nonce.
4. Take the last look (`Attempt.commit_as_sending`). Under the account's lock, the instruction
   must still be `queued`, the reads of step 2 must be recent, and review.py must still pass it.
5. In the same transaction, commit the state `sending`. This is the commit that prevents a second
   payment: a worker that comes later finds that the instruction is not `queued`, and stops.
6. Call Kraken, outside any transaction (the rest of `SettleLeg.send`).
7. Record the answer (`send`). The instruction goes back to `queued` only if Kraken certainly did
   not act. If the answer is unclear, or the worker dies, the instruction becomes `unknown`.
8. Read Kraken to learn what became of an `unknown` instruction (`read_back`), and ask a person if
   reading cannot tell. The database refuses every move from `unknown` back towards `sending`.

Only one worker at a time runs the job for an account, but step 4 does not rely on that.
"""

import time
from dataclasses import replace
from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE
from accounts.errors import Conflict
from accounts.models import Account
from kraken_gateway.errors import KeyRejected, KrakenError, NotExecuted, Refused
from kraken_gateway.records import Reply
from settlement.batches.statuses import LegStatus
from settlement.instructions.kinds import advance, handler_for
from settlement.instructions.kinds.base import Handler
from settlement.instructions.lifecycle import Outcome, locked
from settlement.instructions.limits import PRICE_STALE
from settlement.instructions.models import (
    DECIDED,
    NEEDS_PERSON,
    UNFINISHED,
    UNSENT,
    Instruction,
    State,
)
from settlement.instructions.review import Lapsed, NotYet, lapse_of, review
from settlement.instructions.transfer_status import UNREADABLE_FOR, follow_transfer
from settlement.jobs.registry import Postpone

WATCH_EVERY = timedelta(seconds=3)
LOOK_AGAIN_EVERY = timedelta(minutes=5)  # at an instruction that is waiting for a person
MAX_ATTEMPTS = 5  # at a write that Kraken certainly did not execute
FRESH_FOR = timedelta(seconds=60)  # a worker whose reads are older than this must read again
Transfer = Instruction.Transfer
# A person said that these payments fell short. The ledger may yet tell how much they moved.
_SHORT_ON_TRUST = Q(
    code=DECIDED,
    transfer_status=Transfer.SHORT,
    leg__status=LegStatus.PARTIALLY_SETTLED,
)
_WAIT = "Money may have moved. We are reading Kraken to find out, and will not send it again."


def run_instructions(account: Account) -> datetime | None:
    """Step 1: move each of the account's live instructions along, and say when to run again."""
    live = account.instructions.filter(
        Q(state__in=UNFINISHED) | Q(transfer_status=Transfer.PENDING) | _SHORT_ON_TRUST,
    )
    errors = []
    # The instructions that may already have moved money come first.
    for instruction in sorted(live.all(), key=lambda one: (one.state in UNSENT, one.pk)):
        try:
            _take_next_step(instruction)
        except Exception as error:  # an instruction that keeps failing must not hold up the rest
            errors.append(error)
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Postpone))
    moving = live.exclude(state=State.AWAITING_APPROVAL).exclude(code__in=[NEEDS_PERSON, DECIDED])
    return timezone.now() + WATCH_EVERY if moving.exists() else None


def _take_next_step(instruction: Instruction) -> None:
    if instruction.state == State.SENDING:
        give_up_for_dead(instruction)  # no other worker can be running this job
        instruction.refresh_from_db()
    if instruction.state in UNSENT and (lapsed := lapse_of(instruction)):
        record(instruction, Outcome(State.VOID, lapsed.code, str(lapsed)), expected=UNSENT)
    elif instruction.state == State.UNKNOWN:
        if instruction.code != NEEDS_PERSON or _due_another_look(instruction):
            read_back(instruction)
            if instruction.code == NEEDS_PERSON:
                Instruction.objects.filter(pk=instruction.pk).update(looked_at=timezone.now())
    elif instruction.state == State.QUEUED:
        send(instruction)
    elif instruction.transfer_status:
        follow_transfer(instruction)


def send(instruction: Instruction) -> None:
    """Steps 2 to 7, for a queued instruction."""
    handler = handler_for(instruction)
    attempt = Attempt(handler)
    if handler.must_wait():
        return

    # Step 2.
    try:
        handler.refresh()
    except KeyRejected:
        raise
    except Refused as error:
        detail = f"Nothing was sent, because Kraken refused the check before sending: {error}"
        record(instruction, Outcome(State.FAILED, "check_refused", detail), expected=[State.QUEUED])
        return

    # Steps 3 to 6. The commit is handed down because it must come between choosing the nonce and
    # making the call, and Kraken's client does both.
    try:
        outcome = handler.send(attempt.commit_as_sending)
    except NotClearedToSend:
        return
    except KrakenError as error:
        if instruction.state != State.SENDING:  # the error came before step 5, so nothing left
            raise
        reply = Reply(instruction.kind, None, error.body, error.trace_id)
        outcome = replace(_outcome_of_error(error, handler), reply=reply)

    # Step 7. Another worker may have taken this worker for dead, and made the instruction unknown.
    # A definite answer still counts then, but an unknown instruction never goes back to the queue.
    is_definite = outcome.state not in (State.QUEUED, State.UNKNOWN)
    expected = [State.SENDING, State.UNKNOWN] if is_definite else [State.SENDING]
    record(instruction, outcome, expected=expected)


class NotClearedToSend(Exception):
    """The last look said no. Raising this stops the call before it leaves, and frees the key."""


class Attempt:
    """One attempt to send an instruction. Make it before the reads, whose age it measures."""

    def __init__(self, handler: Handler) -> None:
        self.handler = handler
        self.began_at = timezone.now()
        self.began_monotonic = time.monotonic()

    def commit_as_sending(self) -> None:
        """Steps 4 and 5: take the last look and commit `sending`, or raise NotClearedToSend.

        The key's lease calls this with the key held and the nonce chosen. The call to Kraken leaves
        only if this returns.
        """
        handler = self.handler
        with transaction.atomic(durable=True):
            current = locked(handler.instruction)
            cleared = (
                current.state == State.QUEUED
                and self._reads_are_fresh()
                and self._passes_last_look(current)
            )
            if cleared:
                current.baseline = handler.baseline() | {"key": handler.sending_key}
                current.sent_at = handler.now()
                current.attempts += 1
                advance(current, Outcome(State.SENDING))
        # Raised after the commit, so that an instruction which the last look ended stays ended.
        if not cleared:
            raise NotClearedToSend
        handler.instruction.refresh_from_db()

    def _reads_are_fresh(self) -> bool:
        """Whether the reads are recent by both clocks.

        The wall clock can step back, and the monotonic clock stops while a host is suspended.
        """
        by_wall_clock = timezone.now() - self.began_at
        by_monotonic_clock = timedelta(seconds=time.monotonic() - self.began_monotonic)
        return max(by_wall_clock, by_monotonic_clock) <= FRESH_FOR

    def _passes_last_look(self, current: Instruction) -> bool:
        """Review the instruction once more. If it fails, end it, or leave it queued for later."""
        try:
            review(self.handler.for_last_look(current))
        except Lapsed as lapsed:
            advance(current, Outcome(State.VOID, lapsed.code, str(lapsed), lapsed.details))
        except NotYet:
            return False
        except Conflict as blocked:
            if PRICE_STALE in blocked.details.get("blockers", ()):
                return False  # the next attempt reads the price again
            detail = f"Nothing was sent. {blocked}"
            advance(current, Outcome(State.FAILED, blocked.code, detail, blocked.details))
        else:
            return True
        return False


def _outcome_of_error(error: KrakenError, handler: Handler) -> Outcome:
    if isinstance(error, Refused):
        return handler.refused(error)
    if isinstance(error, NotExecuted):
        state = State.QUEUED if handler.instruction.attempts < MAX_ATTEMPTS else State.FAILED
        return Outcome(state, "not_executed", f"Kraken did not act, and no money moved: {error}")
    detail = f"Kraken gave no clear answer ({error}). {_WAIT}"
    return Outcome(State.UNKNOWN, "no_answer", detail, {"unclear_answer": str(error)})


def give_up_for_dead(instruction: Instruction) -> None:
    """The worker that committed `sending` never recorded an answer, so the outcome is unknown."""
    outcome = Outcome(State.UNKNOWN, "worker_lost", f"The worker stopped while sending. {_WAIT}")
    record(instruction, outcome, expected=[State.SENDING])


def read_back(instruction: Instruction) -> None:
    """Step 8: learn by reading alone what became of an unknown instruction."""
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


def _due_another_look(instruction: Instruction) -> bool:
    """Whether to read Kraken again for an instruction that is waiting for a person.

    A look that Kraken did not answer does not count. The job's own back-off spaces those out.
    """
    looked_at = instruction.looked_at
    return looked_at is None or abs(timezone.now() - looked_at) >= LOOK_AGAIN_EVERY


@transaction.atomic
def record(instruction: Instruction, outcome: Outcome, *, expected: list[State]) -> None:
    """Store the outcome if the instruction is in an expected state. A late reply is audited."""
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
