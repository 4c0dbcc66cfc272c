"""Restoring an old backup, at a Kraken that would pay a leg again if asked twice."""

import json
import os
import zipfile
from datetime import time
from decimal import Decimal
from types import SimpleNamespace

import pytest
from django.db import connection

from accounts import audit_verifier
from accounts.errors import Conflict, Refusal
from accounts.models import User
from primerecon.backups import restoring
from primerecon.backups.taking import back_up
from primerecon.runtime import Failure
from primerecon.runtime.databases import connect, with_database
from primerecon.runtime.environment import schema_turn
from primerecon.runtime.home import new_secret
from settlement.events.feed import events_for, last_position
from settlement.events.models import Destination
from settlement.events.routes import route_events
from settlement.instructions.decisions import approve
from settlement.instructions.halts import lift_halt
from settlement.instructions.models import Instruction
from settlement.instructions.schedules import set_schedule
from tests.orders.desk import Desk, market
from tests.world import CREATE, SETTLE, person


@pytest.fixture
def backup(transactional_db, tmp_path):
    # The browser tests' server threads keep their connections, and a restore refuses a database
    # that is in use.
    with connection.cursor() as cursor:
        cursor.execute(
            """SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
            WHERE datname = current_database() AND usename = current_user AND pid <>
                pg_backend_pid()""",
        )
    url, path = (
        with_database(os.environ["DATABASE_URL"], connection.settings_dict["NAME"]),
        tmp_path / "a backup",
    )
    return SimpleNamespace(
        url=url,
        path=path,
        take=lambda: back_up(url, path),
        restore=lambda **options: restoring.restore(url, path, **{"overwrite": True} | options),
    )


@pytest.fixture
def world(make_world):
    world = make_world(locks_legs=False, balances={"USD": "1000000", "ETH": "20", "SOL": "200"})
    owe_dollars(world)
    return world


def owe_dollars(world):
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")


def settle_for(world, *waits):
    """Only the jobs that make and pay batches."""
    for seconds in waits:
        world.clock.shift(seconds)
        world.run(
            "mirror.prime",
            "mirror.balances",
            "batches.list",
            "batches.follow",
            "reconcile.run",
        )
        world.run("instructions.schedule", "instructions.autopay", "instructions.run")


def resume(world):
    world.sync()
    lift_halt(actor=world.approver, account=world.account)
    world.wait(400)
    world.wait(400)


def test_what_was_unfinished_in_the_backup_and_paid_since_is_not_paid_again(world, backup):
    world.firm.prime_trade("ETH-USD", "sell", quantity="1", price="3000")
    world.firm.prime_trade("SOL-USD", "sell", quantity="10", price="150")
    batch, desk = world.open_batch(), Desk(world)
    world.firm.lose_reply(SETTLE)
    unknown = world.pay(batch, "SOL")
    queued, awaiting = world.approved(batch, "USD"), world.request(batch, "ETH")
    order = desk.approve(*desk.ask(market()))
    backup.take()
    approve(actor=world.approver, instruction=awaiting)
    settle_for(world, 1, 60)
    assert (len(world.firm.payments), len(world.firm.orders)) == (3, 1)

    backup.restore()
    resume(world)

    assert (len(world.firm.payments), len(world.firm.orders)) == (3, 1)
    states = [
        Instruction.objects.get(pk=one.pk).state for one in (unknown, queued, awaiting, order)
    ]
    assert states == ["succeeded", "cancelled", "cancelled", "cancelled"]
    assert (world.account.batches.get().status, world.breaks()) == ("completed", [])
    assert [call for call in world.firm.calls if "nonce" in (call.error or "")] == []
    assert audit_verifier.verify().position > 0


def test_the_rolling_limit_is_not_spent_twice_nor_a_cut_off_made_twice(world, backup):
    world.set_controls(
        policy={"assets": {"USD": {"auto_leg_limit": "50000", "auto_daily_limit": "50000"}}},
    )
    set_schedule(
        actor=world.admin,
        account=world.account,
        asset_kind="currency",
        cut_offs=[time(10)],
        time_zone="UTC",
    )
    world.sync()
    backup.take()
    settle_for(world, 3600, 5, 5)
    assert [paid.amount for paid in world.firm.payments] == [Decimal(32000)]
    owe_dollars(world)

    backup.restore()
    resume(world)
    assert len(world.calls(CREATE)) == 1
    batch = world.open_batch()
    settle_for(world, 5, 5)

    assert (len(world.firm.payments), world.breaks()) == (1, [])
    assert world.pay(batch, "USD").state == "succeeded"


