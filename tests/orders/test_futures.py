from decimal import Decimal

import pytest

from accounts.errors import BadInput, Conflict
from settlement.orders.futures import latest_positions
from tests.orders.desk import PAST_DEADLINE, outcomes, send, state

TAKE = send(order_type="mkt", limit_price=None, side="sell")
TRAIL = send(
    order_type="trailing_stop",
    limit_price=None,
    trailing_deviation="2",
    trailing_unit="PERCENT",
)


@pytest.fixture(autouse=True)
def collateral(desk):
    desk.firm.fund_futures("USD", "100000")
    desk.firm.behave(reverses_batch_status=True)


@pytest.fixture
def mixed(desk):
    """A request to edit one resting order, cancel another, sell at market and add a trailing
    stop.
    """
    desk.send(desk.ask_futures(send(), send()))
    (edited, _), (_, cancelled) = desk.orders("order_id", "client_id")
    edit = {"action": "edit", "order_id": edited, "size": "0.3", "limit_price": "61000"}
    return desk.ask_futures(edit, {"action": "cancel", "client_id": cancelled}, TAKE, TRAIL)


def at_kraken(desk):
    return [(order.status, order.size, order.limit_price) for order in desk.firm.futures_orders]


@pytest.mark.parametrize("lost", [False, True])
def test_a_batch_sends_edits_and_cancels_once(desk, world, mixed, lost):
    if lost:
        desk.firm.lose_reply("batchorder")
    assert desk.send(mixed).state == ("unknown" if lost else "succeeded")

    assert (desk.after(PAST_DEADLINE, mixed).state, outcomes(mixed)) == ("succeeded", ["done"] * 4)
    world.clock.shift(600)
    world.run(
        "orders.futures",
        "mirror.ledger",
        "mirror.balances",
        "mirror.spot_trades",
        "reconcile.run",
    )
    assert [status for status, *_ in at_kraken(desk)] == ["open", "cancelled", "filled", "open"]
    assert at_kraken(desk)[0] == ("open", Decimal("0.3"), 61000)
    assert desk.orders("status") == ["open", "canceled", "closed", "open"]
    assert desk.orders("order_id", "quantity") == [
        (order.id, order.size) for order in desk.firm.futures_orders
    ]
    assert [fill.fill_id for fill in desk.account.futures_fills.all()] == [
        fill.id for fill in desk.firm.futures_fills
    ]
    assert (
        [row.size for row in latest_positions(desk.account)]
        == [desk.firm.futures_position()]
        == [Decimal("-0.1")]
    )
    assert (len(world.calls("batchorder")), world.breaks()) == (2, [])


def test_a_dropped_batch_fails_after_a_second_look(desk, mixed):
    before = at_kraken(desk)
    desk.firm.drop_request("batchorder")

    assert desk.after(PAST_DEADLINE, desk.send(mixed)).state == "unknown"
    assert (*state(desk.after(61, mixed)), outcomes(mixed)) == (
        "failed",
        "no_trace",
        ["not_done"] * 4,
    )
    assert at_kraken(desk) == before
    assert desk.orders("placement") == ["placed", "placed", "not_placed", "not_placed"]


@pytest.mark.parametrize("lost", [False, True])
def test_each_instruction_has_its_own_result(desk, lost):
    instruction = desk.ask_futures(send(order_type="post", limit_price="65000"), send())
    if lost:
        desk.firm.lose_reply("batchorder")

    desk.after(PAST_DEADLINE, desk.send(instruction))

    assert (*state(instruction), outcomes(instruction)) == (
        "succeeded",
        "partly_done",
        ["refused", "done"],
    )
    assert desk.orders("placement") == ["refused", "placed"]


@pytest.mark.parametrize("polled", [False, True])
def test_a_lost_cancel_is_not_called_done_when_the_order_had_filled_while_it_awaited_approval(
    desk,
    world,
    polled,
):
    desk.send(desk.ask_futures(send()))
    cancel = desk.ask_futures({"action": "cancel", "order_id": desk.orders("order_id")[0]})
    desk.firm.set_price("BTC/USD", "59000")
    world.clock.shift(120)
    if polled:
        world.run("orders.futures")
    desk.firm.lose_reply("batchorder")

    desk.looked_twice(desk.send(cancel))

    assert (cancel.state, outcomes(cancel), desk.orders("status")) == (
        "failed",
        ["not_done"],
        ["closed"],
    )
    assert "the order traded" in cancel.detail


