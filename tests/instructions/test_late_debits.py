"""A leg is paid by hand, and Kraken's ledger is late in showing the debit."""

import pytest

from tests.api.support import Caller
from tests.world import SETTLE

FIRM = "accounts/firm/"
LEG = "32012.80"
AUTOMATIC = {"assets": {"USD": {"auto_leg_limit": "50000", "auto_daily_limit": "100000"}}}


@pytest.fixture
def world(make_world):
    """A firm that owes 32,012.80 USD, at a Kraken that would pay a leg again if asked twice."""
    world = make_world(locks_legs=False)
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="12.80",
        fee_asset="USD",
    )
    world.run("mirror.reference")
    world.clock.shift(60)
    return world


def ok(reply):
    assert reply.status_code < 300, reply.content
    return reply.json()


def approve_with_override(batch, reason):
    body = {
        "kind": "settle_leg",
        "batch": batch.kraken_id,
        "asset": "USD",
        "override_reason": reason,
    }
    payment = ok(Caller("operator").post(f"{FIRM}instructions/", body))
    assert (
        ok(Caller("approver").post(f"{FIRM}instructions/{payment['id']}/approve/"))["state"]
        == "queued"
    )


def pay_by_hand(world, amount=LEG):
    """The balance falls at once. The ledger's entry is late, and the leg still shows as owed."""
    world.firm.delay_ledger(600)
    world.firm.post_entry("USD", f"-{amount}", "transfer")


def policy_runs(world):
    world.catch_up(5)
    world.catch_up(5)
    world.run("instructions.run")


@pytest.mark.parametrize("payer", ["people", "policy"])
def test_a_payment_by_hand_with_a_late_entry_stops_ours(world, payer):
    batch = world.open_batch()
    if payer == "people":
        approve_with_override(batch, "Nothing stands in the way yet")
    pay_by_hand(world)
    if payer == "policy":
        world.set_controls(policy=AUTOMATIC)
    world.clock.shift(2)
    world.run("instructions.run")
    policy_runs(world)

    assert (world.blockers(batch, "USD"), world.calls(SETTLE)) == (["possibly_paid"], [])


def test_an_override_of_one_debit_does_not_cover_a_later_fall_in_the_balance(world):
    batch = world.open_batch()
    world.firm.post_entry("USD", f"-{LEG}", "transfer")
    world.catch_up(5)
    assert world.blockers(batch, "USD") == ["possibly_paid"]
    approve_with_override(batch, "That debit was for an OTC trade")

    pay_by_hand(world)
    world.clock.shift(2)
    world.run("instructions.run")

    assert world.calls(SETTLE) == []


def test_an_override_of_one_fall_in_the_balance_does_not_cover_a_second(world):
    batch = world.open_batch()
    world.firm.delay_ledger(600)
    world.firm.post_entry("USD", f"-{LEG}", "adjustment")
    world.catch_up(5)
    assert world.blockers(batch, "USD") == ["possibly_paid"]
    approve_with_override(batch, "That fall is an adjustment that Kraken told us of")

    pay_by_hand(world)
    world.clock.shift(2)
    world.run("instructions.run")

    assert world.calls(SETTLE) == []


@pytest.mark.parametrize("other", ["-25", "25"], ids=["a small charge", "a small credit"])
def test_a_second_late_entry_does_not_make_the_policy_pay_a_paid_leg(world, other):
    world.open_batch()
    pay_by_hand(world)
    world.firm.delay_ledger(600)
    world.firm.post_entry("USD", other)
    world.set_controls(policy=AUTOMATIC)
    policy_runs(world)

    assert world.calls(SETTLE) == []


def test_a_withdrawal_that_polling_has_not_brought_holds_up_no_payment(world):
    payment = world.approved(world.open_batch(), "USD")
    world.firm.withdraw("USD", "90000")
    world.clock.shift(2)

    world.run("instructions.run")

    payment.refresh_from_db()
    assert (payment.state, len(world.calls(SETTLE))) == ("succeeded", 1)
