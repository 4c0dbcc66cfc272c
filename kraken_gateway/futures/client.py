"""The client for Futures REST."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Literal, TypeVar
from urllib.parse import quote, urlencode

from kraken_gateway import errors
from kraken_gateway.endpoints import Endpoint, Tier
from kraken_gateway.envelope import printable, redact
from kraken_gateway.fields import Row, dumps, epoch, loads, plain, positive, present, rfc3339
from kraken_gateway.futures import replies
from kraken_gateway.futures.batch import (
    Instruction,
    InstructionResult,
    check_instructions,
    encode,
    match_results,
)
from kraken_gateway.futures.replies import (
    Fill,
    FuturesBalance,
    FuturesOrder,
    FuturesTicker,
    Instrument,
    Position,
)
from kraken_gateway.records import Page, Reply
from kraken_gateway.rest import Client
from kraken_gateway.signing import key_header, sign_futures
from kraken_gateway.transport import Exchange

T = TypeVar("T")
BUDGETS = {"derivatives": Tier(500, Decimal(50)), "history": Tier(100, Decimal("0.166"))}
KEY_CHECK = "api-keys/v3/check"
FUTURES_ENDPOINTS = {
    name: Endpoint(name, private=cost > 0, writes=writes, cost=cost, history=False, permissions=())
    for name, writes, cost in (
        ("tickers", False, 0),
        ("instruments", False, 0),
        (KEY_CHECK, False, 1),
        ("accounts", False, 2),
        ("openorders", False, 2),
        ("openpositions", False, 2),
        ("fills", False, 2),
        ("orders/status", False, 1),
        ("history/orders", False, 1),
        ("batchorder", True, 9),  # and one for each instruction
        ("transfer", True, 100),
    )
}
_ERRORS: dict[str, type[errors.KrakenError]] = {
    "authenticationError": errors.KeyRejected,
    "accountInactive": errors.KeyRejected,
    "apiLimitExceeded": errors.RateLimited,
    **dict.fromkeys(("nonceBelowThreshold", "nonceDuplicate"), errors.InvalidNonce),
    **dict.fromkeys(
        ("marketUnavailable", "cancelOnly", "wouldProcessAfterSpecifiedTime"),
        errors.NotExecuted,
    ),
    **dict.fromkeys(
        ("invalidArgument", "requiredArgumentMissing", "Json Parse Error", "notFound"),
        errors.Refused,
    ),
    **dict.fromkeys(
        ("insufficientFunds", "invalidAccount", "invalidAmount", "invalidUnit"),
        errors.Refused,
    ),
}


def budget_of(endpoint: Endpoint) -> str:
    """Which of BUDGETS a Futures call draws on. Both share the key's nonce."""
    return "history" if endpoint.name.startswith("history/") else "derivatives"


