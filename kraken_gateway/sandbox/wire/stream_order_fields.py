"""Turns an order of WebSocket v2 into REST's words, so that one validation serves both."""

from decimal import Decimal

from kraken_gateway.sandbox.model.basics import Json, Refusal, text
from kraken_gateway.sandbox.wire.params import Params

UNSUPPORTED = "Unsupported field: '{}'"
SAME_MEANING = {
    "side": "type",
    "order_type": "ordertype",
    "cl_ord_id": "cl_ord_id",
    "order_userref": "userref",
    "reduce_only": "reduce_only",
}
ORDER_FIELDS = {
    *SAME_MEANING,
    "order_qty",
    "cash_order_qty",
    "display_qty",
    "limit_price",
    "limit_price_type",
    "triggers",
    "conditional",
    "effective_time",
    "expire_time",
    "time_in_force",
    "fee_preference",
    "margin",
    "no_mpp",
    "post_only",
    "stp_type",
    "sender_sub_id",
}
CONDITIONAL_FIELDS = {
    "order_type",
    "limit_price",
    "limit_price_type",
    "trigger_price",
    "trigger_price_type",
}


def as_rest_order(order: Params) -> Params:
    order.allow_only(ORDER_FIELDS, UNSUPPORTED)
    triggers = order.child("triggers")
    triggers.allow_only(("reference", "price", "price_type"), UNSUPPORTED)
    fields = {rest_name: order.values.get(name) for name, rest_name in SAME_MEANING.items()}
    fields |= _prices(order, _price(triggers, "price", "static"))
    fields |= {
        "volume": _number(order, "cash_order_qty" if "cash_order_qty" in order else "order_qty"),
        "displayvol": _number(order, "display_qty") if "display_qty" in order else None,
        "trigger": triggers.text("reference", "last"),
        "leverage": "5" if order.flag("margin") else None,
        "timeinforce": order.choice("time_in_force", ("gtc", "gtd", "ioc", "fok"), "gtc").upper(),
        "starttm": order.time("effective_time") if "effective_time" in order else None,
        "expiretm": order.time("expire_time") if "expire_time" in order else None,
        "oflags": _flags(order),
    }
    order.choice("stp_type", ("cancel_newest", "cancel_oldest", "cancel_both"), "cancel_newest")
    if "conditional" in order:
        close = order.child("conditional")
        close.allow_only(CONDITIONAL_FIELDS, UNSUPPORTED)
        fields["close"] = {"ordertype": close.text("order_type")} | _prices(
            close,
            _price(close, "trigger_price", "static"),
        )
    return Params(fields)


def _flags(order: Params) -> list[str]:
    preference = order.choice("fee_preference", ("", "base", "quote"), "")
    flags = {
        "post": order.flag("post_only"),
        "viqc": "cash_order_qty" in order,
        "fcib": preference == "base",
        "fciq": preference == "quote",
    }
    return [flag for flag, is_set in flags.items() if is_set]


def _number(params: Params, name: str) -> Decimal:
    if isinstance(params.values.get(name), str):
        raise Refusal(f"{name} must be a number")
    return params.number(name)


def _price(params: Params, name: str, default_type: str) -> str | None:
    if name not in params:
        return None
    value, unit = (
        _number(params, name),
        params.choice(f"{name}_type", ("static", "pct", "quote"), default_type),
    )
    if unit == "static":
        if value <= 0:
            raise Refusal("EOrder:Invalid price")
        return text(value)
    return f"{'+' if value >= 0 else ''}{text(value)}{'%' if unit == 'pct' else ''}"


def _prices(order: Params, trigger: str | None) -> Json:
    order_type = order.text("order_type")
    limit = _price(
        order,
        "limit_price",
        "quote" if order_type == "trailing-stop-limit" else "static",
    )
    return (
        {"price": limit}
        if order_type in ("limit", "iceberg")
        else {"price": trigger, "price2": limit}
    )
