"""Placing Spot orders over WebSocket v2.

Open a connection for each piece of work: Kraken closes idle ones.
"""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
from typing import Self

from websockets.exceptions import ConnectionClosed
from websockets.protocol import State

from kraken_gateway.envelope import REDACTED, classify
from kraken_gateway.errors import KrakenError, NotExecuted, OutcomeUnknown, Unreadable
from kraken_gateway.fields import Row, dumps, listed, loads
from kraken_gateway.orders.checks import require_sendable
from kraken_gateway.orders.order import Order
from kraken_gateway.orders.wire import order_results, socket_request
from kraken_gateway.records import OrderResult, Pair, Reply
from kraken_gateway.sockets import open_socket


@dataclass(frozen=True)
class SocketToken:
    value: str = field(repr=False)


class OrderSocket:
    def __init__(self, url: str, token: SocketToken, timeout_seconds: float = 20) -> None:
        self._url = url
        self._token = token
        self._timeout_seconds = timeout_seconds
        self._stack = ExitStack()
        self._request_ids = count(1)

    def __enter__(self) -> Self:
        self._socket = open_socket(self._stack, self._url, {}, self._timeout_seconds)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def add_orders(
        self,
        pair: Pair,
        orders: Sequence[Order],
        *,
        deadline: datetime,
        validate: bool = False,
    ) -> Reply[list[OrderResult]]:
        """Send 1 to 15 orders, once, and give each one's result in the same order."""
        require_sendable(orders, pair, "websocket")
        method, params = socket_request(pair, orders, deadline, validate)
        request_id = next(self._request_ids)
        request = dumps(
            {
                "method": method,
                "req_id": request_id,
                "params": params | {"token": self._token.value},
            },
        )
        if self._socket.protocol.state is not State.OPEN:
            raise NotExecuted(f"{method} was not sent: the connection had closed")
        try:
            self._socket.send(request, text=True)
            body = self._reply_to(request_id)
        except (ConnectionClosed, TimeoutError, Unreadable) as error:
            raise OutcomeUnknown(
                f"{method} was sent, but no reply was read ({type(error).__name__})",
            ) from error
        try:
            return Reply(method, _results(Row(loads(body), method), orders, validate), body)
        except Unreadable as error:
            raise OutcomeUnknown(
                f"The reply to {method} is unreadable: {error}",
                body=body,
            ) from error
        except KrakenError as error:
            error.body = body
            raise

    def _reply_to(self, request_id: int) -> bytes:
        give_up = time.monotonic() + self._timeout_seconds
        while (remaining := give_up - time.monotonic()) > 0:
            body = self._socket.recv(remaining, decode=False)
            if Row(loads(body), "frame").fields.get("req_id") == request_id:
                return body.replace(self._token.value.encode(), REDACTED.encode())
        raise TimeoutError


def _results(reply: Row, orders: Sequence[Order], validate: bool) -> list[OrderResult]:
    # The result is read first, because some orders can be live when `success` is false.
    result = reply.fields.get("result")
    if not result and not reply.flag("success"):
        raise classify(reply.word("error"))
    if not result and validate:
        result = [{} for _ in orders]
    rows = listed([result] if isinstance(result, dict) else result, "order")
    results = order_results(rows, orders, "order_id", validate)
    if (
        validate
        and not reply.flag("success")
        and all(row.outcome == "validated" for row in results)
    ):
        raise classify(reply.word("error"))
    return results
