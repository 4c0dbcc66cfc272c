"""Moving the firm's own funds within Kraken."""

from settlement.instructions.kinds.transfers.base import Transfer
from settlement.instructions.kinds.transfers.earn import Deallocate
from settlement.instructions.kinds.transfers.futures_wallet import FromFutures, ToFutures
from settlement.instructions.kinds.transfers.subaccount import AccountTransfer
from settlement.instructions.models import Instruction

HANDLERS: dict[str, type[Transfer]] = {
    Instruction.Kind.ACCOUNT_TRANSFER: AccountTransfer,
    Instruction.Kind.WALLET_TRANSFER: ToFutures,
    Instruction.Kind.FUTURES_TRANSFER: FromFutures,
    Instruction.Kind.EARN_DEALLOCATE: Deallocate,
}
