"""A WebSocket that any thread may write to or cut."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import WSMsgType, web

from kraken_gateway.sandbox.model.basics import Json
from kraken_gateway.sandbox.wire.calls import cut
from kraken_gateway.sandbox.wire.params import decode_object, encode


class Socket:
    def __init__(self, request: web.BaseRequest) -> None:
        self._request = request
        self._loop = asyncio.get_running_loop()
        self._outbox: asyncio.Queue[str | None] = asyncio.Queue()
        self._response = web.WebSocketResponse(compress=False)

    def send(self, message: Json) -> None:
        self.send_text(encode(message))

    def send_text(self, frame: str) -> None:
        self._loop.call_soon_threadsafe(self._outbox.put_nowait, frame)

    def cut(self) -> None:
        """Drop the connection, with no closing handshake, after what was already sent."""
        self._loop.call_soon_threadsafe(self._outbox.put_nowait, None)

    async def serve(self, receive: Callable[[Json], Awaitable[None]]) -> web.WebSocketResponse:
        """A frame that is no JSON object arrives as an empty one."""
        await self._response.prepare(self._request)
        writer = asyncio.create_task(self._write())
        try:
            async for frame in self._response:
                if frame.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                    await receive(decode_object(frame.data) or {})
        finally:
            writer.cancel()
        return self._response

    async def _write(self) -> None:
        with suppress(ConnectionError):
            while (frame := await self._outbox.get()) is not None:
                await self._response.send_str(frame)
        cut(self._request)
