"""Freeing funds from Earn.

Success means that Kraken took the request; the funds follow after any unbonding.
"""

from collections.abc import Callable, Iterator
from datetime import timedelta
from decimal import Decimal
from typing import Any

from accounts.models import Account
from kraken_gateway.errors import KeyRejected, Refused
from settlement.db import plain
from settlement.funding.models import AwaitedEntry, Holding
from settlement.funding.readings import read_earn
from settlement.instructions.doubts import Doubt
from settlement.instructions.kinds.transfers.base import Transfer
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import State
from settlement.mirror.connection import Kraken

PROCESSED_WITHIN = timedelta(minutes=1)


class Deallocate(Transfer):
    def sides(self) -> list[tuple[Account, Decimal]]:
        return [(self.account, self.amount)]

    def moved(self) -> str | None:
        holding = self._holding()
        if holding.release_seconds > self.figures["release_seconds"]:
            return (
                f"The funds would now take {holding.release_seconds:,} seconds to arrive,"
                " which is longer."
            )
        return (
            "Kraken has raised the strategy's fee."
            if holding.fee > Decimal(self.figures["fee"])
            else None
        )

    def source_blockers(self) -> Iterator[Doubt]:
        holding = self._holding()
        if holding.obstacle:
            yield Doubt("cannot_deallocate", holding.obstacle)
        elif holding.available < self.amount:
            yield Doubt(
                "insufficient_funds",
                f"The strategy has {plain(holding.available)} {self.asset} to free.",
            )

    def refresh(self) -> None:
        super().refresh()
        with self.kraken() as kraken:
            read_earn(self.account, kraken, self.asset)

    def baseline(self) -> dict[str, Any]:
        return {"allocated": plain(self._holding().amount)}

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        with self.kraken(commit_as_sending, self.purpose) as kraken:
            reply = kraken.deallocate(self.figures["strategy"], self.amount)
        return Outcome(State.SUCCEEDED, reply=reply)

    def read_back(self) -> Outcome | None:
        self.shut_out_stalled_request()
        try:
            with self.kraken() as kraken:
                # first, or a request that ended between the reads would be missed
                pending = self._pending(kraken)
                read_earn(self.account, kraken, self.asset)
        except KeyRejected:
            raise
        except Refused as error:
            return self.ask_person(
                f"Kraken refuses us its Earn allocations ({error}), so we cannot look it up.",
            )
        fall = Decimal(self.instruction.baseline["allocated"]) - self._holding().amount
        if fall == self.amount:
            return Outcome(
                State.SUCCEEDED,
                "read_back",
                "The reply was lost, but Earn shows the funds leaving.",
            )
        if pending:
            return None
        if fall:
            return self.ask_person(
                f"The allocation has changed by {plain(-fall)} {self.asset}, which is not this.",
            )
        return self.no_trace(kraken.key_lease.began_at)

    def awaited(self, account: Account, amount: Decimal, result: dict[str, Any]) -> AwaitedEntry:
        awaited = super().awaited(account, amount, result)
        release = timedelta(seconds=self.figures["release_seconds"])
        # Where Kraken's time is only an estimate, the entry is not missed until twice that has
        # passed.
        awaited.due_at += PROCESSED_WITHIN + release * (2 if self.figures["release_varies"] else 1)
        awaited.strategy_id = self.figures["strategy"]
        return awaited

    def _pending(self, kraken: Kraken) -> bool:
        try:
            return kraken.deallocation_pending(self.figures["strategy"]).value
        except KeyRejected:
            raise
        except Refused:  # how Kraken reports that the last request failed
            return False

    def _holding(self) -> Holding:
        held = self.account.holdings.filter(
            place=Holding.Place.EARN,
            asset=self.asset,
            key=self.figures["strategy"],
        )
        return held.first() or Holding(amount=Decimal(0), available=Decimal(0))
