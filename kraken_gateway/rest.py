"""The steps of every Spot and Prime REST call.

A call waits for its turn on the key, is signed, is sent, and has its reply judged.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, BinaryIO, Protocol, Self, TypeVar
from urllib.parse import urlencode

import msgspec

from kraken_gateway.endpoints import ENDPOINTS, Endpoint
from kraken_gateway.envelope import open_envelope, redact
from kraken_gateway.errors import InvalidNonce
from kraken_gateway.fields import Row, loads, plain
from kraken_gateway.records import Reply
from kraken_gateway.signing import ApiKey, key_header, sign_spot
from kraken_gateway.transport import Exchange

T = TypeVar("T")
MAX_PAGES = 100  # for the lists that are read whole
_HOLD_SECRETS = frozenset(
    {
        "GetApiKeyInfo",
        "GetWebSocketsToken",
        "CreatePrimeApiUserKey",
        "ListPrimeApiUserKeys",
        "UpdatePrimeApiUserKey",
    },
)


class Turns(Protocol):
    def take(self, endpoint: Endpoint) -> AbstractContextManager[int]:
        """Wait for budget, hold the key until the block ends, and yield the nonce.

        The block raises any KrakenError.
        """


class Client:
    """Holds no connection, so it is cheap to make and safe across a fork."""

    def __init__(
        self,
        base_url: str,
        key: ApiKey,
        turns: Turns,
        timeout_seconds: float = 20,
    ) -> None:
        self._base_url = base_url.rstrip("/")
        self._key = key
        self._turns = turns
        self._timeout_seconds = timeout_seconds
        self.served_at: datetime | None = None  # Kraken's own time at its latest reply
        self.clock_lead = timedelta()  # how far our clock was ahead of that time

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def _in_turn(self, endpoint: Endpoint, attempt: Callable[[int], T]) -> T:
        try:
            with self._turns.take(endpoint) as nonce:
                return attempt(nonce)
        except InvalidNonce:
            if endpoint.writes:
                raise
        with self._turns.take(endpoint) as nonce:
            return attempt(nonce)


class RestClient(Client):
    def call(
        self,
        name: str,
        params: Mapping[str, Any] | None = None,
        wallet: str | None = None,
    ) -> Reply[Any]:
        """Any endpoint in the table, with its result as decoded.

        Secrets are redacted from the result too.
        """
        reply = self._ask(name, params or {}, lambda result: result, wallet=wallet)
        if name in _HOLD_SECRETS:
            return msgspec.structs.replace(reply, value=loads(reply.body)["result"])
        return reply

    def _ask(
        self,
        name: str,
        params: Mapping[str, Any],
        parse: Callable[[Any], T],
        *,
        wallet: str | None = None,
        zip_into: BinaryIO | None = None,
    ) -> Reply[T]:
        if name not in ENDPOINTS:
            raise ValueError(f"{name!r} is not a Kraken call that this client makes.")
        if "nonce" in params:
            raise ValueError("The nonce cannot be given: it comes with the key's turn.")
        endpoint, params = ENDPOINTS[name], _wire(params)
        storable: Callable[[bytes], bytes] = redact if name in _HOLD_SECRETS else bytes

        def attempt(nonce: int) -> Reply[T]:
            exchange = Exchange(name, zip_into=zip_into)
            with exchange.judged(storable):
                exchange.send(
                    *self._request(endpoint, params, wallet, nonce),
                    self._timeout_seconds,
                )
                self.served_at = exchange.served_at
                self.clock_lead = (
                    datetime.now(UTC) - self.served_at if self.served_at else timedelta()
                )
                exchange.require_ok(asynchronous=name == "Earn/Deallocate")
                may_be_partly_live = name == "AddOrderBatch" and not params.get("validate")
                result = exchange.zip_bytes or open_envelope(
                    exchange.body,
                    partial=may_be_partly_live,
                )
                return Reply(name, parse(result), storable(exchange.body), exchange.trace_id)

        return self._in_turn(endpoint, attempt)

    def _request(
        self,
        endpoint: Endpoint,
        params: Mapping[str, Any],
        wallet: str | None,
        nonce: int,
    ) -> tuple[str, str, dict[str, str], bytes]:
        if not endpoint.private:
            query = urlencode(
                {name: str(v).lower() if isinstance(v, bool) else v for name, v in params.items()},
            )
            return (
                "GET",
                f"{self._base_url}/0/public/{endpoint.name}{'?' if query else ''}{query}",
                {},
                b"",
            )
        path = f"/0/private/{endpoint.name}" + (
            f"?{urlencode({'account_id': wallet})}" if wallet else ""
        )
        body = msgspec.json.encode({"nonce": nonce, **params})
        headers = {
            "API-Key": key_header(self._key),
            "API-Sign": sign_spot(self._key, path, nonce, body),
            "Content-Type": "application/json",
        }
        return "POST", self._base_url + path, headers, body


def next_cursor(result: Any) -> str | None:
    page = Row(result, "page")
    cursor = page.maybe(page.child, "cursor")
    return (cursor.text("next") or None) if cursor else None


def _wire(value: Any) -> Any:
    """Parameters as REST takes them: amounts as plain text, and nothing for None."""
    if isinstance(value, float):
        raise TypeError("A float cannot be sent to Kraken: use Decimal.")
    if isinstance(value, Mapping):
        return {name: _wire(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_wire(item) for item in value]
    return plain(value) if isinstance(value, Decimal) else value
