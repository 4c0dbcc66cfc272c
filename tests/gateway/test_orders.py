import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from kraken_gateway.errors import InvalidOrders, NotExecuted, OutcomeUnknown, Refused
from kraken_gateway.fields import dumps
from kraken_gateway.orders.checks import check_orders, split
from kraken_gateway.orders.order import Close
from kraken_gateway.orders.socket import OrderSocket, SocketToken
from kraken_gateway.orders.wire import rest_request, socket_request
from tests.gateway.support import PAIR, order, socket_server

DEADLINE = datetime(2026, 12, 1, 9, 30, tzinfo=UTC)
TWO = [order(client_id="a"), order(client_id="b")]
TRAILING = order(
    order_type="trailing-stop-limit",
    trigger_price="1.5",
    trigger_price_type="pct",
    limit_price="-20",
    limit_price_type="quote",
    close=Close(order_type="stop-loss", trigger_price=Decimal(25000)),
)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"limit_price": "30000.05"}, "tick size 0.1"),
        ({"limit_price": None}, "needs limit_price"),
        ({"limit_price": "0"}, "above zero"),
        ({"order_type": "market"}, "takes no limit_price"),
        ({"order_type": "stop-loss-limit"}, "needs trigger_price"),
        (
            {"order_type": "trailing-stop", "limit_price": None, "trigger_price": "5"},
            "as an offset",
        ),
        ({"order_type": "twap"}, "order_type"),
        ({"quantity": "0.00009"}, "below the minimum 0.0001"),
        ({"quantity": "0.123456789"}, "more than 8 decimals"),
        ({"quantity": "0.001", "limit_price": "1"}, "cost 0.001"),
        ({"quantity": "NaN"}, "must be a Decimal"),
        ({"quantity": 0.5}, "must be a Decimal"),
        ({"order_type": "iceberg", "display_quantity": "0.03"}, "fifteenth"),
        ({"display_quantity": "0.1"}, "iceberg"),
        ({"client_id": "a", "userref": 0}, "exclude each other"),
        ({"client_id": "x" * 19}, "UUID"),
        ({"time_in_force": "gtd"}, "expires_at"),
        ({"post_only": True, "time_in_force": "ioc"}, "post_only"),
        ({"in_quote": True}, "market buys"),
        ({"reduce_only": True}, "margin orders"),
        ({"margin": True}, "REST takes leverage"),
        ({"close": Close(order_type="limit")}, "close: a limit order needs limit_price"),
    ],
)
def test_a_bad_order_is_named_and_nothing_is_sent(server, rest, fields, problem):
    with pytest.raises(InvalidOrders) as caught:
        rest.add_orders(PAIR, [order(), order(**fields)], deadline=DEADLINE)
    [found] = caught.value.problems
    assert found.startswith("order 2: ") and problem in found
    assert server.requests == []


def test_a_list_needs_orders_and_distinct_ids():
    assert check_orders([], PAIR, "rest") == ["there are no orders"]
    assert check_orders([TWO[0]] * 2, PAIR, "rest") == ["client_id a is used 2 times"]
    assert (
        check_orders([*TWO, TRAILING], PAIR, "rest")
        == check_orders([*TWO, TRAILING], PAIR, "websocket")
        == []
    )


def test_long_lists_are_split_in_order_and_never_sent_whole(rest):
    assert split(range(31)) == [list(range(15)), list(range(15, 30)), [30]]
    with pytest.raises(InvalidOrders, match="at most 15"):
        rest.add_orders(PAIR, [order()] * 16, deadline=DEADLINE)


def test_rest_puts_the_trigger_first_and_signs_offsets():
    assert rest_request(PAIR, [TRAILING], DEADLINE, False) == (
        "AddOrder",
        {
            "pair": "XBTUSD",
            "deadline": "2026-12-01T09:30:00Z",
            "ordertype": "trailing-stop-limit",
            "type": "buy",
            "volume": "0.5",
            "price": "+1.5%",
            "price2": "-20",
            "close[ordertype]": "stop-loss",
            "close[price]": "25000",
        },
    )


def test_the_socket_takes_common_names_and_exact_numbers():
    method, params = socket_request(
        PAIR,
        [TRAILING, order(quantity="123456789012.00000001")],
        DEADLINE,
        False,
    )
    assert (method, params["symbol"], params["deadline"]) == (
        "batch_add",
        "BTC/USD",
        "2026-12-01T09:30:00.000Z",
    )
    assert b'"order_qty":123456789012.00000001' in dumps(params)
    assert params["orders"][0] == {
        "order_type": "trailing-stop-limit",
        "side": "buy",
        "order_qty": Decimal("0.5"),
        "limit_price": -20,
        "limit_price_type": "quote",
        "triggers": {"price": Decimal("1.5"), "price_type": "pct"},
        "conditional": {
            "order_type": "stop-loss",
            "trigger_price": 25000,
            "trigger_price_type": "static",
        },
    }


@pytest.mark.parametrize(
    ("row", "outcome"),
    [
        ({"error": "EOrder:Insufficient funds"}, "refused"),
        ({"error": "EService:Busy"}, "unknown"),
        ({}, "unknown"),
    ],
)
def test_each_rest_order_has_its_own_result_even_beside_an_error(server, rest, row, outcome):
    server.answer(
        {"error": ["EOrder:Insufficient funds"], "result": {"orders": [{"txid": "O1"}, row]}},
    )
    results = rest.add_orders(PAIR, TWO, deadline=DEADLINE).value
    assert [(r.outcome, r.order_id, r.client_id) for r in results] == [
        ("placed", "O1", "a"),
        (outcome, "", "b"),
    ]


def test_a_validation_that_fails_is_never_read_as_passed(server, rest):
    server.answer(
        {
            "error": ["EGeneral:Invalid arguments"],
            "result": {"orders": [{"descr": {}}, {"descr": {}}]},
        },
    )
    with pytest.raises(OutcomeUnknown):
        rest.add_orders(PAIR, TWO, deadline=DEADLINE, validate=True)


def over_socket(reply):
    def converse(connection):
        request = json.loads(connection.recv())
        connection.send('{"channel": "heartbeat"}')
        if reply:
            connection.send(
                json.dumps(
                    {"req_id": request["req_id"], "echo": request["params"]["token"], **reply},
                ),
            )

    with socket_server(converse) as url, OrderSocket(url, SocketToken("hidden")) as socket:
        return socket.add_orders(PAIR, TWO, deadline=DEADLINE)


def test_part_of_a_socket_batch_is_live_although_it_says_failure():
    rows = [{"error": "EOrder:Insufficient funds"}, {"order_id": "O2", "cl_ord_id": "b"}]
    reply = over_socket({"success": False, "error": "EOrder:Insufficient funds", "result": rows})
    assert [(row.outcome, row.order_id) for row in reply.value] == [
        ("refused", ""),
        ("placed", "O2"),
    ]
    assert b"hidden" not in reply.body


@pytest.mark.parametrize(
    ("reply", "kind"),
    [
        ({"success": False, "error": "EOrder:Invalid price"}, Refused),
        ({"success": False, "error": "ESession:Invalid session"}, NotExecuted),
        ({"success": True, "result": [{"order_id": "O1"}]}, OutcomeUnknown),
        (
            {"success": True, "result": [{"order_id": "O1", "cl_ord_id": "b"}, {"order_id": "O2"}]},
            OutcomeUnknown,
        ),
        ({"success": True}, OutcomeUnknown),
        (None, OutcomeUnknown),
    ],
)
def test_a_socket_failure_is_classed(reply, kind):
    with pytest.raises(kind):
        over_socket(reply)
