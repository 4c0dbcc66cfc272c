"""One call's passage through the planned faults, whichever protocol carried it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from email.utils import formatdate

from aiohttp import web

from kraken_gateway.sandbox.faults import CallRecord, Hold, Line
from kraken_gateway.sandbox.model.basics import Refusal, now
from kraken_gateway.sandbox.model.keys import Key
from kraken_gateway.sandbox.model.state import FirmState
from kraken_gateway.sandbox.model.wallet import Wallet
from kraken_gateway.sandbox.model.world import World
from kraken_gateway.sandbox.wire.params import Params, encode

POLL_SECONDS = 0.01


@dataclass(frozen=True)
class Call:
    firm: FirmState
    key: Key
    wallet: Wallet
    params: Params


@dataclass(frozen=True)
class Endpoint:
    handler: Callable[[Call], object]
    permissions: tuple[str, ...] = ()
    cost: int | None = 1  # None: the firm's history_call_cost


@dataclass
class Outcome:
    result: object = None
    error: str | None = None
    loss: str | None = None


async def perform(world: World, line: Line, endpoint: str, act: Callable[[], object]) -> Outcome:
    with world.step():
        fault = line.take_fault("request", endpoint)
    await _wait_for_release(fault.hold)
    outcome, hold = Outcome(error=fault.error, loss=fault.loss), None
    with world.step():
        if not (fault.error or fault.loss):
            try:
                outcome.result = act()
            except Refusal as refusal:
                outcome.error = str(refusal)
            fault = line.take_fault("reply", endpoint)
            outcome.error, outcome.loss, hold = fault.error or outcome.error, fault.loss, fault.hold
        line.calls.append(CallRecord(endpoint, now(), outcome.error, outcome.loss))
    await _wait_for_release(hold)
    return outcome


def turned_away(firm: FirmState, endpoint: str, error: str) -> Refusal:
    """Record a call that got no further than the door."""
    firm.line.calls.append(CallRecord(endpoint, now(), error))
    return Refusal(error)


async def _wait_for_release(hold: Hold | None) -> None:
    if hold:
        hold.reached.set()
        while not hold.released.is_set():
            await asyncio.sleep(POLL_SECONDS)


def json_response(body: object, status: int = 200) -> web.Response:
    # by the sandbox's clock, which may not be the host's
    headers = {"Date": formatdate(int(now()), usegmt=True)}
    return web.Response(
        text=encode(body),
        status=status,
        content_type="application/json",
        headers=headers,
    )


def cut(request: web.BaseRequest) -> None:
    if request.transport:
        request.transport.abort()


async def lost_response(request: web.BaseRequest, how: str) -> web.Response:
    if how == "garbled":
        return web.Response(text='{"error":[],"resu', content_type="application/json")
    while how == "hang" and request.transport:
        await asyncio.sleep(POLL_SECONDS)
    if how == "drop":
        cut(request)
    return web.Response(
        status=500,
        text="<html><body>Internal Server Error</body></html>",
        content_type="text/html",
    )
