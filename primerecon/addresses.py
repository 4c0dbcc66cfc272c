"""Kraken's addresses come from the environment only, so that no form can redirect a signed call."""

import ipaddress
from urllib.parse import urlsplit

from django.core.exceptions import ImproperlyConfigured

from primerecon import variables


def kraken_address(variable: str, default: str, plain_hosts: list[str]) -> str:
    address = variables.text(variable, default)
    secure = urlsplit(default).scheme
    plain = secure.removesuffix("s")
    parts = urlsplit(address)
    if not parts.hostname or parts.scheme not in (secure, plain):
        raise ImproperlyConfigured(f"{variable} must be a {secure}:// address, not {address!r}.")
    if (
        parts.scheme == plain
        and not _is_loopback(parts.hostname)
        and parts.hostname not in plain_hosts
    ):
        raise ImproperlyConfigured(
            f"{variable} uses {plain}:// for {parts.hostname}. Use {secure}://, "
            "or list the host in PRIMERECON_PLAIN_HOSTS.",
        )
    return address


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
