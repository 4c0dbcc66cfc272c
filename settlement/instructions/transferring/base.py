"""What every transfer has in common: its guards, its movement, and looking it up in the ledger."""

from abc import abstractmethod
from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from django.conf import settings
from django.db.models import Sum
from django.utils import timezone

from accounts.models import Account, Credential
from kraken_gateway.errors import PermissionDenied
from kraken_gateway.records import MAIN_WALLET
from settlement.batches.models import Leg
from settlement.db import plain
from settlement.funding.models import AwaitedEntry
from settlement.funding.readings import read_quote, unit_value
from settlement.funding.tracing import CLOCK_SLACK, await_entry, loose_entries, match_entries
from settlement.instructions.blockers import Blocker, Readiness
from settlement.instructions.kinds.base import Handler
from settlement.instructions.models import Instruction, State
from settlement.instructions.states import Outcome
from settlement.jobs.queue import wake
from settlement.mirror.balances import latest_balances, read_balances
from settlement.mirror.feeds import feed_for
from settlement.mirror.models import Source


def switch_blockers(account: Account, purpose: str) -> Iterator[Blocker]:
    """What stops every transfer that this key would make."""
    if account.policy.transfers is None:
        yield Blocker("transfers_off", f"Transfers are off for {account.name}. An admin can turn them on.")
    if not account.credentials.filter(purpose=purpose).exists():
        yield Blocker(f"no_{purpose}_key", f"{account.name} has no {purpose} key.")


