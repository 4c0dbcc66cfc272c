"""Between a master account and one of its registered subaccounts, on the master's key."""

from collections.abc import Callable, Iterator
from datetime import timedelta
from decimal import Decimal
from typing import Any

from accounts.access import Actor
from accounts.models import Account, Role, plain_kraken_id
from settlement.db import plain
from settlement.funding.forecast import forecast_for
from settlement.funding.models import AwaitedEntry
from settlement.funding.projection import project
from settlement.funding.subaccounts import account_behind, is_iiban
from settlement.instructions.doubts import Doubt
from settlement.instructions.kinds.transfers.base import Transfer
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import State
from settlement.mirror.balances import read_balances
from settlement.mirror.connection import Kraken
from settlement.mirror.key_lease import PAYMENT

TO_MASTER, TO_SUBACCOUNT = "to_master", "to_subaccount"
PENDING_FOR = timedelta(hours=1)


class AccountTransfer(Transfer):
    @property
    def subject(self) -> str:
        """Earlier releases stored the id as it was typed."""
        subaccount_id, _ = self._ids()
        return f"transfer:{plain_kraken_id(subaccount_id)}:{self.asset}"

    def sides(self) -> list[tuple[Account, Decimal]]:
        gain = self.amount if self.figures["direction"] == TO_MASTER else -self.amount
        connected = self._connected()
        return [(self.account, gain), *([(connected, -gain)] if connected else [])]

    def moved(self) -> str | None:
        registered = self.account.subaccounts.filter(pk=self.figures["subaccount"]).exists()
        if not registered:
            return "The subaccount is no longer registered."
        connected, requester = self._connected(), self.instruction.requested_by
        if connected and requester and not Actor(requester).may(Role.OPERATOR, connected):
            return (
                f"The subaccount is {connected.name},"
                f" on which {requester.username} is not an operator."
            )
        return None

    def source_blockers(self) -> Iterator[Doubt]:
        connected, source = self._connected(), self._source()
        if doubt := self._doubt_about_ends():
            yield Doubt("subaccount_unidentified", doubt)
        elif connected and (reason := connected.halted_reason or connected.paused_reason):
            yield Doubt("subaccount_stopped", f"{connected.name} is halted or paused: {reason}")
        elif source and (lacking := list(self.spot_blockers(source))):
            yield from lacking
        elif source and (spare := forecast_for(source).line(self.asset).spare) < self.amount:
            message = (
                f"{source.name} can spare {plain(spare)} {self.asset} after its own legs and"
                " trades."
            )
            yield Doubt("needed_at_source", message)

    def refresh(self) -> None:
        super().refresh()
        source = self._source()
        if source and source != self.account and not source.paused_reason:
            with Kraken(source, PAYMENT) as kraken:
                read_balances(source, kraken)
        if source:
            project(source)

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        figures = self.figures
        with self.kraken(commit_as_sending, self.purpose) as kraken:
            reply = kraken.account_transfer(
                figures["raw_asset"],
                self.amount,
                source=figures["from"],
                destination=figures["to"],
                aclass=figures["asset_class"],
            )
        result = {"refid": reply.value.transfer_id, "status": reply.value.status}
        return Outcome(State.SUCCEEDED, result=result, reply=reply)

    def awaited(self, account: Account, amount: Decimal, result: dict[str, Any]) -> AwaitedEntry:
        awaited = super().awaited(account, amount, result)
        if result.get("status") == "pending":
            awaited.due_at += PENDING_FOR
        return awaited

    def _connected(self) -> Account | None:
        """The subaccount as an account of this service, if it is one.

        It is looked up afresh each time, because it may have been connected since the request.
        """
        subaccount_id, _ = self._ids()
        return (
            account_behind(subaccount_id)
            or Account.objects.filter(slug=self.figures["connected"] or "").first()
        )

    def _ids(self) -> tuple[str, str]:
        """Kraken's ids for the subaccount and the master."""
        source, target = self.figures["from"], self.figures["to"]
        return (source, target) if self.figures["direction"] == TO_MASTER else (target, source)

    def _doubt_about_ends(self) -> str | None:
        """Why an end could be a connected account whose controls are not being applied."""
        subaccount_id, master_id = self._ids()
        if account_behind(master_id) not in (None, self.account):
            return (
                f"{master_id}, which is registered as the master's id,"
                " is another account that is connected here."
            )
        ends = [end.pk for end in (self.account, self._connected()) if end]
        named = [its_id for its_id in (subaccount_id, master_id) if not is_iiban(its_id)]
        if named and Account.objects.exclude(pk__in=ends).exists():
            return (
                f"{named[0]} is not an IIBAN, so it could be any account connected here."
                " Register the IIBAN instead."
            )
        return None

    def _source(self) -> Account | None:
        """None for a subaccount that is not connected: only Kraken knows what that holds."""
        return self._connected() if self.figures["direction"] == TO_MASTER else self.account
