"""The one judgement that is made at the request, at each approval, and again just before sending."""

from accounts.errors import Conflict
from settlement.instructions.blockers import account_blockers
from settlement.instructions.kinds import handler_for
from settlement.instructions.models import Instruction


class FiguresMoved(Conflict):
    def __init__(self, how: str) -> None:
        super().__init__("figures_moved", how)


def review(instruction: Instruction) -> None:
    """Raises Conflict unless the instruction could be sent, approval apart."""
    handler = handler_for(instruction)
    if instruction.pk and (how := handler.moved()):
        raise FiguresMoved(how)
    found = dict.fromkeys([*account_blockers(instruction.account), *handler.blockers()])
    if standing := [blocker for blocker in found if not (blocker.liftable and instruction.override_reason)]:
        message = " ".join(blocker.message for blocker in standing)
        raise Conflict("blocked", message, blockers=[blocker.code for blocker in standing])
