"""Moving the firm's funds within Kraken.

No transfer has an idempotency key: look a lost one up in the ledger.
"""

from decimal import Decimal
from typing import Any

from kraken_gateway.errors import OutcomeUnknown, Refused, Unreadable
from kraken_gateway.fields import WIDE, ZERO, Row, positive
from kraken_gateway.records import AccountTransfer, EarnAllocation, EarnStrategy, Page, Reply
from kraken_gateway.rest import RestClient


class TransferCalls(RestClient):
    def own_account_id(self) -> Reply[str]:
        """The IIBAN by which AccountTransfer knows the key's account, or empty if it has none."""
        return self._ask("GetApiKeyInfo", {}, lambda result: Row(result, "key").text("iban"))

    def account_transfer(
        self,
        asset: str,
        amount: Decimal,
        *,
        source: str,
        destination: str,
        aclass: str = "currency",
    ) -> Reply[AccountTransfer]:
        """Between the master account and its subaccounts, with the master's key."""
        params = {
            "asset": asset,
            "asset_class": aclass,
            "amount": positive(amount),
            "from": source,
            "to": destination,
        }
        return self._ask("AccountTransfer", params, _account_transfer)

    def transfer_to_futures(self, asset: str, amount: Decimal) -> Reply[str]:
        """Gives the ledger's refid."""
        params = {
            "asset": asset,
            "amount": positive(amount),
            "from": "Spot Wallet",
            "to": "Futures Wallet",
        }
        return self._ask(
            "WalletTransfer",
            params,
            lambda result: Row(result, "transfer").word("refid"),
        )

    def earn_strategies(
        self,
        asset: str | None = None,
        cursor: str | None = None,
    ) -> Reply[Page[EarnStrategy]]:
        return self._ask("Earn/Strategies", {"asset": asset, "cursor": cursor}, _strategies)

    def earn_allocations(self) -> Reply[list[EarnAllocation]]:
        return self._ask("Earn/Allocations", {"hide_zero_allocations": True}, _allocations)

    def deallocate(self, strategy_id: str, amount: Decimal) -> Reply[None]:
        """Begin to free funds. Follow it with `deallocation_pending`."""
        return self._ask(
            "Earn/Deallocate",
            {"strategy_id": strategy_id, "amount": positive(amount)},
            _accepted,
        )

    def deallocation_pending(self, strategy_id: str) -> Reply[bool]:
        """Raises Refused if the last request failed: Kraken gives its error as this call's own."""
        params = {"strategy_id": strategy_id}
        try:
            return self._ask(
                "Earn/DeallocateStatus",
                params,
                lambda result: Row(result, "result").flag("pending"),
            )
        except OutcomeUnknown as error:
            if str(error).startswith("EEarnings:"):
                raise Refused(str(error), body=error.body, trace_id=error.trace_id) from error
            raise


def _account_transfer(result: Any) -> AccountTransfer:
    row = Row(result, "transfer")
    return AccountTransfer(transfer_id=row.word("transfer_id"), status=row.word("status"))


def _accepted(result: Any) -> None:
    if result is not True:
        raise Unreadable("reply: result is not true")


def _strategies(result: Any) -> Page[EarnStrategy]:
    page = Row(result, "strategies")
    return Page(
        [_strategy(row) for row in page.children("items")],
        page.text("next_cursor") or None,
    )


def _strategy(row: Row) -> EarnStrategy:
    lock = row.child("lock_type")
    return EarnStrategy(
        strategy_id=row.word("id"),
        asset=row.word("asset"),
        lock_type=lock.word("type"),
        can_deallocate=row.flag("can_deallocate"),
        deallocation_fee=row.number("deallocation_fee", ZERO),
        release_seconds=sum(
            lock.maybe(lock.count, name) or 0 for name in ("exit_queue_period", "unbonding_period")
        ),
        release_varies=bool(lock.maybe(lock.flag, "unbonding_period_variable")),
    )


def _allocations(result: Any) -> list[EarnAllocation]:
    return [
        _allocation(row, row.child("amount_allocated"))
        for row in Row(result, "allocations").children("items")
    ]


def _allocation(row: Row, amounts: Row) -> EarnAllocation:
    def part(name: str) -> Decimal:
        return amounts.child(name).number("native") if amounts.has(name) else ZERO

    return EarnAllocation(
        strategy_id=row.word("strategy_id"),
        asset=row.word("native_asset"),
        total=amounts.child("total").number("native"),
        bonding=part("bonding"),
        leaving=WIDE.add(part("exit_queue"), part("unbonding")),
        pending=part("pending"),
    )
