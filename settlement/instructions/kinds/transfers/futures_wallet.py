"""Between the Spot wallet and the Futures wallet."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

from accounts.models import Account, Credential
from settlement.db import plain
from settlement.funding.models import Holding
from settlement.funding.readings import read_futures
from settlement.instructions.doubts import Doubt
from settlement.instructions.kinds.transfers.base import Transfer
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import State
from settlement.mirror.key_lease import PAYMENT
from settlement.orders.connection import Futures


class ToFutures(Transfer):
    def sides(self) -> list[tuple[Account, Decimal]]:
        return [(self.account, -self.amount)]

    def source_blockers(self) -> Iterator[Doubt]:
        return self.spot_blockers(self.account)

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        with self.kraken(commit_as_sending, self.purpose) as kraken:
            reply = kraken.transfer_to_futures(self.figures["raw_asset"], self.amount)
        return Outcome(State.SUCCEEDED, result={"refid": reply.value}, reply=reply)


class FromFutures(Transfer):
    purpose = Credential.Purpose.FUTURES

    def sides(self) -> list[tuple[Account, Decimal]]:
        return [(self.account, self.amount)]

    def source_blockers(self) -> Iterator[Doubt]:
        if (available := self._holding().available) < self.amount:
            message = (
                f"The Futures wallet has {plain(available)} {self.asset} that is not held as"
                " margin."
            )
            yield Doubt("insufficient_funds", message)

    def refresh(self) -> None:
        super().refresh()
        self._read_futures()

    def baseline(self) -> dict[str, Any]:
        return super().baseline() | {"futures_balance": plain(self._holding().amount)}

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        with Futures(self.account, PAYMENT) as futures:
            self.allow_write(futures.key_lease, commit_as_sending)
            reply = futures.transfer_to_spot(
                self._holding().raw_asset,
                self.amount,
                source=self.figures["wallet"],
            )
        return Outcome(State.SUCCEEDED, reply=reply)

    def shut_out_stalled_request(self) -> None:
        self._read_futures()

    def why_silence_proves_nothing(self) -> str:
        """A transfer carries no deadline, as a batch of orders does."""
        return "Kraken Futures accepts a slightly old nonce, so it could still arrive"

    def unbooked_sign(self) -> str | None:
        fall = Decimal(self.instruction.baseline["futures_balance"]) - self._holding().amount
        return (
            f"the Futures balance has fallen by {plain(fall)} {self.asset}"
            if fall > 0
            else super().unbooked_sign()
        )

    def _read_futures(self) -> None:
        with Futures(self.account, PAYMENT) as futures:
            read_futures(self.account, futures, self.asset)

    def _holding(self) -> Holding:
        held = self.account.holdings.filter(
            place=Holding.Place.FUTURES,
            asset=self.asset,
            key=self.figures["wallet"],
        )
        return held.first() or Holding(amount=Decimal(0), available=Decimal(0))
