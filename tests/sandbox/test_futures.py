from decimal import Decimal

import httpx
import pytest

from tests.sandbox.support import Futures, in_seconds


def send(name="a", **fields):
    order = {
        "orderType": "lmt",
        "symbol": "PF_XBTUSD",
        "side": "buy",
        "size": 1,
        "limitPrice": 60000,
    } | fields
    return {"order": "send", "order_tag": name, "cliOrdId": name} | {
        k: v for k, v in order.items() if v is not None
    }


def test_a_batch_sends_edits_and_cancels(firm, futures):
    edit = {"order": "edit", "cliOrdId": "a", "limitPrice": 64000, "size": 0.5}
    cancel = {"order": "cancel", "cliOrdId": "b"}
    statuses = futures.statuses(send("a"), send("b"), edit, cancel, cancel)
    assert statuses == ["placed", "placed", "edited", "cancelled", "notFound"]
    assert (firm.futures_position(), firm.futures_balance("USD")) == (Decimal("0.5"), 9984)
    assert futures.send("GET", "openorders")["openOrders"] == []


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"size": 100}, "insufficientAvailableFunds"),
        ({"size": 0.00001}, "invalidSize"),
        ({"limitPrice": 60000.01}, "invalidPrice"),
        ({"side": "long"}, "invalidSide"),
        ({"orderType": "post", "limitPrice": 65000}, "postWouldExecute"),
        ({"orderType": "ioc"}, "iocWouldNotExecute"),
        ({"reduceOnly": True}, "wouldNotReducePosition"),
        ({"name": "first"}, "clientOrderIdAlreadyExist"),
    ],
)
def test_each_instruction_is_refused_on_its_own(futures, fields, status):
    assert futures.statuses(send("first"), send(**fields)) == ["placed", status]


def test_a_late_batch_does_nothing(firm, futures):
    assert futures.statuses(send(), processBefore=in_seconds(-1)) == [
        "wouldProcessAfterSpecifiedTime",
    ]
    assert firm.futures_orders == []


def test_a_trailing_stop_follows_the_price_and_takes_the_profit(firm, futures):
    trail = {"trailingStopMaxDeviation": 1000, "trailingStopDeviationUnit": "QUOTE_CURRENCY"}
    stop = send(
        "stop",
        orderType="trailing_stop",
        side="sell",
        limitPrice=None,
        reduceOnly=True,
        **trail,
    )
    futures.batch(send(orderType="mkt", limitPrice=None), stop)
    for price, position in (("70000", 1), ("69001", 1), ("69000", 0)):
        firm.set_price("PF_XBTUSD", price)
        assert firm.futures_position() == position
    assert firm.futures_fills[-1].realized_pnl == Decimal("4999.9")


def test_after_a_lost_reply_only_fills_and_history_remember_for_long(firm, futures, clock):
    firm.lose_reply("batchorder")
    with pytest.raises(httpx.TransportError):
        futures.batch(send(limitPrice=65000), send("b"))
    assert (
        futures.send("POST", "orders/status", cliOrdIds=["a"])["orders"][0]["status"]
        == "FULLY_EXECUTED"
    )
    clock.shift(6)
    assert [
        row["status"]
        for row in futures.send("POST", "orders/status", cliOrdIds=["a", "b"])["orders"]
    ] == ["ENTERED_BOOK"]
    assert futures.send("GET", "fills")["fills"][0]["cliOrdId"] == "a"
    first = futures.send("GET", "/api/history/v3/orders", count=1)
    last = futures.send(
        "GET",
        "/api/history/v3/orders",
        count=1,
        continuation_token=first["continuationToken"],
    )
    assert [
        page["elements"][0]["event"]["OrderPlaced"]["order"]["clientId"] for page in (first, last)
    ] == ["b", "a"]


def test_margin_in_use_cannot_be_sent_to_spot(firm, futures):
    futures.batch(send(limitPrice=64000))
    to_spot = {"fromAccount": "flex", "toAccount": "spot", "unit": "usd"}
    assert (
        futures.send("POST", "transfer", amount="9000", **to_spot)["error"] == "insufficientFunds"
    )
    assert futures.send("POST", "transfer", amount="8000", **to_spot)["result"] == "success"
    assert (firm.ledger[-1].subtype, firm.balance("USD")) == ("spotfromfutures", 1_008_000)


def test_futures_has_its_own_keys_nonces_and_budget(http, firm, futures, clock):
    assert (
        Futures(http, firm.credentials["rest"]).send("GET", "accounts")["error"]
        == "authenticationError"
    )
    futures.send("GET", "accounts", nonce=1)
    assert futures.send("GET", "accounts", nonce=1)["error"] == "nonceDuplicate"
    firm.behave(rate_limits=True)
    cancels = [{"order": "cancel", "cliOrdId": "a"}] * 491
    assert futures.batch(*cancels)["result"] == "success"
    assert futures.batch(*cancels)["error"] == "apiLimitExceeded"
    clock.shift(10)
    assert futures.batch(*cancels)["result"] == "success"
