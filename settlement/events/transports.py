"""Handing one message over, within a deadline. Nothing here uses the database."""

import asyncio
import smtplib
import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import httpx
from django.conf import settings
from django.core.mail import EmailMessage, get_connection

from accounts.errors import BadInput
from kraken_gateway.transport import USER_AGENT, tls_context
from settlement.events.addresses import Address, Target, check_url, system_resolver
from settlement.events.background import in_background

SEND_SECONDS = 15
CONNECT_SECONDS = 4  # for each of a name's addresses
NO_MAIL_SERVER = "No mail server is configured: set EMAIL_URL."


@dataclass(frozen=True)
class Result:
    error: str = ""
    status: int | None = None


def post(url: str, body: bytes, headers: Mapping[str, str], *, allow_internal: bool) -> Result:
    try:
        target = check_url(url, allow_internal=allow_internal, resolve=system_resolver)
    except BadInput as refusal:
        return Result(str(refusal))
    return post_to(target, body, headers)


def post_to(target: Target, body: bytes, headers: Mapping[str, str]) -> Result:
    """The reply's body is never read: it could be endless, and could quote the URL."""
    try:
        status = asyncio.run(asyncio.wait_for(_post(target, body, headers), SEND_SECONDS))
    except (TimeoutError, httpx.TimeoutException):
        return Result("The endpoint did not answer in time.")
    except httpx.ConnectError as error:
        return Result(f"Could not connect: {error}")
    except httpx.TransportError as error:
        return Result(f"The endpoint gave no readable answer ({type(error).__name__}).")
    if httpx.codes.is_success(status):
        return Result(status=status)
    hint = " Redirects are not followed." if httpx.codes.is_redirect(status) else ""
    return Result(f"The endpoint answered HTTP {status}.{hint}", status)


def mail(message: EmailMessage) -> Result:
    if not settings.MAIL_CONFIGURED:
        return Result(NO_MAIL_SERVER)
    backend = get_connection()
    try:
        in_background(partial(backend.send_messages, [message])).result(SEND_SECONDS)
    except TimeoutError:
        if line := getattr(getattr(backend, "connection", None), "sock", None):
            with suppress(OSError):
                line.shutdown(socket.SHUT_RDWR)
        return Result("The mail server did not answer in time.")
    except (smtplib.SMTPException, OSError) as error:
        return Result(f"The mail server did not take the message: {ascii(error)[:300]}")
    return Result()


async def _post(target: Target, body: bytes, headers: Mapping[str, str]) -> int:
    # A bare transport, since a client would add proxies from the environment and log the URL.
    async with httpx.AsyncHTTPTransport(verify=tls_context()) as transport:
        for address in target.addresses[:-1]:
            with suppress(httpx.ConnectError, httpx.ConnectTimeout):
                return (
                    await transport.handle_async_request(_request(target, address, body, headers))
                ).status_code
        last = _request(target, target.addresses[-1], body, headers)
        return (await transport.handle_async_request(last)).status_code


def _request(
    target: Target,
    address: Address,
    body: bytes,
    headers: Mapping[str, str],
) -> httpx.Request:
    return httpx.Request(
        "POST",
        httpx.URL(
            scheme=target.scheme,
            host=str(address),
            port=target.port,
            raw_path=target.path.encode(),
        ),
        headers={
            "Host": target.authority,
            "User-Agent": USER_AGENT,
            "Content-Type": "application/json",
            **headers,
        },
        content=body,
        extensions={
            "sni_hostname": target.host.removesuffix("."),
            "timeout": {"connect": CONNECT_SECONDS},
        },
    )
