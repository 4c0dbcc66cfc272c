"""Awkward days at an honest desk: colleagues on Kraken's site, late ledger rows, and a clock that
is corrected.
"""

from datetime import time
from decimal import Decimal

import pytest

from settlement.instructions.blockers import Readiness
from settlement.instructions.decisions import approve, decide_unknown
from settlement.instructions.schedules import set_schedule
from tests.funding.desk import POLICY, breaks_in_the_end, look, requester, send
from tests.orders.desk import Desk, market
from tests.world import GET, SETTLE

AUTOMATIC = {"assets": {"USD": {"auto_leg_limit": "70000", "auto_daily_limit": "200000"}}}
LEG = "32012.80"


@pytest.fixture
def world(make_world):
    world = make_world(locks_legs=False)
    buy(world)
    world.run("mirror.reference")
    return world


def buy(world):
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="12.80",
        fee_asset="USD",
    )


def schedule(world):
    set_schedule(
        actor=world.admin,
        account=world.account,
        asset_kind="currency",
        cut_offs=[time(23)],
        time_zone="UTC",
    )


def fresh(instruction):
    instruction.refresh_from_db()
    return instruction


def doubts(world, batch):
    verdict = Readiness(world.account).verdict(world.leg(batch, "USD"))
    return [doubt.code for doubt in (*verdict.blockers, *verdict.warnings)]


def test_the_policy_does_not_pay_again_what_a_colleague_paid_on_a_withdrawn_batch(world):
    world.set_controls(policy=AUTOMATIC)
    world.firm.behave(confirm_delay_seconds=None)
    first = world.open_batch()
    # All this happens while the service is not reading, as in a lockout.
    world.firm.confirm(first.kraken_id)
    world.firm.settle(first.kraken_id, "USD")
    world.clock.shift(600)
    world.firm.withdraw_batch(first.kraken_id)
    for _ in range(4):
        world.catch_up(120)
    [withdrawn] = world.events("batch.withdrawn")
    assert world.account.ledger_entries.filter(amount=-Decimal(LEG)).count() == 1

    world.firm.behave(confirm_delay_seconds=0)
    world.open_batch()
    world.catch_up(5)

    paid = [(one.source, one.moved) for one in world.firm.transfers if one.asset == "USD"]
    assert len(paid) == 1, (paid, withdrawn.summary, world.breaks())


@pytest.mark.parametrize("hidden_by", ["a deposit of the same amount", "a later row"])
def test_the_last_look_reads_the_ledger(world, hidden_by):
    batch = world.open_batch()
    if hidden_by == "a later row":
        world.firm.delay_ledger(20)
        world.firm.post_entry("USD", f"-{LEG}", "transfer", refid="STRAY")
        world.clock.shift(2)
        world.firm.deposit("USD", "5")
        world.run("mirror.ledger")
        payment = world.approved(batch, "USD")
        world.clock.shift(25)  # Kraken now shows the debit
    else:
        payment = world.approved(batch, "USD")
        world.firm.deposit("USD", LEG)
        world.firm.post_entry("USD", f"-{LEG}", "transfer", refid="STRAY")
    world.run("instructions.run")
    sent = len(world.calls(SETTLE))
    world.run("mirror.ledger")
    assert world.account.ledger_entries.filter(refid="STRAY").exists()

    assert sent == 0, fresh(payment).state


def test_a_twins_running_transfer_does_not_excuse_a_debit_that_came_before_it(world):
    world.firm.prime_trade("AAPLx-USD", "buy", quantity="100", price="320.128")
    batch, twin = world.open_batch(), world.open_batch("tokenized_equity")
    world.firm.post_entry("USD", f"-{LEG}", "transfer")
    world.set_controls(policy=AUTOMATIC)
    world.catch_up(5)
    world.catch_up(900)
    assert (doubts(world, batch), [one[0] for one in world.breaks()]) == (
        ["possibly_paid"],
        ["ledger_unexplained"],
    )

    world.firm.behave(transfer_delay_seconds=600)
    world.pay(twin, "USD", override_reason="That debit paid the currency batch, not this one")
    world.catch_up(5)
    world.catch_up(5)

    assert [one.batch for one in world.firm.payments] == [twin.kraken_id]


