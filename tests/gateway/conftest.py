import socket

import pytest

from kraken_gateway.client import KrakenClient
from kraken_gateway.futures.client import FuturesClient
from kraken_gateway.sandbox import Sandbox
from kraken_gateway.signing import ApiKey
from tests.gateway.support import KEY, RecordingTurns, ScriptedServer


@pytest.fixture
def server():
    with ScriptedServer().running() as server:
        yield server


@pytest.fixture
def closed_address():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def recorded():
    return RecordingTurns()


@pytest.fixture
def rest(server, recorded):
    with KrakenClient(server.url + "/", KEY, recorded) as client:
        yield client


@pytest.fixture
def futures(server, recorded):
    return FuturesClient(server.url, KEY, recorded)


@pytest.fixture
def practice():
    with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def firm(practice):
    return practice.add_firm(balances={"USD": "1000000"}, rate_limits=False, stream_page_size=2)


@pytest.fixture
def kraken(practice, firm, recorded):
    return KrakenClient(practice.rest_url, ApiKey(**firm.credentials["rest"]), recorded)
