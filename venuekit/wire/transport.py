"""httpx over the dialer, so that REST has the same proxy, TLS and errors as WebSocket.

httpx's own transport also leaks the socket of a request that is cancelled in its TLS handshake,
and a place in its pool for each such handshake that fails behind a proxy.
"""

from collections.abc import AsyncIterator, Awaitable
from typing import Any, TypeVar

import httpcore
import httpx
import trio

from venuekit.wire.dial import Dialer
from venuekit.wire.tls import TlsStream

_IDLE_S_MAX = 5

_T = TypeVar("_T")


class DialedTransport(httpx.AsyncBaseTransport):
    """Kept connections to one address. Raises VenueUnavailable or httpx.TransportError."""

    def __init__(self, dialer: Dialer, url: httpx.URL) -> None:
        self._pool = httpcore.AsyncConnectionPool(
            max_connections=None,
            keepalive_expiry=_IDLE_S_MAX,
            network_backend=_Backend(dialer, url),
        )

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        # Always "http", since the dialer's streams come with their TLS in place.
        url = httpcore.URL(scheme="http", host=request.url.raw_host, target=request.url.raw_path)
        asked = httpcore.Request(
            request.method,
            url,
            headers=request.headers.raw,
            content=request.content,
            extensions=request.extensions,
        )
        try:
            reply = await self._pool.handle_async_request(asked)
        except httpcore.ProtocolError as error:
            raise httpx.ProtocolError(str(error)) from None
        return httpx.Response(reply.status, headers=reply.headers, stream=_Body(reply))

    async def aclose(self) -> None:
        await self._pool.aclose()


class _Body(httpx.AsyncByteStream):
    def __init__(self, reply: httpcore.Response) -> None:
        self._reply = reply

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._reply.aiter_stream():
                yield chunk
        except httpcore.ProtocolError as error:
            raise httpx.ProtocolError(str(error)) from None

    async def aclose(self) -> None:
        await self._reply.aclose()


class _Backend(httpcore.AsyncNetworkBackend):
    def __init__(self, dialer: Dialer, url: httpx.URL) -> None:
        self._dialer = dialer
        self._url = url

    async def connect_tcp(self, *args: Any, **kwargs: Any) -> httpcore.AsyncNetworkStream:
        return _Stream(await self._dialer.connect(self._url))


class _Stream(httpcore.AsyncNetworkStream):
    # httpcore chose the name `timeout`, and passes it by keyword.

    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = stream

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:  # noqa: ASYNC109
        return bytes(await _within(timeout, self._stream.receive_some(max_bytes)))

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:  # noqa: ASYNC109
        if buffer:
            await _within(timeout, self._stream.send_all(buffer))

    async def aclose(self) -> None:
        await self._stream.aclose()

    def get_extra_info(self, info: str) -> Any:
        """The pool asks `is_readable` of an idle connection, to learn that the venue closed it."""
        stream = self._stream
        while isinstance(stream, TlsStream):
            stream = stream.transport
        if info == "is_readable" and isinstance(stream, trio.SocketStream):
            return stream.socket.is_readable()
        return None


async def _within(limit_s: float | None, operation: Awaitable[_T]) -> _T:
    with trio.move_on_after(float("inf") if limit_s is None else limit_s):
        try:
            return await operation
        except trio.BrokenResourceError as error:
            raise httpx.NetworkError("the connection broke") from error
        except trio.ClosedResourceError:
            raise httpx.NetworkError("the client was closed") from None
    raise httpx.TimeoutException("no answer in time")
