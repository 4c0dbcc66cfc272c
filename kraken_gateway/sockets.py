"""Opening a WebSocket to Kraken."""

import logging
from contextlib import ExitStack
from typing import Any

from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect

from kraken_gateway.errors import KeyRejected, NotExecuted, RateLimited
from kraken_gateway.transport import MAX_REPLY_BYTES, USER_AGENT, is_loopback, tls_context

# At debug level the library logs headers and frames, which hold keys and tokens.
_logger = logging.getLogger(__name__)
_logger.setLevel(logging.WARNING)


class _Connection(ClientConnection):
    def handshake(self, *args: Any, **kwargs: Any) -> None:
        """Judge a refused upgrade before the library can follow a redirect with our key."""
        try:
            super().handshake(*args, **kwargs)
        except InvalidStatus as error:
            status = error.response.status_code
            kind = {401: KeyRejected, 403: KeyRejected, 429: RateLimited}.get(status, NotExecuted)
            raise kind(
                f"Kraken refused the WebSocket with HTTP {status}",
                body=bytes(error.response.body),
            ) from error


def open_socket(
    stack: ExitStack,
    url: str,
    headers: dict[str, str],
    timeout_seconds: float,
) -> ClientConnection:
    """Connect until the stack closes. Protocol pings notice a peer that has silently gone."""
    try:
        return stack.enter_context(
            connect(
                url,
                ssl=tls_context() if url.startswith("wss:") else None,
                additional_headers=headers,
                user_agent_header=USER_AGENT,
                proxy=None if is_loopback(url) else True,
                open_timeout=timeout_seconds,
                close_timeout=2,
                max_size=MAX_REPLY_BYTES,
                logger=_logger,
                create_connection=_Connection,
            ),
        )
    except (OSError, WebSocketException) as error:
        raise NotExecuted(
            f"Could not open Kraken's WebSocket ({type(error).__name__}: {error})",
        ) from error
