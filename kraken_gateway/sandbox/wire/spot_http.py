"""The door to /0/public and /0/private: signatures, nonces, permissions and the call counter."""

import base64
import hashlib
import hmac

from aiohttp import web

from kraken_gateway.sandbox.model.basics import Refusal
from kraken_gateway.sandbox.model.keys import Key
from kraken_gateway.sandbox.model.state import Exchange, FirmState
from kraken_gateway.sandbox.wire import (
    account_data,
    exports,
    market_data,
    prime_settlement,
    prime_users,
    trading,
    transfers,
)
from kraken_gateway.sandbox.wire.calls import (
    Call,
    Outcome,
    json_response,
    lost_response,
    perform,
    turned_away,
)
from kraken_gateway.sandbox.wire.params import Params, decode_form, decode_object

PUBLIC = market_data.ENDPOINTS
PRIME = prime_settlement.ENDPOINTS | prime_users.ENDPOINTS
PRIVATE = (
    PRIME | account_data.ENDPOINTS | exports.ENDPOINTS | trading.ENDPOINTS | transfers.ENDPOINTS
)
NEED_PRIME_OPS = {
    "CreatePrimeSettlementBatch",
    "SettlePrimeSettlementBatchAsset",
    *prime_users.ENDPOINTS,
}
LOCKED_OUT = "EGeneral:Temporary lockout"


async def serve_public(exchange: Exchange, request: web.BaseRequest, name: str) -> web.Response:
    if name not in PUBLIC or request.method != "GET":
        return json_response({"error": ["EGeneral:Unknown method"]}, 404)
    world, params = exchange.world, Params(dict(request.query))
    outcome = await perform(world, exchange.public_line, name, lambda: PUBLIC[name](world, params))
    return await _respond(request, outcome)


async def serve_private(exchange: Exchange, request: web.BaseRequest, name: str) -> web.Response:
    if name not in PRIVATE or request.method != "POST":
        return json_response({"error": ["EGeneral:Unknown method"]}, 404)
    body = await request.read()
    try:
        with exchange.world.step():
            call = _admit(exchange, request, name, body)
    except Refusal as refusal:
        return await _respond(request, Outcome(error=str(refusal)))
    outcome = await perform(
        exchange.world,
        call.firm.line,
        name,
        lambda: PRIVATE[name].handler(call),
    )
    return await _respond(request, outcome)


async def _respond(request: web.BaseRequest, outcome: Outcome) -> web.Response:
    if outcome.loss:
        return await lost_response(request, outcome.loss)
    if outcome.error:
        return json_response(
            {"error": [outcome.error]},
            500 if outcome.error == "EGeneral:Internal error" else 200,
        )
    if isinstance(outcome.result, bytes):
        return web.Response(body=outcome.result, content_type="application/zip")
    return json_response({"error": [], "result": outcome.result})


def _admit(exchange: Exchange, request: web.BaseRequest, name: str, body: bytes) -> Call:
    firm, key = _find_key(exchange, request.headers.get("API-Key", ""))
    try:
        is_json = request.content_type == "application/json"
        values = decode_object(body) if is_json else decode_form(body.decode(errors="replace"))
        if values is None:
            raise Refusal("EGeneral:Invalid arguments")
        _authenticate(firm, key, request, str(values.pop("nonce", "")), body)
        _authorise(firm, key, name)
        if name in PRIME and not is_json:
            raise Refusal("EOTC:Invalid arguments:the body must be JSON")
        wallet = key.account.wallets.get(request.query.get("account_id", key.account.main.id))
        if wallet is None:
            raise Refusal("EGeneral:Invalid arguments:account_id")
    except Refusal as refusal:
        raise turned_away(firm, name, str(refusal)) from None
    return Call(
        firm,
        key,
        wallet,
        Params(values, "EOTC:Invalid arguments:{}") if name in PRIME else Params(values),
    )


def _find_key(exchange: Exchange, public_key: str) -> tuple[FirmState, Key]:
    if public_key in exchange.keys:
        return exchange.keys[public_key]
    if exchange.strangers.active:
        raise Refusal(LOCKED_OUT)
    exchange.strangers.note_failure(allowed=100, seconds=900)
    raise Refusal("EAPI:Invalid key")


def _authenticate(
    firm: FirmState,
    key: Key,
    request: web.BaseRequest,
    nonce: str,
    body: bytes,
) -> None:
    if firm.lockout.active:
        raise Refusal(LOCKED_OUT)
    usable = key.service == "spot" and key.works
    if not (usable and _is_signed(key, request, nonce, body)):
        firm.lockout.note_failure(firm.behaviour.lockout_after, firm.behaviour.lockout_seconds)
        raise Refusal("EAPI:Invalid signature" if usable else "EAPI:Invalid key")
    if not (nonce.isdecimal() and len(nonce) <= 20 and key.last_nonce < int(nonce) < 2**64):
        raise Refusal("EAPI:Invalid nonce")
    key.last_nonce = int(nonce)


def _is_signed(key: Key, request: web.BaseRequest, nonce: str, body: bytes) -> bool:
    message = (
        request.raw_path.encode() + hashlib.sha256(nonce.encode(errors="replace") + body).digest()
    )
    expected = base64.b64encode(hmac.digest(base64.b64decode(key.secret), message, "sha512"))
    return hmac.compare_digest(
        expected,
        request.headers.get("API-Sign", "").encode(errors="replace"),
    )


def _authorise(firm: FirmState, key: Key, name: str) -> None:
    endpoint = PRIVATE[name]
    cost = firm.behaviour.history_call_cost if endpoint.cost is None else endpoint.cost
    if firm.behaviour.rate_limits and not key.counter.spend(cost):
        raise Refusal("EAPI:Rate limit exceeded")
    if not key.permissions.issuperset(endpoint.permissions) or (
        name in PRIME and key.account is not firm.master
    ):
        raise Refusal("EGeneral:Permission denied")
    if name in NEED_PRIME_OPS and not key.prime_ops:
        raise Refusal("EGeneral:Permission denied:prime ops")
    if firm.world.status == "maintenance":
        raise Refusal("EService:Unavailable")
