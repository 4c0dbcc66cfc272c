from decimal import Decimal

import pytest

from accounts.errors import Conflict
from settlement.instructions.decisions import approve
from settlement.instructions.requests import request_batch
from settlement.mirror.accounts import change_account
from tests.world import SETTLE


def refused(world, batch, asset="USD", **options):
    count = world.account.instructions.count()
    with pytest.raises(Conflict) as refusal:
        world.request(batch, asset, **options)
    assert world.account.instructions.count() == count
    return refusal.value.details["blockers"]


def test_an_overstated_leg_is_held_while_the_others_are_paid(world):
    world.firm.prime_trade("ETH-BTC", "buy", quantity="100", price="0.04")
    world.firm.overstate_leg("USD", by="0.01")
    batch = world.open_batch()

    assert refused(world, batch) == ["proof_mismatch"]
    assert world.breaks() == [("leg_mismatch", "USD", Decimal("-0.01"))]
    world.pay(batch, "BTC")
    assert [paid.asset for paid in world.firm.payments] == ["BTC"]


def test_can_settle_on_an_unconfirmed_batch_is_not_enough_even_with_an_override(world):
    world.firm.behave(confirm_delay_seconds=None)
    batch = world.open_batch()

    leg = world.leg(batch, "USD")
    assert (leg.can_settle, leg.proof) == (True, "proven")
    assert refused(world, batch, override_reason="Urgent") == ["batch_unconfirmed"]


def test_a_trade_that_we_never_heard_of_leaves_the_legs_unproven(world):
    hidden = world.firm.prime_trade("ETH-USD", "buy", quantity="1", price="2500", hidden=True)
    batch = world.open_batch()
    assert refused(world, batch) == ["unproven"]
    assert world.breaks() == []

    world.catch_up(400)
    assert world.breaks() == [("batch_trade_missing", "", None)]

    world.firm.reveal_trade(hidden)
    world.catch_up(5)
    assert (world.blockers(batch, "USD"), world.breaks()) == ([], [])


def test_an_override_lifts_the_proof(world):
    world.firm.overstate_leg("USD", by="5")
    batch = world.open_batch()
    assert refused(world, batch, override_reason="  ") == ["proof_mismatch"]

    payment = world.pay(batch, "USD", override_reason="Kraken's desk confirmed a late fee")

    assert (payment.state, world.firm.payments[0].amount) == ("succeeded", Decimal("32017.80"))


def test_a_shortfall_of_a_cent_blocks(world):
    world.firm.withdraw("USD", "967987.21")
    batch = world.open_batch()
    assert refused(world, batch) == ["insufficient_funds"]

    world.firm.deposit("USD", "0.01")
    world.catch_up()
    assert world.blockers(batch, "USD") == []


def test_funds_that_leave_after_approval_stop_the_payment(world, batch):
    payment = world.approved(batch, "USD")
    world.firm.withdraw("USD", "990000")
    world.run("instructions.run")

    payment.refresh_from_db()
    assert (payment.state, payment.result["blockers"], world.calls(SETTLE)) == (
        "failed",
        ["insufficient_funds"],
        [],
    )


def test_two_legs_cannot_count_on_the_same_funds(world):
    world.firm.prime_trade("AAPLx-USD", "buy", quantity="100", price="230")
    world.firm.withdraw("USD", "960000")
    currencies, equities = world.open_batch(), world.open_batch("tokenized_equity")
    second = world.request(equities, "USD")

    world.approved(currencies, "USD")
    with pytest.raises(Conflict, match=r"15012\.8"):
        approve(actor=world.approver, instruction=second)

    world.run("instructions.run")
    world.clock.shift(2)
    world.run("batches.follow", "instructions.run")  # settled, but the balance is from before
    assert world.blockers(equities, "USD") == ["insufficient_funds"]


def test_an_observing_account_never_writes(world, batch):
    payment = world.approved(batch, "USD")
    change_account(actor=world.admin, account=world.account, mode="observe")
    world.run("instructions.run")

    payment.refresh_from_db()
    assert (payment.state, world.calls(SETTLE)) == ("failed", [])
    assert refused(world, batch, override_reason="Urgent") == ["account_observing"]
    with pytest.raises(Conflict, match="observe"):
        request_batch(actor=world.operator, account=world.account)


def test_a_trade_amended_after_batching_is_a_break_but_the_leg_stands(world, batch):
    world.firm.amend_trade(world.firm.trades[0].id, quantity="0.6")
    world.catch_up(5)

    assert world.breaks() == [("trade_changed", "", None)]
    assert world.blockers(batch, "USD") == []


def test_an_amendment_still_on_its_way_raises_no_false_mismatch(world):
    world.catch_up()
    world.firm.amend_trade(world.firm.trades[0].id, quantity="0.6")
    request_batch(actor=world.operator, account=world.account)
    world.run("instructions.run", "reconcile.run")
    batch = world.account.batches.get()
    assert (world.leg(batch, "USD").proof, world.breaks()) == ("unproven", [])

    world.catch_up(2)

    assert world.leg(batch, "USD").proof == "proven"
    assert not world.account.breaks.exists()


def test_a_trade_sized_in_its_quote_is_unproven_until_the_account_says_what_its_side_means(world):
    world.firm.prime_trade("ETH-USD", "sell", quantity="2", price="2500", quote_sized=True)
    batch = world.open_batch()
    assert (refused(world, batch), world.leg(batch, "BTC").proof) == (["unproven"], "proven")

    world.set_controls(terms={"quote_sized_side": "base"})
    world.catch_up()

    assert world.blockers(batch, "USD") == []
