"""The one judgement that is made at the request, at each approval, and again just before sending."""

from django.utils import timezone

from accounts.access import Actor
from accounts.errors import Conflict
from accounts.models import Role
from settlement.instructions.blockers import account_blockers, refuse_if
from settlement.instructions.kinds import handler_for
from settlement.instructions.models import Instruction


class Lapsed(Conflict):
    """What was asked for, or the word on which it would be done, no longer holds. The instruction is void."""


def review(instruction: Instruction) -> None:
    """Raises Conflict unless the instruction could be sent, approval apart."""
    if instruction.pk and (lapsed := lapse_of(instruction)):
        raise lapsed
    found = dict.fromkeys([*account_blockers(instruction.account), *handler_for(instruction).blockers()])
    refuse_if(blocker for blocker in found if not (blocker.liftable and instruction.override_reason))


def lapse_of(instruction: Instruction) -> Lapsed | None:
    approvals = list(instruction.approvals.select_related("approver"))
    if instruction.expires_at and instruction.expires_at <= timezone.now():
        return Lapsed("expired", "Its approval expired." if approvals else "It could not be sent in time.")
    for approval in approvals:
        if not Actor(approval.approver).may(Role.APPROVER, instruction.account):
            return Lapsed("approver_gone", f"{approval.approver.username}, who approved it, is no longer an approver.")
    handler = handler_for(instruction)
    if how := handler.moved():
        return Lapsed("figures_moved", how)
    if (needed := handler.approvers_needed()) > instruction.approvals_needed:
        return Lapsed("figures_moved", f"The policy now asks for {'two approvers' if needed > 1 else 'an approver'}.")
    return None
