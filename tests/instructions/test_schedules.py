from datetime import UTC, datetime, time
from functools import partial

import pytest

from accounts.errors import BadInput
from settlement.instructions.cut_offs import keep_schedules
from settlement.instructions.models import Slot
from settlement.instructions.schedules import set_schedule
from tests.threads import at_once
from tests.world import CREATE


def schedule(world, **values):
    values = {"cut_offs": [time(10)], "time_zone": "UTC"} | values
    return set_schedule(actor=world.admin, account=world.account, asset_kind="currency", **values)


def at(world, day, hour, minute=0):
    world.clock.move_to(datetime(2026, 12, day, hour, minute, tzinfo=UTC))
    world.catch_up()
    world.run("instructions.schedule", "instructions.run")


def slots():
    return [(slot.at.day, slot.at.hour, slot.state) for slot in Slot.objects.order_by("at")]


def test_two_beats_make_one_batch_per_cut_off(world):
    schedule(world)
    at(world, 1, 9, 59)
    assert slots() == []

    world.clock.shift(61)
    next_looks = at_once(*[partial(keep_schedules, world.account)] * 3)
    assert ([type(look).__name__ for look in next_looks], slots()) == (
        ["datetime"] * 3,
        [(1, 10, "requested")],
    )
    at(world, 1, 10, 5)

    assert (slots(), len(world.calls(CREATE))) == ([(1, 10, "requested")], 1)


def test_after_downtime_it_catches_up_within_the_window_and_alerts_once_for_the_rest(world):
    schedule(world, cut_offs=[time(10), time(10, 30)])
    at(world, 3, 10, 45)

    assert [state for *_, state in slots()] == ["missed"] * 4 + ["merged", "requested"]
    assert (len(world.calls(CREATE)), len(world.events("schedule.missed"))) == (1, 1)


def test_a_batch_that_could_not_be_sent_within_the_window_is_announced_and_not_sent_late(world):
    schedule(world)
    world.clock.shift(3601)
    world.run("instructions.schedule")
    at(world, 1, 11, 1)

    assert (world.account.instructions.get().code, world.calls(CREATE)) == ("expired", [])
    [missed] = world.events("schedule.missed")
    assert (slots(), "could not be sent" in missed.summary) == ([(1, 10, "missed")], True)


@pytest.mark.parametrize("made_elsewhere", [False, True])
def test_a_request_that_never_arrived_is_made_again_unless_the_batch_has_been_made(
    world,
    made_elsewhere,
):
    schedule(world)
    world.firm.drop_request(CREATE)
    at(world, 1, 10)
    for _ in range(2):
        world.run("instructions.run")
        world.clock.shift(61)
    if made_elsewhere:
        world.firm.create_batch()
    world.run("batches.list", "instructions.schedule", "instructions.run")

    outcomes = list(world.account.instructions.order_by("id").values_list("state", "code"))
    assert outcomes == [("failed", "no_trace")] + [("succeeded", "")] * (not made_elsewhere)
    assert (slots(), len(world.firm.batches)) == ([(1, 10, "requested")], 1)


def test_an_open_previous_batch_is_said_and_waited_for(world, batch):
    schedule(world)
    at(world, 1, 10)
    at(world, 1, 10, 10)
    [blocked] = world.events("schedule.blocked")
    assert f"{batch}, is still open" in blocked.summary

    world.firm.complete(batch.kraken_id)
    world.firm.prime_trade()
    at(world, 1, 10, 20)

    assert (slots(), world.account.batches.count()) == ([(1, 10, "requested")], 2)


def test_deadlines_raise_overdue_and_it_closes_by_itself(world):
    world.firm.behave(confirm_delay_seconds=None, transfer_delay_seconds=None)
    schedule(world, enabled=False, transfer_within_minutes=30)
    batch = world.open_batch()
    at(world, 1, 9, 55)
    assert world.breaks() == []
    at(world, 1, 10, 5)
    assert world.breaks() == [("overdue", "", None)]

    world.firm.confirm(batch.kraken_id)
    at(world, 1, 10, 10)
    assert world.breaks() == []
    at(world, 1, 10, 45)
    assert world.breaks() == [("overdue", "BTC", None)]  # Kraken's own transfer

    world.firm.finish_transfers()
    at(world, 1, 13, 5)
    assert world.breaks() == [("overdue", "USD", None)]

    world.firm.complete(batch.kraken_id)
    at(world, 1, 13, 10)
    assert world.breaks() == []


@pytest.mark.parametrize(
    "values",
    [{"time_zone": "Mars/Olympus"}, {"cut_offs": []}, {"weekdays": [0]}, {"calendars": ["moon"]}],
)
def test_a_bad_schedule_is_refused(world, values):
    with pytest.raises(BadInput):
        schedule(world, **values)
