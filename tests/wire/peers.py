"""The other end of the wire, built on wsproto and trio.SSLStream, and what the tests share."""

import ipaddress
import ssl
import struct
import tracemalloc
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import cache

import trio
import trustme
import wsproto
import wsproto.events

from venuekit.adapter.limits import Rate
from venuekit.wire.pacing import Pause, RateBudget
from venuekit.wire.rest import RestClient
from venuekit.wire.tasks import open_boundary_nursery

HOST = "venue.test"
CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG = 0, 1, 2, 8, 9, 10
AUTHORITY = trustme.CA()


@cache
def server_context():
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    AUTHORITY.issue_cert(HOST, "proxy.test").configure_cert(context)
    return context


def client_context():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    AUTHORITY.configure_trust(context)
    return context


def secured(stream):
    return trio.SSLStream(stream, server_context(), server_side=True, https_compatible=True)


def header(opcode, length, final=True):
    first = 0x80 * final | opcode
    if length < 126:
        return struct.pack("!BB", first, length)
    if length < 2**16:
        return struct.pack("!BBH", first, 126, length)
    return struct.pack("!BBQ", first, 127, length)


def frame(opcode, payload=b"", final=True):
    return header(opcode, len(payload), final) + payload


async def read_head(stream):
    """Empty if the client hangs up first."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (data := await stream.receive_some()):
            return b""
        head += data
    return head


class Peer:
    """The server's end of a WebSocket."""

    def __init__(self, stream):
        self.stream = stream
        self._protocol = wsproto.WSConnection(wsproto.ConnectionType.SERVER)

    def acceptance(self, head):
        self._protocol.receive_data(head)
        self.request = next(self._protocol.events())
        return self._protocol.send(wsproto.events.AcceptConnection())

    async def hear(self):
        """The client's next event, or None once it has hung up."""
        while (event := next(self._protocol.events(), None)) is None:
            if not (data := await self.stream.receive_some()):
                return None
            self._protocol.receive_data(data)
        return event

    async def hear_all(self):
        events = []
        while event := await self.hear():
            events.append(event)
        return events


async def relay(one, other):
    """Copy both ways until either stream ends."""

    async def pump(source, sink):
        with suppress(trio.BrokenResourceError):
            async for data in source:
                await sink.send_all(data)
        nursery.cancel_scope.cancel()

    async with background() as nursery:
        nursery.start_soon(pump, other, one)
        await pump(one, other)


class SocksProxy:
    """A SOCKS5 server that replies a byte at a time. `connect(port)` makes the onward stream."""

    def __init__(self, connect, login):
        self.connect, self.login = connect, login
        self.bound = b"\1" + bytes(4)
        self.targets = []

    async def serve(self, stream):
        async def take(count):
            data = b""
            while len(data) < count:
                if not (more := await stream.receive_some(count - len(data))):
                    raise trio.BrokenResourceError
                data += more
            return data

        async def take_field():
            return await take((await take(1))[0])

        async def reply(data):
            for byte in data:
                await stream.send_all(bytes([byte]))

        with suppress(trio.BrokenResourceError):
            method = 2 if self.login else 0
            assert await take(1) == b"\5"
            assert method in await take_field()
            await reply([5, method])
            if self.login:
                assert await take(1) == b"\1"
                assert ((await take_field()).decode(), (await take_field()).decode()) == self.login
                await reply([1, 0])
            assert await take(3) == b"\5\1\0"
            if (kind := (await take(1))[0]) == 3:
                host = (await take_field()).decode()
            else:
                host = ipaddress.ip_address(await take({1: 4, 4: 16}[kind]))
            self.targets.append((host, port := int.from_bytes(await take(2))))
            async with await self.connect(port) as onward:
                await reply(b"\5\0\0" + self.bound + bytes(2))
                await relay(stream, onward)


def rest_client(dialer, address=f"https://{HOST}", *, rate=Rate(1000, 1), **options):  # noqa: B008
    options = {"budget": RateBudget(rate), "pause": Pause(), "headers": {}, **options}
    return RestClient(address, dialer, **options)


@asynccontextmanager
async def background():
    """A nursery whose tasks end with the block."""
    async with open_boundary_nursery() as nursery:
        yield nursery
        nursery.cancel_scope.cancel()


@contextmanager
def memory_within(bytes_max):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < bytes_max
    finally:
        tracemalloc.stop()
