"""Futures batchorder: send, edit and cancel, each with a status of its own."""

from dataclasses import replace
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Json, Refusal, iso, now, rounded
from kraken_gateway.sandbox.model.futures import (
    IMMEDIATE_TYPES,
    TRIGGER_TYPES,
    Event,
    Fill,
    Futures,
    FuturesOrder,
)
from kraken_gateway.sandbox.model.markets import PERPETUALS
from kraken_gateway.sandbox.model.orders import Offset
from kraken_gateway.sandbox.wire.calls import Call
from kraken_gateway.sandbox.wire.params import Params, decode_object

MAX_INSTRUCTIONS = 500
MAX_CLIENT_ID_LENGTH = 100
SIZE_DECIMALS = {"PF_XBTUSD": 4, "PF_ETHUSD": 3, "PF_SOLUSD": 2}
SIGNALS = {"mark": "mark_price", "last": "last_price", "index": "spot_price", "spot": "spot_price"}
SEND_FIELDS = {"order_tag", "orderType", "symbol", "side", "size"}
TRAIL_PERCENT_RANGE = (Decimal("0.1"), Decimal(50))


def stamp(at: Decimal) -> str:
    return iso(at, "milliseconds")


def instructions(params: Params) -> list[Params]:
    if "json" not in params:
        raise Refusal("requiredArgumentMissing")
    if (batch := decode_object(params.text("json"))) is None:
        raise Refusal("Json Parse Error")
    rows = Params(batch, params.error).children("batchOrder")
    if not 1 <= len(rows) <= MAX_INSTRUCTIONS:
        raise params.invalid("batchOrder")
    return rows


def batch_order(call: Call) -> Json:
    rows = instructions(call.params)
    for row in rows:
        sends = row.choice("order", ACTIONS) == "send"
        if not (
            row.values.keys() >= SEND_FIELDS if sends else "order_id" in row or "cliOrdId" in row
        ):
            raise Refusal("requiredArgumentMissing")
    too_late = "processBefore" in call.params and now() > call.params.time("processBefore")
    statuses = [_carry_out(call.firm.futures, row, too_late=too_late) for row in rows]
    return {
        "batchStatus": statuses[::-1] if call.firm.behaviour.reverses_batch_status else statuses,
    }


def _carry_out(futures: Futures, row: Params, *, too_late: bool) -> Json:
    reply = {
        name: row.values[name] for name in ("order_tag", "order_id", "cliOrdId") if name in row
    }
    seen = len(futures.activity)
    action, status = ACTIONS[row.text("order")]
    try:
        if too_late:
            raise Refusal("wouldProcessAfterSpecifiedTime")
        reply |= {"order_id": action(futures, row), "dateTimeReceived": stamp(now())}
    except Refusal as refusal:
        status = str(refusal)
    happened = futures.activity[seen:]
    # an order that fills at once never enters the book
    if any(isinstance(item, Fill) for item in happened):
        happened = [item for item in happened if isinstance(item, Fill) or item.kind != "PLACE"]
    return reply | {"status": status, "orderEvents": [_event_row(item) for item in happened]}


def _as(row: Params, status: str) -> Params:
    """The same fields, refused with this status."""
    return Params(row.values, status)


def _size(row: Params, symbol: str) -> Decimal:
    size = _as(row, "invalidSize").positive("size")
    if size != rounded(size, SIZE_DECIMALS[symbol]):
        raise Refusal("invalidSize")
    return size


def _price(row: Params, name: str, symbol: str, *, required: bool = False) -> Decimal | None:
    if not (required or name in row):
        return None
    if (price := _as(row, "invalidPrice").positive(name)) % PERPETUALS[symbol].tick:
        raise Refusal("invalidPrice")
    return price


def _trail(row: Params) -> Offset:
    fields = _as(row, "invalidPrice")
    percent = fields.choice("trailingStopDeviationUnit", ("PERCENT", "QUOTE_CURRENCY")) == "PERCENT"
    deviation = fields.positive("trailingStopMaxDeviation")
    if percent and not TRAIL_PERCENT_RANGE[0] <= deviation <= TRAIL_PERCENT_RANGE[1]:
        raise Refusal("invalidPrice")
    return Offset(deviation, percent)


