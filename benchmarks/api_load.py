"""The real web server on the large account, loaded over loopback from another process."""

import http.client
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import cycle, islice
from statistics import quantiles

from benchmarks.bench import Bench, run, say
from benchmarks.children import expect
from benchmarks.report import duration, print_table
from primerecon.runtime import parts
from primerecon.runtime.environment import exported
from primerecon.runtime.tether import Tether

CLIENTS = (1, 4, 16)
MAX_REQUESTS = 1600  # at each level; together they stay within one person's allowance for a minute
MAX_SECONDS = 10
ROWS = 10
_PATHS = [
    f"/api/v1/accounts/firm/{name}/?limit={ROWS}"
    for name in ("trades", "ledger-entries", "book-rows", "breaks")
]


def measure(bench: Bench, size: int) -> None:
    url = bench.furnished(size)
    token = run(url, "visiting.token").value
    say("Loading the API")
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        exported("DATABASE_URL", url),
        exported("REDIS_URL", bench.redis_url),
    ):
        server, port = Tether(parts.web(listener)), listener.getsockname()[1]
        try:
            # waits for the server, and warms its threads
            _load(port, token, clients=16, requests=64, seconds=60)
            rows = [_load(port, token, clients, MAX_REQUESTS, MAX_SECONDS) for clients in CLIENTS]
        finally:
            server.stop()
    print_table(
        [
            "API clients",
            "Requests, all answered rightly",
            "Per second",
            "Median",
            "99th percentile",
        ],
        rows,
    )


def _load(port: int, token: str, clients: int, requests: int, seconds: float) -> list[object]:
    start = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        each = pool.map(
            lambda _: _client(port, token, requests // clients, start + seconds),
            range(clients),
        )
        times = [one for client in each for one in client]
    rate, percentiles = len(times) / (time.perf_counter() - start), quantiles(times, n=100)
    return [
        clients,
        f"{len(times):,}",
        f"{rate:.0f}",
        duration(percentiles[49]),
        duration(percentiles[98]),
    ]


def _client(port: int, token: str, requests: int, deadline: float) -> list[float]:
    times = []
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        for path in islice(cycle(_PATHS), requests):
            if (start := time.perf_counter()) > deadline:
                break
            connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
            reply = connection.getresponse()
            body = reply.read()
            times.append(time.perf_counter() - start)
            expect(
                f"status and rows of {path}",
                (reply.status, len(json.loads(body).get("results", ()))),
                (200, ROWS),
            )
    return times
