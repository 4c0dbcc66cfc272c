"""One HTTP exchange under a hard deadline, knowing whether anything was sent.

Each exchange has its own connection. A reused one can die as a write goes out, which would leave
its outcome unknown.
"""

import ipaddress
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any, BinaryIO
from urllib.parse import urlsplit

import httpx

from kraken_gateway.errors import KrakenError, NotExecuted, OutcomeUnknown, Unreadable

USER_AGENT = "primerecon"
MAX_REPLY_BYTES = 256 * 2**20  # a batch of a million trade ids takes about 40 MB
_ZIP_MARK = b"PK"


@cache
def tls_context() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Exchange:
    """One request and its reply, run in a thread that can be cut off.

    A socket's timeout bounds each read, and not the exchange as a whole.
    """

    def __init__(self, name: str, *, zip_into: BinaryIO | None = None) -> None:
        self.name = name
        self.status = 0
        self.headers = httpx.Headers()
        self.body = b""
        self.zip_bytes = 0
        self._zip_into = zip_into
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None
        self._sent = False
        self._abandoned = False
        self._failure: Exception | None = None

    @property
    def trace_id(self) -> str:
        return str(self.headers.get("x-trace-id", ""))[:200]

    @property
    def served_at(self) -> datetime | None:
        """The time by the server's own clock, in whole seconds."""
        try:
            stated = parsedate_to_datetime(self.headers.get("date", ""))
        except ValueError:
            return None
        return stated if stated.tzinfo else stated.replace(tzinfo=UTC)

    def send(
        self,
        method: str,
        url: str,
        headers: dict[str, str],
        body: bytes,
        timeout_seconds: float,
    ) -> None:
        request = httpx.Request(
            method,
            url,
            headers={"User-Agent": USER_AGENT, "Accept-Encoding": "gzip", **headers},
            content=body or None,
            extensions={"trace": self._watch, "timeout": httpx.Timeout(timeout_seconds).as_dict()},
        )
        worker = threading.Thread(
            target=self._run,
            args=(request,),
            name=f"kraken-{self.name}",
            daemon=True,
        )
        worker.start()
        try:
            worker.join(timeout_seconds)
            failure = (
                TimeoutError(f"no answer in {timeout_seconds} s")
                if worker.is_alive()
                else self._failure
            )
        finally:
            self._abandon()
        if failure is None:
            return
        cause = f"{type(failure).__name__}: {failure}"
        if self._sent:
            raise OutcomeUnknown(
                f"{self.name} was sent, but its reply was not received ({cause})",
            ) from failure
        raise NotExecuted(
            f"{self.name} was not sent: could not connect to Kraken ({cause})",
        ) from failure

    @contextmanager
    def judged(self, storable: Callable[[bytes], bytes] = bytes) -> Iterator[None]:
        """Turn an unreadable reply into OutcomeUnknown, and attach the evidence to any failure."""
        try:
            try:
                yield
            except Unreadable as error:
                raise OutcomeUnknown(f"The reply to {self.name} is unreadable: {error}") from error
        except KrakenError as error:
            error.body, error.trace_id = storable(self.body), self.trace_id
            raise

    def require_ok(self, *, asynchronous: bool = False) -> None:
        if self.status != httpx.codes.OK and not (
            asynchronous and self.status == httpx.codes.ACCEPTED
        ):
            raise OutcomeUnknown(f"{self.name} was answered with HTTP {self.status}")

    def _run(self, request: httpx.Request) -> None:
        remote = not is_loopback(str(request.url))
        try:
            with httpx.Client(
                verify=tls_context(),
                trust_env=remote,
                follow_redirects=False,
            ) as client:
                response = client.send(request, stream=True)
                self.status, self.headers = response.status_code, response.headers
                self._read(response)
        except Exception as error:  # raised again, classified, in the caller's thread
            self._failure = error

    def _read(self, response: httpx.Response) -> None:
        held = bytearray()
        for chunk in response.iter_bytes():
            held += chunk
            if (
                self._zip_into is not None
                and self.status == 200
                and (self.zip_bytes or held.startswith(_ZIP_MARK))
            ):
                with self._unless_abandoned():
                    self._zip_into.write(held)
                self.zip_bytes += len(held)
                held.clear()
            if len(held) > MAX_REPLY_BYTES:
                raise OverflowError(f"the reply is over {MAX_REPLY_BYTES} bytes")
        self.body = bytes(held)

    def _watch(self, event: str, info: dict[str, Any]) -> None:
        if event.endswith("connect_tcp.complete"):
            with self._lock:
                if not self._abandoned:  # a duplicate, because TLS takes the original over
                    self._socket = info["return_value"].get_extra_info("socket").dup()
        elif (
            event.endswith("send_request_headers.started") and info["request"].method != b"CONNECT"
        ):
            with self._unless_abandoned():
                self._sent = True

    @contextmanager
    def _unless_abandoned(self) -> Iterator[None]:
        with self._lock:
            if self._abandoned:
                raise TimeoutError
            yield

    def _abandon(self) -> None:
        with self._lock:
            self._abandoned = True
            if self._socket:
                with self._socket, suppress(OSError):
                    self._socket.shutdown(socket.SHUT_RDWR)
