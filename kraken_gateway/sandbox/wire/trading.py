"""Spot orders over REST: placing, cancelling and looking up."""

from collections.abc import Collection
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Json, Refusal, now, rounded, text
from kraken_gateway.sandbox.model.log import Log
from kraken_gateway.sandbox.model.markets import CURRENCY, TOKENIZED, Pair
from kraken_gateway.sandbox.model.orders import Order
from kraken_gateway.sandbox.wire.account_data import queried_ids
from kraken_gateway.sandbox.wire.calls import Call, Endpoint
from kraken_gateway.sandbox.wire.market_data import find_pair
from kraken_gateway.sandbox.wire.order_fields import BATCH_SIZES, check_deadline, parse_order
from kraken_gateway.sandbox.wire.paging import page
from kraken_gateway.sandbox.wire.params import Params

MIN_DEADLINE_SECONDS = Decimal(2)
MAX_IDS = 50
TOKEN_SECONDS = 900


def _terms(order: Order) -> str:
    prices = [price for price in (order.trigger_price, order.limit_price) if price is not None]
    return (
        f"{order.order_type}"
        f" {' -> limit '.join(text(price, order.pair.price_decimals) for price in prices)}"
    ).strip()


def _description(order: Order) -> Json:
    words = {
        "order": f"{order.side} {text(order.volume, 8)} {order.pair.altname} @ {_terms(order)}",
    }
    return words | {"close": f"close position @ {_terms(order.close)}"} if order.close else words


def _checked_pair(call: Call) -> Pair:
    check_deadline(call.params, MIN_DEADLINE_SECONDS)
    return find_pair(
        call.params.text("pair"),
        call.params.choice("asset_class", (CURRENCY, TOKENIZED), CURRENCY),
    )


def _with_nested_close(params: Params) -> Params:
    """A form spells the conditional close as close[ordertype], close[price] and close[price2]."""
    close = {
        name[6:-1]: value for name, value in params.values.items() if name.startswith("close[")
    }
    return Params(params.values | {"close": close}) if close else params


def add_order(call: Call) -> Json:
    order = parse_order(call.firm.world, _checked_pair(call), _with_nested_close(call.params))
    reply = {"descr": _description(order)}
    return (
        reply
        if call.params.flag("validate")
        else reply | {"txid": [call.firm.engine.place(call.wallet, order).id]}
    )


def add_order_batch(call: Call) -> Json:
    pair, rows, validate = (
        _checked_pair(call),
        call.params.children("orders"),
        call.params.flag("validate"),
    )
    if len(rows) not in BATCH_SIZES:
        raise call.params.invalid("orders")
    orders = [parse_order(call.firm.world, pair, _with_nested_close(row)) for row in rows]
    return {
        "orders": [
            {"descr": _description(order)} if validate else _place_row(call, order)
            for order in orders
        ],
    }


def _place_row(call: Call, order: Order) -> Json:
    try:
        return {"descr": _description(order), "txid": call.firm.engine.place(call.wallet, order).id}
    except Refusal as refusal:
        return {"error": str(refusal)}


def cancel_matching(call: Call, ids: Collection[str], client_ids: Collection[str]) -> list[Order]:
    """`ids` holds order ids or user references."""
    orders = [
        order
        for order in call.firm.engine.open_in(call.wallet)
        if order.id in ids
        or (order.userref is not None and str(order.userref) in ids)
        or order.cl_ord_id in client_ids
    ]
    for order in orders:
        call.firm.engine.end(order, "canceled", "User requested", now())
    return orders


def cancel_order(call: Call) -> Json:
    ids, client_ids = call.params.texts("txid"), call.params.texts("cl_ord_id")
    if len(ids) + len(client_ids) != 1:
        raise call.params.invalid("txid")
    if not (cancelled := cancel_matching(call, ids, client_ids)):
        raise Refusal("EOrder:Unknown order")
    return {"count": len(cancelled)}


def cancel_order_batch(call: Call) -> Json:
    ids, client_ids = (
        [str(item.get(key) if isinstance(item, dict) else item) for item in call.params.items(name)]
        for name, key in (("orders", "txid"), ("cl_ord_ids", "cl_ord_id"))
    )
    if not 1 <= len(ids) + len(client_ids) <= MAX_IDS:
        raise call.params.invalid("orders")
    return {"count": len(cancel_matching(call, ids, client_ids))}


