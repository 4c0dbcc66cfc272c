"""Moving an instruction from state to state, with its audit entry and its event.

The allowed moves are `_NEXT` in models.py, and a database trigger refuses all others.
"""

from dataclasses import dataclass, field
from typing import Any

from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE, Actor
from accounts.locks import Lock, lock
from kraken_gateway.records import Reply
from settlement.events.outbox import emit
from settlement.instructions.models import UNFINISHED, Instruction, State
from settlement.jobs.queue import wake
from settlement.mirror.evidence import keep_reply


@dataclass(frozen=True)
class Outcome:
    """The state that an instruction moves to, and why."""

    state: State
    code: str = ""
    detail: str = ""
    result: dict[str, Any] = field(default_factory=dict)
    reply: Reply[Any] | None = None
    transfer_status: str = ""


def locked(instruction: Instruction) -> Instruction:
    """Read the instruction again, under its account's lock.

    An account has one lock for all its instructions, because its legs compete for the same funds.
    """
    lock(instruction.account, Lock.INSTRUCTIONS)
    return Instruction.objects.select_related("account").get(pk=instruction.pk)


def move(instruction: Instruction, outcome: Outcome, actor: Actor = SERVICE) -> None:
    """Save the instruction in its new state. For a stored instruction, call `kinds.advance`.

    Call this within a transaction, on a new instruction or on one from `locked`.
    """
    before = {"state": instruction.state} if instruction.pk else None
    instruction.state = outcome.state
    instruction.code = outcome.code
    instruction.detail = outcome.detail
    instruction.result |= outcome.result
    instruction.transfer_status = outcome.transfer_status
    if outcome.reply and outcome.reply.body:
        instruction.evidence = keep_reply(instruction.account, outcome.reply)
    if outcome.state not in UNFINISHED:
        instruction.finished_at = timezone.now()
    instruction.save()
    facts = {
        "kind": instruction.kind,
        "state": instruction.state,
        "code": outcome.code,
        "figures": instruction.figures,
    }
    doubts = {"overridden": instruction.overridden, "warnings": instruction.warnings}
    after = {
        **facts,
        "detail": outcome.detail,
        "override_reason": instruction.override_reason,
        **({} if before else doubts),  # only the request's own entry records them
        **outcome.result,
    }
    audit.record(
        f"instruction.{outcome.state}" if before else "instruction.requested",
        actor=actor,
        account=instruction.account,
        subject=str(instruction),
        before=before,
        after=after,
        trace_id=outcome.reply.trace_id if outcome.reply else "",
    )
    if outcome.state != State.SENDING:
        summary = f"{instruction.summary}: {outcome.state.label.lower()}. {outcome.detail}".strip()
        type = f"instruction.{outcome.state}"
        emit(
            instruction.account,
            type,
            summary,
            subject=str(instruction),
            once=None,
            id=instruction.pk,
            **facts,
        )
    if outcome.state == State.QUEUED and not instruction.attempts:
        wake(instruction.account, "instructions.run")
