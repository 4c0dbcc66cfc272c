"""Which path leads where."""

from aiohttp import web

from kraken_gateway.sandbox.model.state import Exchange
from kraken_gateway.sandbox.wire import futures_http, prime_stream, spot_http, spot_stream
from kraken_gateway.sandbox.wire.calls import json_response

PUBLIC_ENDPOINTS = frozenset({*spot_http.PUBLIC, *futures_http.PUBLIC})
FIRM_ENDPOINTS = frozenset(
    {*spot_http.PRIVATE, *futures_http.PRIVATE, *spot_stream.PERMISSIONS, prime_stream.ENDPOINT},
)
STREAMS = {prime_stream.PATH: prime_stream.serve, spot_stream.PATH: spot_stream.serve}
REST_PREFIXES = {
    "/0/public/": spot_http.serve_public,
    "/0/private/": spot_http.serve_private,
    "/derivatives/api/v3/": futures_http.serve,
    "/api/auth/v1/": futures_http.serve,
    "/api/history/v3/": futures_http.serve_history,
    "/api/history/v2/": futures_http.serve_history,
}


async def route(exchange: Exchange, request: web.BaseRequest) -> web.StreamResponse:
    if request.path in STREAMS:
        return await STREAMS[request.path](exchange, request)
    response = await _route_rest(exchange, request)
    response.headers["x-trace-id"] = exchange.trace_ids.uuid()
    return response


async def _route_rest(exchange: Exchange, request: web.BaseRequest) -> web.Response:
    for prefix, serve in REST_PREFIXES.items():
        if request.path.startswith(prefix):
            return await serve(exchange, request, request.path.removeprefix(prefix))
    return json_response({"error": ["EGeneral:Unknown method"]}, 404)
