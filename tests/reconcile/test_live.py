"""Breaks as the workers raise them, where what is absent may only be late."""

from dataclasses import replace
from datetime import timedelta
from decimal import Decimal as D

import pytest
from django.utils import timezone

from kraken_gateway.sandbox.wire import prime_settlement
from settlement.mirror.models import Movement
from settlement.mirror.movements import store_movements
from settlement.reconcile.checks import transfers
from settlement.reconcile.run import reconcile
from tests.world import FIRST

PAST_GRACE = 320


def poll(world, seconds=0):
    """Some time later, read Kraken and run the checks."""
    world.clock.shift(seconds)
    world.run(*FIRST[: FIRST.index("reconcile.run") + 1])


def waits_then_opens(world, *breaks):
    poll(world, 30)
    assert (world.breaks(), world.breaks("waiting")) == ([], list(breaks))
    poll(world, PAST_GRACE)
    assert (world.breaks(), world.breaks("waiting")) == (list(breaks), [])


def test_a_trade_that_the_stream_lacks_waits_opens_and_closes(world):
    trade_id = world.firm.prime_trade(hidden=True)
    batch_id = world.firm.create_batch()
    waits_then_opens(world, ("batch_trade_missing", "", None))
    assert world.account.breaks.get().refs == [trade_id, batch_id]

    world.firm.reveal_trade(trade_id)
    poll(world, 5)
    assert (world.breaks(), len(world.events("break.closed"))) == ([], 1)


def test_a_trade_left_out_of_its_batch_waits_then_opens(world):
    before = timezone.now()
    world.clock.shift(2)
    world.firm.prime_trade()
    world.firm.create_batch()
    world.firm.prime_trade(at=before)
    waits_then_opens(world, ("trade_unbatched", "", None))


def test_figures_that_disagree_open_without_waiting(world):
    trade_id = world.firm.prime_trade(price="60000")
    world.firm.overstate_leg("USD", "25")
    world.firm.create_batch()
    poll(world, 2)
    assert world.breaks() == [("leg_mismatch", "USD", D(-25))]

    world.firm.cancel_trade(trade_id)
    poll(world, 2)
    assert world.breaks() == [("leg_mismatch", "USD", D(-25)), ("trade_changed", "", None)]


def test_a_second_transfer_that_kraken_lists_is_one_break(make_world):
    world = make_world(locks_legs=False, complete_delay_seconds=None)
    world.firm.prime_trade(price="60000")
    batch_id = world.firm.create_batch()
    world.firm.settle(batch_id, "USD")
    poll(world, 2)
    assert world.breaks() == []

    world.firm.settle(batch_id, "USD")
    poll(world, 6)
    assert world.breaks() == [("transfer_mismatch", "USD", D(-60000))]
    poll(world, PAST_GRACE)
    assert world.account.breaks.get().cause_code == "paid_twice"


def test_a_miscounted_batch_opens_at_once_and_closes_when_kraken_corrects_it(world, monkeypatch):
    def miscounted(batch, **options):
        reply = summary(batch, **options)
        reply["attributes"]["trade_count"] += 1
        return reply

    summary = prime_settlement._summary
    world.firm.prime_trade()
    batch_id = world.firm.create_batch()
    with monkeypatch.context() as patch:
        patch.setattr(prime_settlement, "_summary", miscounted)
        poll(world, 2)
    assert (world.breaks(), world.account.breaks.get().refs) == (
        [("batch_count", "", None)],
        [batch_id],
    )

    poll(world, 6)
    assert world.breaks() == []


def test_a_trade_that_kraken_batches_again(world):
    trade_id = world.firm.prime_trade()
    world.firm.complete(first := world.firm.create_batch())
    poll(world, 2)
    [world.firm._state.blotter.unbatched[trade_id]] = world.firm.trades
    second = world.firm.create_batch()
    poll(world, 2)
    assert world.breaks() == [("trade_batched_twice", "", None)]
    assert world.account.breaks.get().refs == [trade_id, first, second]


def test_a_trade_that_the_stream_restates_under_the_same_revision(world):
    trade_id = world.firm.prime_trade(price="60000")
    poll(world, 2)
    world.firm._state.blotter.record(replace(world.firm.trades[0], amount=D(61000)))
    poll(world, 2)
    poll(world, 2)
    assert (world.breaks(), world.account.breaks.get().refs) == (
        [("record_conflict", "", None)],
        [trade_id],
    )
    assert (world.account.trades.get().amount, len(world.events("break.opened"))) == (60000, 1)


@pytest.mark.parametrize("lists_transfers", [True, False])
def test_a_second_payment_waits_then_opens_as_a_double_payment(make_world, lists_transfers):
    world = make_world(lists_transfers=lists_transfers)
    world.firm.prime_trade(price="60000")
    world.firm.complete(world.firm.create_batch())
    poll(world, 20)
    world.firm.post_entry("USD", "-60000", "transfer")
    waits_then_opens(world, ("ledger_unexplained", "USD", D(-60000)))
    [event] = world.events("break.opened")
    assert (event.data["severity"], "paid twice" in event.data["cause"]) == ("high", True)


