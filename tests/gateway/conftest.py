import socket
import threading

import pytest

from kraken_gateway.client import KrakenClient
from kraken_gateway.futures.client import FuturesClient
from tests.gateway.support import KEY, RecordingTurns, ScriptedServer


@pytest.fixture
def server():
    with ScriptedServer() as server:
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.stopping.set()
        server.shutdown()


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
