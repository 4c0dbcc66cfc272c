"""Where a webhook may be sent.

A URL can hold a secret, so no message here quotes more than its host.
"""

import re
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import SplitResult, urlsplit

from accounts.errors import BadInput
from settlement.events.background import in_background

Address = IPv4Address | IPv6Address
Resolver = Callable[[str], Sequence[str]]

RESOLVE_SECONDS = 5
_URL = re.compile(r"[!-\[\]-~]{1,2000}")  # ASCII with no space or backslash, on which parsers agree
_NAME = re.compile(r"([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?")
# leaves out the mapped, compatible and NAT64 forms of IPv4
_GLOBAL_UNICAST = ip_network("2000::/3")
# What Python may call global: protocol use, 6to4 relays, Azure's host agent, Teredo, 6to4,
# documentation.
_SPECIAL = [
    ip_network(block)
    for block in (
        "192.0.0.0/24",
        "192.88.99.0/24",
        "168.63.129.16/32",
        "2001::/23",
        "2002::/16",
        "3fff::/20",
    )
]
_ISATAP = (b"\x00\x00\x5e\xfe", b"\x02\x00\x5e\xfe")


@dataclass(frozen=True)
class Target:
    """A URL that has been checked.

    Connect to its addresses, never to its name, which could resolve elsewhere a second time.
    """

    scheme: str
    authority: str
    host: str
    port: int | None
    path: str = field(repr=False)
    addresses: tuple[Address, ...]

    @property
    def origin(self) -> str:
        return f"{self.scheme}://{self.authority}"


def system_resolver(host: str) -> list[str]:
    lookup = in_background(lambda: socket.getaddrinfo(host, None, type=socket.SOCK_STREAM))
    return [str(found[4][0]) for found in lookup.result(RESOLVE_SECONDS)]


def check_url(url: str, *, allow_internal: bool, resolve: Resolver) -> Target:
    parts, host = _parse(url)
    odd = _oddly_spelt(host)
    addresses = (odd,) if odd else _addresses(host, resolve)
    internal = [bool(odd) or is_internal(address) for address in addresses]
    if any(internal) and not allow_internal:
        cause = (
            "is an unusual spelling of an address"
            if odd
            else "is an internal address, or resolves to one"
        )
        raise BadInput(
            "internal_address",
            f"{host} {cause}. An admin can allow that with allow_internal.",
        )
    if parts.scheme == "http" and not all(internal):
        raise BadInput(
            "invalid_url",
            f"{host} is not internal, so the URL must begin with https://.",
        )
    path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    return Target(parts.scheme, parts.netloc, host, parts.port, path, addresses)


def is_internal(address: Address) -> bool:
    if isinstance(address, IPv6Address) and (
        address not in _GLOBAL_UNICAST or address.packed[8:12] in _ISATAP
    ):
        return True
    return (
        not address.is_global or address.is_multicast or any(address in block for block in _SPECIAL)
    )


def _parse(url: str) -> tuple[SplitResult, str]:
    with suppress(ValueError):
        parts = urlsplit(url)
        host = parts.hostname or ""
        if "@" in parts.netloc:
            raise BadInput("invalid_url", "The URL may not hold a user name or password.")
        is_host = _NAME.fullmatch(host) or not IPv6Address(host).scope_id
        if (
            _URL.fullmatch(url)
            and parts.scheme in ("https", "http")
            and is_host
            and parts.port != 0
        ):
            return parts, host
    raise BadInput(
        "invalid_url",
        "The URL must look like https://host/path, in at most 2,000 ASCII characters.",
    )


def _oddly_spelt(host: str) -> IPv4Address | None:
    """Such as 127.1, 0x7f000001 or 0177.0.0.1, which programs read in different ways."""
    try:
        address = IPv4Address(socket.inet_aton(host.removesuffix(".")))
    except OSError:
        return None
    return None if str(address) == host else address


def _addresses(host: str, resolve: Resolver) -> tuple[Address, ...]:
    with suppress(ValueError):
        return (ip_address(host),)
    with suppress(OSError, UnicodeError):
        if found := resolve(host):
            return tuple(dict.fromkeys(map(ip_address, found)))
    raise BadInput("unknown_host", f"No address was found for {host}.")
