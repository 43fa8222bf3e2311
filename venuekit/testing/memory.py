"""A network with no sockets, so that the mock clock can run it."""

import errno
from collections.abc import Callable, Mapping
from random import Random

import httpx
import trio

from venuekit.testing.arithmetic import venue_arithmetic
from venuekit.testing.callers import Call
from venuekit.testing.server import VenueServer, render
from venuekit.wire.network import Network

# About what a kernel holds for a TCP connection.
PIPE_BYTES_MAX = 262_144


class _Pipe:
    """One direction. Trio's memory streams have no bound, so their senders never wait."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.closed = False
        self.waiting = trio.lowlevel.ParkingLot()  # The sender if full, or the receiver if empty.


class MemoryStream(trio.abc.Stream):
    def __init__(self, incoming: _Pipe, outgoing: _Pipe) -> None:
        self._incoming = incoming
        self._outgoing = outgoing
        self._closed = False
        self._sending = False
        self._receiving = False

    def _check(self, busy: bool) -> None:
        if self._closed:
            raise trio.ClosedResourceError("this stream is closed")
        if busy:
            raise trio.BusyResourceError("another task is using this stream")

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        self._check(self._sending)
        self._sending = True
        try:
            await trio.lowlevel.checkpoint()
            pipe, sent = self._outgoing, 0
            while True:
                while len(pipe.data) >= PIPE_BYTES_MAX and not pipe.closed:
                    await pipe.waiting.park()
                self._check(busy=False)
                if pipe.closed:
                    raise trio.BrokenResourceError("the other end is closed")
                room = PIPE_BYTES_MAX - len(pipe.data)
                pipe.data += data[sent : sent + room]
                pipe.waiting.unpark_all()
                if (sent := sent + room) >= len(data):
                    return
        finally:
            self._sending = False

    async def wait_send_all_might_not_block(self) -> None:
        await self.send_all(b"")

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if max_bytes is not None and range(max_bytes).stop < 1:
            raise ValueError("max_bytes must be at least 1")
        self._check(self._receiving)
        self._receiving = True
        try:
            pipe = self._incoming
            if pipe.data or pipe.closed:
                await trio.lowlevel.checkpoint()
            while not (pipe.data or pipe.closed):
                await pipe.waiting.park()
            self._check(busy=False)
            data = bytes(pipe.data[:max_bytes])
            del pipe.data[:max_bytes]
            pipe.waiting.unpark_all()
            return data
        finally:
            self._receiving = False

    async def aclose(self) -> None:
        self._closed = True
        for pipe in (self._incoming, self._outgoing):
            pipe.closed = True
            pipe.waiting.unpark_all()
        await trio.lowlevel.checkpoint()


def stream_pair() -> tuple[MemoryStream, MemoryStream]:
    there, back = _Pipe(), _Pipe()
    return MemoryStream(back, there), MemoryStream(there, back)


def memory_network(
    hosts: Mapping[str, VenueServer], nursery: trio.Nursery, time_ns: Callable[[], int], rng: Random
) -> Network:
    """A network on which nothing answers but `hosts`."""

    async def open_stream(host: str, port: int) -> trio.abc.Stream:
        await trio.lowlevel.checkpoint()
        if host not in hosts or nursery.cancel_scope.cancel_called:
            raise OSError(errno.ECONNREFUSED, f"nothing is simulated at {host}:{port}")
        ours, theirs = stream_pair()
        with venue_arithmetic():
            nursery.start_soon(hosts[host].serve, ours)
        return theirs

    async def answer(request: httpx.Request) -> httpx.Response:
        await trio.lowlevel.checkpoint()
        url = request.url
        if url.host not in hosts or nursery.cancel_scope.cancel_called:
            raise httpx.ConnectError(f"nothing is simulated at {url.host}", request=request)
        target, headers = url.raw_path.decode(), dict(request.headers)
        call = Call(hosts[url.host].exchange, request.method, target, headers, request.content)
        # A mock transport leaves timeouts to its handler.
        timeout_s = request.extensions.get("timeout", {}).get("read")
        timeout = trio.move_on_after(float("inf") if timeout_s is None else timeout_s)
        with timeout, venue_arithmetic():
            response = await hosts[url.host].answer(call)
            fields, body = render(response)
            return httpx.Response(response.status, headers=fields, stream=httpx.ByteStream(body))
        raise httpx.ReadTimeout("timed out", request=request)

    transport = httpx.MockTransport(answer)
    return Network(open_stream=open_stream, http=transport, time_ns=time_ns, rng=rng)
