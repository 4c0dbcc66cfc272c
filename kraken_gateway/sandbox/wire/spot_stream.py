"""Spot WebSocket v2: orders, cancels and the private channels."""

import asyncio
from collections.abc import Callable
from decimal import Decimal

from aiohttp import web

from kraken_gateway.sandbox.model.basics import Json, Refusal, iso, now
from kraken_gateway.sandbox.model.markets import PAIRS, Pair
from kraken_gateway.sandbox.model.orders import Order
from kraken_gateway.sandbox.model.state import Exchange, FirmState
from kraken_gateway.sandbox.wire.calls import Call, Outcome, perform, turned_away
from kraken_gateway.sandbox.wire.order_fields import BATCH_SIZES, check_deadline, parse_order
from kraken_gateway.sandbox.wire.params import Params
from kraken_gateway.sandbox.wire.sockets import Socket
from kraken_gateway.sandbox.wire.stream_order_fields import UNSUPPORTED, as_rest_order
from kraken_gateway.sandbox.wire.trading import MAX_IDS, cancel_matching

PATH = "/v2"
PERMISSIONS = {
    "subscribe": (),
    "add_order": ("modify-trades",),
    "batch_add": ("modify-trades",),
    "cancel_order": ("close-trades",),
    "batch_cancel": ("close-trades",),
}
REQUEST_FIELDS = ("token", "symbol", "deadline", "validate")
MIN_DEADLINE_SECONDS = Decimal("0.5")
ORDER_STATUSES = {"pending": "pending_new", "open": "new", "closed": "filled"}


def _checked_pair(call: Call) -> Pair:
    check_deadline(call.params, MIN_DEADLINE_SECONDS)
    symbol = call.params.text("symbol")
    for pair in PAIRS:
        if pair.name == symbol:
            return pair
    raise Refusal(f"Currency pair not supported {symbol}")


def _own_ids(order: Order) -> Json:
    ids = {
        "order_id": order.id or None,
        "cl_ord_id": order.cl_ord_id,
        "order_userref": order.userref,
    }
    return {name: value for name, value in ids.items() if value is not None}


def add_order(call: Call) -> list[Json]:
    fields = Params(
        {name: value for name, value in call.params.values.items() if name not in REQUEST_FIELDS},
    )
    order = parse_order(call.firm.world, _checked_pair(call), as_rest_order(fields))
    if not call.params.flag("validate"):
        call.firm.engine.place(call.wallet, order)
    return [{"success": True, "result": _own_ids(order)}]


def batch_add(call: Call) -> list[Json]:
    call.params.allow_only((*REQUEST_FIELDS, "orders"), UNSUPPORTED)
    pair, rows, validate = (
        _checked_pair(call),
        call.params.children("orders"),
        call.params.flag("validate"),
    )
    if len(rows) not in BATCH_SIZES:
        raise call.params.invalid("orders")
    results = []
    for order in [parse_order(call.firm.world, pair, as_rest_order(row)) for row in rows]:
        try:
            results.append(
                _own_ids(order if validate else call.firm.engine.place(call.wallet, order)),
            )
        except Refusal as refusal:
            results.append(_own_ids(order) | {"error": str(refusal)})
    errors = [row["error"] for row in results if "error" in row]
    return [{"success": not errors, "result": results} | ({"error": errors[0]} if errors else {})]


def cancel_order(call: Call) -> list[Json]:
    """One reply for each order."""
    fields = ("order_id", "order_userref", "cl_ord_id")
    call.params.allow_only(("token", *fields), UNSUPPORTED)
    replies: list[Json] = []
    for name in fields:
        for value in call.params.texts(name):
            orders = (
                cancel_matching(call, [], [value])
                if name == "cl_ord_id"
                else cancel_matching(call, [value], [])
            )
            done = [{"success": True, "result": _own_ids(order)} for order in orders]
            replies += done or [{"success": False, "error": "EOrder:Unknown order"}]
    if not replies:
        raise call.params.invalid("order_id")
    return replies


def batch_cancel(call: Call) -> list[Json]:
    call.params.allow_only(("token", "orders", "cl_ord_id"), UNSUPPORTED)
    ids, client_ids = call.params.texts("orders"), call.params.texts("cl_ord_id")
    if not 2 <= len(ids) + len(client_ids) <= MAX_IDS:
        raise call.params.invalid("orders")
    count = len(cancel_matching(call, ids, client_ids))
    return [{"success": True, "orders_cancelled": count, "result": {"count": count}}]


