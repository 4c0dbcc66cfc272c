import logging
import time
from datetime import UTC, datetime
from functools import partial
from logging.handlers import BufferingHandler
from types import SimpleNamespace

import pytest
import time_machine
from django.test import TransactionTestCase

from kraken_gateway.sandbox import Sandbox
from tests.emptying import empty_every_table
from tests.world import World


@pytest.fixture(scope="session", autouse=True)
def quick_flush():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TransactionTestCase, "_fixture_teardown", lambda test: empty_every_table())
        # A new connection would have to read the whole catalogue again.
        patch.setattr(TransactionTestCase, "_should_reload_connections", lambda test: False)
        yield


@pytest.fixture(autouse=True)
def quick_password_hashes(settings):
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]


@pytest.fixture(autouse=True)
def locks_in_order(request):
    """A test that takes two locks out of their written order fails, unless the whole test is one
    transaction.
    """
    seen = BufferingHandler(capacity=1000)
    logging.getLogger("accounts.locks").addHandler(seen)
    yield
    logging.getLogger("accounts.locks").removeHandler(seen)
    marker = request.node.get_closest_marker("django_db")
    if "transactional_db" in request.fixturenames or (marker and marker.kwargs.get("transaction")):
        assert [record.getMessage() for record in seen.buffer] == []


@pytest.fixture
def clock(monkeypatch):
    """Ticks by itself, and jumps where the service would sleep for its call budget."""
    with time_machine.travel(datetime(2026, 12, 1, 9, tzinfo=UTC)) as traveller:
        monkeypatch.setattr(
            "settlement.mirror.key_lease.time",
            SimpleNamespace(sleep=traveller.shift),
        )
        yield traveller


@pytest.fixture
def host_error():
    """How many seconds the host's clock is ahead of Kraken's."""
    return SimpleNamespace(seconds=0)


@pytest.fixture
def step(clock, host_error):
    """Steps the host's clock by some seconds, and leaves Kraken's alone."""

    def by(seconds):
        host_error.seconds += seconds
        clock.shift(seconds)

    return by


@pytest.fixture
def kraken(settings, host_error):
    """A practice Kraken that the service points at."""
    with Sandbox(clock=lambda: time.time() - host_error.seconds) as sandbox:
        settings.KRAKEN_REST_URL, settings.KRAKEN_PRIME_WS_URL = (
            sandbox.rest_url,
            sandbox.prime_ws_url,
        )
        settings.KRAKEN_WS_URL, settings.KRAKEN_FUTURES_URL = sandbox.ws_url, sandbox.futures_url
        yield sandbox


@pytest.fixture
def make_world(transactional_db, settings, clock, kraken):
    settings.STREAM_SESSION_SECONDS = 0  # the stream job returns once it has caught up
    return partial(World, kraken, clock)


@pytest.fixture
def world(make_world):
    return make_world()
