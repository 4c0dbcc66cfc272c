import os

import pytest
from django.test import Client

from tests.dashboard.demo import chromium


@pytest.fixture
def world(make_world):
    """A firm that owes 32,012.80 USD and 1.5 ETH."""
    world = make_world(balances={"USD": "1000000", "BTC": "10", "ETH": "20"})
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="73000",
        fee="12.80",
        fee_asset="USD",
    )
    world.firm.prime_trade("ETH-USD", "sell", quantity="1.5", price="3000")
    return world


@pytest.fixture
def batch(world):
    return world.open_batch()


@pytest.fixture
def visit():
    """A client signed in as an actor."""

    def sign_in(actor, **options):
        client = Client(**options)
        client.force_login(actor.user)
        return client

    return sign_in


@pytest.fixture
def browser(transactional_db, monkeypatch):
    # Playwright keeps an event loop running in this thread, which Django mistakes for async code.
    monkeypatch.setitem(os.environ, "DJANGO_ALLOW_ASYNC_UNSAFE", "1")
    with chromium() as browser:
        yield browser
