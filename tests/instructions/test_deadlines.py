from datetime import time, timedelta

import pytest

from accounts.models import Account
from settlement.instructions.deadlines import watch_deadlines
from settlement.instructions.halts import halt
from settlement.instructions.schedules import set_schedule
from tests.world import GET


def deadlines(world, **values):
    values = {"cut_offs": [time(10)], "time_zone": "UTC", "enabled": False} | values
    set_schedule(actor=world.admin, account=world.account, asset_kind="currency", **values)


def minutes_later(world, minutes):
    world.clock.shift(minutes * 60)
    world.run("instructions.schedule")


def assets(world, type):
    return [event.data.get("asset") for event in world.events(type)]


def test_an_idle_account_costs_one_query(world, django_assert_num_queries):
    with django_assert_num_queries(1):
        watch_deadlines(world.account)


def test_a_held_leg_is_announced_after_a_minute_once_for_each_cause_even_while_halted(world):
    hidden = world.firm.prime_trade(hidden=True)
    world.firm.overstate_leg("USD", by="5")
    world.open_batch()
    halt(actor=world.operator, account=world.account, reason="Checking")
    world.catch_up(20)
    assert world.events("leg.held") == []

    world.catch_up(41)
    world.catch_up(600)
    assert [(event.data["asset"], event.data["code"]) for event in world.events("leg.held")] == [
        ("USD", "unproven"),
    ]

    world.firm.reveal_trade(hidden)
    world.account.feeds.filter(source="prime_trades").update(complete_until=None)
    world.catch_up(5)
    assert [event.data["code"] for event in world.events("leg.held")] == [
        "unproven",
        "proof_mismatch",
    ]


def test_a_leg_that_may_have_been_paid_is_announced_as_held(world, batch):
    world.firm.post_entry("USD", "-32012.80", "transfer")
    world.catch_up(5)
    minutes_later(world, 1)

    assert [(event.data["asset"], event.data["code"]) for event in world.events("leg.held")] == [
        ("USD", "possibly_paid"),
    ]


@pytest.mark.parametrize(
    "standing",
    [{"paused_reason": "The key was rejected."}, {"mode": "observe"}],
    ids=["paused", "observing"],
)
def test_a_held_leg_is_announced_on_an_account_that_cannot_pay(world, standing):
    world.firm.overstate_leg("USD", by="5")
    world.firm.create_batch()
    world.run("mirror.prime", "mirror.balances", "batches.list", "batches.follow", "reconcile.run")
    Account.objects.update(**standing)
    for minutes in (0, 1):
        minutes_later(world, minutes)

    assert [event.data["code"] for event in world.events("leg.held")] == ["proof_mismatch"]


def test_a_hold_that_clears_and_returns_is_announced_again(world, batch):
    for our_net in (None, world.leg(batch, "USD").our_net, None):
        batch.legs.filter(asset="USD").update(our_net=our_net)
        minutes_later(world, 0)
        minutes_later(world, 1)

    assert assets(world, "leg.held") == ["USD", "USD"]


def test_a_leg_is_announced_before_it_is_due_without_a_read_and_again_if_the_time_moves(
    world,
    batch,
):
    assert world.leg(batch, "USD").due_at is None
    deadlines(world)
    assert world.leg(batch, "USD").due_at == batch.created_at + timedelta(hours=4)
    world.request(batch, "USD")
    minutes_later(world, 209)
    assert world.events("leg.due_soon") == []

    minutes_later(world, 2)
    minutes_later(world, 2)
    [soon] = world.events("leg.due_soon")
    assert "is awaiting approval" in soon.summary

    deadlines(world, settle_within_minutes=230)
    minutes_later(world, 0)
    assert assets(world, "leg.due_soon") == ["USD", "USD"]


def test_a_deadline_shorter_than_the_warning_is_announced_at_once(world):
    deadlines(world, settle_within_minutes=10)
    world.open_batch()

    assert assets(world, "leg.due_soon") == ["USD"]


def test_confirmations_and_transfers_are_announced_but_not_as_they_begin(world):
    world.firm.behave(confirm_delay_seconds=None, transfer_delay_seconds=None)
    deadlines(world, confirm_within_minutes=10, transfer_within_minutes=10)
    batch = world.open_batch()
    assert world.events("batch.due_soon") == []
    minutes_later(world, 6)
    world.firm.confirm(batch.kraken_id)
    world.catch_up(1)
    assert (len(world.events("batch.due_soon")), world.events("transfer.due_soon")) == (1, [])

    minutes_later(world, 6)
    assert assets(world, "transfer.due_soon") == ["BTC"]


def test_a_leg_is_overdue_even_while_kraken_cannot_be_read(world, batch):
    deadlines(world, settle_within_minutes=60)
    world.firm.fail_call(GET, times=100)
    world.catch_up(61 * 60)
    assert world.breaks() == []

    world.catch_up(5 * 60)
    assert "could not be read" in world.account.breaks.get(kind="overdue", status="open").summary


@pytest.mark.parametrize(("minutes", "allowed"), [(10, 600), (40, 60), (70, 60)])
def test_a_deadline_that_was_announced_or_has_passed_cannot_be_lengthened(
    world,
    batch,
    minutes,
    allowed,
):
    deadlines(world, settle_within_minutes=60)
    world.catch_up(minutes * 60)
    deadlines(world, warn_before_minutes=1)
    deadlines(world, settle_within_minutes=600)
    world.catch_up(3600)

    assert world.leg(batch, "USD").due_at == batch.created_at + timedelta(minutes=allowed)
    assert world.breaks() == [("overdue", "USD", None)] * (allowed == 60)
    assert world.events("schedule.changed")[-1].data["changed"] == ["settle_within_minutes"]
