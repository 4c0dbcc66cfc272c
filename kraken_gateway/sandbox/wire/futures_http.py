"""The door to Futures, which has its own keys, signing, budget and envelope."""

import base64
import hashlib
import hmac
from collections.abc import Callable
from functools import partial

from aiohttp import web

from kraken_gateway.sandbox.model.basics import Json, Refusal, now
from kraken_gateway.sandbox.model.futures import Event, Fill
from kraken_gateway.sandbox.model.keys import Key
from kraken_gateway.sandbox.model.state import Exchange, FirmState
from kraken_gateway.sandbox.wire import futures_batch, futures_data
from kraken_gateway.sandbox.wire.calls import (
    Call,
    Outcome,
    json_response,
    lost_response,
    perform,
    turned_away,
)
from kraken_gateway.sandbox.wire.params import Params, decode_form


def check_key(call: Call) -> Json:
    iiban = call.key.account.iiban if call.firm.behaviour.gives_account_id else None
    return {"apiKey": call.key.key, "iiban": iiban}


PUBLIC = {"instruments": futures_data.instruments, "tickers": futures_data.tickers}
# Method, handler and cost.
PRIVATE: dict[str, tuple[str, Callable[[Call], Json], int]] = {
    "api-keys/v3/check": ("GET", check_key, 1),
    "batchorder": ("POST", futures_batch.batch_order, 9),
    "orders/status": ("POST", futures_data.order_statuses, 1),
    "transfer": ("POST", futures_data.transfer, 100),
    "openorders": ("GET", futures_data.open_orders, 2),
    "openpositions": ("GET", futures_data.open_positions, 2),
    "accounts": ("GET", futures_data.accounts, 2),
    "fills": ("GET", futures_data.fills, 2),
    "history/orders": ("GET", partial(futures_data.history, Event), 1),
    "history/executions": ("GET", partial(futures_data.history, Fill), 1),
}
PAGED_FILLS_COST = 25


async def serve_history(exchange: Exchange, request: web.BaseRequest, name: str) -> web.Response:
    return await serve(exchange, request, f"history/{name}")


async def serve(exchange: Exchange, request: web.BaseRequest, name: str) -> web.Response:
    world = exchange.world
    if name in PUBLIC:
        return await _respond(
            request,
            await perform(world, exchange.public_line, name, partial(PUBLIC[name], world)),
        )
    if name not in PRIVATE or request.method != PRIVATE[name][0]:
        return await _respond(request, Outcome(error="notFound"), 404)
    body = await request.read()
    try:
        with world.step():
            call = _admit(exchange, request, name, body)
    except Refusal as refusal:
        return await _respond(request, Outcome(error=str(refusal)))
    return await _respond(
        request,
        await perform(world, call.firm.line, name, partial(PRIVATE[name][1], call)),
    )


async def _respond(request: web.BaseRequest, outcome: Outcome, status: int = 200) -> web.Response:
    if outcome.loss:
        return await lost_response(request, outcome.loss)
    envelope = {"result": "success", "serverTime": futures_batch.stamp(now())}
    if outcome.error or not isinstance(outcome.result, dict):
        error = "Unavailable" if outcome.error == "EService:Unavailable" else outcome.error
        return json_response(envelope | {"result": "error", "error": error}, status)
    return json_response(envelope | outcome.result)


def _admit(exchange: Exchange, request: web.BaseRequest, name: str, body: bytes) -> Call:
    if (found := exchange.keys.get(request.headers.get("APIKey", ""))) is None:
        raise Refusal("authenticationError")
    firm, key = found
    query = request.raw_path.partition("?")[2]
    params = Params(
        decode_form(query) | decode_form(body.decode(errors="replace")),
        "invalidArgument",
    )
    try:
        _authenticate(key, request, query.encode(errors="replace") + body)
        _spend(firm, key, name, params)
    except Refusal as refusal:
        raise turned_away(firm, name, str(refusal)) from None
    return Call(firm, key, key.account.main, params)


def _authenticate(key: Key, request: web.BaseRequest, post_data: bytes) -> None:
    if key.service != "futures" or not key.works:
        raise Refusal("authenticationError")
    nonce = request.headers.get("Nonce", "")
    digest = hashlib.sha256(
        post_data + (nonce + request.path.removeprefix("/derivatives")).encode(errors="replace"),
    )
    expected = base64.b64encode(
        hmac.digest(base64.b64decode(key.secret), digest.digest(), "sha512"),
    )
    if not hmac.compare_digest(
        expected,
        request.headers.get("Authent", "").encode(errors="replace"),
    ):
        raise Refusal("authenticationError")
    if nonce:
        number = Params({"nonce": nonce}, "invalidArgument").integer("nonce")
        if number in key.recent_nonces:
            raise Refusal("nonceDuplicate")
        if number < min(key.recent_nonces, default=0):
            raise Refusal("nonceBelowThreshold")
        key.recent_nonces.append(number)


def _spend(firm: FirmState, key: Key, name: str, params: Params) -> None:
    cost = PAGED_FILLS_COST if name == "fills" and "lastFillTime" in params else PRIVATE[name][2]
    if name == "batchorder":
        cost += len(futures_batch.instructions(params))
    counter = firm.futures_history_counter if name.startswith("history/") else key.counter
    if firm.behaviour.rate_limits and not counter.spend(cost):
        raise Refusal("apiLimitExceeded")