def _execution(order: Order) -> Json:
    status = ORDER_STATUSES.get(order.status, order.status)
    if status == "new" and order.fills:
        status = "partially_filled"
    return _own_ids(order) | {
        "exec_type": "trade" if status == "partially_filled" else status,
        "order_status": status,
        "symbol": order.pair.name,
        "side": order.side,
        "order_qty": order.volume,
        "cum_qty": order.filled,
        "timestamp": iso(now()),
    }


async def serve(exchange: Exchange, request: web.BaseRequest) -> web.StreamResponse:
    session = Session(exchange, Socket(request))
    status = {
        "api_version": "v2",
        "connection_id": 1,
        "system": exchange.world.status,
        "version": "2.0.0",
    }
    session.socket.send({"channel": "status", "type": "update", "data": [status]})
    heart = asyncio.create_task(session.beat())
    try:
        return await session.socket.serve(session.receive)
    finally:
        heart.cancel()
        with exchange.world.step():
            session.leave()


class Session:
    def __init__(self, exchange: Exchange, socket: Socket) -> None:
        self.exchange, self.socket = exchange, socket
        self.firms: set[FirmState] = set()
        self.subscribed_tokens: set[str] = set()  # these outlive their expiry
        self.followed_wallets: set[str] = set()
        self.handlers: dict[str, Callable[[Call], list[Json]]] = {
            "subscribe": self._subscribe,
            "add_order": add_order,
            "batch_add": batch_add,
            "cancel_order": cancel_order,
            "batch_cancel": batch_cancel,
        }

    def leave(self) -> None:
        for firm in self.firms:
            del firm.open_streams[self.socket.cut]
            firm.engine.watchers.remove(self._publish)

    async def beat(self) -> None:
        while True:
            await asyncio.sleep(1)
            if self.subscribed_tokens:
                self.socket.send({"channel": "heartbeat"})

    async def receive(self, message: Json) -> None:
        method, world = str(message.get("method")), self.exchange.world
        head: Json = {"method": "pong" if method == "ping" else method, "time_in": iso(now())}
        if "req_id" in message:
            head["req_id"] = message["req_id"]
        if method == "ping":
            self.socket.send(head | {"time_out": iso(now())})
            return
        try:
            with world.step():
                call = self._admit(method, Params(message))
        except Refusal as refusal:
            self._reply(head, Outcome(error=str(refusal)))
        else:
            self._reply(
                head,
                await perform(world, call.firm.line, method, lambda: self.handlers[method](call)),
            )

    def _reply(self, head: Json, outcome: Outcome) -> None:
        if outcome.loss == "garbled":
            self.socket.send_text('{"method":"')
        elif outcome.loss in ("drop", "500"):
            self.socket.cut()
        elif outcome.loss is None:
            frames = (
                outcome.result if isinstance(outcome.result, list) and not outcome.error else None
            )
            for frame in frames or [{"success": False, "error": outcome.error}]:
                self.socket.send(
                    frame if "channel" in frame else head | frame | {"time_out": iso(now())},
                )

    def _admit(self, method: str, message: Params) -> Call:
        if method not in self.handlers:
            raise Refusal("Method not found")
        if type(message.values.get("req_id", 0)) is not int:
            raise Refusal("req_id must be an integer")
        params = message.child("params")
        token = params.text("token", "")
        if (found := self.exchange.tokens.get(token)) is None:
            raise Refusal("EAPI:Invalid token")
        firm, key, expires_at = found
        if not key.works or (now() > expires_at and token not in self.subscribed_tokens):
            raise turned_away(firm, method, "EAPI:Invalid token")
        if not key.permissions.issuperset(PERMISSIONS[method]):
            raise turned_away(firm, method, "EGeneral:Permission denied")
        if firm not in self.firms:
            self.firms.add(firm)
            firm.open_streams[self.socket.cut] = key
            firm.engine.watchers.append(self._publish)
        return Call(firm, key, key.account.main, params)

    def _subscribe(self, call: Call) -> list[Json]:
        channel, wallet = call.params.choice("channel", ("executions", "balances")), call.wallet
        self.subscribed_tokens.add(call.params.text("token"))
        if channel == "executions":
            self.followed_wallets.add(wallet.id)
            rows = [_execution(order) for order in call.firm.engine.open_in(wallet)]
        else:
            rows = [{"asset": asset, "balance": wallet.balance(asset)} for asset in wallet.totals]
        snapshot = call.params.flag("snap_orders", True) and call.params.flag("snapshot", True)
        frames: list[Json] = [
            {"success": True, "result": {"channel": channel, "snapshot": snapshot}},
        ]
        if snapshot:
            frames.append({"channel": channel, "type": "snapshot", "data": rows})
        return frames

    def _publish(self, order: Order) -> None:
        if order.wallet in self.followed_wallets:
            self.socket.send(
                {"channel": "executions", "type": "update", "data": [_execution(order)]},
            )
