"""Orders, transfers and Futures against the sandbox, over real sockets."""

from decimal import Decimal

import pytest

from kraken_gateway.errors import OutcomeUnknown
from kraken_gateway.futures.batch import Cancel, Edit, Send
from kraken_gateway.futures.client import FuturesClient
from kraken_gateway.orders.order import Close
from kraken_gateway.orders.socket import OrderSocket
from kraken_gateway.signing import ApiKey
from tests.gateway.support import now, order

ONE = Decimal(1)
MARKET = {"order_type": "market", "limit_price": None}


@pytest.fixture(params=["rest", "websocket"])
def place(request, practice, kraken):
    pair = next(pair for pair in kraken.asset_pairs().value if pair.altname == "XBTUSD")

    def place(orders, **options):
        if request.param == "rest":
            return kraken.add_orders(pair, orders, deadline=now(30), **options).value
        with OrderSocket(practice.ws_url, kraken.socket_token().value) as socket:
            return socket.add_orders(pair, orders, deadline=now(30), **options).value

    return place


@pytest.fixture
def hedger(practice, firm, recorded):
    firm.fund_futures("USD", "100000")
    return FuturesClient(practice.futures_url, ApiKey(**firm.credentials["futures"]), recorded)


def send(tag, **fields):
    fields = {"symbol": "PF_XBTUSD", "side": "buy", "order_type": "lmt", "size": ONE} | fields
    return Send(tag=tag, client_id=f"id {tag}", **fields)


def every_kind_of_order():
    return [
        order(**MARKET, quantity="100", in_quote=True),
        order(
            post_only=True,
            fee_preference="base",
            self_trade_prevention="cancel_both",
            userref=7,
        ),
        order(time_in_force="gtd", starts_at=now(60), expires_at=now(600)),
        order(time_in_force="ioc"),
        order(time_in_force="fok"),
        order(order_type="iceberg", display_quantity="0.1"),
        order(
            order_type="stop-loss",
            limit_price=None,
            trigger_price="70000",
            trigger_reference="index",
        ),
        order(order_type="stop-loss-limit", trigger_price="70000", limit_price="70100"),
        order(
            order_type="take-profit",
            limit_price=None,
            trigger_price="-5",
            trigger_price_type="pct",
        ),
        order(order_type="take-profit-limit", trigger_price="31000"),
        order(
            order_type="trailing-stop",
            limit_price=None,
            trigger_price="500",
            trigger_price_type="quote",
        ),
        order(
            order_type="trailing-stop-limit",
            trigger_price="1",
            trigger_price_type="pct",
            limit_price="10",
            limit_price_type="quote",
        ),
        order(
            close=Close(
                order_type="stop-loss-limit",
                trigger_price=Decimal(25000),
                limit_price=Decimal(24900),
            ),
        ),
    ]


def test_every_kind_of_order_validates_alone_and_is_placed_in_a_batch(place, firm):
    orders = every_kind_of_order()
    assert [place([each], validate=True)[0].outcome for each in orders] == ["validated"] * len(
        orders,
    )
    assert [result.outcome for result in place(orders, validate=True)] == ["validated"] * len(
        orders,
    )
    assert firm.orders == []
    assert [(result.outcome, result.error) for result in place(orders)] == [("placed", "")] * len(
        orders,
    )
    assert len(firm.orders) == len(orders)


def test_one_refusal_leaves_the_rest_live_until_cancelled(place, kraken, firm):
    firm.refuse_order(after=1)
    results = place([order(client_id=name) for name in "abcd"])
    assert [result.outcome for result in results] == ["placed", "refused", "placed", "placed"]
    first, _, *others = [result.order_id for result in results]
    assert [found.order_id for found in kraken.open_orders(client_id="a").value] == [first]
    assert kraken.cancel_order(first).value == 1
    assert kraken.cancel_orders(others).value == 2
    assert [found.status for found in kraken.query_orders([first, *others]).value] == [
        "canceled",
    ] * 3


