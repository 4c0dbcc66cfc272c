"""The Prime WebSocket: a signed upgrade, then the Trade, Balance and Exposure streams."""

import base64
import hmac
import re
from dataclasses import dataclass, field
from decimal import Decimal

from aiohttp import web

from kraken_gateway.sandbox.model.basics import ZERO, Json, Refusal, iso, now, rounded, text
from kraken_gateway.sandbox.model.behaviour import Behaviour
from kraken_gateway.sandbox.model.keys import Key
from kraken_gateway.sandbox.model.prime_trades import PrimeTrade
from kraken_gateway.sandbox.model.state import Exchange, FirmState
from kraken_gateway.sandbox.wire.calls import lost_response, perform, turned_away
from kraken_gateway.sandbox.wire.params import Params
from kraken_gateway.sandbox.wire.sockets import Socket

PATH = "/ws/v1"
ENDPOINT = "prime_ws"  # the upgrade's name in faults and in the record of calls
TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z")
CLOCK_TOLERANCE_SECONDS = 300
NO_PING_DATA = "missing Ping data"


async def serve(exchange: Exchange, request: web.BaseRequest) -> web.StreamResponse:
    world = exchange.world
    try:
        with world.step():
            firm, key = _authenticate(exchange, request)
    except Refusal:
        return web.Response(status=401, text="Unauthorized")
    outcome = await perform(world, firm.line, ENDPOINT, lambda: None)
    if outcome.loss or outcome.error:
        return await lost_response(request, outcome.loss or "500")
    socket = Socket(request)
    session = Session(firm, socket)
    with world.step():
        firm.open_streams[socket.cut] = key
        firm.blotter.watchers.append(session.publish)
        socket.send({"type": "hello", "ts": iso(now()), "session_id": exchange.trace_ids.code(13)})
    try:
        return await socket.serve(session.receive)
    finally:
        with world.step():
            del firm.open_streams[socket.cut]
            firm.blotter.watchers.remove(session.publish)


def _authenticate(exchange: Exchange, request: web.BaseRequest) -> tuple[FirmState, Key]:
    if (found := exchange.keys.get(request.headers.get("ApiKey", ""))) is None:
        raise Refusal("invalid key")
    firm, key = found
    if key.service != "prime_ws" or not key.works:
        raise turned_away(firm, ENDPOINT, "invalid key")
    stamp = request.headers.get("ApiTimestamp", "")
    if (
        not TIMESTAMP.fullmatch(stamp)
        or abs(Params({"ts": stamp}).time("ts") - now()) > CLOCK_TOLERANCE_SECONDS
    ):
        raise turned_away(firm, ENDPOINT, "invalid timestamp")
    signed = "\n".join(("GET", stamp, request.url.host or "", PATH))
    expected = base64.urlsafe_b64encode(hmac.digest(key.secret.encode(), signed.encode(), "sha256"))
    if not hmac.compare_digest(
        expected,
        request.headers.get("ApiSign", "").encode(errors="replace"),
    ):
        raise turned_away(firm, ENDPOINT, "invalid signature")
    return found


def trade_row(trade: PrimeTrade, behaviour: Behaviour) -> Json:
    sized, counter = (trade.quantity, trade.pair.base.name), (trade.amount, trade.pair.quote.name)
    buys = trade.side == "buy"
    if trade.quote_sized:
        sized, counter = counter, sized
        buys ^= behaviour.side_applies_to_quote
    side = "Buy" if buys else "Sell"
    row = {
        "TradeID": trade.id,
        "OrderID": trade.order_id,
        "Timestamp": iso(trade.revised_at),
        "TransactTime": iso(trade.time),
        "Symbol": trade.symbol,
        "Side": side,
        "AggressorSide": side,
        "ExecType": "Trade",
        "TradeStatus": trade.status,
        "Quantity": text(sized[0]),
        "Currency": sized[1],
        "DealtCurrency": sized[1],
        "Price": text(trade.price),
        "Amount": text(counter[0]),
        "AmountCurrency": counter[1],
        "Fee": text(trade.fee),
        "Revision": trade.revision,
    }
    return row | {"FeeCurrency": trade.fee_asset} if trade.fee else row


@dataclass
class Subscription:
    name: str
    after: Decimal | None
    before: Decimal | None
    symbol: str
    order_id: str
    currencies: list[str]
    history: list[str] = field(default_factory=list)

    @classmethod
    def parse(cls, stream: Params) -> "Subscription":
        return cls(
            name=stream.choice("name", ("Trade", "Balance", "Exposure")),
            after=stream.time("StartDate") if "StartDate" in stream else None,
            before=stream.time("EndDate") if "EndDate" in stream else None,
            symbol=stream.text("Symbol", ""),
            order_id=stream.text("OrderID", ""),
            currencies=stream.texts("Currencies"),
        )

    def wants(self, trade: PrimeTrade) -> bool:
        return (
            (self.after is None or trade.time > self.after)
            and (self.before is None or trade.time < self.before)
            and self.symbol in ("", trade.symbol)
            and self.order_id in ("", trade.order_id)
        )


