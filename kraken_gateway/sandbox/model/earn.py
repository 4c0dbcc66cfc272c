"""Funds in Earn. They reach the Spot ledger only when they come back."""

from dataclasses import dataclass, field
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Refusal, now
from kraken_gateway.sandbox.model.wallet import Wallet


@dataclass
class Unbonding:
    amount: Decimal
    started_at: Decimal
    ends_at: Decimal


@dataclass
class Strategy:
    id: str
    wallet: Wallet
    asset: str
    unbonding_seconds: int
    allocated: Decimal
    leaving: Decimal = ZERO  # asked for, and not yet processed
    unbonding: list[Unbonding] = field(default_factory=list)
    automatic: bool = False  # Earn's view of a .F balance, which never left the wallet

    def deallocate(self, amount: Decimal, delay_seconds: float) -> None:
        if self.automatic:
            raise Refusal("EGeneral:Invalid arguments:strategy_id")
        if self.leaving:
            raise Refusal(
                "EEarnings:Busy:Another (de)allocation for the same strategy is in progress",
            )
        if amount > self.allocated:
            raise Refusal("EEarnings:Insufficient funds")
        self.leaving = amount
        self.wallet.world.schedule(now(), delay_seconds, self._unbond)

    def _unbond(self, at: Decimal) -> None:
        self.unbonding.append(Unbonding(self.leaving, at, at + self.unbonding_seconds))
        self.allocated, self.leaving = self.allocated - self.leaving, ZERO
        self.wallet.world.schedule(at, self.unbonding_seconds, self._pay_out)

    def _pay_out(self, at: Decimal) -> None:
        amount, refid = self.unbonding.pop(0).amount, self.wallet.ids.txid("E")
        self.wallet.post(self.asset, amount, "transfer", refid, at, subtype="deallocation")