def test_an_order_whose_reply_was_lost_is_found_with_its_fills(place, kraken, firm):
    for endpoint in ("AddOrder", "add_order"):
        firm.lose_reply(endpoint)
    with pytest.raises(OutcomeUnknown):
        place([order(**MARKET, client_id="a")])
    assert kraken.open_orders(client_id="a").value == []
    [found] = kraken.closed_orders(start=now(-60), end=now(), client_id="a").value.rows
    assert (found.status, found.filled) == ("closed", Decimal("0.5"))
    assert (
        sum(trade.quantity for trade in kraken.query_trades(found.trade_ids).value) == found.filled
    )
    assert len(firm.orders) == 1


def test_the_ticker_is_the_top_of_the_book(kraken):
    [ticker], book = kraken.tickers(["XBTUSD"]).value, kraken.depth("XBTUSD", 5).value
    assert ticker.bid == book.bids[0].price < book.asks[0].price == ticker.ask


def test_funds_come_from_a_subaccount_and_from_earn(kraken, firm):
    sub, strategy_id = firm.add_subaccount(balances={"BTC": "3"}), firm.fund_earn("ETH", "10")
    slow_id = firm.fund_earn("SOL", "1", unbonding_seconds=3600)
    assert (
        kraken.account_transfer("XBT", ONE, source=sub.iiban, destination=firm.iiban).value.status
        == "complete"
    )
    waits = {row.strategy_id: row.release_seconds for row in kraken.earn_strategies().value.rows}
    assert waits == {strategy_id: 0, slow_id: 3600}
    kraken.deallocate(strategy_id, ONE)
    assert kraken.deallocation_pending(strategy_id).value is False
    assert {row.strategy_id: row.total for row in kraken.earn_allocations().value} == {
        strategy_id: 9,
        slow_id: 1,
    }
    assert (firm.balance("BTC"), firm.balance("ETH")) == (1, 1)


def test_collateral_moves_to_futures_and_back(kraken, hedger, firm):
    assert kraken.transfer_to_futures("USD", Decimal(500)).value == firm.ledger[-1].refid
    hedger.transfer_to_spot("USD", Decimal("200.25"))
    assert firm.balance("USD") == Decimal("999700.25")
    assert [
        (row.account, row.asset, row.available) for row in hedger.balances().value if row.balance
    ] == [("flex", "USD", Decimal("100299.75"))]


def test_a_futures_batch_sends_edits_and_cancels(hedger):
    trailing = send(
        "trail",
        order_type="trailing_stop",
        trailing_deviation=ONE,
        trailing_unit="PERCENT",
    )
    batch = [send("rest", limit_price=Decimal(60000)), send("take", order_type="mkt"), trailing]
    resting, taken, _ = results = hedger.batch_order(batch, process_before=now(30)).value
    assert [(result.outcome, result.filled) for result in results] == [
        ("done", 0),
        ("done", 1),
        ("done", 0),
    ]
    changes = [
        Edit(order_id=resting.order_id, size=Decimal(2)),
        Cancel(client_id="id trail"),
        Cancel(client_id="no"),
    ]
    results = hedger.batch_order(changes, process_before=now(30)).value
    assert [result.outcome for result in results] == ["done", "done", "refused"]
    assert [(row.client_id, row.size) for row in hedger.open_orders().value] == [("id rest", 2)]
    assert [row.order_id for row in hedger.order_statuses(client_ids=["id rest"]).value] == [
        resting.order_id,
    ]
    assert [(fill.order_id, fill.size) for fill in hedger.fills().value] == [(taken.order_id, 1)]
    assert hedger.fills(before=now(-60)).value == []
    assert [(position.side, position.size) for position in hedger.open_positions().value] == [
        ("long", 1),
    ]
    events = {
        (row.client_id, row.status) for row in hedger.order_history(since=now(-60)).value.rows
    }
    assert {("id rest", "OrderPlaced"), ("id rest", "OrderUpdated")} <= events


def test_a_late_futures_batch_places_nothing(hedger, firm):
    [result] = hedger.batch_order([send("late", order_type="mkt")], process_before=now(-5)).value
    assert (result.outcome, firm.futures_orders) == ("refused", [])


def test_futures_markets_are_listed_with_prices(hedger):
    assert {row.symbol: row.tradeable for row in hedger.instruments().value}["PF_XBTUSD"]
    assert {row.symbol: row.mark for row in hedger.tickers().value}["PF_XBTUSD"] == 64000
