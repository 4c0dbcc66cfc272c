"""The line to Kraken.

Each call still crosses a socket; just before it does, the sandbox is told how to spoil it.
"""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

from kraken_gateway.prime_stream import PrimeStream
from kraken_gateway.transport import Exchange
from tests.simulation.plan import SETTLE, STREAM
from tests.simulation.witness import note_sending

CALL_SECONDS = 0.05
SPOIL = {
    "lost reply": lambda firm, endpoint: firm.lose_reply(endpoint),
    "garbled reply": lambda firm, endpoint: firm.lose_reply(endpoint, how="garbled"),
    "5xx after acting": lambda firm, endpoint: firm.lose_reply(endpoint, how="500"),
    "error after acting": lambda firm, endpoint: firm.fail_reply(endpoint),
    "dropped request": lambda firm, endpoint: firm.drop_request(endpoint),
    "5xx without acting": lambda firm, endpoint: firm.drop_request(endpoint, how="500"),
    "rate limit": lambda firm, endpoint: firm.fail_call(endpoint, "EAPI:Rate limit exceeded"),
    "refused stream": lambda firm, endpoint: firm.drop_request(endpoint, how="500"),
}


class Line:
    def __init__(self, stage, killer, before_call):
        self.stage, self.killer, self.before_call = stage, killer, before_call
        self.planned = dict(stage.plan.call_faults)
        self._calls = Counter()
        self._drop_at = ()

    @contextmanager
    def installed(self):
        call, connect, send = Exchange.send, PrimeStream.__enter__, PrimeStream._send
        with (
            patch.object(
                Exchange,
                "send",
                lambda exchange, *request: self._call(call, exchange, request),
            ),
            patch.object(PrimeStream, "__enter__", lambda stream: self._connect(connect, stream)),
            patch.object(
                PrimeStream,
                "_send",
                lambda stream, message: self._send(send, stream, message),
            ),
        ):
            yield

    def _call(self, call, exchange, request):
        endpoint = exchange.name
        self.killer.point(f"before {endpoint}")
        self.before_call(endpoint)
        self.stage.note(f"    {endpoint}")
        if endpoint == SETTLE:
            note_sending(self.stage)
        fault = self._next_fault(endpoint)
        if fault and self.stage.now >= self.stage.locked_out_until:
            self._spoil(fault, endpoint)
        try:
            call(exchange, *request)
        finally:
            self.stage.pass_time(CALL_SECONDS)
            self.killer.point(f"after {endpoint}")

    def _connect(self, connect, stream):
        self.killer.point(f"before {STREAM}")
        fault, self._drop_at = self._next_fault(STREAM), ()
        if fault == "dropped stream":
            self._drop_at = self.stage.random.choice((("Trade",), ("page", "Ping")))
        elif fault:
            self._spoil(fault, STREAM)
        return connect(stream)

    def _send(self, send, stream, message):
        """The stream is cut in place of a request, so that what had arrived by then is the same in
        each replay.
        """
        asks_for = (
            message["streams"][0]["name"] if message["type"] == "subscribe" else message["type"]
        )
        if asks_for in self._drop_at:
            self.stage.count("dropped stream", f"(at {asks_for})")
            self.stage.firm.drop_streams()
        else:
            send(stream, message)

    def _next_fault(self, endpoint):
        self._calls[endpoint] += 1
        return self.planned.get((endpoint, self._calls[endpoint]))

    def _spoil(self, fault, endpoint):
        self.stage.count(fault, f"({endpoint})")
        SPOIL[fault](self.stage.firm, endpoint)