def test_a_late_ledger_row_raises_nothing(world):
    poll(world)
    world.firm.delay_ledger(100, rows=2)
    world.firm.spot_trade(price="100")
    world.clock.shift(2)
    world.firm.deposit("USD", "5")
    poll(world, 30)
    assert {"ledger_missing", "ledger_gap"} <= {kind for kind, *_ in world.breaks("waiting")}
    poll(world, 100)
    poll(world, PAST_GRACE)
    assert (world.account.breaks.count(), world.events("break.opened")) == (0, [])


def test_a_ledger_row_that_never_comes_opens_after_the_grace(world):
    poll(world)
    world.firm.delay_ledger(10**6)
    refid = world.firm.deposit("USD", "70")
    world.clock.shift(2)
    world.firm.deposit("USD", "5")
    waits_then_opens(world, ("ledger_gap", "USD", D(70)), ("ledger_missing", "USD", D(-70)))
    assert world.account.breaks.get(kind="ledger_missing").refs == [refid]


def test_absence_never_opens_while_its_source_is_stale(world):
    poll(world)
    world.firm.spot_trade(price="100")
    world.clock.shift(3600)
    world.run("mirror.spot_trades", "mirror.balances", "reconcile.run")
    assert (world.breaks(), world.breaks("waiting")) == ([], [("ledger_missing", "", None)])


def test_deposits_and_withdrawals_agree_whether_done_pending_or_failed(world):
    world.firm.deposit("USD", "100", fee="1")
    world.firm.withdraw("USD", "40", fee="2")
    world.firm.deposit("USD", "7", pending=True)
    failing, slow = (
        world.firm.withdraw("BTC", size, fee="0.001", pending=True) for size in ("1", "2")
    )
    poll(world, 30)
    poll(world, PAST_GRACE)
    world.firm.finish_funding(failing, failed=True)
    world.firm.finish_funding(slow)
    poll(world, 30)
    poll(world, PAST_GRACE)
    assert (world.account.breaks.count(), world.events("break.opened")) == (0, [])


def test_a_withdrawal_that_ends_as_the_balance_is_read_may_fall_on_either_side(world):
    poll(world)
    failing, _ = (world.firm.withdraw("BTC", size, pending=True) for size in ("1", "2"))
    poll(world, 30)
    # Kraken's clock is ahead
    world.firm.finish_funding(failing, failed=True, at=timezone.now() + timedelta(seconds=5))
    world.run("mirror.balances")
    world.clock.shift(30)
    world.run("mirror.ledger", "mirror.withdrawals")
    world.firm.withdraw("BTC", "3", pending=True)
    world.clock.shift(5)
    world.run("mirror.balances", "reconcile.run")

    assert world.account.breaks.count() == 0


def test_a_withdrawal_that_the_ledger_books_differently(world):
    poll(world)
    entry_id = world.firm.post_entry("USD", "-45", "withdrawal", refid="W1")
    movement = Movement(
        kind="withdrawal",
        refid="W1",
        asset="USD",
        amount=-40,
        fee=2,
        status="done",
    )
    movement.time = timezone.now()
    store_movements(world.account, [movement])
    poll(world, 30)
    assert world.breaks() == [("ledger_mismatch", "USD", D(-3))]
    assert world.account.breaks.get().refs == ["W1", entry_id]


def test_a_balance_that_differs_beyond_pending_withdrawals(world):
    poll(world)
    world.firm.withdraw("USD", "40", fee="2", pending=True)
    world.firm.delay_ledger(10**6)
    world.firm.post_entry("USD", "-9")
    poll(world, 2)  # a balance is compared once the ledger has been read past it
    waits_then_opens(world, ("balance_mismatch", "USD", D(-9)))


def test_a_busy_asset_raises_nothing_while_it_agrees_and_cannot_hide_a_difference(world):
    def churn():
        for _ in range(4):
            world.firm.post_entry("USD", "3")
            world.run("mirror.ledger")
            world.clock.shift(20)
            world.firm.post_entry("USD", "4")
            world.run("mirror.balances", "reconcile.run")
            world.clock.shift(100)

    poll(world)
    churn()
    assert world.account.breaks.count() == 0

    world.firm.delay_ledger(10**6)
    world.firm.post_entry("USD", "-9")
    churn()
    poll(world)
    # The next entry's balance carries the loss, so it shows once, as a gap.
    assert world.breaks() == [("ledger_gap", "USD", D(-9))]


def test_a_deposit_that_is_mirrored_while_the_check_runs_is_not_missing_from_the_ledger(
    world,
    monkeypatch,
):
    world.firm.post_entry("USD", "45", "deposit", refid="D1")
    movement = Movement(
        kind="deposit",
        refid="D1",
        asset="USD",
        amount=45,
        fee=0,
        status="done",
        time=timezone.now(),
    )
    poll(world, PAST_GRACE)
    findings = transfers._Matching.findings
    monkeypatch.setattr(
        transfers._Matching,
        "findings",
        lambda self: store_movements(world.account, [movement]) and findings(self),
    )

    reconcile(world.account, full=True)

    assert not world.account.breaks.exists()
