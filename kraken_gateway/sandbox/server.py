"""The practice Kraken's socket and the thread that serves it."""

import asyncio
import socket
import threading
from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, Self

from aiohttp import web

from kraken_gateway.sandbox.faults import FaultControls
from kraken_gateway.sandbox.firm import Firm
from kraken_gateway.sandbox.model.basics import Clock, Number, When, exact, keeping_time_by
from kraken_gateway.sandbox.model.behaviour import Behaviour
from kraken_gateway.sandbox.model.markets import pair_named
from kraken_gateway.sandbox.model.state import Exchange, FirmState
from kraken_gateway.sandbox.wire.routes import PUBLIC_ENDPOINTS, route

TICK_SECONDS = 0.05
OPENING_BALANCES = MappingProxyType({"USD": "1000000"})
SYSTEM_STATUSES = ("online", "maintenance", "cancel_only", "post_only")


class Sandbox(FaultControls):
    """Serves inside a `with` block.

    Faults planned here meet the public calls, which belong to no firm.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        seed: int = 0,
        clock: Clock | None = None,
    ) -> None:
        self.host, self.port = host, port
        self._exchange = Exchange(seed)
        self._exchange.world.clock = clock
        super().__init__(self._exchange.world, self._exchange.public_line, PUBLIC_ENDPOINTS)

    @property
    def rest_url(self) -> str:
        return f"http://{self._address}"

    @property
    def futures_url(self) -> str:
        return self.rest_url

    @property
    def prime_ws_url(self) -> str:
        return f"ws://{self._address}/ws/v1"

    @property
    def ws_url(self) -> str:
        return f"ws://{self._address}/v2"

    @property
    def _address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def add_firm(
        self,
        name: str = "firm",
        tier: str = "pro",
        balances: Mapping[str, Number] = OPENING_BALANCES,
        *,
        opened_at: When = None,
        **behaviour: Any,
    ) -> Firm:
        """Opening balances are deposits at `opened_at`. Other keywords are fields of Behaviour."""
        with self._world.step():
            firm = Firm(FirmState(self._exchange, name, tier, Behaviour(**behaviour)))
            for asset, amount in balances.items():
                firm.deposit(asset, amount, at=opened_at)
        return firm

    def set_price(self, symbol: str, price: Number) -> None:
        """Move a market and its perpetual for every firm, and fill the orders that it reaches."""
        with self._world.step():
            self._world.set_price(pair_named(symbol), exact(price))

    def set_status(self, status: str) -> None:
        if status not in SYSTEM_STATUSES:
            raise ValueError(f"status must be one of {', '.join(SYSTEM_STATUSES)}, not {status!r}")
        with self._world.step():
            self._world.status = status

    def __enter__(self) -> Self:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        listener = socket.create_server((self.host, self.port), family=family, backlog=512)
        self.port = listener.getsockname()[1]
        self._loop, self._stopping = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(
            target=self._run,
            args=(listener,),
            name="sandbox",
            daemon=True,
        )
        self._thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    def _run(self, listener: socket.socket) -> None:
        with (
            keeping_time_by(self._world.clock),
            asyncio.Runner(loop_factory=lambda: self._loop) as runner,
        ):
            runner.run(self._serve(listener))

    async def _serve(self, listener: socket.socket) -> None:
        handlers = web.Server(partial(route, self._exchange), access_log=None)
        server = await self._loop.create_server(handlers, sock=listener, backlog=512)
        ticker = asyncio.create_task(self._tick())
        await self._stopping.wait()
        ticker.cancel()
        server.close()
        for connection in handlers.connections:
            if connection.transport:
                connection.transport.abort()

    async def _tick(self) -> None:
        """Let due work reach open streams while nobody calls."""
        while True:
            with self._world.step():
                pass
            await asyncio.sleep(TICK_SECONDS)
