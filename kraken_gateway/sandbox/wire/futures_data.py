"""Futures reads, and the transfer to and from Spot."""

from decimal import ROUND_DOWN, Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Json, Refusal, millis, now, rounded, text
from kraken_gateway.sandbox.model.futures import INITIAL_MARGIN, Event, Fill, FuturesOrder
from kraken_gateway.sandbox.model.markets import ASSET_BY_ANY_NAME, PERPETUALS, asset_named
from kraken_gateway.sandbox.model.world import World
from kraken_gateway.sandbox.wire.calls import Call
from kraken_gateway.sandbox.wire.futures_batch import SIZE_DECIMALS, common_fields, stamp

STATUS_MEMORY_SECONDS = 5
FILLS_PER_PAGE = 100
HISTORY_PAGE = 1000
ENDINGS = {
    "filled": ("FULLY_EXECUTED", "FULL_FILL"),
    "cancelled": ("CANCELLED", "CANCELLED_BY_USER"),
    "rejected": ("REJECTED", None),
}
HISTORY_EVENTS = {
    "PLACE": "OrderPlaced",
    "EDIT": "OrderUpdated",
    "CANCEL": "OrderCancelled",
    "REJECT": "OrderRejected",
}


def instruments(world: World) -> Json:
    level = {
        "numNonContractUnits": 0,
        "initialMargin": INITIAL_MARGIN,
        "maintenanceMargin": INITIAL_MARGIN / 2,
    }
    rows = [
        {
            "symbol": symbol,
            "type": "flexible_futures",
            "pair": f"{pair.base.name}:USD",
            "base": pair.base.name,
            "quote": "USD",
            "tickSize": pair.tick,
            "contractSize": 1,
            "contractValueTradePrecision": SIZE_DECIMALS[symbol],
            "maxPositionSize": 1_000_000,
            "marginLevels": [level],
            "tradeable": True,
            "postOnly": False,
            "tradfi": False,
        }
        for symbol, pair in PERPETUALS.items()
    ]
    return {"instruments": rows}


def tickers(world: World) -> Json:
    rows = [
        dict.fromkeys(("last", "markPrice", "indexPrice", "ask"), world.prices[pair])
        | dict.fromkeys(("vol24h", "volumeQuote", "openInterest", "change24h", "fundingRate"), ZERO)
        | {
            "symbol": symbol,
            "tag": "perpetual",
            "pair": f"{pair.base.altname}:USD",
            "bid": world.touch(pair, "sell"),
            "lastTime": stamp(now()),
            "suspended": False,
            "postOnly": False,
        }
        for symbol, pair in PERPETUALS.items()
    ]
    return {"tickers": rows}


def _status_row(order: FuturesOrder) -> Json:
    waiting = ("TRIGGER_PLACED" if order.awaits_trigger else "ENTERED_BOOK", None)
    status, reason = ENDINGS.get(order.status, waiting)
    trigger = {
        "triggerPrice": order.stop_price,
        "triggerSide": "TRIGGER_ABOVE" if order.triggers_on_a_rise else "TRIGGER_BELOW",
        "triggerSignal": order.trigger_signal.upper(),
    }
    details = common_fields(order) | {
        "type": "TRIGGER_ORDER" if order.awaits_trigger else "ORDER",
        "orderId": order.id,
        "cliOrdId": order.cli_ord_id,
        "filled": order.filled,
        "limitPrice": order.limit_price,
        "algoId": None,
        "priceTriggerOptions": trigger if order.awaits_trigger else None,
        "triggerTime": stamp(order.triggered_at) if order.triggered_at else None,
    }
    return {"order": details, "status": status, "updateReason": reason, "error": None}


def order_statuses(call: Call) -> Json:
    ids, client_ids = call.params.texts("orderIds"), call.params.texts("cliOrdIds")
    if not (ids or client_ids):
        raise Refusal("requiredArgumentMissing")
    named = (
        order
        for order in call.firm.futures.orders.values()
        if order.id in ids or order.cli_ord_id in client_ids
    )
    forgotten_before = now() - STATUS_MEMORY_SECONDS
    return {
        "orders": [
            _status_row(each)
            for each in named
            if each.status == "open" or each.updated_at >= forgotten_before
        ],
    }


def _open_order_row(order: FuturesOrder) -> Json:
    trigger_type = "take_profit" if order.order_type == "take_profit" else "stop"
    row = {
        "order_id": order.id,
        "cliOrdId": order.cli_ord_id,
        "status": "untouched",
        "side": order.side,
        "orderType": trigger_type if order.awaits_trigger else "lmt",
        "symbol": order.symbol,
        "limitPrice": order.limit_price,
        "stopPrice": order.stop_price,
        "filledSize": order.filled,
        "unfilledSize": order.size - order.filled,
        "reduceOnly": order.reduce_only,
        "triggerSignal": order.trigger_signal.removesuffix("_price")
        if order.awaits_trigger
        else None,
        "receivedTime": stamp(order.time),
        "lastUpdateTime": stamp(order.updated_at),
    }
    return {name: value for name, value in row.items() if value is not None}


def open_orders(call: Call) -> Json:
    return {"openOrders": [_open_order_row(order) for order in call.firm.futures.open.values()]}


def fills(call: Call) -> Json:
    before = millis(call.params.time("lastFillTime")) if "lastFillTime" in call.params else None
    rows = [
        {
            "fill_id": fill.id,
            "order_id": fill.order.id,
            "cliOrdId": fill.order.cli_ord_id,
            "symbol": fill.order.symbol,
            "side": fill.order.side,
            "size": fill.size,
            "price": fill.price,
            "fillTime": stamp(fill.time),
            "fillType": fill.fill_type,
            "sequence_id": str(number),
            "realized_pnl": fill.realized_pnl if before is None else None,
        }
        for number, fill in enumerate(call.firm.futures.fills, start=1)
        if before is None or millis(fill.time) < before
    ]
    return {"fills": rows[::-1][:FILLS_PER_PAGE]}


