import json
from decimal import Decimal

import httpx
import pytest
from websockets.exceptions import ConnectionClosedError
from websockets.sync.client import connect

from tests.sandbox.support import Refused, ask, in_seconds, receive


def buy(volume="1", price="60000", **fields):
    return {"type": "buy", "ordertype": "limit", "volume": volume, "price": price} | fields


def place(spot, order):
    return spot("AddOrder", pair="XBTUSD", **order)["txid"][0]


def status(spot, txid):
    return spot("QueryOrders", txid=txid)[txid]["status"]


def test_a_batch_fills_rests_and_refuses_order_by_order(firm, spot):
    rows = spot("AddOrderBatch", pair="XBTUSD", orders=[buy(price="65000"), buy("100"), buy()])[
        "orders"
    ]
    assert rows[1] == {"error": "EOrder:Insufficient funds"}
    assert [status(spot, rows[index]["txid"]) for index in (0, 2)] == ["closed", "open"]
    assert spot("BalanceEx")["ZUSD"] == {"balance": "935840.0000", "hold_trade": "60000.0000"}
    firm.set_price("BTC-USD", "59000")
    assert [(trade.price, trade.maker) for trade in firm.spot_trades] == [
        (64000, False),
        (60000, True),
    ]
    assert (firm.balance("BTC"), spot("BalanceEx")["ZUSD"]["hold_trade"]) == (2, "0.0000")


@pytest.mark.parametrize(
    ("order", "error"),
    [
        (buy(price="60000.05"), "Tick size"),
        (buy("0.00001"), "Order minimum"),
        (buy("0.0001", "100"), "Cost minimum"),
        (buy("NaN"), "volume"),
        (buy(cl_ord_id="a", userref=1), "cl_ord_id"),
        (buy(timeinforce="GTD"), "expiretm"),
        (buy(ordertype="iceberg", displayvol="0.01"), "displayvol"),
        (buy(ordertype="trailing-stop"), "price"),
    ],
)
def test_one_invalid_order_rejects_the_batch(firm, spot, order, error):
    with pytest.raises(Refused, match=error):
        spot("AddOrderBatch", pair="XBTUSD", orders=[buy(), order])
    assert firm.orders == []


def test_validating_and_missing_the_deadline_place_nothing(firm, spot):
    batch = {"pair": "XBTUSD", "orders": [buy(), buy()]}
    assert (
        "txid"
        not in spot("AddOrderBatch", validate=True, deadline=in_seconds(10), **batch)["orders"][0]
    )
    with pytest.raises(Refused, match="Deadline elapsed"):
        spot("AddOrderBatch", deadline=in_seconds(-1), **batch)
    assert firm.orders == []


def test_a_client_id_is_unique_only_among_open_orders(spot):
    place(spot, buy(cl_ord_id="cover-1"))
    with pytest.raises(Refused, match="not unique"):
        place(spot, buy(cl_ord_id="cover-1"))
    assert spot("CancelOrder", cl_ord_id="cover-1") == {"count": 1}
    place(spot, buy(cl_ord_id="cover-1", price="65000"))
    assert spot("OpenOrders", cl_ord_id="cover-1")["open"] == {}
    assert [
        row["status"] for row in spot("ClosedOrders", cl_ord_id="cover-1")["closed"].values()
    ] == [
        "closed",
        "canceled",
    ]


@pytest.mark.parametrize(
    ("order", "waits_at", "fills_at"),
    [
        (buy(ordertype="stop-loss", price="+1%"), "64639", "64640"),
        (buy(ordertype="take-profit-limit", price="63000", price2="62000"), "62500", "62000"),
        (buy(ordertype="trailing-stop", price="+500"), "60000", "60500"),
    ],
)
def test_triggered_orders_wait_for_the_price(firm, spot, order, waits_at, fills_at):
    txid = place(spot, order)
    firm.set_price("XBTUSD", waits_at)
    assert status(spot, txid) == "open"
    firm.set_price("XBTUSD", fills_at)
    assert status(spot, txid) == "closed"


def test_time_in_force_and_post_only_end_orders(firm, spot, clock):
    orders = (
        buy(timeinforce="IOC"),
        buy(price="65000", oflags="post"),
        buy(timeinforce="GTD", expiretm="+60"),
    )
    ids = [place(spot, order) for order in orders]
    clock.shift(60)
    assert [status(spot, txid) for txid in ids] == ["canceled", "canceled", "expired"]
    assert firm.spot_trades == []


