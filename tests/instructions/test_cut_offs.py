"""A cut-off keeps trying through its window, gets one batch at most, and is never lost in
silence.
"""

from datetime import UTC, datetime, time
from importlib import import_module
from types import SimpleNamespace

import pytest
from django.db import connection

from settlement.events.routes import _wants
from settlement.instructions.decisions import approve, cancel, reject
from settlement.instructions.halts import halt, lift_halt
from tests.instructions.test_schedules import at, schedule, slots
from tests.world import CREATE, GET


def look(world, hour, minute=0, day=1):
    """Only the schedule runs."""
    world.clock.move_to(datetime(2026, 12, day, hour, minute, tzinfo=UTC))
    world.run("instructions.schedule")


def summaries(world, type):
    return [event.summary for event in world.events(type)]


def test_a_cut_off_asks_again_as_soon_as_kraken_completes_the_previous_batch(world, batch):
    world.firm.behave(complete_delay_seconds=None)
    world.pay(batch, "USD")
    world.firm.prime_trade()
    schedule(world)
    for minute in (2, 3, 20):
        at(world, 1, 10, minute)
    assert len(world.calls(CREATE)) == 2

    world.firm.complete(batch.kraken_id)
    at(world, 1, 10, 21)
    look(world, 12)
    assert (len(world.firm.batches), world.events("schedule.missed")) == (2, [])


def test_refusals_are_retried_with_a_back_off_and_one_alert_then_missed_with_the_reason(world):
    schedule(world)
    world.firm.fail_call(CREATE, "EGeneral:Permission denied", times=100)
    for minute in range(60):
        look(world, 10, minute)
        world.run("instructions.run")
    assert len(world.events("schedule.due_soon")) == 1
    look(world, 11)

    channel = SimpleNamespace(wanted=[], kind="slack", created_at=datetime(2020, 1, 1, tzinfo=UTC))
    assert 5 <= len(world.calls(CREATE)) <= 11
    assert sum(_wants(channel, event) for event in world.events("instruction.failed")) == 1
    [missed] = summaries(world, "schedule.missed")
    assert "Permission denied" in missed


def test_a_short_halt_does_not_cost_the_cut_off_its_batch(world):
    schedule(world)
    look(world, 10)
    halt(actor=world.operator, account=world.account, reason="Checking")
    look(world, 10, 1)
    lift_halt(actor=world.approver, account=world.account)
    at(world, 1, 10, 2)

    assert len(world.firm.batches) == 1


@pytest.mark.parametrize(
    ("stop", "said"),
    [(reject, "approver rejected"), (cancel, "approver cancelled")],
)
def test_a_cut_off_that_a_person_stops_is_missed_at_once(world, stop, said):
    world.set_controls(policy={"batch_needs_approval": True})
    schedule(world)
    look(world, 10)
    stop(actor=world.approver, instruction=world.account.instructions.get(), reason="Not today")
    look(world, 10, 1)
    look(world, 10, 20)

    [missed] = summaries(world, "schedule.missed")
    assert (said in missed, world.account.instructions.count()) == (True, 1)


def test_an_unapproved_request_is_announced_before_the_window_ends(world):
    world.set_controls(policy={"batch_needs_approval": True})
    schedule(world)
    look(world, 10)
    look(world, 10, 31)
    assert "no approval" in summaries(world, "schedule.due_soon")[0]

    at(world, 1, 11, 5)
    assert "no approval" in summaries(world, "schedule.missed")[0]


def test_no_trades_is_not_a_miss(make_world):
    world = make_world()
    schedule(world)
    for hour, minute in ((10, 0), (10, 40), (12, 0)):
        look(world, hour, minute)
        world.run("instructions.run")

    assert (len(world.calls(CREATE)), world.events("schedule.missed"), slots()) == (
        1,
        [],
        [(1, 10, "requested")],
    )


def test_a_batch_made_by_hand_satisfies_the_cut_off_even_if_only_the_last_look_sees_it(world):
    world.set_controls(policy={"batch_needs_approval": True})
    schedule(world)
    look(world, 10)
    approve(actor=world.approver, instruction=world.account.instructions.get())
    world.clock.shift(5)
    world.firm.complete(world.firm.create_batch())
    world.firm.prime_trade()
    world.run("instructions.run")
    at(world, 1, 10, 5)
    look(world, 12)

    assert (
        world.calls(CREATE),
        world.events("schedule.missed"),
        world.account.instructions.count(),
    ) == ([], [], 1)


def test_merged_cut_offs_are_missed_if_the_later_one_gets_no_batch_either(world, batch):
    schedule(world, cut_offs=[time(10), time(10, 30)])
    for hour, minute in ((10, 0), (10, 30), (11, 0)):
        at(world, 1, hour, minute)

    assert slots() == [(1, 10, "missed"), (1, 10, "waiting")]
    assert "is still open" in summaries(world, "schedule.missed")[0]


@pytest.mark.parametrize(
    ("change", "missed"),
    [({"enabled": False}, 1), ({"cut_offs": [time(16)]}, 1), ({"weekdays": [1, 2]}, 0)],
)
def test_changing_the_schedule_does_not_swallow_a_cut_off_that_has_just_come(world, change, missed):
    schedule(world)
    world.clock.move_to(datetime(2026, 12, 1, 10, 0, 5, tzinfo=UTC))
    schedule(world, **change)
    at(world, 1, 10, 1)

    assert (len(world.events("schedule.missed")), len(world.firm.batches)) == (missed, 1 - missed)


def test_a_longer_window_does_not_reopen_a_missed_cut_off(world):
    schedule(world)
    look(world, 12)
    schedule(world, catch_up_minutes=600)
    look(world, 12, 1)

    assert slots() == [(1, 10, "missed")]


@pytest.mark.parametrize("corrected_to", [(9, 30), (10, 20)])
def test_a_clock_that_ran_ahead_does_not_lose_the_real_cut_off(world, corrected_to):
    schedule(world)
    look(world, 10, 10, day=3)
    look(world, *corrected_to)
    at(world, 1, 10, 21)

    assert (slots(), len(world.firm.batches)) == ([(1, 10, "requested")], 1)


def test_a_clock_that_steps_back_does_not_repeat_a_cut_off(world):
    schedule(world)
    at(world, 1, 10)
    world.firm.complete(world.firm.batches[0].id)
    world.firm.prime_trade()
    at(world, 1, 10, 5)
    look(world, 9, 30)
    at(world, 1, 10, 6)

    assert len(world.calls(CREATE)) == 1


def test_a_previous_batch_that_kraken_refuses_to_show_is_named_and_kraken_is_still_asked(
    world,
    batch,
):
    world.firm.fail_call(GET, "EGeneral:Permission denied", times=100)
    schedule(world)
    at(world, 1, 10)

    assert "refuses to show" in summaries(world, "schedule.blocked")[0]
    assert len(world.calls(CREATE)) == 2


def test_the_upgrade_does_not_announce_cut_offs_that_are_long_over(world):
    schedule(world)
    look(world, 10)
    world.clock.shift(7200)
    world.run("instructions.run")
    with connection.schema_editor() as editor:
        import_module(
            "settlement.instructions.migrations.0002_holds_and_slot_endings",
        ).end_past_slots(None, editor)
    look(world, 13)

    assert world.events("schedule.missed") == []
