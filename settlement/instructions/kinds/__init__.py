"""What each kind of instruction checks, sends and reads back."""

from settlement.instructions.kinds.base import Handler
from settlement.instructions.kinds.create_batch import CreateBatch
from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.instructions.models import Instruction

HANDLERS: dict[str, type[Handler]] = {
    Instruction.Kind.CREATE_BATCH: CreateBatch,
    Instruction.Kind.SETTLE_LEG: SettleLeg,
}


def handler_for(instruction: Instruction) -> Handler:
    return HANDLERS[instruction.kind](instruction)
