"""The one way in which a stored instruction changes state."""

from accounts.access import SERVICE, Actor
from settlement.instructions.kinds import handler_for
from settlement.instructions.models import UNFINISHED, Instruction
from settlement.instructions.states import Outcome, move


def advance(instruction: Instruction, outcome: Outcome, actor: Actor = SERVICE) -> None:
    """Call within a transaction, on an instruction from `locked`."""
    move(instruction, outcome, actor)
    if outcome.state not in UNFINISHED:
        handler_for(instruction).finished(outcome)