def test_an_unrelated_debit_is_not_taken_for_a_short_payment(world):
    world.firm.behave(lists_transfers=False)
    batch = world.open_batch()
    world.firm.short_transfer("USD", by="30000")
    world.firm.delay_ledger(240)
    world.pay(batch, "USD")
    # a colleague funds a subaccount on Kraken's site
    world.firm.post_entry("USD", "-31000", "transfer")
    world.catch_up(5)

    assert (doubts(world, batch), world.leg(batch, "USD").paid_parts) == (
        ["transfer_in_progress"],
        [],
    )


@pytest.mark.parametrize("how", ["withdrawn", "refused"])
def test_a_running_payment_whose_batch_vanishes_has_a_way_out(world, how):
    batch = world.open_batch()
    world.firm.behave(transfer_delay_seconds=None)
    payment = world.pay(batch, "USD")
    world.catch_up(5)
    if how == "withdrawn":
        world.firm.withdraw_batch(batch.kraken_id)
    else:
        world.firm.fail_call(GET, "EGeneral:Permission denied", times=1000)
    world.firm.fail_transfer("USD")
    world.firm.finish_transfers()
    for seconds in (60, 60, 60, 3600, 7 * 86400):
        world.catch_up(seconds)

    assert Readiness(world.account).reserved("USD") == Decimal(LEG)
    decide_unknown(
        actor=world.approver,
        instruction=payment,
        happened=False,
        reason="Kraken says that it failed",
    )
    assert Readiness(world.account).reserved("USD") == 0


def test_a_short_leg_is_requested_for_the_rest_once_its_late_row_arrives(world):
    world.firm.behave(lists_transfers=False)
    batch = world.open_batch()
    world.firm.short_transfer("USD", by="100")
    world.firm.delay_ledger(100)
    payment = world.pay(batch, "USD")
    world.catch_up(65)
    decide_unknown(
        actor=world.approver,
        instruction=fresh(payment),
        happened=True,
        reason="It is 100 short at Kraken",
    )
    for seconds in (40, 400, 400, 5):
        world.wait(seconds)
    assert fresh(payment).transfer_status == "short"
    assert world.account.ledger_entries.filter(amount=Decimal("-31912.80")).exists()

    assert world.leg(batch, "USD").outstanding == 100


def test_a_colleagues_failed_transfer_is_announced(world):
    batch = world.open_batch()
    world.firm.behave(transfer_delay_seconds=60)
    world.firm.fail_transfer("USD")
    world.firm.settle(batch.kraken_id, "USD")
    world.catch_up(5)
    assert world.leg(batch, "USD").status == "in_progress"
    seen = world.account.events.latest("id").pk
    world.catch_up(120)
    assert world.leg(batch, "USD").status == "unsettled"

    assert "transfer.failed" in [event.type for event in world.account.events.filter(pk__gt=seen)]


def test_a_colleague_paying_the_other_batch_does_not_void_a_payment(world):
    world.firm.prime_trade("AAPLx-USD", "buy", quantity="10", price="320")
    batch, other = world.open_batch(), world.open_batch("tokenized_equity")
    payment = world.approved(batch, "USD")
    world.firm.settle(other.kraken_id, "USD")
    world.run("instructions.run")

    assert fresh(payment).state == "succeeded", payment.detail


def test_a_transfer_first_seen_on_a_fast_clock_still_has_its_deadline(world, step):
    schedule(world)
    batch = world.open_batch()
    world.firm.behave(transfer_delay_seconds=None)
    world.pay(batch, "USD")
    step(7200)
    world.run("batches.follow")
    step(-7200)
    for _ in range(4):
        world.catch_up(1800)

    assert (len(world.events("transfer.due_soon")), [one[0] for one in world.breaks()]) == (
        1,
        ["overdue"],
    )