class Session:
    def __init__(self, firm: FirmState, socket: Socket) -> None:
        self.firm, self.socket = firm, socket
        self.subscriptions: dict[int, list[Subscription]] = {}
        self.sent: dict[int, int] = {}

    async def receive(self, message: Json) -> None:
        params = Params(message, "invalid {}")
        handlers = {
            "subscribe": self._subscribe,
            "page": self._page,
            "cancel": self._cancel,
            "Ping": self._ping,
        }
        with self.firm.world.step():
            try:
                handlers[params.choice("type", handlers)](
                    params.integer("reqid", minimum=1),
                    params,
                )
            except Refusal as refusal:
                error = {"code": 1 if str(refusal) == NO_PING_DATA else 2, "msg": str(refusal)}
                reqid = message.get("reqid", 0)
                self.socket.send(
                    {"reqid": reqid, "type": "error", "seq": 1, "ts": iso(now()), "error": error},
                )

    def publish(self, trade: PrimeTrade | None) -> None:
        for reqid, subscriptions in self.subscriptions.items():
            for subscription in subscriptions:
                if subscription.name != "Trade":
                    self._send(
                        reqid,
                        subscription,
                        self._position_rows(subscription),
                        action="Update",
                    )
                elif trade and subscription.wants(trade):
                    self._send(
                        reqid,
                        subscription,
                        [trade_row(trade, self.firm.behaviour)],
                        action="Update",
                    )

    def _subscribe(self, reqid: int, params: Params) -> None:
        subscriptions = [Subscription.parse(stream) for stream in params.children("streams")]
        if not subscriptions or reqid in self.subscriptions:
            raise params.invalid("reqid" if subscriptions else "streams")
        if self.firm.behaviour.refuses_trade_stream and any(
            each.name == "Trade" for each in subscriptions
        ):
            raise Refusal("not permitted to read trades")
        self.subscriptions[reqid], self.sent[reqid] = subscriptions, 0
        blotter = self.firm.blotter
        for subscription in subscriptions:
            if subscription.name == "Trade":
                trades = sorted(
                    filter(subscription.wants, blotter.latest.values()),
                    key=lambda trade: trade.time,
                )
                subscription.history = [
                    trade.id for trade in trades if trade.id not in blotter.hidden
                ]
                self._send_history(reqid, subscription, 0, initial=True)
            else:
                self._send(reqid, subscription, self._position_rows(subscription), initial=True)

    def _page(self, reqid: int, params: Params) -> None:
        subscription = next(
            (each for each in self.subscriptions.get(reqid, ()) if each.name == "Trade"),
            None,
        )
        streams = params.children("streams")
        if subscription is None or len(streams) != 1:
            raise params.invalid("streams" if subscription else "reqid")
        self._send_history(reqid, subscription, streams[0].integer("after"), page=True)

    def _cancel(self, reqid: int, params: Params) -> None:
        if self.subscriptions.pop(reqid, None) is None:
            raise params.invalid("reqid")

    def _ping(self, reqid: int, params: Params) -> None:
        if not params.children("data"):
            raise Refusal(NO_PING_DATA)
        self.socket.send(
            {
                "reqid": reqid,
                "type": "Pong",
                "ts": iso(now()),
                "seqNum": 0,
                "data": params.items("data"),
            },
        )

    def _send_history(
        self,
        reqid: int,
        subscription: Subscription,
        start: int,
        **marks: object,
    ) -> None:
        end = start + self.firm.behaviour.stream_page_size
        trades = (
            self.firm.blotter.latest[trade_id] for trade_id in subscription.history[start:end]
        )
        if end < len(subscription.history):
            marks["next"] = str(end)
        self._send(
            reqid,
            subscription,
            [trade_row(trade, self.firm.behaviour) for trade in trades],
            **marks,
        )

    def _send(
        self,
        reqid: int,
        subscription: Subscription,
        rows: list[Json],
        **marks: object,
    ) -> None:
        self.sent[reqid] += 1
        head = {
            "reqid": reqid,
            "type": subscription.name,
            "ts": iso(now()),
            "seqNum": self.sent[reqid],
        }
        self.socket.send(head | marks | {"data": rows})

    def _position_rows(self, subscription: Subscription) -> list[Json]:
        position = self.firm.settlement.position()
        if subscription.name == "Balance":
            return [
                {"Currency": asset, "Amount": text(amount), "AvailableAmount": text(amount)}
                for asset, amount in position.items()
                if asset in subscription.currencies or not subscription.currencies
            ]
        owed = sum(
            (
                self.firm.world.usd_value(asset, -amount)
                for asset, amount in position.items()
                if amount < 0
            ),
            ZERO,
        )
        return [
            {
                "ExposureCurrency": "USD",
                "Exposure": text(rounded(owed, 2)),
                "ExposureLimit": self.firm.behaviour.credit_limit,
                "Status": "Online",
                "Timestamp": iso(now()),
            },
        ]
