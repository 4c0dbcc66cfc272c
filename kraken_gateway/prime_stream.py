"""One connection to the Prime WebSocket. After any KrakenError the caller opens a new one."""

import time
from contextlib import ExitStack
from datetime import UTC, datetime
from itertools import count
from typing import Any, Literal, Self
from urllib.parse import urlsplit

from msgspec import Struct
from websockets.exceptions import ConnectionClosed

from kraken_gateway.envelope import printable
from kraken_gateway.errors import NotExecuted, OutcomeUnknown, Unreadable
from kraken_gateway.fields import Row, dumps, loads, present, rfc3339
from kraken_gateway.records import Exposure, PrimeBalance
from kraken_gateway.replies import parse_prime_trades
from kraken_gateway.signing import ApiKey, key_header, sign_prime_stream
from kraken_gateway.sockets import open_socket


class StreamMessage(Struct, frozen=True):
    stream: Literal["Trade", "Balance", "Exposure", "Pong"]
    rows: list[Any]  # of Trade, PrimeBalance or Exposure, as `stream` says
    body: bytes = b""
    ends_history: bool = False  # the last message of the Trade snapshot
    initial: bool = False  # opening data, as against an update


class PrimeStream:
    def __init__(self, url: str, key: ApiKey, timeout_seconds: float = 20) -> None:
        self._url = url
        self._key = key
        self._timeout_seconds = timeout_seconds
        self._stack = ExitStack()
        self._request_ids = count(1)
        self._history_request: int | None = None  # set while the Trade snapshot is unfinished
        self._page_after = ""

    def __enter__(self) -> Self:
        address, timestamp = urlsplit(self._url), _now()
        headers = {
            "ApiKey": key_header(self._key),
            "ApiTimestamp": timestamp,
            "ApiSign": sign_prime_stream(
                self._key,
                timestamp,
                address.hostname or "",
                address.path,
            ),
        }
        self._socket = open_socket(self._stack, self._url, headers, self._timeout_seconds)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def subscribe_trades(self, start: datetime | None) -> None:
        """Trades executed after `start`: history first, then updates."""
        self._history_request = self._subscribe(
            present(name="Trade", StartDate=start and rfc3339(start)),
        )

    def subscribe_balances(self) -> None:
        self._subscribe({"name": "Balance"})

    def subscribe_exposure(self) -> None:
        self._subscribe({"name": "Exposure"})

    def ping(self) -> None:
        """Ask for a Pong, whose arrival shows that everything sent before it has been received."""
        self._send(
            {
                "reqid": next(self._request_ids),
                "type": "Ping",
                "ts": _now(),
                "data": [{"ts": _now()}],
            },
        )

    def receive(self, timeout_seconds: float) -> StreamMessage | None:
        """The next message, or None after a quiet spell."""
        deadline = time.monotonic() + timeout_seconds
        while True:
            try:
                body = self._socket.recv(max(deadline - time.monotonic(), 0), decode=False)
            except TimeoutError:
                return None
            except ConnectionClosed as error:
                raise OutcomeUnknown(f"The Prime stream closed: {printable(str(error))}") from error
            try:
                message = self._read(body)
            except Unreadable as error:
                raise OutcomeUnknown(
                    f"A Prime stream message is unreadable: {error}",
                    body=body,
                ) from error
            if message or time.monotonic() >= deadline:
                return message

    def _read(self, body: bytes) -> StreamMessage | None:
        message = Row(loads(body), "message")
        initial = message.fields.get("initial") is True or message.fields.get("page") is True
        match message.word("type"):
            case "Trade":
                trades = parse_prime_trades(message.fields)
                return StreamMessage(
                    "Trade",
                    trades,
                    body,
                    self._follow_history(message, initial),
                    initial,
                )
            case "Balance":
                rows = [_balance(row) for row in message.children("data")]
                return StreamMessage("Balance", rows, body, initial=initial)
            case "Exposure":
                exposures = [_exposure(row) for row in message.children("data")]
                return StreamMessage("Exposure", exposures, body, initial=initial)
            case "Pong":
                return StreamMessage("Pong", [], body)
            case "error":
                error = message.child("error")
                detail = printable(f"{error.fields.get('msg')} (code {error.fields.get('code')})")
                raise OutcomeUnknown(f"The Prime stream sent an error: {detail}", body=body)
        return None

    def _follow_history(self, message: Row, initial: bool) -> bool:
        """Ask for the next page if there is one, and say whether the snapshot has just ended."""
        if self._history_request is None:
            return False
        if after := message.text("next"):
            if after == self._page_after:
                raise Unreadable("message: next did not move")
            self._page_after = after
            self._send(
                {
                    "reqid": self._history_request,
                    "type": "page",
                    "streams": [{"name": "Trade", "after": after}],
                },
            )
            return False
        if initial:  # otherwise a live update, which can arrive between pages
            self._history_request = None
        return initial

    def _subscribe(self, stream: dict[str, Any]) -> int:
        request_id = next(self._request_ids)
        self._send({"reqid": request_id, "type": "subscribe", "streams": [stream]})
        return request_id

    def _send(self, message: dict[str, Any]) -> None:
        try:
            self._socket.send(dumps(message), text=True)
        except ConnectionClosed as error:
            raise NotExecuted(f"The Prime stream closed: {printable(str(error))}") from error


def _now() -> str:
    return rfc3339(datetime.now(UTC))


def _balance(row: Row) -> PrimeBalance:
    return PrimeBalance(
        currency=row.word("Currency"),
        amount=row.number("Amount"),
        available=row.number("AvailableAmount"),
    )


def _exposure(row: Row) -> Exposure:
    return Exposure(
        currency=row.word("ExposureCurrency"),
        used=row.number("Exposure"),
        limit=row.number("ExposureLimit"),
        status=row.text("Status"),
        time=row.time("Timestamp"),
    )
