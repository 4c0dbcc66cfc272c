"""The host's clock runs fast or slow and is then corrected. Kraken's clock stays true."""

import time
from decimal import Decimal

import pytest

from settlement.batches.polling import keep_batch
from settlement.instructions import worker
from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.jobs.runner import run_job
from settlement.mirror.balances import latest_balances, read_balances
from settlement.mirror.connection import Kraken
from settlement.mirror.key_lease import PAYMENT
from tests.world import SETTLE


def run_fast(world, step, seconds, *jobs):
    step(seconds)
    world.run(*jobs)
    step(-seconds)


def test_a_payment_after_the_clock_stepped_back_is_seen_and_not_repeated(world, batch, step):
    run_fast(world, step, 600, "batches.follow")
    payment = world.pay(batch, "USD")
    world.catch_up(5)

    payment.refresh_from_db()
    assert (payment.transfer_status, world.blockers(batch, "USD")) == ("completed", ["leg_settled"])


def test_the_last_look_sees_a_colleagues_payment_after_the_clock_stepped_back(world, batch, step):
    payment = world.approved(batch, "USD")
    run_fast(world, step, 90, "batches.follow")
    world.firm.settle(batch.kraken_id, "USD")
    world.run("instructions.run")

    payment.refresh_from_db()
    assert (payment.state, world.calls(SETTLE)) == ("void", [])


@pytest.mark.parametrize(
    "seconds",
    [3, 3600],
    ids=["too little for Kraken's clock to show", "an hour"],
)
def test_the_balance_that_was_read_last_stands(world, batch, step, seconds):
    world.clock.shift(60)  # so that neither read waits for the call budget
    world.firm.deposit("USD", "1")
    run_fast(world, step, seconds, "mirror.balances")
    world.firm.withdraw("USD", "999001")
    world.run("mirror.balances")

    assert latest_balances(world.account)["USD"].balance == Decimal(1000)
    assert world.blockers(batch, "USD") == ["insufficient_funds"]


def test_a_jump_forward_is_not_a_minute_of_reads(world, batch, step):
    world.firm.drop_request(SETTLE)
    payment = world.pay(batch, "USD")
    world.run("instructions.run")
    step(600)
    world.run("instructions.run")
    payment.refresh_from_db()
    assert payment.state == "unknown"

    world.clock.shift(61)
    world.run("instructions.run")
    payment.refresh_from_db()
    assert (payment.state, payment.code) == ("failed", "no_trace")


def test_a_stall_that_a_step_back_hides_still_makes_the_worker_read_again(
    world,
    batch,
    monkeypatch,
):
    refresh, monotonic = SettleLeg.refresh, time.monotonic

    def refresh_and_stall(handler):
        refresh(handler)
        monkeypatch.setattr(
            worker,
            "time",
            type("Stalled", (), {"monotonic": lambda: monotonic() + 61}),
        )

    monkeypatch.setattr(SettleLeg, "refresh", refresh_and_stall)

    assert (world.pay(batch, "USD").state, world.calls(SETTLE)) == ("queued", [])


def test_a_fast_clock_leaves_no_gap_in_the_ledger(world, batch, step):
    run_fast(world, step, 7200, "mirror.ledger")
    world.clock.shift(5)
    world.firm.post_entry("USD", "-7", "transfer")
    world.clock.shift(3600)
    world.run("mirror.ledger")

    assert world.account.ledger_entries.filter(amount=-7).count() == 1


def test_jobs_and_the_key_do_not_sleep_for_as_long_as_the_step(world, batch, step):
    run_fast(world, step, 3600, "mirror.ledger", "mirror.ledger", "mirror.ledger", "mirror.ledger")
    world.firm.post_entry("USD", "-7", "transfer")
    job = world.account.jobs.get(kind="mirror.ledger")
    for _ in range(3):
        run_job(job.pk)
        world.clock.shift(31)

    assert world.account.ledger_entries.filter(amount=-7).count() == 1


def test_a_slow_read_does_not_undo_a_newer_one(world, batch):
    batch_reader, balance_reader = Kraken(world.account, PAYMENT), Kraken(world.account, PAYMENT)
    old_batch, old_balances = batch_reader.get_batch(batch.kraken_id), balance_reader.balances()
    world.firm.settle(batch.kraken_id, "USD")
    world.catch_up(5)

    keep_batch(world.account, batch_reader, old_batch)
    balance_reader.balances = lambda wallet: old_balances
    read_balances(world.account, balance_reader)

    assert world.leg(batch, "USD").status == "settled"
    assert latest_balances(world.account)["USD"].balance == Decimal("967987.20")


@pytest.mark.parametrize("error_seconds", [7200, -7200])
def test_a_balance_is_dated_by_krakens_clock(world, batch, step, error_seconds):
    """The checks compare a balance with the ledger as it stood at that date."""
    world.firm.deposit("USD", "1")
    run_fast(world, step, error_seconds, "mirror.balances")

    assert abs(latest_balances(world.account)["USD"].seen_at.timestamp() - time.time()) < 60


def test_a_step_back_does_not_cut_short_the_grace_of_a_balance(world, step):
    world.sync()
    world.clock.shift(60)
    world.firm.withdraw("USD", "250", pending=True)
    world.run("mirror.balances")
    world.clock.shift(30)
    world.run("mirror.ledger")
    step(-600)

    world.run("reconcile.run")

    assert (world.breaks(), world.breaks("waiting")) == ([], [("balance_mismatch", "USD", -250)])