def _order_row(order: Order, params: Params) -> Json:
    pair, places = order.pair, order.pair.cost_decimals
    cost = sum((fill.cost for fill in order.fills), ZERO)
    prices = [price for price in (order.trigger_price, order.limit_price) if price is not None] + [
        ZERO,
        ZERO,
    ]
    row: Json = {
        "refid": order.parent_id,
        "userref": order.userref,
        "cl_ord_id": order.cl_ord_id,
        "status": order.status,
        "opentm": order.time,
        "starttm": order.starts_at,
        "expiretm": order.expires_at,
        "descr": {
            "pair": pair.altname,
            "type": order.side,
            "ordertype": order.order_type,
            "price": text(prices[0], pair.price_decimals),
            "price2": text(prices[1], pair.price_decimals),
            "leverage": "none",
            "close": "",
        }
        | _description(order),
        "vol": text(order.volume, pair.lot_decimals),
        "vol_exec": text(order.filled, pair.lot_decimals),
        "cost": text(cost, places),
        "fee": text(sum((fill.fee for fill in order.fills), ZERO), places),
        "price": text(
            rounded(cost / order.filled, places) if order.fills else ZERO,
            pair.price_decimals,
        ),
        "stopprice": text(order.trigger_price or ZERO, places),
        "limitprice": text((order.limit_price or ZERO) if order.triggered else ZERO, places),
        "misc": "stopped" if order.triggered else "",
        "oflags": ",".join(order.flags),
    }
    if order.closed_at:
        row |= {"closetm": order.closed_at} | ({"reason": order.reason} if order.reason else {})
    if order.fills and params.flag("trades"):
        row["trades"] = [fill.id for fill in order.fills]
    return row


def _selected(call: Call) -> list[Order]:
    client_id, userref = call.params.text("cl_ord_id", ""), call.params.texts("userref")
    return [
        order
        for order in call.firm.engine.orders.values()
        if order.wallet == call.wallet.id
        and client_id in ("", order.cl_ord_id)
        and userref in ([], [str(order.userref)])
    ]


def open_orders(call: Call) -> Json:
    return {
        "open": {
            order.id: _order_row(order, call.params)
            for order in _selected(call)
            if not order.closed_at
        },
    }


def closed_orders(call: Call) -> Json:
    """A window holds the orders that were opened in it, closed in it, or (by default) either."""
    params, selected = call.params, _selected(call)
    basis = params.choice("closetime", ("open", "close", "both"), "both")
    known = call.firm.engine.orders
    start, end = (
        known[value].time
        if (value := str(params.values.get(name))) in known
        else params.number(name, default)
        for name, default in (("start", 0), ("end", 2**62))
    )
    log: Log[Order] = Log()
    for order in selected:
        times = {
            "open": [order.time],
            "close": [order.closed_at],
            "both": [order.time, order.closed_at],
        }[basis]
        if order.closed_at and any(start < time <= end for time in times):
            log.add(order)
    unbounded = Params(
        {name: value for name, value in params.values.items() if name not in ("start", "end")},
    )
    orders, paging = page(Call(call.firm, call.key, call.wallet, unbounded), log)
    return {"closed": {order.id: _order_row(order, params) for order in orders}} | paging


def query_orders(call: Call) -> Json:
    ids = queried_ids(call, "txid", MAX_IDS)
    if any(order_id not in call.firm.engine.orders for order_id in ids):
        raise Refusal("EOrder:Invalid order")
    return {
        order.id: _order_row(order, call.params) for order in _selected(call) if order.id in ids
    }


def websockets_token(call: Call) -> Json:
    exchange = call.firm.exchange
    token = exchange.trace_ids.secret(36)
    exchange.tokens[token] = (call.firm, call.key, now() + TOKEN_SECONDS)
    return {"token": token, "expires": TOKEN_SECONDS}


ENDPOINTS = {
    "AddOrder": Endpoint(add_order, ("modify-trades",), cost=0),
    "AddOrderBatch": Endpoint(add_order_batch, ("modify-trades", "close-trades"), cost=0),
    "CancelOrder": Endpoint(cancel_order, ("close-trades",), cost=0),
    "CancelOrderBatch": Endpoint(cancel_order_batch, ("close-trades",), cost=0),
    "OpenOrders": Endpoint(open_orders, ("query-open-trades",)),
    "ClosedOrders": Endpoint(closed_orders, ("query-closed-trades",)),
    "QueryOrders": Endpoint(query_orders, ("query-open-trades", "query-closed-trades")),
    "GetWebSocketsToken": Endpoint(websockets_token, ("create-ws-token",)),
}
