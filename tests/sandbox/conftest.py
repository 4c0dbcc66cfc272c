from datetime import UTC, datetime

import httpx
import pytest
import time_machine

from kraken_gateway.sandbox import Sandbox
from tests.sandbox.support import Futures, Spot


@pytest.fixture
def clock():
    with time_machine.travel(datetime(2026, 12, 1, 9, tzinfo=UTC), tick=False) as traveller:
        yield traveller


@pytest.fixture
def sandbox(clock):
    with Sandbox() as running:
        yield running


@pytest.fixture
def firm(sandbox):
    return sandbox.add_firm(rate_limits=False)


@pytest.fixture
def http(sandbox):
    # Plain HTTP needs no certificates, and loading them would be most of each test's time.
    with httpx.Client(base_url=sandbox.rest_url, trust_env=False, verify=False) as client:
        yield client


@pytest.fixture
def spot(http, firm):
    return Spot(http, firm.credentials["rest"])


@pytest.fixture
def futures(http, firm):
    firm.fund_futures("USD", "10000")
    return Futures(http, firm.credentials["futures"])


@pytest.fixture
def batch_id(firm):
    """A batch in which the firm owes 32,012.80 USD and is owed 0.5 BTC."""
    firm.prime_trade("BTC-USD", "buy", "0.5", "64000", fee="12.80")
    return firm.create_batch()
