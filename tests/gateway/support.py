"""A scripted loopback server, simple Turns, and sample records."""

import json
import threading
import time
from base64 import b64encode
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from kraken_gateway.errors import KrakenError
from kraken_gateway.orders.order import Order
from kraken_gateway.records import Pair
from kraken_gateway.signing import ApiKey

KEY = ApiKey("public-key", b64encode(b"example-secret").decode())
PAIR = Pair(
    code="XXBTZUSD",
    altname="XBTUSD",
    wsname="XBT/USD",
    base="XXBT",
    quote="ZUSD",
    pair_decimals=1,
    lot_decimals=8,
    tick_size=Decimal("0.1"),
    ordermin=Decimal("0.0001"),
    costmin=Decimal("0.5"),
)


def now(plus_seconds=0):
    return datetime.now(UTC) + timedelta(seconds=plus_seconds)


class RecordingTurns:
    def __init__(self):
        self.taken, self.errors, self.nonce = [], [], time.time_ns() // 10**6

    @contextmanager
    def take(self, endpoint):
        self.taken.append(endpoint)
        self.nonce += 1
        try:
            yield self.nonce
        except KrakenError as error:
            self.errors.append(error)
            raise


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(
            SimpleNamespace(method=self.command, path=self.path, headers=self.headers, body=body),
        )
        with suppress(OSError):
            self.server.script.pop(0)(self)

    do_GET = do_POST

    def log_message(self, *_):
        pass


class ScriptedServer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.script, self.stopping = [], [], threading.Event()

    @contextmanager
    def running(self):
        with self:
            threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()
            yield self
            self.stopping.set()
            self.shutdown()

    def drip(self, opening):
        """Answer without end. The event is set when the client hangs up."""
        cut = threading.Event()

        def respond(handler):
            try:
                handler.wfile.write(opening)
                while not self.stopping.wait(0.05):
                    handler.wfile.write(b"x")
            except OSError:
                cut.set()

        self.script.append(respond)
        return cut

    def answer(self, body, status=200, headers=None):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()

        def respond(handler):
            handler.send_response(status)
            for name, value in {
                "Content-Length": len(body),
                "x-trace-id": "trace-1",
                **(headers or {}),
            }.items():
                handler.send_header(name, str(value))
            handler.end_headers()
            handler.wfile.write(body)

        self.script.append(respond)

    def result(self, result):
        self.answer({"error": [], "result": result})

    def fail(self, *errors):
        self.answer({"error": errors})

    @property
    def sent(self):
        return json.loads(self.requests[-1].body)


@contextmanager
def socket_server(converse, **options):
    def handle(connection):
        with suppress(ConnectionClosed):
            converse(connection)

    with serve(handle, "127.0.0.1", 0, **options) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"ws://127.0.0.1:{server.socket.getsockname()[1]}/ws/v1"


def order(**fields):
    fields = {
        "side": "buy",
        "order_type": "limit",
        "quantity": "0.5",
        "limit_price": "30000",
    } | fields
    numbers = ("quantity", "limit_price", "trigger_price", "display_quantity")
    return Order(
        **{
            name: Decimal(v) if name in numbers and isinstance(v, str) else v
            for name, v in fields.items()
        },
    )


def ledger_row(**fields):
    row = {
        "refid": "R1",
        "time": 1796117400,
        "type": "trade",
        "asset": "ZUSD",
        "amount": "-1.5",
        "fee": "0",
    }
    return row | {"balance": "10"} | fields


def spot_row(**fields):
    row = {
        "ordertxid": "O1",
        "pair": "XXBTZUSD",
        "time": 1796117400,
        "type": "sell",
        "price": "10",
        "cost": "20",
    }
    return row | {"fee": "0.1", "vol": "2", "margin": "0", "misc": ""} | fields


def prime_row(**fields):
    return {
        "TradeID": "T1",
        "OrderID": "O1",
        "Timestamp": "2026-12-02T10:00:01.000000Z",
        "TransactTime": "2026-12-02T10:00:00.000000Z",
        "Symbol": "SOL-EUR",
        "Side": "Buy",
        "TradeStatus": "Confirmed",
        "Quantity": "3",
        "Currency": "SOL",
        "Price": "110",
        "Amount": "330.00",
        "AmountCurrency": "EUR",
    } | fields


def leg_row(**fields):
    return {
        "asset": "USD",
        "amount": "5",
        "direction": "outgoing",
        "status": "unsettled",
        "can_settle": True,
    } | fields


def batch_row(**fields):
    attributes = {
        "status": "unsettled",
        "confirmed": False,
        "created_at": 1796117400123,
        "trade_count": 1,
    }
    return {
        "id": "B_1",
        "attributes": attributes | {"asset_kind": "currency"},
        "legs": [leg_row()],
    } | fields
