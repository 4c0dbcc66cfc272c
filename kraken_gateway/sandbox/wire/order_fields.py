"""Validation of a Spot order in REST's words. Whatever fails here rejects a whole batch."""

import re
from decimal import ROUND_DOWN, Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Refusal, exact, now, rounded, text
from kraken_gateway.sandbox.model.markets import Pair
from kraken_gateway.sandbox.model.orders import Offset, Order
from kraken_gateway.sandbox.model.world import World
from kraken_gateway.sandbox.wire.params import Params

TRIGGERED = [
    f"{kind}{tail}"
    for kind in ("stop-loss", "take-profit", "trailing-stop")
    for tail in ("", "-limit")
]
ORDER_TYPES = ("market", "limit", "iceberg", "settle-position", *TRIGGERED)
FLAGS = {"post", "fcib", "fciq", "viqc", "nompp"}
PRICE = re.compile(r"([+#-]?)(\d{1,20}(?:\.\d{1,20})?)(%?)")
CLIENT_ID = re.compile(
    r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|[0-9a-fA-F]{32}|[ -~]{1,18}",
)
MAX_DEADLINE_SECONDS = 60
BATCH_SIZES = range(2, 16)


def check_deadline(params: Params, minimum_seconds: Decimal) -> None:
    if "deadline" in params:
        ahead = params.time("deadline") - now()
        if ahead <= 0:
            raise Refusal("EService:Deadline elapsed")
        if not minimum_seconds <= ahead <= MAX_DEADLINE_SECONDS:
            raise params.invalid("deadline")


def parse_order(world: World, pair: Pair, params: Params) -> Order:
    side, order_type = (
        params.choice("type", ("buy", "sell")),
        params.choice("ordertype", ORDER_TYPES),
    )
    order = Order(pair=pair, side=side, order_type=order_type, volume=params.number("volume"))
    order.on_margin = (
        params.values.get("leverage", "none") != "none" or order_type == "settle-position"
    )
    _read_prices(world, order, params)
    _read_options(order, params)
    _read_times(order, params)
    _read_ids(order, params)
    _check_size(world, order, params)
    if "close" in params:
        close, opposite = params.child("close"), "sell" if side == "buy" else "buy"
        order.close = Order(
            pair=pair,
            side=opposite,
            order_type=close.choice("ordertype", ("limit", *TRIGGERED)),
            volume=order.volume,
        )
        _read_prices(world, order.close, close)
    if world.status != "online" and not (world.status == "post_only" and "post" in order.flags):
        raise Refusal(f"EService:Market in {world.status} mode")
    return order


def _read_prices(world: World, order: Order, params: Params) -> None:
    has_limit = order.order_type.endswith("-limit")
    if order.order_type in ("limit", "iceberg"):
        order.limit_price = _price(world, order, params, "price")
    elif order.order_type.startswith("trailing-stop"):
        order.trail = _offset(params, "price", ("+",))
        order.limit_offset = _offset(params, "price2", ("+", "-")) if has_limit else None
    elif order.order_type in TRIGGERED:
        order.trigger_price = _price(world, order, params, "price")
        order.limit_price = _price(world, order, params, "price2") if has_limit else None


def _split_price(params: Params, name: str) -> tuple[str, Offset]:
    value = params.values.get(name, "")
    if (
        match := PRICE.fullmatch(
            text(params.number(name)) if isinstance(value, Decimal) else str(value),
        )
    ) is None:
        raise params.invalid(name)
    sign, digits, percent = match.groups()
    return sign, Offset(-exact(digits) if sign == "-" else exact(digits), bool(percent))


def _offset(params: Params, name: str, signs: tuple[str, ...]) -> Offset:
    sign, offset = _split_price(params, name)
    if sign not in signs:
        raise params.invalid(name)
    return offset


def _price(world: World, order: Order, params: Params, name: str) -> Decimal:
    """A signed price is relative to the last one; # takes the sign that keeps the order waiting."""
    sign, offset = _split_price(params, name)
    price, last = offset.value, world.prices[order.pair]
    if sign:
        downwards = sign == "#" and (order.side == "buy") != order.order_type.startswith(
            "stop-loss",
        )
        price = rounded(
            last + offset.of(last) * (-1 if downwards else 1),
            order.pair.price_decimals,
        )
    if price <= 0 or (offset.percent and not sign):
        raise Refusal("EOrder:Invalid price")
    if price % order.pair.tick:
        raise Refusal("EOrder:Tick size check failed")
    return price


def _read_options(order: Order, params: Params) -> None:
    order.flags = tuple(flag for flag in params.texts("oflags") if flag)
    flags = set(order.flags)
    if (
        not flags <= FLAGS
        or {"fcib", "fciq"} <= flags
        or ("post" in flags and order.order_type not in ("limit", "iceberg"))
        or ("viqc" in flags and order.order_type != "market")
    ):
        raise params.invalid("oflags")
    params.choice("stptype", ("cancel-newest", "cancel-oldest", "cancel-both"), "cancel-newest")
    params.choice("trigger", ("last", "index"), "last")
    if params.flag("reduce_only") and not order.on_margin:
        raise params.invalid("reduce_only")


def _read_times(order: Order, params: Params) -> None:
    order.time_in_force = params.choice("timeinforce", ("GTC", "IOC", "GTD", "FOK"), "GTC")
    order.starts_at, order.expires_at = (
        params.number(name, 0) + (now() if str(params.values.get(name)).startswith("+") else 0)
        for name in ("starttm", "expiretm")
    )
    if order.time_in_force == "FOK" and order.order_type != "limit":
        raise params.invalid("timeinforce")
    if (order.expires_at or order.time_in_force == "GTD") and order.expires_at <= max(
        now(),
        order.starts_at,
    ):
        raise params.invalid("expiretm")


def _read_ids(order: Order, params: Params) -> None:
    if "userref" in params:
        order.userref = params.integer("userref", minimum=-(2**31))
        if order.userref >= 2**31:
            raise params.invalid("userref")
    if "cl_ord_id" in params:
        order.cl_ord_id = params.text("cl_ord_id")
        if "userref" in params or "close" in params or not CLIENT_ID.fullmatch(order.cl_ord_id):
            raise params.invalid("cl_ord_id")


def _check_size(world: World, order: Order, params: Params) -> None:
    pair = order.pair
    price = order.limit_price or order.trigger_price or world.touch(pair, order.side)
    if "viqc" in order.flags:
        order.volume = rounded(order.volume / price, pair.lot_decimals, ROUND_DOWN)
    if order.volume < 0 or order.volume != rounded(order.volume, pair.lot_decimals):
        raise params.invalid("volume")
    if order.on_margin and order.volume == ZERO:  # closes a whole position
        return
    if order.volume < pair.order_min:
        raise Refusal("EOrder:Order minimum not met")
    if order.volume * price < pair.cost_min:
        raise Refusal("EOrder:Cost minimum not met")
    if (
        order.order_type == "iceberg"
        and not order.volume / 15 <= params.number("displayvol") <= order.volume
    ):
        raise params.invalid("displayvol")