class Transfer(Handler):
    purpose: str = Credential.Purpose.TRANSFER  # the key that sends it

    def __init__(self, instruction: Instruction) -> None:
        super().__init__(instruction)
        self.asset, self.amount = self.figures["asset"], Decimal(self.figures["amount"])

    @abstractmethod
    def sides(self) -> list[tuple[Account, Decimal]]:
        """What each connected account's Spot wallet gains. The instruction's own account comes first."""

    @abstractmethod
    def source_blockers(self) -> Iterator[Blocker]:
        """Why the funds cannot leave where they are."""

    def blockers(self) -> list[Blocker]:
        return list(switch_blockers(self.account, self.purpose)) or [*self._value_blockers(), *self.source_blockers()]

    def refresh(self) -> None:
        with self.kraken() as kraken:
            read_quote(self.account, kraken, self.asset)
            read_balances(self.account, kraken)

    def baseline(self) -> dict[str, Any]:
        balance, read_at = self._balance()
        return {"balance": plain(balance), "read_at": read_at.isoformat()}

    def finished(self, outcome: Outcome) -> None:
        if outcome.state == State.SUCCEEDED:
            for account, amount in self.sides():
                await_entry(self.awaited(account, amount, outcome.result))

    def awaited(self, account: Account, amount: Decimal, result: dict[str, Any]) -> AwaitedEntry:
        return AwaitedEntry(
            account=account,
            kind=self.instruction.kind,
            refid=result.get("refid") or str(self.instruction),
            asset=self.asset,
            amount=amount,
            sent_at=self.sent_at,
            due_at=self.sent_at,
        )

    @property
    def sent_at(self) -> datetime:
        assert self.instruction.sent_at is not None
        return self.instruction.sent_at

    def read_back(self) -> Outcome | None:
        """Judged from the mirror's ledger, which is asked to hurry."""
        try:
            self.shut_out_stalled_request()
            refusal = feed_for(self.account, Source.BALANCES).refusal
        except PermissionDenied as error:
            refusal = str(error)
        wake(self.account, "mirror.ledger", "mirror.balances")
        ledger, (_, balance_read_at) = feed_for(self.account, Source.LEDGER), self._balance()
        if ledger.refusal:
            return self.ask_person(f"Kraken refuses us the ledger ({ledger.refusal}), so we cannot look it up.")
        match_entries(self.account)
        expected = self.awaited(*self.sides()[0], {})
        if entries := list(loose_entries(expected)):
            fitting = [entry for entry in entries if entry.amount == expected.amount]
            if len(fitting) == 1 and not self._has_rival(expected.amount):
                detail = f"The reply was lost, but the ledger shows it as entry {fitting[0].entry_id}."
                return Outcome(State.SUCCEEDED, "read_back", detail, {"refid": fitting[0].refid})
            listed = ", ".join(f"{entry.entry_id} ({plain(entry.amount)} {self.asset})" for entry in entries[:5])
            return self.ask_person(f"We cannot tell whether any of these ledger entries is this transfer: {listed}.")
        if doubt := f"Kraken refuses us the balances ({refusal})" if refusal else self.unbooked_sign():
            waited = timezone.now() - self.sent_at >= timedelta(seconds=settings.READ_BACK_SECONDS)
            return self.ask_person(f"The ledger does not show it, but {doubt}.") if waited else None
        read_at = min(ledger.complete_until or self.sent_at, balance_read_at)
        return self.no_trace(read_at) if read_at > self.sent_at else None

    def shut_out_stalled_request(self) -> None:
        """A later nonce on the key that sent it makes Kraken refuse a request that is still on its way."""
        if self.instruction.first_read_at is None:
            with self.kraken(purpose=self.purpose) as kraken:
                kraken.own_account_id()

    def unbooked_sign(self) -> str | None:
        """Anything but the ledger that suggests money moved. A balance can move before its entry shows."""
        before, (balance, read_at) = self.instruction.baseline, self._balance()
        entries = self.account.ledger_entries.filter(
            asset=self.asset, wallet=MAIN_WALLET, time__range=(datetime.fromisoformat(before["read_at"]), read_at)
        )
        sums = entries.aggregate(amounts=Sum("amount"), fees=Sum("fee"))
        booked = (sums["amounts"] or 0) - (sums["fees"] or 0)
        unbooked = balance - Decimal(before["balance"]) - booked
        return f"the balance has moved by {plain(unbooked)} {self.asset} with no entry" if unbooked else None

    def spot_blockers(self, source: Account) -> Iterator[Blocker]:
        """Funds that approved legs need stay where they are."""
        readiness = Readiness(source)
        reserved = readiness.reserved(self.asset)
        if readiness.funds.read_at is None:
            yield Blocker("funds_unknown", f"We have no balances from Kraken for {source.name}.")
        elif (available := readiness.funds.free(self.asset)) < self.amount:
            yield Blocker("insufficient_funds", f"{source.name} has {plain(available)} {self.asset} available.")
        elif available - reserved < self.amount:
            message = f"Approved legs need {plain(reserved)} of the {plain(available)} {self.asset} in {source.name}."
            yield Blocker("needed_by_legs", message)

    def _value_blockers(self) -> Iterator[Blocker]:
        limits, currency = self.account.policy.transfers, self.account.reporting_currency
        price = unit_value(self.account, self.asset)
        if price is None:
            yield Blocker("unpriceable", f"{self.asset} has no price in {currency} to hold against the limit.")
        elif limits and price * self.amount > limits.max_value:
            value = f"{price * self.amount:.2f} {currency}"
            yield Blocker("over_value_limit", f"It is worth {value}, and the limit is {plain(limits.max_value)}.")

    def _balance(self) -> tuple[Decimal, datetime]:
        read_at = feed_for(self.account, Source.BALANCES).complete_until
        assert read_at is not None  # `refresh` has read them
        row = latest_balances(self.account).get(self.asset)
        return (row.balance, max(read_at, row.seen_at)) if row else (Decimal(0), read_at)

    def _has_rival(self, change: Decimal) -> bool:
        """Whether something else of ours, whose id we lack, could have made the same entry."""
        twins = self.account.instructions.filter(
            kind=self.instruction.kind, state__in=[State.SENDING, State.UNKNOWN], figures__asset=self.asset
        ).exclude(pk=self.instruction.pk)
        legs = Leg.objects.filter(
            batch__account=self.account,
            asset=self.asset,
            amount=abs(change),
            direction="incoming" if change > 0 else "outgoing",
            changed_at__gte=self.sent_at - CLOCK_SLACK,
            transfers=None,
        )
        return any(Decimal(twin.figures["amount"]) == self.amount for twin in twins) or legs.exists()
