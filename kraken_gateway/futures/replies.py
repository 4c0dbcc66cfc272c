"""What Futures reports, as plain values, and how each is read."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from msgspec import Struct

from kraken_gateway.fields import WIDE, ZERO, Row, keyed
from kraken_gateway.replies import read_side


class FuturesOrder(Struct, frozen=True, kw_only=True):
    """An order as one of three calls saw it at `updated_at`.

    Each call has its own words for `status`.
    """

    order_id: str
    client_id: str
    symbol: str
    side: Literal["buy", "sell"]
    status: str
    size: Decimal | None  # with fills
    filled: Decimal
    limit_price: Decimal | None
    stop_price: Decimal | None
    updated_at: datetime


class Fill(Struct, frozen=True, kw_only=True):
    fill_id: str
    order_id: str
    client_id: str
    symbol: str
    side: Literal["buy", "sell"]
    size: Decimal
    price: Decimal
    time: datetime
    fill_type: str


class Position(Struct, frozen=True, kw_only=True):
    symbol: str
    side: str  # long or short
    size: Decimal
    price: Decimal


class FuturesBalance(Struct, frozen=True, kw_only=True):
    account: str  # cash or flex
    asset: str
    balance: Decimal
    available: Decimal


class FuturesTicker(Struct, frozen=True, kw_only=True):
    symbol: str
    mark: Decimal | None
    bid: Decimal | None
    ask: Decimal | None
    last: Decimal | None
    suspended: bool


class Instrument(Struct, frozen=True, kw_only=True):
    symbol: str
    type: str
    base: str
    quote: str
    tradeable: bool
    tick_size: Decimal | None
    contract_size: Decimal | None
    size_decimals: int | None  # negative where sizes go in tens or more


def open_orders(reply: Row) -> list[FuturesOrder]:
    return [
        FuturesOrder(
            order_id=row.word("order_id"),
            client_id=row.text("cliOrdId"),
            symbol=row.word("symbol"),
            side=read_side(row, "side"),
            status=row.word("status"),
            size=WIDE.add(row.number("filledSize"), row.number("unfilledSize"))
            if row.has("unfilledSize")
            else None,
            filled=row.number("filledSize"),
            limit_price=row.maybe(row.estimate, "limitPrice"),
            stop_price=row.maybe(row.estimate, "stopPrice"),
            updated_at=row.time("lastUpdateTime"),
        )
        for row in reply.children("openOrders")
    ]


def order_statuses(reply: Row) -> list[FuturesOrder]:
    return [_status(row.child("order"), row.word("status")) for row in reply.children("orders")]


def _status(order: Row, status: str) -> FuturesOrder:
    trigger = order.maybe(order.child, "priceTriggerOptions")
    return FuturesOrder(
        order_id=order.word("orderId"),
        client_id=order.text("cliOrdId"),
        symbol=order.word("symbol"),
        side=read_side(order, "side"),
        status=status,
        size=order.maybe(order.number, "quantity"),
        filled=order.number("filled", ZERO),
        limit_price=order.maybe(order.estimate, "limitPrice"),
        stop_price=trigger.maybe(trigger.estimate, "triggerPrice") if trigger else None,
        updated_at=order.time("lastUpdateTimestamp"),
    )


def order_events(reply: Row) -> list[FuturesOrder]:
    """Each event that describes an order.

    The event's name, such as OrderPlaced, is given as the order's status.
    """
    return [
        _event(name, event.child(field), element.milliseconds("timestamp"))
        for element in reply.children("elements")
        for name, event in keyed(element.fields.get("event"), "order event")
        if (field := next(filter(event.has, ("order", "newOrder", "oldOrder")), None))
    ]


def _event(name: str, order: Row, time: datetime) -> FuturesOrder:
    return FuturesOrder(
        order_id=order.word("uid"),
        client_id=order.text("clientId"),
        symbol=order.word("tradeable"),
        side=read_side(order, "direction"),
        status=name,
        size=order.maybe(order.number, "quantity"),
        filled=order.number("filled", ZERO),
        limit_price=order.maybe(order.estimate, "limitPrice"),
        stop_price=None,
        updated_at=time,
    )


def fills(reply: Row) -> list[Fill]:
    return [
        Fill(
            fill_id=row.word("fill_id"),
            order_id=row.word("order_id"),
            client_id=row.text("cliOrdId"),
            symbol=row.word("symbol"),
            side=read_side(row, "side"),
            size=row.number("size"),
            price=row.estimate("price"),
            time=row.time("fillTime"),
            fill_type=row.text("fillType"),
        )
        for row in reply.children("fills")
    ]


def positions(reply: Row) -> list[Position]:
    return [
        Position(
            symbol=row.word("symbol"),
            side=row.word("side"),
            size=row.number("size"),
            price=row.estimate("price"),
        )
        for row in reply.children("openPositions")
    ]


def balances(reply: Row) -> list[FuturesBalance]:
    accounts = reply.child("accounts")
    cash = accounts.child("cash").child("balances")
    return [
        FuturesBalance(
            account="cash",
            asset=asset,
            balance=cash.estimate(asset),
            available=cash.estimate(asset),
        )
        for asset in cash.fields
    ] + [
        FuturesBalance(
            account="flex",
            asset=asset,
            balance=row.estimate("quantity"),
            available=row.estimate("available"),
        )
        for asset, row in keyed(accounts.child("flex").fields.get("currencies"), "flex balance")
    ]


def tickers(reply: Row) -> list[FuturesTicker]:
    return [
        FuturesTicker(
            symbol=row.word("symbol"),
            mark=row.maybe(row.estimate, "markPrice"),
            bid=row.maybe(row.estimate, "bid"),
            ask=row.maybe(row.estimate, "ask"),
            last=row.maybe(row.estimate, "last"),
            suspended=bool(row.maybe(row.flag, "suspended")),
        )
        for row in reply.children("tickers")
    ]


def instruments(reply: Row) -> list[Instrument]:
    precision = "contractValueTradePrecision"
    return [
        Instrument(
            symbol=row.word("symbol"),
            type=row.text("type"),
            base=row.text("base"),
            quote=row.text("quote"),
            tradeable=row.flag("tradeable"),
            tick_size=row.maybe(row.number, "tickSize"),
            contract_size=row.maybe(row.number, "contractSize"),
            size_decimals=int(row.number(precision)) if row.has(precision) else None,
        )
        for row in reply.children("instruments")
    ]