def test_a_clock_that_ran_ahead_does_not_use_up_the_warning_of_a_leg(world, step):
    schedule(world)
    world.open_batch()
    step(86400)
    world.run("instructions.autopay")
    step(-86400)
    world.catch_up(60)
    early = len(world.events("leg.due_soon"))
    world.catch_up(225 * 60)

    assert len(world.events("leg.due_soon")) > early


def waiting_transfer(world):
    world.set_controls(policy=POLICY)
    world.run("mirror.balances")
    return requester(world, "wallet_transfer")


def test_an_approval_given_on_a_fast_clock_still_expires(world, step):
    ask = waiting_transfer(world)
    step(86400)
    transfer = approve(actor=world.approver, instruction=ask())
    step(-86400)
    world.clock.shift(20 * 3600)
    world.run("instructions.run")

    assert (fresh(transfer).state, world.calls("WalletTransfer")) == ("void", [])


def test_a_shorter_approval_time_is_in_force_at_once(world):
    transfer = approve(actor=world.approver, instruction=waiting_transfer(world)())
    assert world.set_controls(policy={"approval_minutes": 5}).state == "in_force"
    world.clock.shift(3 * 3600)
    world.run("instructions.run")

    assert (fresh(transfer).state, world.calls("WalletTransfer")) == ("void", [])


def test_a_lost_transfer_sent_on_a_fast_clock_ends_or_can_be_decided(world, step):
    ask = waiting_transfer(world)
    world.firm.drop_request("WalletTransfer")
    step(7200)
    transfer = send(world, ask())
    step(-7200)
    assert transfer.state == "unknown"
    for seconds in (5, 61, 61, 1200, 1200):
        outcome = look(world, transfer, seconds)

    assert outcome == ("failed", "no_trace")


@pytest.mark.parametrize("kind", ["futures_transfer", "earn_deallocate"])
def test_a_transfer_sent_on_a_clock_90_seconds_fast_raises_no_break(world, step, kind):
    world.set_controls(policy=POLICY)
    world.run("mirror.balances")
    ask = requester(world, kind)
    step(90)
    transfer = send(world, ask())
    step(-90)
    assert transfer.state == "succeeded"

    found = breaks_in_the_end(world)
    assert world.account.ledger_entries.filter(asset="USD", amount=1000).count() == 1
    assert found == []


@pytest.mark.parametrize("by", ["people", "the policy"])
def test_two_legs_that_the_cash_covers_are_both_paid(make_world, by):
    world = make_world(balances={"USD": "50000"})
    buy(world)
    world.firm.prime_trade("AAPLx-USD", "buy", quantity="10", price="320")
    batches = world.open_batch(), world.open_batch("tokenized_equity")
    if by == "people":
        for batch in batches:
            world.approved(batch, "USD")
    else:
        world.set_controls(policy=AUTOMATIC)
        world.run("instructions.autopay")
    assert world.account.instructions.filter(state="queued").count() == 2
    world.run("instructions.run")
    world.catch_up(5)
    world.catch_up(5)

    payments = world.account.instructions.filter(kind="settle_leg").order_by("id")
    assert [one.state for one in payments] == ["succeeded"] * 2, [one.detail for one in payments]


def test_a_lost_order_first_looked_for_on_a_fast_clock_ends(world, step):
    desk = Desk(world)
    [order] = desk.ask(market())
    world.firm.drop_request("AddOrder")
    assert desk.send(order).state == "unknown"
    world.clock.shift(41)
    step(7200)
    desk.after(0, order)
    step(-7200)
    for seconds in (61, 61, 1200, 1200):
        desk.after(seconds, order)

    assert (order.state, order.code) == ("failed", "no_trace")
