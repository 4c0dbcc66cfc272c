from decimal import Decimal

import pytest

from accounts.errors import BadInput, Conflict, Forbidden
from kraken_gateway.futures.replies import Instrument
from kraken_gateway.records import Level, OrderBook
from kraken_gateway.sandbox.model.keys import ALL_PERMISSIONS
from settlement.instructions.kinds.orders import guards
from settlement.instructions.kinds.orders.parser import parse_futures_steps, parse_orders
from settlement.instructions.kinds.orders.requests import request_spot_orders
from tests.orders.desk import LIMITS, PAST_DEADLINE, limit, market, send, state
from tests.staff import FIRM
from tests.world import person

PRICE, ONE = Decimal(100), Decimal(1)
BOOK = OrderBook(
    bids=(Level(Decimal(99), ONE),),
    asks=(Level(Decimal(101), ONE), Level(Decimal(120), ONE)),
)
TRAILS = {
    "order_type": "trailing-stop-limit",
    "trigger_price_type": "pct",
    "limit_price_type": "quote",
}
RELATIVE_CLOSE = {"order_type": "stop-loss", "trigger_price": "-6", "trigger_price_type": "quote"}


def blockers(ask, *args, **options):
    with pytest.raises(Conflict) as refusal:
        ask(*args, **options)
    return refusal.value.details["blockers"]


@pytest.mark.parametrize(
    ("fields", "value", "distance"),
    [
        ({}, 101, 1),
        ({"quantity": "2"}, 240, 20),
        ({"quantity": "150", "in_quote": True}, 150, 20),
        ({"side": "sell", "order_type": "limit", "limit_price": "1"}, 100, 99),
        ({"order_type": "limit", "limit_price": "30", "limit_price_type": "pct"}, 130, 30),
        ({"order_type": "limit", "limit_price": "-7", "limit_price_type": "quote"}, 107, 7),
        ({"order_type": "stop-loss-limit", "trigger_price": "150", "limit_price": "100"}, 150, 50),
        ({"order_type": "stop-loss-limit", "trigger_price": "102", "limit_price": "140"}, 140, 40),
        ({**TRAILS, "trigger_price": "5", "limit_price": "4"}, 109, 9),
        ({"close": {"order_type": "limit", "limit_price": "160"}}, 101, 60),
        ({"order_type": "limit", "limit_price": "95", "close": RELATIVE_CLOSE}, 100, 11),
    ],
)
def test_every_price_field_counts_towards_value_and_distance(fields, value, distance):
    [worth] = guards.appraise_spot(
        parse_orders([market(quantity="1") | fields]),
        BOOK,
        PRICE,
        Decimal(2),
    )

    assert (worth.value, worth.distance_percent) == (2 * value, distance)


def test_market_orders_share_one_book():
    orders = parse_orders([market(quantity="1")] * 3)

    assert [
        each.distance_percent for each in guards.appraise_spot(orders[:2], BOOK, PRICE, ONE)
    ] == [1, 20]
    with pytest.raises(guards.Unpriceable, match="too thin"):
        guards.appraise_spot(orders, BOOK, PRICE, ONE)


@pytest.mark.parametrize(
    ("kind", "fields", "value", "distance"),
    [
        ("flexible_futures", {"limit_price": "90"}, 300, 10),
        ("futures_inverse", {"limit_price": "90"}, 3, 10),
        ("flexible_futures", {"order_type": "mkt"}, 303, 1),
        (
            "flexible_futures",
            {"order_type": "stp", "stop_price": "130", "limit_price": "101"},
            390,
            30,
        ),
        ("flexible_futures", {"trailing_deviation": "20", "trailing_unit": "PERCENT"}, 360, 20),
    ],
)
def test_a_futures_order_is_valued_by_its_kind_of_contract(kind, fields, value, distance):
    listing = {
        "symbol": "X",
        "base": "",
        "quote": "USD",
        "tradeable": True,
        "tick_size": None,
        "size_decimals": None,
    }
    [order] = parse_futures_steps([send(size="3", limit_price=None) | fields])

    worth = guards.appraise_futures(
        "",
        order,
        Instrument(type=kind, contract_size=ONE, **listing),
        PRICE,
        ONE,
    )

    assert (worth.value, worth.distance_percent) == (value, distance)