def _send(futures: Futures, row: Params) -> str:
    kinds = _as(row, "invalidOrderType")
    order_type = kinds.choice("orderType", ("lmt", "post", *IMMEDIATE_TYPES, *TRIGGER_TYPES))
    symbol, client_id = (
        str(row.values["symbol"]).upper(),
        _as(row, "clientOrderIdInvalid").text("cliOrdId", ""),
    )
    if symbol not in PERPETUALS:
        raise Refusal("marketInactive")
    if len(client_id) > MAX_CLIENT_ID_LENGTH:
        raise Refusal("clientOrderIdTooLong")
    order = FuturesOrder(
        id=futures.ids.uuid(),
        cli_ord_id=client_id or None,
        order_type=order_type,
        symbol=symbol,
        side=_as(row, "invalidSide").choice("side", ("buy", "sell")),
        size=_size(row, symbol),
        limit_price=_price(
            row,
            "limitPrice",
            symbol,
            required=order_type in ("lmt", "post", "ioc", "fok"),
        ),
        stop_price=_price(row, "stopPrice", symbol, required=order_type in ("stp", "take_profit")),
        trail=_trail(row) if order_type == "trailing_stop" else None,
        trigger_signal=SIGNALS[kinds.choice("triggerSignal", SIGNALS, "last")],
        reduce_only=kinds.flag("reduceOnly"),
        time=now(),
        updated_at=now(),
    )
    futures.send(order)
    return order.id


def _find_open(futures: Futures, row: Params, missing: str) -> FuturesOrder:
    for order in futures.open.values():
        if order.id == row.values.get("order_id") or (
            "cliOrdId" in row and order.cli_ord_id == row.values["cliOrdId"]
        ):
            return order
    raise Refusal(missing)


def _edit(futures: Futures, row: Params) -> str:
    order = replace(_find_open(futures, row, "orderForEditNotFound"))
    trails = "trailingStopMaxDeviation" in row
    if order.trail and ("stopPrice" in row or "limitPrice" in row):
        raise Refusal(
            f"cannotEdit{'Trigger' if 'stopPrice' in row else 'Limit'}PriceOfTrailingStop",
        )
    if ("stopPrice" in row and not order.awaits_trigger) or (trails and not order.trail):
        raise Refusal("orderForEditNotAStop")
    order.size = _size(row, order.symbol) if "size" in row else order.size
    order.limit_price = _price(row, "limitPrice", order.symbol) or order.limit_price
    order.stop_price = _price(row, "stopPrice", order.symbol) or order.stop_price
    if trails:
        order.trail, order.stop_price = _trail(row), None
    futures.edit(order)
    return order.id


def _cancel(futures: Futures, row: Params) -> str:
    order = _find_open(futures, row, "notFound")
    futures.cancel(order)
    return order.id


ACTIONS = {"send": (_send, "placed"), "edit": (_edit, "edited"), "cancel": (_cancel, "cancelled")}


def common_fields(order: FuturesOrder) -> Json:
    return {
        "symbol": order.symbol,
        "side": order.side,
        "quantity": order.size,
        "reduceOnly": order.reduce_only,
        "timestamp": stamp(order.time),
        "lastUpdateTimestamp": stamp(order.updated_at),
    }


def _book_type(order: FuturesOrder) -> str:
    if order.order_type in ("lmt", "post", "ioc", "fok"):
        return order.order_type
    return "lmt" if order.limit_price else "ioc"


def _order_row(order: FuturesOrder) -> Json:
    return common_fields(order) | {
        "orderId": order.id,
        "cliOrdId": order.cli_ord_id,
        "type": _book_type(order),
        "filled": order.filled,
        "limitPrice": order.limit_price or ZERO,
    }


def _trigger_row(order: FuturesOrder) -> Json:
    return common_fields(order) | {
        "uid": order.id,
        "clientId": order.cli_ord_id,
        "type": _book_type(order),
        "limitPrice": order.limit_price,
        "triggerPrice": order.stop_price,
        "triggerSide": "trigger_above" if order.triggers_on_a_rise else "trigger_below",
        "triggerSignal": order.trigger_signal,
        "startTime": None,
    }


def _event_row(item: Event | Fill) -> Json:
    order = item.order
    if isinstance(item, Fill):
        return {
            "type": "EXECUTION",
            "executionId": item.id,
            "price": item.price,
            "amount": item.size,
            "orderPriorEdit": None,
            "orderPriorExecution": _order_row(order),
            "takerReducedQuantity": order.size - item.size or None,
        }
    if item.before:
        return {
            "type": "EDIT",
            "old": _order_row(item.before),
            "new": _order_row(order),
            "reducedQuantity": None,
        }
    row: Json = (
        {"orderTrigger": _trigger_row(order)}
        if order.awaits_trigger
        else {"order": _order_row(order)}
    )
    if item.kind != "PLACE":
        row["uid"] = order.id
    elif not order.awaits_trigger:
        row["reducedQuantity"] = None
    return {"type": item.kind} | row | ({"reason": item.reason} if item.reason else {})
