"""Moving the firm's own funds within Kraken."""

from settlement.instructions.models import Instruction
from settlement.instructions.transferring.accounts import AccountTransfer
from settlement.instructions.transferring.base import Transfer
from settlement.instructions.transferring.collateral import FromFutures, ToFutures
from settlement.instructions.transferring.earn import Deallocate

HANDLERS: dict[str, type[Transfer]] = {
    Instruction.Kind.ACCOUNT_TRANSFER: AccountTransfer,
    Instruction.Kind.WALLET_TRANSFER: ToFutures,
    Instruction.Kind.FUTURES_TRANSFER: FromFutures,
    Instruction.Kind.EARN_DEALLOCATE: Deallocate,
}