def test_the_parser_takes_a_forms_text_and_names_what_is_wrong():
    [order] = parse_orders(
        [limit(post_only="true", leverage="2", trigger_price="", close={"order_type": ""})],
    )
    assert (order.post_only, order.leverage, order.trigger_price, order.close) == (
        True,
        2,
        None,
        None,
    )

    for fields, cause in [
        ({"quantity": 0.1}, "float"),
        ({"colour": "red"}, "colour"),
        ({"side": "hold"}, "side"),
    ]:
        with pytest.raises(BadInput, match=f"order 2: .*{cause}"):
            parse_orders([limit(), limit(**fields)])


def test_kraken_hears_nothing_of_a_request_that_may_not_be_made(desk):
    heard = desk.firm.calls
    with pytest.raises(Forbidden):
        request_spot_orders(actor=person("viewer"), account=desk.account, pair="XBTUSD", orders=[])
    for fields, cause in [
        ({"limit_price": "60000.01"}, "tick size"),
        ({"client_id": "mine"}, "sets client_id"),
        ({"quantity": "NaN"}, "quantity"),
        ({"starts_at": "0001-01-01T00:00:00+05:00"}, "starts_at"),
    ]:
        with pytest.raises(BadInput, match=cause):
            desk.ask(limit(**fields))
    with pytest.raises(BadInput, match="no pair"):
        desk.ask(limit(), pair="BTC/XYZ")
    desk.policy(orders=None)
    assert blockers(desk.ask, limit()) == blockers(desk.ask_futures, send()) == ["orders_off"]
    desk.policy(orders=LIMITS)
    desk.change(mode="observe")
    assert (
        blockers(desk.ask, limit()) == blockers(desk.ask_futures, send()) == ["account_observing"]
    )

    assert (desk.firm.calls, desk.account.instructions.count()) == (heard, 0)


def test_the_limits_hold_the_whole_request(desk):
    # though 15 would pass
    assert blockers(desk.ask, *[limit(quantity="0.2")] * 16) == ["over_value_limit"]
    assert blockers(desk.ask, limit(), limit(limit_price="57000")) == ["too_far_from_market"]
    assert blockers(desk.ask_futures, send(size="2"), send(size="2", side="sell")) == [
        "over_value_limit",
    ]
    assert blockers(desk.ask_futures, send(limit_price="57000")) == ["too_far_from_market"]
    desk.change(reporting_currency="JPY")
    assert blockers(desk.ask, limit()) == blockers(desk.ask_futures, send()) == ["unpriceable"]

    assert desk.account.instructions.count() == 0


@pytest.mark.parametrize(("currency", "value"), [("USD", 2500), ("EUR", 2315), ("XTZ", 3125)])
def test_value_is_in_the_reporting_currency(desk, currency, value):
    desk.change(reporting_currency=currency)

    [instruction] = desk.ask(market(quantity="1"), pair="ETH/BTC")

    assert Decimal(instruction.figures["value"]) == pytest.approx(
        Decimal(value),
        rel=Decimal("0.002"),
    )


def test_approvers_follow_what_the_whole_request_spends(desk):
    desk.policy(assets={"USD": {"two_approvers_above": "10000"}})

    assert [part.approvals_needed for part in desk.ask(*[limit(quantity="0.01")] * 16)] == [2, 2]
    assert desk.ask(market(side="sell", quantity="1"))[0].approvals_needed == 1
    assert desk.ask_futures(send(size="1")).approvals_needed == 2


def test_a_failed_validation_leaves_no_instruction(desk):
    for error, code in [
        ("EOrder:Invalid price", "kraken_refused"),
        ("EService:Unavailable", "kraken_unavailable"),
    ]:
        desk.firm.fail_call("AddOrder", error)
        with pytest.raises(Conflict, match=error) as refusal:
            desk.ask(*[limit(quantity="0.01")] * 16)
        assert refusal.value.code == code

    assert (desk.account.instructions.count(), desk.account.orders.count()) == (0, 0)