def test_positions_and_ids_that_programs_hold_are_never_given_again(world, backup):
    held = Destination.objects.create(
        kind="webhook",
        name="Books",
        active=False,
        wanted=["account.*", "batch.created"],
    )
    world.firm.create_batch()
    world.sync()
    backup.take()
    lost = world.request(world.account.batches.get(), "USD")
    kept_position = events_for(world.admin).last().position

    backup.restore()

    assert "account.halted" in [
        event.type for event in events_for(world.admin).filter(position__gt=kept_position)
    ]
    with pytest.raises(Conflict, match="backup of 2026-12-01 09:0"):
        world.request(world.account.batches.get(), "USD")
    lift_halt(actor=world.approver, account=world.account)
    assert world.request(world.account.batches.get(), "USD").pk > lost.pk
    held.refresh_from_db()
    assert not held.active
    Destination.objects.update(active=True)
    assert events_for(world.admin).last().position == last_position()
    route_events()  # one turn takes it over the gap
    owed = [one.event.type for one in held.deliveries.order_by("id")]
    assert owed == ["batch.created", "account.halted", "account.unhalted"]


def rewrite(path, *, script=bytes, **changes):
    with zipfile.ZipFile(path) as archive:
        text, manifest = archive.read("database.sql"), json.loads(archive.read("manifest.json"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("database.sql", script(text))
        archive.writestr("manifest.json", json.dumps(manifest | changes))


def refusal(backup, **options):
    with pytest.raises(Refusal) as refused:
        backup.restore(**options)
    return refused.value.code


def test_whatever_is_refused_destroys_nothing(world, backup, settings):
    backup.take()
    good = backup.path.read_bytes()
    person("later", "viewer")
    spoilers = [
        ("not_a_backup", lambda path: path.write_bytes(good[: len(good) // 2])),
        ("damaged", lambda path: path.write_bytes(good[:500] + bytes(20) + good[520:])),
        ("damaged", lambda path: rewrite(path, script=lambda text: text[:-100])),
        ("unknown_format", lambda path: rewrite(path, format=2)),
        ("newer", lambda path: rewrite(path, migrations=[["jobs", "9999_later"]])),
        ("unreadable", lambda path: path.unlink()),
    ]
    for code, spoil in spoilers:
        spoil(backup.path)
        assert refusal(backup) == code
        backup.path.write_bytes(good)
    assert refusal(backup, overwrite=False) == "not_empty"
    with connect(backup.url):
        assert refusal(backup) == "running"
    [key], settings.ENCRYPTION_KEYS = settings.ENCRYPTION_KEYS, [new_secret()]
    assert refusal(backup) == "keys_missing"

    assert User.objects.filter(username="later").exists()
    with zipfile.ZipFile(backup.path) as archive:
        assert all(key.encode() not in archive.read(name) for name in archive.namelist())
    backup.restore(without_keys=True)
    assert not User.objects.filter(username="later").exists()


def test_a_load_that_fails_midway_leaves_the_data_as_it_was(backup, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            "primerecon.backups.taking.dump",
            lambda url: [b"CREATE SCHEMA public; SELECT 1 / 0;\n"],
        )
        backup.take()
    person("viewer")

    with pytest.raises(Failure, match="division by zero"):
        backup.restore()

    assert User.objects.count() == 1


def test_nothing_starts_on_a_restore_that_was_cut_off(backup, monkeypatch):
    backup.take()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(restoring, "make_safe", lambda taken_at: 1 / 0)
        backup.restore()

    with (
        connect(backup.url) as database,
        pytest.raises(Failure, match="cut off"),
        schema_turn(database),
    ):
        pass
    backup.restore()
    with connect(backup.url) as database, schema_turn(database):
        pass
