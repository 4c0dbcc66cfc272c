"""Which path leads where."""

from aiohttp import web

from kraken_gateway.sandbox.model.state import Exchange
from kraken_gateway.sandbox.wire import prime_stream, spot_http
from kraken_gateway.sandbox.wire.calls import json_response

PUBLIC_ENDPOINTS = frozenset(spot_http.PUBLIC)
FIRM_ENDPOINTS = frozenset({*spot_http.PRIVATE, prime_stream.ENDPOINT})


async def route(exchange: Exchange, request: web.BaseRequest) -> web.StreamResponse:
    if request.path == prime_stream.PATH:
        return await prime_stream.serve(exchange, request)
    response = await _route_rest(exchange, request)
    response.headers["x-trace-id"] = exchange.trace_ids.uuid()
    return response


async def _route_rest(exchange: Exchange, request: web.BaseRequest) -> web.Response:
    for prefix, serve in (("/0/public/", spot_http.serve_public), ("/0/private/", spot_http.serve_private)):
        if request.path.startswith(prefix):
            return await serve(exchange, request, request.path.removeprefix(prefix))
    return json_response({"error": ["EGeneral:Unknown method"]}, 404)