def test_the_limits_are_checked_again_on_fresh_prices(desk):
    far, hedge = desk.ask(limit())[0], desk.ask_futures(send())
    parts = desk.ask(*[market(quantity="0.19")] * 16)
    for instruction in (far, hedge, *parts):
        desk.approve(instruction)
    desk.firm.set_price("BTC/USD", "70000")

    stopped = [
        desk.after(0, instruction).result.get("blockers") for instruction in (far, hedge, parts[0])
    ]

    assert stopped == [["too_far_from_market"], ["too_far_from_market"], ["over_value_limit"]]
    # alone it is within the limit, but dearer than was approved
    assert desk.after(0, parts[1]).state == "void"
    assert (desk.firm.orders, desk.firm.futures_orders) == ([], [])


def test_a_change_of_policy_stops_what_was_approved(desk):
    first = desk.approve(desk.ask(limit())[0])
    desk.policy(order_channel="websocket")
    assert state(desk.after(0, first)) == ("void", "figures_moved")

    second = desk.approve(desk.ask(limit())[0])
    desk.policy(orders=None)
    assert desk.after(0, second).result["blockers"] == ["orders_off"]
    assert desk.firm.orders == []


def test_a_conditional_close_counts_towards_the_value_limit(staff):
    close = {"order_type": "limit", "limit_price": "63500"}
    order = market(side="sell", quantity="1.5", close=close)
    apart = [market(side="sell", quantity="1.5"), limit(quantity="1.5", limit_price="63500")]
    assert (
        staff.operator.post(f"{FIRM}orders/", {"pair": "BTC/USD", "orders": apart}).status_code
        == 409
    )

    reply = staff.operator.post(f"{FIRM}orders/", {"pair": "BTC/USD", "orders": [order]})

    assert reply.status_code == 409, reply.json()["instructions"][0]["summary"]


def test_a_conditional_close_counts_towards_the_second_approver(staff):
    staff.world.set_controls(policy={"assets": {"USD": {"two_approvers_above": "10000"}}})
    order = market(
        side="sell",
        quantity="0.5",
        close={"order_type": "limit", "limit_price": "63500"},
    )

    assert (
        staff.ask(staff.operator, "orders/", {"pair": "BTC/USD", "orders": [order]})[
            "approvals_needed"
        ]
        == 2
    )


def test_a_decision_made_after_the_request_must_be_read_before_approving(staff):
    body = {"pair": "BTC/USD", "orders": [market(quantity="0.1")]}
    first, second, third = (staff.ask(staff.operator, "orders/", body) for _ in range(3))
    staff.firm.drop_request("AddOrder")
    staff.send(first)
    staff.store_key("rest", staff.firm.add_key())
    assert staff.look(first, PAST_DEADLINE, 70) == ("unknown", "needs_person")
    assert staff.act(staff.approver, third, "approve").json()["state"] == "queued"
    staff.act(staff.admin, first, "decide", {"happened": False, "reason": "I saw nothing."})

    assert staff.act(staff.approver, second, "approve").json()["code"] == "warnings_changed"
    assert "I saw nothing." in staff.page(second)
    staff.world.run("mirror.key")
    assert staff.look(third, 1) == ("void", "new_warning")


def test_an_order_asked_for_again_after_one_person_called_it_failed_shows_that_decision(staff):
    body = {"pair": "BTC/USD", "orders": [market(quantity="1")]}
    first = staff.ask(staff.operator, "orders/", body)
    staff.firm.lose_reply("AddOrder")
    staff.send(first)
    staff.store_key("rest", staff.firm.add_key(ALL_PERMISSIONS - {"query-open-trades"}))
    assert staff.look(first, PAST_DEADLINE) == ("unknown", "needs_person")
    assert (
        staff.act(
            staff.admin,
            first,
            "decide",
            {"happened": False, "reason": "I saw nothing."},
        ).status_code
        == 200
    )
    staff.store_key("rest", staff.firm.add_key())

    again = staff.ask(staff.admin, "orders/", body)
    assert [warning["code"] for warning in again["warnings"]] == ["earlier_payment_decided"]
    assert "I saw nothing." in staff.page(again)
    assert (
        staff.act(staff.approver, again, "approve").json()["approvals"][0]["warnings"]
        == again["warnings"]
    )
