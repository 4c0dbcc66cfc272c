import logging
from datetime import UTC, datetime
from functools import partial
from logging.handlers import BufferingHandler
from types import SimpleNamespace

import pytest
import time_machine
from django.db import ProgrammingError, connection
from django.test import TransactionTestCase

from kraken_gateway.sandbox import Sandbox
from tests.world import World

_EMPTY_EVERY_TABLE = """DO $$ DECLARE name text; BEGIN
    PERFORM pg_advisory_unlock_all();
    SET LOCAL session_replication_role = replica;  -- lifts foreign keys and the append-only triggers
    FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename <> 'django_migrations'
        AND pg_relation_size(quote_ident(tablename)) > 0
    LOOP EXECUTE format('DELETE FROM %I', name); END LOOP;
END $$"""


@pytest.fixture(scope="session", autouse=True)
def quick_flush():
    """Django's flush rewrites every table and index, which takes longer than most tests do."""
    flush = TransactionTestCase._fixture_teardown

    def empty(test):
        try:
            with connection.cursor() as cursor:
                cursor.execute(_EMPTY_EVERY_TABLE)
        except ProgrammingError:  # only a superuser may
            flush(test)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TransactionTestCase, "_fixture_teardown", empty)
        # A new connection would have to read the whole catalogue again.
        patch.setattr(TransactionTestCase, "_should_reload_connections", lambda test: False)
        yield


@pytest.fixture(autouse=True)
def quick_password_hashes(settings):
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]


@pytest.fixture(autouse=True)
def locks_in_order():
    """Any test that takes two locks out of their written order fails."""
    seen = BufferingHandler(capacity=1000)
    logging.getLogger("accounts.locks").addHandler(seen)
    yield
    logging.getLogger("accounts.locks").removeHandler(seen)
    assert [record.getMessage() for record in seen.buffer] == []


@pytest.fixture
def clock(monkeypatch):
    """Ticks by itself, and jumps where the service would sleep for its call budget."""
    with time_machine.travel(datetime(2026, 12, 1, 9, tzinfo=UTC)) as traveller:
        monkeypatch.setattr("settlement.mirror.turns.time", SimpleNamespace(sleep=traveller.shift))
        yield traveller


@pytest.fixture
def kraken(settings):
    """A practice Kraken that the service points at."""
    with Sandbox() as sandbox:
        settings.KRAKEN_REST_URL, settings.KRAKEN_PRIME_WS_URL = sandbox.rest_url, sandbox.prime_ws_url
        settings.KRAKEN_WS_URL, settings.KRAKEN_FUTURES_URL = sandbox.ws_url, sandbox.futures_url
        yield sandbox


@pytest.fixture
def make_world(transactional_db, settings, clock, kraken):
    settings.STREAM_SESSION_SECONDS = 0  # the stream job returns once it has caught up
    return partial(World, kraken, clock)


@pytest.fixture
def world(make_world):
    return make_world()
