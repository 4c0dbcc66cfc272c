"""Spot prices and orders."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from typing import Any

from kraken_gateway.calls.history import id_list, paged, window
from kraken_gateway.endpoints import Endpoint
from kraken_gateway.errors import Unreadable
from kraken_gateway.fields import Row, keyed
from kraken_gateway.orders.checks import require_sendable
from kraken_gateway.orders.order import Order
from kraken_gateway.orders.socket import SocketToken
from kraken_gateway.orders.wire import order_results, rest_request
from kraken_gateway.records import (
    Level,
    OrderBook,
    OrderResult,
    Page,
    Pair,
    Reply,
    SpotOrder,
    Ticker,
)
from kraken_gateway.replies import read_side
from kraken_gateway.rest import RestClient, Turns

MAX_ORDER_IDS = 50
_WITH_FILLS = {"trades": True, "consolidate_taker": False}


@dataclass(frozen=True)
class _AsRead:
    turns: Turns

    def take(self, endpoint: Endpoint) -> AbstractContextManager[int]:
        return self.turns.take(replace(endpoint, writes=False))


class TradingCalls(RestClient):
    def tickers(self, pairs: Iterable[str] = (), aclass: str = "currency") -> Reply[list[Ticker]]:
        """Prices for some pairs, or for all."""
        return self._ask(
            "Ticker",
            {"pair": ",".join(pairs) or None} | _asset_class(aclass),
            _tickers,
        )

    def depth(self, pair: str, count: int = 100, aclass: str = "currency") -> Reply[OrderBook]:
        return self._ask("Depth", {"pair": pair, "count": count} | _asset_class(aclass), _book)

    def socket_token(self) -> Reply[SocketToken]:
        return self._ask(
            "GetWebSocketsToken",
            {},
            lambda result: SocketToken(Row(result, "result").word("token")),
        )

    def add_orders(
        self,
        pair: Pair,
        orders: Sequence[Order],
        *,
        deadline: datetime,
        validate: bool = False,
    ) -> Reply[list[OrderResult]]:
        """Send 1 to 15 orders, once, and give each one's result in the same order.

        The deadline is 2 to 60 s ahead.
        """
        require_sendable(orders, pair, "rest")
        name, params = rest_request(pair, orders, deadline, validate)

        def parse(result: Any) -> list[OrderResult]:
            row = Row(result, "result")
            return order_results(
                [row] if name == "AddOrder" else row.children("orders"),
                orders,
                "txid",
                validate,
            )

        return self._ask(name, params, parse)

    def validate_orders(
        self,
        pair: Pair,
        orders: Sequence[Order],
        *,
        deadline: datetime,
    ) -> Reply[list[OrderResult]]:
        """Have Kraken check 1 to 15 orders. This cannot trade, so it takes its turn as a read."""
        reader = TradingCalls(
            self._base_url,
            self._key,
            _AsRead(self._turns),
            self._timeout_seconds,
        )
        return reader.add_orders(pair, orders, deadline=deadline, validate=True)

    def cancel_order(self, order_id: str) -> Reply[int]:
        """Gives how many orders were cancelled."""
        return self._ask("CancelOrder", {"txid": order_id}, _count)

    def cancel_orders(self, order_ids: Sequence[str]) -> Reply[int]:
        """Gives how many of up to 50 were cancelled, but not which: query them."""
        # Plain strings, as in Kraken's example and its clients. Its schema shows objects.
        return self._ask(
            "CancelOrderBatch",
            {"orders": id_list(order_ids, MAX_ORDER_IDS).split(",")},
            _count,
        )

    def open_orders(
        self,
        *,
        client_id: str | None = None,
        userref: int | None = None,
    ) -> Reply[list[SpotOrder]]:
        params = _WITH_FILLS | {"cl_ord_id": client_id, "userref": userref}
        return self._ask(
            "OpenOrders",
            params,
            lambda result: _orders(Row(result, "result").fields.get("open")),
        )

    def closed_orders(
        self,
        *,
        start: datetime | None,
        end: datetime,
        cursor: str | None = None,
        client_id: str | None = None,
        userref: int | None = None,
    ) -> Reply[Page[SpotOrder]]:
        """After a lost reply ask for open orders first, or one that closes in between is missed."""
        params = (
            window(start, end, cursor) | _WITH_FILLS | {"cl_ord_id": client_id, "userref": userref}
        )
        return self._ask("ClosedOrders", params, paged("closed", _orders, cursor))

    def query_orders(self, order_ids: Iterable[str]) -> Reply[list[SpotOrder]]:
        return self._ask(
            "QueryOrders",
            _WITH_FILLS | {"txid": id_list(order_ids, MAX_ORDER_IDS)},
            _orders,
        )


def _asset_class(aclass: str) -> dict[str, Any]:
    return {} if aclass == "currency" else {"asset_class": aclass}


def _count(result: Any) -> int:
    return Row(result, "result").count("count")


def _tickers(result: Any) -> list[Ticker]:
    def price(row: Row, name: str) -> Decimal:
        return Row({name: next(iter(row.items(name)), None)}, row.label).number(name)

    return [
        Ticker(pair=pair, bid=price(row, "b"), ask=price(row, "a"), last=price(row, "c"))
        for pair, row in keyed(result, "ticker")
    ]


def _book(result: Any) -> OrderBook:
    books = keyed(result, "order book")
    if len(books) != 1:
        raise Unreadable(f"order book: expected one pair, not {len(books)}")
    _, book = books[0]
    return OrderBook(bids=_levels(book, "bids"), asks=_levels(book, "asks"))


def _levels(book: Row, side: str) -> tuple[Level, ...]:
    if not all(isinstance(level, list) for level in book.items(side)):
        raise book.refuse(side, "holds a level that is not a list")
    rows = [
        Row(dict(zip(("price", "volume"), level, strict=False)), book.label)
        for level in book.items(side)
    ]
    levels = (Level(row.number("price"), row.number("volume")) for row in rows)
    return tuple(sorted(levels, key=lambda level: level.price, reverse=side == "bids"))


def _orders(result: Any) -> list[SpotOrder]:
    return [_order(order_id, row, row.child("descr")) for order_id, row in keyed(result, "order")]


def _order(order_id: str, row: Row, description: Row) -> SpotOrder:
    return SpotOrder(
        order_id=order_id,
        client_id=row.text("cl_ord_id"),
        userref=int(row.number("userref")) if row.has("userref") else None,
        status=row.word("status"),
        reason=row.text("reason"),
        pair=description.word("pair"),
        side=read_side(description, "type"),
        order_type=description.word("ordertype"),
        quantity=row.number("vol"),
        filled=row.number("vol_exec"),
        cost=row.number("cost"),
        fee=row.number("fee"),
        opened_at=row.seconds("opentm"),
        closed_at=row.seconds_if_set("closetm"),
        trade_ids=row.maybe(row.words, "trades") or (),
        parent_id=row.text("refid"),
    )