def open_positions(call: Call) -> Json:
    rows = [
        {
            "symbol": symbol,
            "side": "long" if held.size > 0 else "short",
            "size": abs(held.size),
            "price": held.price,
            "fillTime": stamp(held.filled_at),
            "unrealizedFunding": 0,
            "pnlCurrency": "USD",
        }
        for symbol, held in call.firm.futures.positions.items()
        if held.size
    ]
    return {"openPositions": rows}


def _free_collateral(call: Call, asset: str) -> Decimal:
    """What can leave without eating into margin."""
    futures = call.firm.futures
    held, price = futures.collateral.get(asset, ZERO), futures.world.usd_value(asset, Decimal(1))
    spare = (
        rounded(futures.available_margin() / price, asset_named(asset).decimals, ROUND_DOWN)
        if price
        else held
    )
    return max(ZERO, min(held, spare))


def accounts(call: Call) -> Json:
    futures = call.firm.futures
    value, profit = futures.collateral_value(), futures.unrealized()
    currencies = {
        asset_named(asset).altname: dict.fromkeys(
            ("value", "collateral"),
            futures.world.usd_value(asset, amount),
        )
        | {"quantity": amount, "available": _free_collateral(call, asset)}
        for asset, amount in futures.collateral.items()
    }
    flex = {
        "type": "multiCollateralMarginAccount",
        "currencies": currencies,
        "initialMargin": futures.margin(),
        "initialMarginWithOrders": futures.margin(futures.open.values()),
        "maintenanceMargin": futures.margin() / 2,
        "availableMargin": futures.available_margin(),
        "unrealizedFunding": 0,
        **dict.fromkeys(("balanceValue", "collateralValue"), value),
        **dict.fromkeys(("portfolioValue", "marginEquity"), value + profit),
        **dict.fromkeys(("pnl", "totalUnrealized", "totalUnrealizedAsMargin"), profit),
    }
    return {"accounts": {"cash": {"type": "cashAccount", "balances": {}}, "flex": flex}}


def transfer(call: Call) -> Json:
    params, spot = call.params, call.firm.master.main
    ends = (params.text("fromAccount"), params.text("toAccount"))
    if set(ends) != {"flex", "spot"}:
        raise Refusal("invalidAccount")
    if (asset := ASSET_BY_ANY_NAME.get(params.text("unit").upper())) is None:
        raise Refusal("invalidUnit")
    if (amount := params.number("amount")) <= 0 or amount != rounded(amount, asset.decimals):
        raise Refusal("invalidAmount")
    to_spot = ends[1] == "spot"
    if amount > (_free_collateral(call, asset.name) if to_spot else spot.available(asset.name)):
        raise Refusal("insufficientFunds")
    change, subtype = (amount, "spotfromfutures") if to_spot else (-amount, "spottofutures")
    call.firm.futures.collateral[asset.name] -= change
    spot.post(asset.name, change, "transfer", call.firm.ids.funding_ref(), now(), subtype=subtype)
    return {}


def _history_order(order: FuturesOrder) -> Json:
    return {
        "uid": order.id,
        "clientId": order.cli_ord_id or "",
        "tradeable": order.symbol,
        "direction": order.side.title(),
        "quantity": text(order.size),
        "filled": text(order.filled),
        "limitPrice": text(order.limit_price or ZERO),
        "orderType": {"lmt": "Limit", "post": "Post", "ioc": "IoC", "mkt": "IoC", "fok": "FoK"}.get(
            order.order_type,
            "Stop",
        ),
        "reduceOnly": order.reduce_only,
        "timestamp": millis(order.time),
        "lastUpdateTimestamp": millis(order.updated_at),
    }


def _history_event(item: Event | Fill) -> Json:
    order = _history_order(item.order)
    if isinstance(item, Fill):
        execution = {
            "uid": item.id,
            "order": order,
            "timestamp": millis(item.time),
            "quantity": text(item.size),
            "price": text(item.price),
            "executionType": item.fill_type,
        }
        return {"Execution": {"execution": execution}}
    body = (
        {"oldOrder": _history_order(item.before), "newOrder": order}
        if item.before
        else {"order": order}
    )
    return {HISTORY_EVENTS[item.kind]: body | {"reason": item.reason}}


def history(kind: type[Event | Fill], call: Call) -> Json:
    params = call.params
    since, before, symbol = (
        params.integer("since", 0),
        params.integer("before", 2**62),
        params.text("tradeable", ""),
    )
    found = [
        (position, item)
        for position, item in enumerate(call.firm.futures.activity)
        if isinstance(item, kind)
        and since <= millis(item.time) <= before
        and symbol.upper() in ("", item.order.symbol)
    ]
    direction = 1 if params.choice("sort", ("asc", "desc"), "desc") == "asc" else -1
    if "continuation_token" in params:
        resume_at = params.integer("continuation_token")
        found = [
            (position, item) for position, item in found if (position - resume_at) * direction >= 0
        ]
    found, count = (
        found[::direction],
        min(params.integer("count", HISTORY_PAGE, minimum=1), HISTORY_PAGE),
    )
    elements = [
        {"uid": item.id, "timestamp": millis(item.time), "event": _history_event(item)}
        for _, item in found[:count]
    ]
    following = {"continuationToken": str(found[count][0])} if len(found) > count else {}
    return {"len": len(elements), "elements": elements} | following
