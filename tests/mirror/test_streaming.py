import sys
import time
from datetime import timedelta
from decimal import Decimal

import pytest
from django.db import connection
from django.utils import timezone

from kraken_gateway.prime_stream import PrimeStream
from settlement.jobs import tasks
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import Source
from settlement.mirror.prime_stream import follow_prime, latest_positions


def current(world):
    return {trade.trade_id: trade for trade in world.account.trades.filter(superseded=False)}


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_history_is_read_page_by_page(make_world):
    world = make_world(stream_page_size=7)
    ids = {world.firm.prime_trade() for _ in range(30)}
    world.sync()

    assert set(current(world)) == ids
    assert {row.stream for row in latest_positions(world.account)} == {"Balance", "Exposure"}


def test_changes_made_while_away_arrive_as_new_rows(world):
    amended, cancelled = world.firm.prime_trade(quantity="1"), world.firm.prime_trade()
    world.sync()
    world.clock.shift(7200)
    world.firm.amend_trade(amended, quantity="1.000000000000000001")
    world.firm.cancel_trade(cancelled)
    world.sync()

    trades = current(world)
    assert (trades[amended].quantity, trades[cancelled].status) == (
        Decimal("1.000000000000000001"),
        "cancelled",
    )
    assert world.account.trades.count() == 4


def test_a_refused_stream_key_stops_only_the_stream(world):
    world.firm.revoke_key(world.firm.credentials["prime_ws"])
    world.sync()

    assert [feed.source for feed in world.account.feeds.exclude(refusal="")] == ["prime_trades"]
    assert (world.account.paused_reason, world.account.ledger_entries.count()) == ("", 2)


def test_an_open_stream_takes_no_worker_and_survives_a_drop(world, settings):
    settings.STREAM_SESSION_SECONDS = 3600
    world.run("mirror.reference")
    job = world.account.jobs.filter(kind="mirror.prime")

    def listen():
        world.clock.shift(2)
        tasks.run(job.get().pk)  # returns at once

    def hang_up():
        world.firm.drop_streams()
        until(lambda: job.get().due_at > job.get().started_at)

    listen()
    until(world.account.feeds.filter(source="prime_trades").exclude(complete_until=None).exists)
    live = world.firm.prime_trade()
    until(lambda: live in current(world))
    hang_up()
    missed = world.firm.prime_trade()
    listen()
    until(lambda: missed in current(world))
    hang_up()

    assert world.account.trades.count() == 2


def test_a_look_further_back_outlasts_a_worker_that_dies_during_it(world, settings, monkeypatch):
    old = world.firm.prime_trade(hidden=True)
    world.firm.prime_trade()
    asked_from = timezone.now() - timedelta(hours=1)
    world.clock.shift(timedelta(hours=settings.STREAM_LOOKBACK_HOURS + 1))
    world.run("mirror.reference", "mirror.prime")
    world.firm.reveal_trade(old)
    world.firm.prime_trade()
    ask_reread(world.account, Source.PRIME_TRADES, asked_from)

    with monkeypatch.context() as dying, pytest.raises(SystemExit):
        dying.setattr(PrimeStream, "__enter__", lambda stream: connection.close() or sys.exit())
        dying.setattr(connection, "connect", sys.exit)  # the dead write nothing
        follow_prime(world.account)
    world.run("mirror.prime")

    assert old in current(world)
