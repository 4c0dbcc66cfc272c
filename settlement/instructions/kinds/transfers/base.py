"""What every transfer has in common: its guards, its movement, and looking it up in the ledger."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from django.db import transaction
from django.db.models import Exists, Max, OuterRef, Sum
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account, Credential
from accounts.policy import Policy
from kraken_gateway.errors import KrakenError, PermissionDenied
from kraken_gateway.fields import WIDE
from kraken_gateway.names import funds_names
from kraken_gateway.records import MAIN_WALLET
from settlement.batches.models import Leg
from settlement.batches.models import Transfer as LegTransfer
from settlement.db import plain
from settlement.funding.funds import funds_of
from settlement.funding.models import AwaitedEntry
from settlement.funding.subaccounts import account_behind
from settlement.funding.transfer_movements import await_entry, loose_entries, match_entries
from settlement.funding.valuation import read_quote, unit_value
from settlement.instructions.blockers import Readiness
from settlement.instructions.doubts import Doubt
from settlement.instructions.kinds.base import Handler
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.limits import daily_blockers, shown, stale_blocker, under_policies
from settlement.instructions.models import Instruction, State
from settlement.jobs.queue import CLOCK_SLACK, wake
from settlement.mirror.balances import read_balances
from settlement.mirror.connection import Kraken, require_credential
from settlement.mirror.feeds import ask_reread, feed_for
from settlement.mirror.key_lease import ATTENDED, next_read_number
from settlement.mirror.models import Feed, LedgerEntry, Source
from settlement.orders.quotes import StalePrice


def switch_blockers(
    account: Account,
    purpose: str,
    policy: Policy | None = None,
) -> Iterator[Doubt]:
    """What stops every transfer that this key would make.

    The policy is the one in force unless given.
    """
    if (policy or account.policy).transfers is None:
        yield Doubt(
            "transfers_off",
            f"Transfers are off for {account.name}. An admin can turn them on.",
        )
    credential = account.credentials.filter(purpose=purpose).first()
    if credential is None:
        yield Doubt(f"no_{purpose}_key", f"{account.name} has no {purpose} key.")
    elif credential.problem:
        yield Doubt(f"{purpose}_key_stopped", credential.problem)


class Transfer(Handler):
    purpose: str = Credential.Purpose.TRANSFER  # the key that sends it

    def __init__(self, instruction: Instruction) -> None:
        super().__init__(instruction)
        self.asset, self.amount = self.figures["asset"], Decimal(self.figures["amount"])

    @abstractmethod
    def sides(self) -> list[tuple[Account, Decimal]]:
        """What each connected account's Spot wallet gains.

        The instruction's own account comes first.
        """

    @abstractmethod
    def source_blockers(self) -> Iterator[Doubt]:
        """Why the funds cannot leave where they are."""

    def approvers_needed(self) -> int:
        """The stricter policy decides where both ends are connected accounts."""
        return max(
            account.policy.approvers_for(self.asset, self.amount) for account, _ in self.sides()
        )

    def ends(self) -> list[Account]:
        return [account for account, _ in self.sides()]

    def approving_accounts(self) -> list[Account]:
        return [account for account, gain in self.sides() if gain < 0 or account == self.account]

    def repeats(self, earlier: Instruction) -> bool:
        return type(self)(earlier).subject == self.subject

    def read_prices(self) -> None:
        # `blockers` refuses what has no price
        with Kraken(None, ATTENDED) as kraken, suppress(KrakenError):
            read_quote(self.account, kraken, self.asset)

    def blockers(self) -> list[Doubt]:
        if switched_off := under_policies(
            self.account,
            partial(switch_blockers, self.account, self.purpose),
        ):
            return switched_off
        return [*under_policies(self.account, self._value_blockers), *self.source_blockers()]

    def refresh(self) -> None:
        if self.account.credentials.filter(purpose=self.purpose).exists():
            # a stopped key ends the transfer before it is sent
            require_credential(self.account, self.purpose)
        with self.kraken() as kraken:
            read_balances(self.account, kraken)
            # a failure raises, so the transfer is tried again
            if self.instruction.state == State.QUEUED:
                read_quote(self.account, kraken, self.asset)

    def worth(self) -> dict[str, str]:
        """The value to record for the daily limit.

        Empty without a fresh price, which `blockers` refuses.
        """
        with suppress(StalePrice):
            if rate := unit_value(self.account, self.asset):
                value = WIDE.multiply(rate.dearest, self.amount)
                return {"value": shown(value), "currency": self.account.reporting_currency}
        return {}

    def baseline(self) -> dict[str, Any]:
        """The balance and the ledger's position before sending.

        This also asks for a new read of the ledger, so that `read_back` can tell that read from an
        earlier read.
        """
        balance, feed = self._balance()
        assert feed.complete_until is not None  # `refresh` has read the balances
        ask_reread(self.account, Source.LEDGER, timezone.now() - CLOCK_SLACK)
        return self.worth() | {
            "balance": plain(balance),
            "read_at": feed.complete_until.isoformat(),
            "read_number": next_read_number(),
            "last_entry": self.account.ledger_entries.aggregate(last=Max("id"))["last"] or 0,
        }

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
        ledger, (_, balances) = feed_for(self.account, Source.LEDGER), self._balance()
        if ledger.refusal:
            return self.ask_person(
                f"Kraken refuses us the ledger ({ledger.refusal}), so we cannot look it up.",
            )
        match_entries(self.account)
        expected = self.awaited(*self.sides()[0], {})
        if entries := list(loose_entries(expected)):
            fitting = [entry for entry in entries if entry.moved == expected.amount]
            if len(fitting) == 1 and not self._has_rival(expected.amount):
                detail = (
                    f"The reply was lost, but the ledger shows it as entry {fitting[0].entry_id}."
                )
                return Outcome(State.SUCCEEDED, "read_back", detail, {"refid": fitting[0].refid})
            listed = ", ".join(
                f"{entry.entry_id} ({plain(entry.moved)} {self.asset})" for entry in entries[:5]
            )
            return self.ask_person(
                f"We cannot tell whether any of these ledger entries is this transfer: {listed}.",
            )
        if entry := self._misdated_entry(expected):
            dated = (
                f"Ledger entry {entry.entry_id} fits this transfer,"
                " but is not dated when it was sent"
            )
            return self.ask_person(f"{dated}. Our clock may have been wrong.")
        if (
            doubt := f"Kraken refuses us the balances ({refusal})"
            if refusal
            else self.unbooked_sign()
        ):
            return self.ask_person_after_wait(f"The ledger does not show it, but {doubt}.")
        if not self._read_since_sending(ledger, balances):
            return None
        read_at = min(feed.complete_until or self.sent_at for feed in (ledger, balances))
        return self.no_trace(read_at) if read_at > self.sent_at else None

    def shut_out_stalled_request(self) -> None:
        """Make Kraken refuse the request if it is still on its way.

        Any call with a later nonce, on the key that sent the request, has that effect.
        """
        if self.instruction.first_read_at is None:
            with self.kraken(purpose=self.purpose) as kraken:
                kraken.own_account_id()

    def unbooked_sign(self) -> str | None:
        """Anything but the ledger that suggests money moved.

        A balance can move before its entry shows.
        """
        before, (balance, feed) = self.instruction.baseline, self._balance()
        between = (datetime.fromisoformat(before["read_at"]), feed.complete_until)
        entries = self.account.ledger_entries.filter(
            asset__in=funds_names(self.asset),
            wallet=MAIN_WALLET,
            time__range=between,
            from_file=False,
        )
        sums = entries.aggregate(amounts=Sum("amount"), fees=Sum("fee"))
        booked = (sums["amounts"] or 0) - (sums["fees"] or 0)
        unbooked = balance - Decimal(before["balance"]) - booked
        if unbooked:
            return f"the balance has moved by {plain(unbooked)} {self.asset} with no entry"
        if self._other_awaits_entry(since=between[0]):
            return (
                f"another movement of {self.asset} still awaits its entry,"
                " and could hide this one in the balance"
            )
        return self.hidden_by_key()

    def _other_awaits_entry(self, since: datetime) -> bool:
        """Whether another transfer or a leg may have moved the balance by an unknown amount.

        The amount is unknown until its ledger entry arrives.
        """
        in_doubt = Instruction.objects.filter(
            state__in=[State.SENDING, State.UNKNOWN],
            figures__asset=self.asset,
        )
        own = in_doubt.filter(account=self.account).exclude(pk=self.instruction.pk)
        of_masters = in_doubt.filter(kind=Instruction.Kind.ACCOUNT_TRANSFER).exclude(
            account=self.account,
        )
        named_ids = (one.figures[end] for one in of_masters for end in ("from", "to"))
        of_legs = LegTransfer.objects.filter(
            leg__batch__account=self.account,
            leg__asset=self.asset,
            seen_at__gte=since,
        )
        booked = self.account.ledger_entries.filter(refid=OuterRef("external_id"), from_file=False)
        return (
            self.account.awaited_entries.filter(asset=self.asset).exists()
            or own.exists()
            or of_legs.exclude(Exists(booked)).exists()
            or self.account in map(account_behind, named_ids)
        )

    def spot_blockers(self, source: Account) -> Iterator[Doubt]:
        """Funds that approved legs need stay where they are."""
        readiness = Readiness(source)
        reserved = readiness.reserved(self.asset)
        if readiness.funds.read_at is None:
            yield Doubt("funds_unknown", f"We have no balances from Kraken for {source.name}.")
        elif (available := readiness.funds.free(self.asset)) < self.amount:
            yield Doubt(
                "insufficient_funds",
                f"{source.name} has {plain(available)} {self.asset} available.",
            )
        elif available - reserved < self.amount:
            message = (
                f"Approved legs need {plain(reserved)} of the {plain(available)} {self.asset} in"
                f" {source.name}."
            )
            yield Doubt("needed_by_legs", message)

    def _value_blockers(self, policy: Policy) -> Iterator[Doubt]:
        limits, currency = policy.transfers, self.account.reporting_currency
        try:
            rate = unit_value(self.account, self.asset)
        except StalePrice as stale:
            yield stale_blocker(stale, queued=self.instruction.state == State.QUEUED)
            return
        if rate is None:
            yield Doubt(
                "unpriceable",
                f"{self.asset} has no price in {currency} to hold against the limit.",
            )
        elif limits:
            middle, value = (WIDE.multiply(price, self.amount) for price in rate)
            if value > limits.max_value:
                dearer = (
                    f", or {shown(value)} at the dearer side of the ticker"
                    if value > middle
                    else ""
                )
                message = (
                    f"It is worth {middle:.2f} {currency}{dearer},"
                    f" and the limit is {plain(limits.max_value)}."
                )
                yield Doubt("over_value_limit", message)
            yield from daily_blockers(self.instruction, value, limits)

    @transaction.atomic
    def _balance(self) -> tuple[Decimal, Feed]:
        """The Spot balance, and the feed as it stood after the read that gave this balance."""
        lock(self.account, Lock.BALANCES)
        balance = funds_of(self.account).balances.get(self.asset, Decimal(0))
        return balance, feed_for(self.account, Source.BALANCES)

    def _read_since_sending(self, ledger: Feed, balances: Feed) -> bool:
        """Told without the clock.

        The ledger's next window takes up what `baseline` asked for, and then closes.
        """
        ledger_read = ledger.reread_from is None and ledger.window_end is None
        return ledger_read and balances.read_number > self.instruction.baseline.get(
            "read_number",
            0,
        )

    def _misdated_entry(self, expected: AwaitedEntry) -> LedgerEntry | None:
        """An entry that fits and was mirrored after the send.

        A wrong clock dates the send away from its entry.
        """
        if (last_entry := self.instruction.baseline.get("last_entry")) is None:
            return None
        widened = copy(expected)
        margin = timedelta(hours=24)
        widened.sent_at, widened.due_at = expected.sent_at - margin, expected.due_at + margin
        return loose_entries(widened).filter(moved=expected.amount, pk__gt=last_entry).first()

    def _has_rival(self, change: Decimal) -> bool:
        """Whether something else of ours, whose id we lack, could have made the same entry."""
        twins = self.account.instructions.filter(
            kind=self.instruction.kind,
            state__in=[State.SENDING, State.UNKNOWN],
            figures__asset=self.asset,
        ).exclude(pk=self.instruction.pk)
        legs = Leg.objects.filter(
            batch__account=self.account,
            asset=self.asset,
            amount=abs(change),
            direction="incoming" if change > 0 else "outgoing",
            changed_at__gte=self.sent_at - CLOCK_SLACK,
            transfers=None,
        )
        return (
            any(Decimal(twin.figures["amount"]) == self.amount for twin in twins) or legs.exists()
        )
