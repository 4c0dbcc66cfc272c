"""What people decide about an instruction."""

from datetime import timedelta

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict, Forbidden
from accounts.models import Role, User
from accounts.second_person import hands, require_second_person
from settlement.instructions.doubts import Doubt, in_words, not_in_receipt, receipt, stored, unseen
from settlement.instructions.kinds import advance, handler_for
from settlement.instructions.lifecycle import Outcome, locked
from settlement.instructions.models import (
    DECIDED,
    NEEDS_PERSON,
    UNSENT,
    Approval,
    Instruction,
    State,
)
from settlement.instructions.review import Lapsed, review
from settlement.instructions.transfer_status import decide_transfer
from settlement.mirror.connection import asking_kraken


def approve(*, actor: Actor, instruction: Instruction, seen: str | None = None) -> Instruction:
    """If the request has lapsed, this voids the instruction and then raises: let that commit.

    `seen` is the receipt for the warnings that the approver was shown. Without a receipt, the
    approver has seen the warnings that the request records.
    """
    approver = _second_person(actor, instruction)
    for account in handler_for(instruction).approving_accounts():
        actor.require(Role.APPROVER, account)
    if instruction.state == State.AWAITING_APPROVAL:
        with asking_kraken():
            handler_for(instruction).read_prices()
    with transaction.atomic():
        instruction = _in_state(instruction, State.AWAITING_APPROVAL)
        _require_another_approver(actor, instruction)
        try:
            warnings = review(handler_for(instruction)).warnings
        except Lapsed as lapsed:
            advance(instruction, Outcome(State.VOID, lapsed.code, str(lapsed), lapsed.details))
            refusal = lapsed
        else:
            _require_seen(instruction, warnings, seen)
            _add_approval(actor, approver, instruction, warnings)
            return instruction
    raise refusal


@transaction.atomic
def reject(*, actor: Actor, instruction: Instruction, reason: str = "") -> Instruction:
    _second_person(actor, instruction)
    instruction = _in_state(instruction, State.AWAITING_APPROVAL)
    advance(instruction, Outcome(State.REJECTED, "rejected", reason), actor)
    return instruction


@transaction.atomic
def cancel(*, actor: Actor, instruction: Instruction, reason: str = "") -> Instruction:
    """Any operator may stop what has not been sent."""
    actor.require(Role.OPERATOR, instruction.account)
    instruction = _in_state(instruction, *UNSENT)
    advance(instruction, Outcome(State.CANCELLED, "cancelled", reason), actor)
    return instruction


@transaction.atomic
def decide_unknown(
    *,
    actor: Actor,
    instruction: Instruction,
    happened: bool,
    reason: str,
) -> Instruction:
    """Say what became of a write that reading Kraken could not settle. Nothing is sent."""
    _second_person(actor, instruction)
    if not reason.strip():
        raise BadInput("reason_required", "Say how you know.")
    instruction = locked(instruction)
    if (
        instruction.code == NEEDS_PERSON
        and instruction.transfer_status == Instruction.Transfer.PENDING
    ):
        return decide_transfer(
            actor=actor,
            payment=instruction,
            happened=happened,
            reason=reason.strip(),
        )
    instruction = _in_state(instruction, State.UNKNOWN)
    if instruction.code != NEEDS_PERSON:
        raise Conflict("still_reading", "We are still reading Kraken to find out.")
    advance(
        instruction,
        Outcome(State.SUCCEEDED if happened else State.FAILED, DECIDED, reason.strip()),
        actor,
    )
    return instruction


def _second_person(actor: Actor, instruction: Instruction) -> User:
    actor.require(Role.APPROVER, instruction.account)
    if actor.user is None or actor.user.pk == instruction.requested_by_id:
        raise Forbidden("own_request", "Someone other than the requester must decide.")
    # What release 0.1.0 stored has no hands.
    require_second_person(
        actor,
        instruction.requester_hands or filter(None, [instruction.requested_by_id]),
    )
    return actor.user


def _require_another_approver(actor: Actor, instruction: Instruction) -> None:
    approvals = list(instruction.approvals.select_related("approver"))
    if any(approval.approver == actor.user for approval in approvals):
        raise Conflict("already_approved", "You have approved this. It needs another approver.")
    require_second_person(
        actor,
        *(approval.hands or [approval.approver_id] for approval in approvals),
    )


def _require_seen(instruction: Instruction, warnings: list[Doubt], seen: str | None) -> None:
    new = unseen(warnings, instruction.warnings) if seen is None else not_in_receipt(warnings, seen)
    if new:
        message = (
            f"Nothing was approved, because there is a new warning to read first. {in_words(new)}"
        )
        raise Conflict(
            "warnings_changed",
            message,
            warnings=[one.code for one in new],
            seen=receipt(warnings),
        )


def _in_state(instruction: Instruction, *states: State) -> Instruction:
    instruction = locked(instruction)
    if instruction.state not in states:
        message = f"The instruction is already {instruction.get_state_display().lower()}."
        raise Conflict("wrong_state", message, state=instruction.state)
    return instruction


def _add_approval(
    actor: Actor,
    approver: User,
    instruction: Instruction,
    warnings: list[Doubt],
) -> None:
    approval = Approval.objects.create(
        instruction=instruction,
        approver=approver,
        hands=hands(actor),
        figures=instruction.figures,
        warnings=stored(warnings),
        at=timezone.now(),
    )
    after = {
        "figures": instruction.figures,
        "overridden": instruction.overridden,
        "warnings": approval.warnings,
    }
    audit.record(
        "instruction.approved",
        actor=actor,
        account=instruction.account,
        subject=str(instruction),
        after=after,
    )
    lasts_until = timezone.now() + timedelta(minutes=instruction.account.policy.approval_minutes)
    instruction.expires_at = min(instruction.expires_at or lasts_until, lasts_until)
    instruction.save(update_fields=["expires_at"])
    if instruction.approvals.count() >= instruction.approvals_needed:
        advance(instruction, Outcome(State.QUEUED), actor)
