"""Orders as REST and WebSocket v2 take them, and each order's own result from either reply."""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

from kraken_gateway.envelope import classify
from kraken_gateway.errors import OutcomeUnknown, Unreadable
from kraken_gateway.fields import Row, epoch, plain, present, rfc3339
from kraken_gateway.names import Names
from kraken_gateway.orders.order import Close, Order, PriceType, undashed
from kraken_gateway.records import OrderResult, Pair

_FEE_FLAGS = {"base": "fcib", "quote": "fciq", None: ""}


def rest_request(
    pair: Pair,
    orders: Sequence[Order],
    deadline: datetime,
    validate: bool,
) -> tuple[str, dict[str, Any]]:
    """The endpoint and its parameters."""
    common = present(
        pair=pair.altname,
        asset_class="tokenized_asset" if pair.aclass_base == "tokenized_asset" else None,
        deadline=rfc3339(deadline, "seconds"),
        validate=validate or None,
    )
    encoded = [_rest_order(order) for order in orders]
    if len(encoded) > 1:
        return "AddOrderBatch", common | {"orders": encoded}
    close = encoded[0].pop("close", {})
    return "AddOrder", common | encoded[0] | {
        f"close[{name}]": value for name, value in close.items()
    }


def _rest_order(order: Order) -> dict[str, Any]:
    flags = (
        "post" if order.post_only else "",
        _FEE_FLAGS[order.fee_preference],
        "viqc" if order.in_quote else "",
    )
    return _rest_pricing(order) | present(
        type=order.side,
        volume=plain(order.quantity),
        displayvol=order.display_quantity and plain(order.display_quantity),
        trigger=order.trigger_reference,
        leverage=order.leverage and str(order.leverage),
        reduce_only=order.reduce_only or None,
        stptype=order.self_trade_prevention and order.self_trade_prevention.replace("_", "-"),
        oflags=",".join(filter(None, flags)) or None,
        timeinforce=order.time_in_force and order.time_in_force.upper(),
        starttm=order.starts_at and str(epoch(order.starts_at)),
        expiretm=order.expires_at and str(epoch(order.expires_at)),
        close=order.close and _rest_pricing(order.close),
        cl_ord_id=order.client_id,
        userref=order.userref,
    )


def _rest_pricing(order: Order | Close) -> dict[str, Any]:
    """`price` is the trigger where there is one, and the limit then moves to `price2`."""
    given = (
        (order.trigger_price, order.trigger_price_type),
        (order.limit_price, order.limit_price_type),
    )
    prices = [_rest_price(price, unit) for price, unit in given if price is not None]
    return {"ordertype": order.order_type, **dict(zip(("price", "price2"), prices, strict=False))}


def _rest_price(price: Decimal, unit: PriceType) -> str:
    return plain(price) if unit == "static" else f"{price:+f}{'%' if unit == 'pct' else ''}"


def socket_request(
    pair: Pair,
    orders: Sequence[Order],
    deadline: datetime,
    validate: bool,
) -> tuple[str, dict[str, Any]]:
    """The method and its parameters, less the token."""
    assets = pair.wsname.split("/") if "/" in pair.wsname else (pair.base, pair.quote)
    common = present(
        symbol="/".join(map(Names().asset, assets)),  # v2 refuses XBT/USD
        deadline=rfc3339(deadline, "milliseconds"),
        validate=validate or None,
    )
    encoded = [_socket_order(order) for order in orders]
    return (
        ("batch_add", common | {"orders": encoded})
        if len(encoded) > 1
        else ("add_order", common | encoded[0])
    )


def _socket_order(order: Order) -> dict[str, Any]:
    triggers = present(
        reference=order.trigger_reference,
        price=_number(order.trigger_price),
        price_type=order.trigger_price_type,
    )
    return _socket_limit(order) | present(
        side=order.side,
        order_qty=None if order.in_quote else _number(order.quantity),
        cash_order_qty=_number(order.quantity) if order.in_quote else None,
        display_qty=_number(order.display_quantity),
        triggers=None if order.trigger_price is None else triggers,
        time_in_force=order.time_in_force,
        effective_time=order.starts_at and rfc3339(order.starts_at, "seconds"),
        expire_time=order.expires_at and rfc3339(order.expires_at, "seconds"),
        post_only=order.post_only or None,
        reduce_only=order.reduce_only or None,
        margin=order.margin or None,
        fee_preference=order.fee_preference,
        stp_type=order.self_trade_prevention,
        conditional=order.close and _socket_close(order.close),
        cl_ord_id=order.client_id,
        order_userref=order.userref,
        sender_sub_id=order.sender_sub_id,
    )


def _socket_close(close: Close) -> dict[str, Any]:
    trigger = {
        "trigger_price": _number(close.trigger_price),
        "trigger_price_type": close.trigger_price_type,
    }
    return _socket_limit(close) | ({} if close.trigger_price is None else trigger)


def _socket_limit(order: Order | Close) -> dict[str, Any]:
    return present(
        order_type=order.order_type,
        limit_price=_number(order.limit_price),
        limit_price_type=order.limit_price_type
        if order.order_type == "trailing-stop-limit"
        else None,
    )


def _number(value: Decimal | None) -> Decimal | None:
    return None if value is None else Decimal(plain(value))


def order_results(
    rows: list[Row],
    orders: Sequence[Order],
    id_field: str,
    validate: bool,
) -> list[OrderResult]:
    """One result per order. Rows are matched by position, so any doubt about it spoils them all."""
    if len(rows) != len(orders):
        raise Unreadable(f"orders: {len(rows)} results for {len(orders)} orders")
    return [
        _result(row, order, id_field, validate) for row, order in zip(rows, orders, strict=True)
    ]


def _result(row: Row, order: Order, id_field: str, validate: bool) -> OrderResult:
    client_id = order.client_id or ""
    if row.has("cl_ord_id") and undashed(row.text("cl_ord_id")) != undashed(client_id):
        raise row.refuse("cl_ord_id", "is not that of the order in its place")
    order_ids = (
        row.words(id_field) if isinstance(row.fields.get(id_field), list) else (row.text(id_field),)
    )
    order_id = "" if validate else next(iter(order_ids), "")
    if row.has("error"):
        error = classify(row.text("error"))
        doubtful = not validate and bool(order_id or isinstance(error, OutcomeUnknown))
        return OrderResult(
            outcome="unknown" if doubtful else "refused",
            order_id=order_id,
            client_id=client_id,
            error=str(error),
        )
    if validate:
        return OrderResult(outcome="validated", client_id=client_id)
    return OrderResult(
        outcome="placed" if order_id else "unknown",
        order_id=order_id,
        client_id=client_id,
    )
