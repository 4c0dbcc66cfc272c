"""What each kind of instruction checks, sends and reads back."""

from functools import cache

from settlement.instructions.kinds.api_keys import CreateApiKey, CreateApiUser, DeleteApiKey
from settlement.instructions.kinds.base import Handler
from settlement.instructions.kinds.create_batch import CreateBatch
from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.instructions.models import Instruction


@cache
def handlers() -> dict[str, type[Handler]]:
    # Imported here because these build on this package's `base`, and may be imported before it.
    from settlement.instructions.kinds import transfers
    from settlement.instructions.kinds.orders.cancel import CancelOrders
    from settlement.instructions.kinds.orders.futures import FuturesBatch
    from settlement.instructions.kinds.orders.spot import SpotOrders

    return {
        Instruction.Kind.CREATE_BATCH: CreateBatch,
        Instruction.Kind.SETTLE_LEG: SettleLeg,
        Instruction.Kind.SPOT_ORDERS: SpotOrders,
        Instruction.Kind.CANCEL_ORDERS: CancelOrders,
        Instruction.Kind.FUTURES_BATCH: FuturesBatch,
        Instruction.Kind.CREATE_API_USER: CreateApiUser,
        Instruction.Kind.CREATE_API_KEY: CreateApiKey,
        Instruction.Kind.DELETE_API_KEY: DeleteApiKey,
        **transfers.HANDLERS,
    }


def handler_for(instruction: Instruction) -> Handler:
    return handlers()[instruction.kind](instruction)