class FuturesClient(Client):
    """Takes the bare origin, a Futures key, and Turns of its own.

    Fails and retries as KrakenClient does.
    """

    def batch_order(
        self,
        instructions: Sequence[Instruction],
        *,
        process_before: datetime,
    ) -> Reply[list[InstructionResult]]:
        """Send the batch, once, and give each instruction's result in the same order."""
        if problems := check_instructions(instructions):
            raise errors.InvalidOrders(problems)
        params = {
            "json": dumps(
                {"batchOrder": [encode(instruction) for instruction in instructions]},
            ).decode(),
            "processBefore": rfc3339(process_before, "milliseconds"),
        }
        return self._ask(
            "batchorder",
            lambda reply: match_results(reply, instructions),
            form=params,
            extra_cost=len(instructions),
        )

    def order_statuses(
        self,
        *,
        order_ids: Sequence[str] = (),
        client_ids: Sequence[str] = (),
    ) -> Reply[list[FuturesOrder]]:
        """The status of each order that is open, or that ended in the last 5 seconds.

        Kraken knows no others here, so an empty answer proves nothing.
        """
        query = {"orderIds": list(order_ids), "cliOrdIds": list(client_ids)}
        return self._ask("orders/status", replies.order_statuses, query=query)

    def open_orders(self) -> Reply[list[FuturesOrder]]:
        return self._ask("openorders", replies.open_orders)

    def order_history(
        self,
        *,
        since: datetime,
        cursor: str | None = None,
    ) -> Reply[Page[FuturesOrder]]:
        """Order events, oldest first."""

        def parse(reply: Row) -> Page[FuturesOrder]:
            return Page(replies.order_events(reply), reply.text("continuationToken") or None)

        query = present(
            since=epoch(since, timedelta(milliseconds=1)),
            sort="asc",
            continuation_token=cursor,
        )
        return self._ask("history/orders", parse, query=query)

    def fills(self, before: datetime | None = None) -> Reply[list[Fill]]:
        """The newest 100, or the 100 before a time.

        Overlap pages and drop repeats: the rule for ties is unknown.
        """
        query = present(lastFillTime=before and rfc3339(before, "milliseconds"))
        return self._ask("fills", replies.fills, query=query, extra_cost=23 if before else 0)

    def open_positions(self) -> Reply[list[Position]]:
        return self._ask("openpositions", replies.positions)

    def balances(self) -> Reply[list[FuturesBalance]]:
        return self._ask("accounts", replies.balances)

    def own_account_id(self) -> Reply[str]:
        """The IIBAN of the key's account; empty if Kraken gives none."""
        return self._ask(KEY_CHECK, lambda reply: reply.text("iiban"))

    def tickers(self) -> Reply[list[FuturesTicker]]:
        return self._ask("tickers", replies.tickers)

    def instruments(self) -> Reply[list[Instrument]]:
        return self._ask("instruments", replies.instruments)

    def transfer_to_spot(
        self,
        asset: str,
        amount: Decimal,
        *,
        source: Literal["flex", "cash"] = "flex",
    ) -> Reply[None]:
        """The asset is spelled as `balances` gives it.

        Kraken returns no id: find the entry in the Spot ledger.
        """
        query = {
            "fromAccount": source,
            "toAccount": "spot",
            "unit": asset,
            "amount": plain(positive(amount)),
        }
        return self._ask("transfer", lambda _: None, query=query)

    def _ask(
        self,
        name: str,
        parse: Callable[[Row], T],
        *,
        query: dict[str, Any] | None = None,
        form: dict[str, Any] | None = None,
        extra_cost: int = 0,
    ) -> Reply[T]:
        endpoint = replace(FUTURES_ENDPOINTS[name], cost=FUTURES_ENDPOINTS[name].cost + extra_cost)
        path = _path_of(endpoint)
        storable: Callable[[bytes], bytes] = redact if name == KEY_CHECK else bytes
        method = "POST" if endpoint.writes or name == "orders/status" else "GET"
        search, body = (
            urlencode(params or {}, doseq=True, quote_via=quote) for params in (query, form)
        )
        url = f"{self._base_url}{path}{'?' if search else ''}{search}"

        def attempt(nonce: int) -> Reply[T]:
            headers = {"Content-Type": "application/x-www-form-urlencoded"} if body else {}
            if endpoint.private:
                signature = sign_futures(self._key, path, nonce, search + body)
                headers |= {
                    "APIKey": key_header(self._key),
                    "Nonce": str(nonce),
                    "Authent": signature,
                }
            exchange = Exchange(name)
            with exchange.judged(storable):
                exchange.send(method, url, headers, body.encode(), self._timeout_seconds)
                return Reply(
                    name,
                    parse(_opened(exchange, endpoint)),
                    storable(exchange.body),
                    exchange.trace_id,
                )

        return self._in_turn(endpoint, attempt)


def _path_of(endpoint: Endpoint) -> str:
    if endpoint.name == KEY_CHECK:
        return f"/api/auth/v1/{KEY_CHECK}"
    if budget_of(endpoint) == "history":
        return f"/api/history/v3/{endpoint.name.removeprefix('history/')}"
    return f"/derivatives/api/v3/{endpoint.name}"


def _opened(exchange: Exchange, endpoint: Endpoint) -> Row:
    if endpoint.name == KEY_CHECK and exchange.status in (400, 403, 404):
        raise errors.Refused(f"{endpoint.name} was answered with HTTP {exchange.status}")
    if not endpoint.writes and (
        kind := {401: errors.KeyRejected, 429: errors.RateLimited}.get(exchange.status)
    ):
        raise kind(f"{endpoint.name} was answered with HTTP {exchange.status}")
    exchange.require_ok()
    reply = Row(loads(exchange.body), endpoint.name)
    if reply.text("result") == "error":
        error = reply.word("error")
        raise _ERRORS.get(error, errors.OutcomeUnknown)(printable(error))
    # these replies have no `result`, and may page by a header alone
    if budget_of(endpoint) == "history":
        reply.fields["continuationToken"] = reply.text("continuationToken") or exchange.headers.get(
            "next-continuation-token",
        )
    elif endpoint.name != KEY_CHECK and reply.text("result") != "success":
        raise reply.refuse("result", "is neither success nor error")
    return reply
