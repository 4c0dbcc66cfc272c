"""The kinds of instruction. `KINDS` has one record for each value of `Instruction.Kind`.

The functions that request an instruction use this registry, so the registry cannot name them.
"""

from dataclasses import dataclass
from enum import Enum, auto

from accounts.access import SERVICE, Actor
from settlement.instructions.kinds.api_keys import CreateApiKey, CreateApiUser, DeleteApiKey
from settlement.instructions.kinds.base import Handler
from settlement.instructions.kinds.create_batch import CreateBatch
from settlement.instructions.kinds.orders.cancel import CancelOrders
from settlement.instructions.kinds.orders.futures import FuturesBatch
from settlement.instructions.kinds.orders.spot import SpotOrders
from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.instructions.kinds.transfers.base import Transfer
from settlement.instructions.kinds.transfers.earn import Deallocate
from settlement.instructions.kinds.transfers.futures_wallet import FromFutures, ToFutures
from settlement.instructions.kinds.transfers.subaccount import AccountTransfer
from settlement.instructions.lifecycle import Outcome, move
from settlement.instructions.models import UNFINISHED, Instruction


class Family(Enum):
    SETTLEMENT = auto()  # approving one never calls Kraken, so the API does it in one transaction
    ORDERS = auto()
    TRANSFERS = auto()  # its handler is a `Transfer`, and a cover plan counts what it will bring
    API_KEYS = auto()


@dataclass(frozen=True)
class InstructionKind:
    handler: type[Handler]  # checks it, sends it and reads it back
    family: Family


KINDS: dict[str, InstructionKind] = {
    Instruction.Kind.CREATE_BATCH: InstructionKind(CreateBatch, Family.SETTLEMENT),
    Instruction.Kind.SETTLE_LEG: InstructionKind(SettleLeg, Family.SETTLEMENT),
    Instruction.Kind.SPOT_ORDERS: InstructionKind(SpotOrders, Family.ORDERS),
    Instruction.Kind.CANCEL_ORDERS: InstructionKind(CancelOrders, Family.ORDERS),
    Instruction.Kind.FUTURES_BATCH: InstructionKind(FuturesBatch, Family.ORDERS),
    Instruction.Kind.ACCOUNT_TRANSFER: InstructionKind(AccountTransfer, Family.TRANSFERS),
    Instruction.Kind.WALLET_TRANSFER: InstructionKind(ToFutures, Family.TRANSFERS),
    Instruction.Kind.FUTURES_TRANSFER: InstructionKind(FromFutures, Family.TRANSFERS),
    Instruction.Kind.EARN_DEALLOCATE: InstructionKind(Deallocate, Family.TRANSFERS),
    Instruction.Kind.CREATE_API_USER: InstructionKind(CreateApiUser, Family.API_KEYS),
    Instruction.Kind.CREATE_API_KEY: InstructionKind(CreateApiKey, Family.API_KEYS),
    Instruction.Kind.DELETE_API_KEY: InstructionKind(DeleteApiKey, Family.API_KEYS),
}


def kinds_in(family: Family) -> list[str]:
    return [name for name, kind in KINDS.items() if kind.family is family]


def handler_for(instruction: Instruction) -> Handler:
    return KINDS[instruction.kind].handler(instruction)


def transfer_handler_for(instruction: Instruction) -> Transfer:
    handler = handler_for(instruction)
    if not isinstance(handler, Transfer):
        raise TypeError(f"An instruction of kind {instruction.kind} is not a transfer.")
    return handler


def advance(instruction: Instruction, outcome: Outcome, actor: Actor = SERVICE) -> None:
    """Change a stored instruction's state and, if the state is final, tell its handler.

    Call this within a transaction, on an instruction from `locked`. It stands here, and not in
    lifecycle.py, because the handlers import that module.
    """
    move(instruction, outcome, actor)
    if outcome.state not in UNFINISHED:
        handler_for(instruction).finished(outcome)
