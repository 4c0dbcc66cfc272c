"""Which request is being served, and where it came from."""

import ipaddress
import uuid
from collections.abc import Callable
from contextvars import ContextVar

from django.conf import settings
from django.http import HttpRequest, HttpResponse

request_id: ContextVar[str] = ContextVar("request_id", default="")


def identify_requests(
    get_response: Callable[[HttpRequest], HttpResponse],
) -> Callable[[HttpRequest], HttpResponse]:
    """Middleware.

    The id is always ours: one taken from the caller could pose as another request in the audit log.
    """

    def middleware(request: HttpRequest) -> HttpResponse:
        previous = request_id.set(uuid.uuid4().hex)
        try:
            response = get_response(request)
            response["X-Request-ID"] = request_id.get()
            return response
        finally:
            request_id.reset(previous)

    return middleware


def client_address(request: HttpRequest) -> str:
    """Each of our proxies adds one entry to X-Forwarded-For.

    Anything to the left of those is the caller's say-so.
    """
    peer = request.META.get("REMOTE_ADDR", "")
    hops = [*request.headers.get("X-Forwarded-For", "").split(","), peer]
    claimed = hops[-1 - settings.PROXIES] if len(hops) > settings.PROXIES else ""
    return _address(claimed.strip()) or _address(peer)


def _address(text: str) -> str:
    if text.startswith("[") or text.count(":") == 1:  # some proxies add the port
        text = text.rpartition("]" if text.startswith("[") else ":")[0].removeprefix("[")
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return ""
    if isinstance(address, ipaddress.IPv6Address):  # one subscriber has a whole /64
        return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
    return str(address)