def test_a_lost_edit_of_a_trailing_distance_is_left_to_a_person(desk):
    desk.send(desk.ask_futures(TRAIL))
    edit = {"action": "edit", "order_id": desk.orders("order_id")[0], "trailing_unit": "PERCENT"}
    instruction = desk.ask_futures(edit | {"trailing_deviation": "3"})
    desk.firm.lose_reply("batchorder")

    assert state(desk.looked_twice(desk.send(instruction))) == ("unknown", "needs_person")


def test_an_edit_is_held_to_the_limits_and_a_cancel_to_none(desk):
    desk.send(desk.ask_futures(send()))
    target = {"order_id": desk.orders("order_id")[0]}
    for change, cause in [({"size": "4"}, "worth"), ({"limit_price": "50000"}, "from the market")]:
        with pytest.raises(Conflict, match=cause):
            desk.ask_futures({"action": "edit"} | target | change)
    desk.policy(orders=None)

    assert desk.send(desk.ask_futures({"action": "cancel"} | target)).state == "succeeded"
    assert at_kraken(desk)[0][0] == "cancelled"


def test_what_the_market_would_refuse_is_refused_here(desk):
    for step, cause in [
        (send(limit_price="60000.01"), "tick size"),
        (send(size="0.00001"), "multiple of 0.0001"),
        (send(symbol="PF_NONE"), "does not trade"),
        (send(client_id="mine"), "sets client_id"),
        ({"action": "cancel", "order_id": "other"}, "no Futures order"),
    ]:
        with pytest.raises(BadInput, match=cause):
            desk.ask_futures(step)


def test_fills_are_paged_and_a_closed_position_is_a_new_row(desk, world):
    small = TAKE | {"size": "0.001"}
    desk.send(desk.ask_futures(*[small] * 120))
    world.run("orders.futures")
    desk.send(desk.ask_futures(TAKE | {"side": "buy", "size": "0.12"}))
    world.run("orders.futures")

    assert desk.account.futures_fills.count() == len(desk.firm.futures_fills) == 121
    assert [row.size for row in desk.account.futures_positions.order_by("id")] == [
        Decimal("-0.12"),
        0,
    ]


def test_a_resting_order_is_followed_to_its_fill(desk, world):
    desk.send(desk.ask_futures(send()))
    desk.firm.set_price("BTC/USD", "59000")

    world.run("orders.futures")

    assert desk.orders("status", "live", "filled") == [("closed", False, Decimal("0.1"))]


def test_a_refused_key_disables_futures_alone(desk, world):
    instruction = desk.ask_futures(send())
    desk.firm.fail_call("openpositions", "authenticationError")
    desk.firm.fail_call("batchorder", "authenticationError")

    world.run("orders.futures")

    assert "authenticationError" in desk.account.order_feeds.get().refusal
    assert state(desk.send(instruction)) == ("failed", "refused")
    assert (len(world.events("feed.refused")), desk.account.paused_reason) == (1, "")
    world.run("orders.futures")
    assert desk.account.order_feeds.get().refusal == ""


def test_with_no_futures_key_nothing_is_polled_or_asked(desk, world):
    desk.account.credentials.filter(purpose="futures").delete()

    world.run("orders.futures")

    assert world.calls("openpositions") == []
    with pytest.raises(Conflict, match="no futures key"):
        desk.ask_futures(send())


def test_a_lost_market_order_is_found_although_our_clock_ran_fast(desk, step):
    step(600)
    order = desk.ask_futures(send(order_type="mkt", limit_price=None))
    desk.firm.lose_reply("batchorder")
    desk.send(order)

    assert (state(desk.looked_twice(order)), len(desk.firm.futures_fills)) == (
        ("succeeded", "read_back"),
        1,
    )
