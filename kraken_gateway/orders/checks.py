"""What Kraken would refuse, found before sending: one bad order sinks its whole batch."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal, localcontext
from typing import TypeVar

import msgspec

from kraken_gateway.errors import InvalidOrders
from kraken_gateway.fields import WIDE, is_amount, plain
from kraken_gateway.orders.order import Close, Order, Transport, has_limit, has_trigger
from kraken_gateway.records import Pair

T = TypeVar("T")
MAX_BATCH = 15
_CLIENT_ID = re.compile(
    r"[0-9a-fA-F]{32}|[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|[ -~]{1,18}",
)


def split(orders: Sequence[T]) -> list[list[T]]:
    """Runs of at most 15, in order. A run of one is sent as a single order."""
    return [list(orders[start : start + MAX_BATCH]) for start in range(0, len(orders), MAX_BATCH)]


def require_sendable(orders: Sequence[Order], pair: Pair, transport: Transport) -> None:
    problems = check_orders(orders, pair, transport)
    if len(orders) > MAX_BATCH:
        problems.append(f"one request holds at most {MAX_BATCH} orders, not {len(orders)}")
    if problems:
        raise InvalidOrders(problems)


def check_orders(orders: Sequence[Order], pair: Pair, transport: Transport) -> list[str]:
    """Every problem in a list of any length, each naming its order. Empty when all is well."""
    problems = [] if orders else ["there are no orders"]
    if pair.status == "cancel_only":
        problems.append(f"{pair.altname} takes no new orders now")
    for position, order in enumerate(orders, 1):
        problems += [
            f"order {position}: {problem}" for problem in check_order(order, pair, transport)
        ]
    repeats = Counter(order.client_id for order in orders if order.client_id)
    return problems + [
        f"client_id {name} is used {times} times" for name, times in repeats.items() if times > 1
    ]


def check_order(order: Order, pair: Pair, transport: Transport) -> list[str]:
    if problems := list(_malformed(order)):
        return problems
    with localcontext(WIDE):
        problems = [
            *_prices(order, pair, transport),
            *_sizes(order, pair),
            *_combinations(order, transport),
        ]
        if order.close:
            problems += [f"close: {problem}" for problem in _prices(order.close, pair, transport)]
    return problems


def _malformed(order: Order) -> Iterator[str]:
    for part in filter(None, (order, order.close)):
        for name in ("quantity", "display_quantity", "limit_price", "trigger_price"):
            if (value := getattr(part, name, None)) is not None and not is_amount(value):
                yield f"{name} must be a Decimal of at most 20 digits before the point and 18 after"
    try:
        msgspec.convert(msgspec.to_builtins(order), Order)  # a Struct's constructor checks no types
    except msgspec.ValidationError as error:
        yield str(error)
        return
    if any(time and time.tzinfo is None for time in (order.starts_at, order.expires_at)):
        yield "starts_at and expires_at need a time zone"
    if any(time and not 2000 <= time.year < 2200 for time in (order.starts_at, order.expires_at)):
        yield "starts_at and expires_at must be plausible times"


def _prices(order: Order | Close, pair: Pair, transport: Transport) -> Iterator[str]:
    kind = order.order_type
    tick = pair.tick_size or (
        None if pair.pair_decimals is None else Decimal(1).scaleb(-pair.pair_decimals)
    )
    for name, price, unit, needed in (
        ("limit_price", order.limit_price, order.limit_price_type, has_limit(kind)),
        ("trigger_price", order.trigger_price, order.trigger_price_type, has_trigger(kind)),
    ):
        if price is None or not needed:
            if needed or price is not None:
                yield f"a {kind} order {'needs' if needed else 'takes no'} {name}"
        elif unit == "static" and kind.startswith("trailing"):
            yield f"a {kind} order needs {name} as an offset: pct or quote"
        elif price <= 0 and (
            unit == "static" or (kind.startswith("trailing") and name == "trigger_price")
        ):
            yield f"{name} must be above zero"
        elif unit != "pct" and tick and price % tick:
            yield f"{name} {plain(price)} is not a multiple of the tick size {plain(tick)}"
    if (
        transport == "websocket"
        and order.limit_price_type != "static"
        and kind != "trailing-stop-limit"
    ):
        yield "over WebSocket only a trailing-stop-limit order takes limit_price as an offset"


def _sizes(order: Order, pair: Pair) -> Iterator[str]:
    if order.quantity <= 0:
        yield "quantity must be above zero"
        return
    if not order.in_quote:
        for name, size in (
            ("quantity", order.quantity),
            ("display_quantity", order.display_quantity),
        ):
            if size and pair.lot_decimals is not None and size.scaleb(pair.lot_decimals) % 1:
                yield f"{name} {plain(size)} has more than {pair.lot_decimals} decimals"
        if pair.ordermin and order.quantity < pair.ordermin:
            yield f"quantity {plain(order.quantity)} is below the minimum {plain(pair.ordermin)}"
    if (cost := _cost(order)) is not None and pair.costmin and cost < pair.costmin:
        yield f"cost {plain(cost)} is below the minimum {plain(pair.costmin)}"
    shown = order.display_quantity
    if shown is not None and not shown <= order.quantity <= shown * 15:
        yield "display_quantity must be from a fifteenth of the quantity to all of it"


def _cost(order: Order) -> Decimal | None:
    """The order's value, where it states one."""
    if order.in_quote:
        return order.quantity
    prices = (
        (order.limit_price, order.limit_price_type),
        (order.trigger_price, order.trigger_price_type),
    )
    return next(
        (
            price * order.quantity
            for price, unit in prices
            if price and price > 0 and unit == "static"
        ),
        None,
    )


def _combinations(order: Order, transport: Transport) -> list[str]:
    kind, force, starts, expires = (
        order.order_type,
        order.time_in_force,
        order.starts_at,
        order.expires_at,
    )
    ids = [name for name in (order.client_id, order.sender_sub_id) if name is not None]
    on_margin = order.margin or order.leverage is not None
    faults = {
        "client_id and userref exclude each other": order.client_id and order.userref is not None,
        "client_id and close exclude each other": order.client_id and order.close,
        "an id must be a UUID or 1 to 18 ASCII characters": not all(map(_CLIENT_ID.fullmatch, ids)),
        "userref must fit in 32 bits": not -(2**31) <= (order.userref or 0) < 2**31,
        "display_quantity goes with iceberg, and only with it": (kind == "iceberg")
        == (order.display_quantity is None),
        "expires_at goes with gtd, and only with it": (force == "gtd") == (expires is None),
        "expires_at must be after starts_at": starts and expires and expires <= starts,
        "fok is for limit orders": force == "fok" and kind != "limit",
        "post_only is for orders with a limit price that can rest": order.post_only
        and (not has_limit(kind) or force in ("ioc", "fok")),
        "trigger_reference needs a trigger": order.trigger_reference
        and not (
            has_trigger(kind)
            or (transport == "rest" and order.close and has_trigger(order.close.order_type))
        ),
        "in_quote is for market buys without margin": order.in_quote
        and (kind != "market" or order.side != "buy" or on_margin),
        "reduce_only and settle-position are for margin orders": (
            order.reduce_only or kind == "settle-position"
        )
        and not on_margin,
        "leverage must be at least 2, and at most 100": order.leverage is not None
        and not 2 <= order.leverage <= 100,
        "WebSocket takes margin, not leverage": transport == "websocket"
        and order.leverage is not None,
        "REST takes leverage, not margin": transport == "rest" and order.margin,
        "REST takes no sender_sub_id": transport == "rest" and order.sender_sub_id,
    }
    return [problem for problem, found in faults.items() if found]
