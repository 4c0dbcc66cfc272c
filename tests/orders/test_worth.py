"""An approval covers the worth, the policy and the prices of its own time, and no more."""

from decimal import Decimal

import pytest
from django.utils import timezone

from accounts.errors import Conflict
from kraken_gateway.futures.batch import Cancel, Edit
from settlement.instructions.controls import change_controls
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.orders import guards, worth
from settlement.instructions.kinds.orders.base import DEADLINE
from settlement.instructions.kinds.orders.parser import parse_orders
from settlement.instructions.review import lapse_of, review
from settlement.orders.connection import Futures
from settlement.orders.models import Quote
from tests.funding.desk import refused
from tests.orders.desk import LIMITS, limit, market, send, state
from tests.orders.test_guards import BOOK, ONE, PRICE

VOID = ("void", "figures_moved")
STOP = {"order_type": "stop-loss", "trigger_price": "63000", "side": "sell"}
FUTURES_MARKET = send(order_type="mkt", limit_price=None)


@pytest.fixture(autouse=True)
def collateral(desk):
    desk.firm.fund_futures("USD", "100000")


def ask(desk, order):
    return desk.ask_futures(order) if "action" in order else desk.ask(order)[0]


@pytest.mark.parametrize(
    ("order", "price", "sent"),
    [
        (market(), "64600", True),
        (market(), "64700", False),
        (market(), "50000", True),
        (market(side="sell"), "63400", True),
        (market(side="sell"), "63300", False),
        (market(side="sell"), "64700", False),
        (market(quantity="5000", in_quote=True), "64700", False),
        (market(**STOP), "63500", True),
        (market(**STOP), "60000", False),
        (limit(), "66000", True),
        (FUTURES_MARKET, "64700", False),
        (FUTURES_MARKET | {"side": "sell"}, "63300", False),
        (send(), "66000", True),
    ],
)
def test_an_order_is_void_once_the_market_has_moved_beyond_its_allowance(desk, order, price, sent):
    instruction = desk.approve(ask(desk, order))
    desk.firm.set_price("BTC/USD", price)

    assert state(desk.after(0, instruction)) == (("succeeded", "") if sent else VOID)
    assert len(desk.firm.orders) + len(desk.firm.futures_orders) == sent


def test_an_order_spends_no_more_than_its_summary_says(desk):
    desk.policy(assets={"USD": {"two_approvers_above": "65000"}})
    [order], before = desk.ask(market(quantity="1")), desk.firm.balance("USD")
    most = order.figures["most_value"]
    desk.firm.set_price("BTC/USD", "64630")

    assert (desk.send(order).state, order.summary.endswith(f"worth up to {most} USD")) == (
        "succeeded",
        True,
    )
    assert 64630 < before - desk.firm.balance("USD") <= Decimal(most) < 65000
    # its allowance would pass the threshold
    assert desk.ask(market(quantity="1"))[0].approvals_needed == 2
    assert "can fill beyond that" in desk.ask(market(**STOP))[0].summary


@pytest.mark.parametrize("order", [market(), FUTURES_MARKET])
def test_an_approval_reads_the_price_again(desk, order):
    instruction = ask(desk, order)
    desk.firm.set_price("BTC/USD", "80000")

    with refused("figures_moved"):
        desk.approve(instruction)


@pytest.mark.parametrize("order", [limit(), send()])
def test_a_lower_threshold_voids_an_order_even_with_no_fresh_price(desk, order):
    instruction = ask(desk, order)
    assert desk.after(120, instruction).state == "awaiting_approval"

    desk.policy(assets={"USD": {"two_approvers_above": "1000"}})

    assert state(desk.after(0, instruction)) == VOID


def test_approvers_are_counted_again_at_the_new_price_for_every_part(desk):
    desk.policy(assets={"USD": {"two_approvers_above": "10300"}})
    last = desk.approve(desk.ask(*[limit(quantity="0.01")] * 16)[1])
    desk.firm.set_price("BTC/USD", "65000")

    assert (state(desk.after(0, last)), "two approvers" in last.detail) == (VOID, True)


@pytest.mark.parametrize("order", [market(), FUTURES_MARKET])
@pytest.mark.parametrize("step_seconds", [61, -5])
def test_an_old_or_future_price_refuses_and_never_voids(desk, order, step_seconds):
    instruction = ask(desk, order)
    Quote.objects.update(price=90000, read_at=timezone.now())
    desk.world.clock.shift(step_seconds)

    assert lapse_of(instruction) is None
    with refused("unpriceable"):
        review(handler_for(instruction))


def test_the_daily_limit_adds_up_both_venues_and_every_part(desk):
    desk.policy(orders=LIMITS | {"max_daily_value": "20000"})
    desk.place(market())
    desk.approve(desk.ask_futures(send()))

    with refused("over_daily_limit"):
        desk.ask(*[limit(quantity="0.0073")] * 16)  # though 15 would fit
    first, second = desk.ask(limit())[0], desk.ask_futures(send())
    desk.approve(first)
    with refused("over_daily_limit"):
        desk.approve(second)
    assert desk.account.instructions.count() == 4


def test_a_proposal_that_turns_orders_off_stops_what_was_approved(desk, world):
    order = desk.approve(desk.ask(limit())[0])
    version = change_controls(
        actor=world.admin,
        account=world.account,
        policy={"orders": None, "transfers": {"max_value": "1"}},
    )

    assert (version.state, desk.after(0, order).result["blockers"]) == ("proposed", ["orders_off"])
    assert "proposed change" in order.detail


def test_a_failed_read_of_the_book_refuses_an_approval_and_delays_a_send(desk):
    [order] = desk.ask(market())
    desk.world.sandbox.fail_call("Depth")
    with pytest.raises(Conflict, match="Try again"):
        desk.approve(order)
    desk.approve(order)
    desk.world.sandbox.fail_call("Depth")

    assert desk.after(0, order).state == "queued"
    assert desk.after(5, order).state == "succeeded"


@pytest.mark.parametrize(
    ("side", "requested", "passes"),
    [("buy", "101", True), ("buy", "100.99", False), ("sell", "102", False)],
)
def test_an_order_stored_with_only_its_value_is_held_to_that(side, requested, passes):
    appraisals = guards.appraise_spot(
        parse_orders([market(side=side, quantity="1")]),
        BOOK,
        PRICE,
        ONE,
    )

    assert (worth.overrun(appraisals, {"value": requested, "currency": "USD"}) is None) == passes


def test_a_clock_that_steps_back_does_not_hide_a_newer_read_of_an_order(desk, world):
    world.clock.shift(3600)
    desk.send(desk.ask_futures(send(), send()))
    world.clock.shift(-3600)
    edited, cancelled = desk.firm.futures_orders
    with Futures(desk.account) as futures:  # as someone on Kraken's own site would
        futures.key_lease.before_write = lambda: None
        steps = [
            Edit(order_id=edited.id, limit_price=Decimal(59000)),
            Cancel(order_id=cancelled.id),
        ]
        futures.batch_order(steps, process_before=timezone.now() + DEADLINE)

    world.run("orders.futures")

    assert desk.orders("limit_price", "status") == [(59000, "open"), (60000, "canceled")]
