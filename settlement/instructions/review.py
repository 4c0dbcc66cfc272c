"""Whether an instruction may be sent.

The same review is made at the request, at each approval, and in the last look before sending (step
4 in worker.py). It asks three things: whether the request has lapsed, whether a blocker stands that
no override covers, and whether there is a warning that an approver has not seen.
"""

from datetime import timedelta

from django.utils import timezone

from accounts.access import Actor
from accounts.errors import Conflict
from settlement.instructions.blockers import Verdict, account_blockers, refuse_if
from settlement.instructions.doubts import in_words, stored, unseen
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.base import Handler
from settlement.instructions.models import Approval, Instruction, State

REQUEST_LASTS = timedelta(hours=24)
MAX_AHEAD = timedelta(minutes=15)


class Lapsed(Conflict):
    """The figures have changed, or an approval no longer holds. The instruction is void."""


class NotYet(Conflict):
    """An approved instruction has only blockers that are likely to clear by themselves.

    It stays queued.
    """


def review_request(draft: Instruction) -> None:
    """Raises Conflict unless the draft may be requested.

    Records on the draft what its approvers must be shown.
    """
    verdict = _verdict(handler_for(draft))
    lifted = [blocker for blocker in verdict.blockers if blocker.liftable and draft.override_reason]
    refuse_if(blocker for blocker in verdict.blockers if blocker not in lifted)
    draft.overridden, draft.warnings = stored(lifted), stored(verdict.warnings)
    if draft.authority_id and verdict.warnings:
        raise Conflict("needs_person", f"A person should look first. {in_words(verdict.warnings)}")


def review(handler: Handler) -> Verdict:
    """Raise Conflict unless the instruction could be sent, once it has enough approvals."""
    instruction = handler.instruction
    if lapsed := lapse_of(instruction):
        raise lapsed
    verdict, approvals = _verdict(handler), list(instruction.approvals.all())
    blockers = unseen(verdict.blockers, instruction.overridden)
    if (
        instruction.state == State.QUEUED
        and blockers
        and all(blocker.passing for blocker in blockers)
    ):
        raise NotYet("blocked", in_words(blockers))
    if (
        approvals
        and instruction.override_reason
        and (new := [one for one in blockers if one.liftable])
    ):
        message = (
            f"The override does not cover what has been found since the request. {in_words(new)}"
        )
        raise Lapsed("new_blocker", message, blockers=[blocker.code for blocker in new])
    refuse_if(blockers)
    # Each approver must have seen every warning. An automatic payment has no approver to see any.
    for seen in [[]] if instruction.authority_id else [approval.warnings for approval in approvals]:
        if new := unseen(verdict.warnings, seen):
            message = f"A warning has appeared since it was approved. {in_words(new)}"
            raise Lapsed("new_warning", message, warnings=[warning.code for warning in new])
    return verdict


def lapse_of(instruction: Instruction) -> Lapsed | None:
    """The cheap part of the review, which the worker repeats while an instruction waits."""
    approvals = list(instruction.approvals.select_related("approver"))
    if _has_expired(instruction, approvals):
        if approvals:
            return Lapsed("expired", "Its approval expired.")
        waited_for = "approved" if instruction.approvals_needed else "sent"
        return Lapsed("expired", f"The request expired before it was {waited_for}.")
    handler = handler_for(instruction)
    for approval in approvals:
        if not handler.may_approve(Actor(approval.approver)):
            return Lapsed(
                "approver_gone",
                f"{approval.approver.username}, who approved it, is no longer an approver.",
            )
    if how := handler.moved():
        return Lapsed("figures_moved", how)
    if (needed := handler.approvers_needed()) > instruction.approvals_needed:
        return Lapsed(
            "figures_moved",
            f"The policy now asks for {'two approvers' if needed > 1 else 'an approver'}.",
        )
    return None


def _has_expired(instruction: Instruction, approvals: list[Approval]) -> bool:
    """Whether the request or an approval has expired, under the current policy as well.

    An approval that is dated well into the future has no known age, so it counts as expired.
    """
    now = timezone.now()
    approval_lasts = timedelta(minutes=instruction.account.policy.approval_minutes)
    approved_at = (
        [instruction.requested_at]
        if instruction.authority_id
        else [approval.at for approval in approvals]
    )
    if any(not now - approval_lasts < at <= now + MAX_AHEAD for at in approved_at):
        return True
    return (instruction.expires_at or instruction.requested_at + REQUEST_LASTS) <= now


def _verdict(handler: Handler) -> Verdict:
    own = handler.verdict()
    blockers = [*account_blockers(handler.account), *own.blockers]
    return Verdict(list(dict.fromkeys(blockers)), own.warnings)
