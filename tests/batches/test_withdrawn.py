from decimal import Decimal

import pytest

from settlement.funding.forecast import forecast_for
from settlement.funding.projection import project
from settlement.instructions.requests import request_batch
from tests.world import GET, SETTLE


@pytest.fixture
def world(make_world):
    """A firm that owes 32,000 USD, at a Kraken that confirms nothing by itself."""
    world = make_world(confirm_delay_seconds=None)
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    return world


def withdraw(world, batch):
    world.firm.withdraw_batch(batch.kraken_id)
    for _ in range(3):
        assert world.events("batch.withdrawn") == []
        world.catch_up(61)
    batch.refresh_from_db()


def test_a_withdrawn_batch_frees_its_trades_and_is_no_longer_polled(world):
    batch = world.open_batch()
    withdraw(world, batch)
    reads = len(world.calls(GET))
    world.catch_up(600)
    project(world.account)
    usd = forecast_for(world.account).line("USD")

    assert (len(world.events("batch.withdrawn")), len(world.calls(GET))) == (1, reads)
    assert {leg.status for leg in batch.legs.all()} == {"removed"}
    assert (usd.open_out, usd.projected_out, world.breaks()) == (0, 32000, [])


@pytest.mark.parametrize("seen_missing_first", [False, True])
def test_a_new_batch_of_the_same_trades_raises_no_break(world, seen_missing_first):
    batch = world.open_batch()
    world.firm.withdraw_batch(batch.kraken_id)
    world.clock.shift(5)
    if seen_missing_first:
        world.run("batches.follow")
        request_batch(actor=world.operator, account=world.account)
        world.run("instructions.run", "reconcile.run")
    else:
        world.firm.create_batch()
        world.catch_up(1)

    assert (len(world.events("batch.withdrawn")), world.account.breaks.count()) == (1, 0)


@pytest.mark.parametrize(
    "error",
    ["EOTC:Invalid arguments:settlement batch not found", "EGeneral:Permission denied"],
)
def test_a_batch_that_kraken_still_lists_is_not_withdrawn(world, error):
    world.open_batch()
    world.firm.fail_call(GET, error, times=100)
    for _ in range(4):
        world.catch_up(61)

    assert world.events("batch.withdrawn") == []


def test_money_that_moved_stays_a_break_and_the_unsent_payment_is_void(world):
    batch = world.open_batch()
    world.firm.confirm(batch.kraken_id)
    world.catch_up(5)
    payment = world.request(batch, "USD")
    withdraw(world, batch)
    payment.refresh_from_db()
    assert (payment.state, world.breaks()) == (
        "void",
        [("transfer_mismatch", "BTC", Decimal("0.5"))],
    )

    world.open_batch()  # Kraken would pay the BTC a second time
    assert ("trade_batched_twice", "", None) in world.breaks()


def test_a_payment_of_unknown_outcome_stays_a_break(world):
    batch = world.open_batch()
    world.firm.confirm(batch.kraken_id)
    world.catch_up(5)
    world.firm.lose_reply(SETTLE)
    payment = world.pay(batch, "USD")
    withdraw(world, batch)
    payment.refresh_from_db()

    assert payment.state == "unknown"
    assert ("transfer_mismatch", "USD", -32000) in world.breaks()


def test_a_batch_that_reappears_is_followed_again(world):
    batch = world.open_batch()
    withdraw(world, batch)
    world.catch_up(5 * 86400)
    world.firm.reinstate_batch(batch.kraken_id)
    world.catch_up(30)
    batch.refresh_from_db()

    assert (batch.withdrawn_at, batch.named_trades.count()) == (None, 1)
    assert (world.leg(batch, "USD").status, world.leg(batch, "USD").proof) == (
        "unsettled",
        "proven",
    )


def test_the_rest_of_a_leg_that_was_paid_in_part_is_not_sent(world):
    batch = world.open_batch()
    world.firm.confirm(batch.kraken_id)
    world.firm.short_transfer("USD", by="100")
    world.catch_up(5)
    world.pay(batch, "USD")
    world.catch_up(5)
    rest = world.request(batch, "USD")
    withdraw(world, batch)
    rest.refresh_from_db()

    assert rest.state == "void"
    assert ("transfer_mismatch", "USD", -31900) in world.breaks()