def test_a_fill_places_its_conditional_close(firm, spot):
    place(spot, buy(price="64000", close={"ordertype": "limit", "price": "70000"}))
    opening, closing = firm.orders
    assert (closing.parent_id, closing.side, closing.limit_price, closing.status) == (
        opening.id,
        "sell",
        70000,
        "open",
    )


def test_a_cancelled_order_can_be_part_filled(firm, spot):
    txid = place(spot, buy())
    firm.fill_order(txid, "0.25")
    assert spot("CancelOrderBatch", orders=[txid, "OUNKNO-WNORD-ER2345"]) == {"count": 1}
    assert spot("QueryOrders", txid=txid)[txid]["vol_exec"] == "0.25000000"


def test_orders_exist_after_a_lost_reply(firm, spot):
    firm.lose_reply("AddOrderBatch")
    firm.refuse_order(after=1)
    with pytest.raises(httpx.TransportError):
        spot("AddOrderBatch", pair="XBTUSD", orders=[buy(userref=number) for number in range(3)])
    assert [order.userref for order in firm.orders] == [0, 2]


class TestOverWebSocket:
    ORDER = {"side": "buy", "order_type": "limit", "order_qty": 0.1, "limit_price": 60000.1}

    @pytest.fixture
    def socket(self, sandbox):
        with connect(sandbox.ws_url, proxy=None) as socket:
            assert receive(socket)["channel"] == "status"
            yield socket

    @pytest.fixture
    def call(self, socket, spot):
        token = spot("GetWebSocketsToken")["token"]
        return lambda method, **params: ask(
            socket,
            method=method,
            req_id=7,
            params={"token": token} | params,
        )

    def test_part_of_a_failed_batch_is_live(self, firm, call):
        reply = call(
            "batch_add",
            symbol="BTC/USD",
            orders=[self.ORDER, self.ORDER | {"order_qty": 100}],
        )
        (order,) = firm.orders
        assert (reply["req_id"], reply["success"]) == (7, False)
        assert reply["result"] == [{"order_id": order.id}, {"error": "EOrder:Insufficient funds"}]
        assert order.limit_price == Decimal("60000.1")

    @pytest.mark.parametrize(
        ("change", "error"),
        [
            ({"symbol": "XBT/USD"}, "not supported"),
            ({"volume": 1}, "Unsupported field"),
            ({"order_qty": "1"}, "number"),
        ],
    )
    def test_rest_spellings_are_refused(self, call, change, error):
        assert error in call("add_order", **self.ORDER | {"symbol": "BTC/USD"} | change)["error"]

    def test_relative_triggers_and_cancels(self, firm, call):
        stop = {
            "side": "buy",
            "order_type": "stop-loss",
            "order_qty": 1,
            "triggers": {"price": 2, "price_type": "pct"},
        }
        ids = [
            row["order_id"]
            for row in call("batch_add", symbol="BTC/USD", orders=[stop] * 3)["result"]
        ]
        assert firm.orders[0].trigger_price == 65280
        assert call("cancel_order", order_id=ids[:1])["success"]
        assert call("batch_cancel", orders=ids)["orders_cancelled"] == 2

    def test_a_token_expires_unless_a_subscription_holds_it(self, socket, spot, call, clock):
        idle = spot("GetWebSocketsToken")["token"]
        assert call("subscribe", channel="executions")["success"]
        assert receive(socket)["type"] == "snapshot"
        clock.shift(901)
        assert (
            call("add_order", symbol="BTC/USD", token=idle, **self.ORDER)["error"]
            == "EAPI:Invalid token"
        )
        assert call("add_order", symbol="BTC/USD", **self.ORDER)["data"][0]["order_status"] == "new"
        assert receive(socket)["success"]
        socket.send(json.dumps({"method": "ping"}))
        assert receive(socket)["method"] == "pong"

    def test_a_lost_reply_drops_the_connection_after_placing(self, firm, call):
        firm.lose_reply("batch_add")
        with pytest.raises(ConnectionClosedError):
            call("batch_add", symbol="BTC/USD", orders=[self.ORDER] * 2)
        assert len(firm.orders) == 2
