"""A WebSocket client whose data comes in batches.

Only `Link.receive` reads the socket. trio-websocket does the handshake, sending, ping, pong and
close over a stream that is fed nothing but the handshake and the control frames.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, cast

import h11
import httpx
import trio
import trio_websocket
import wsproto.utilities

from venuekit.model.errors import VenueUnavailable, excerpt
from venuekit.wire.dial import Dialer, root_cause
from venuekit.wire.frames import MESSAGE_BYTES_MAX, FrameTap
from venuekit.wire.replies import Diagnose, judge_reply
from venuekit.wire.tasks import open_nursery
from venuekit.wire.tls import READ_BYTES, TlsStream

CONNECT_S_MAX = 10
SEND_S_MAX = 10
CLOSE_S_MAX = 0.5
HANDSHAKE_BYTES_MAX = 64 * 1024
_CONTROL_BATCHES_MAX = 16


class _ControlStream(trio.abc.Stream):
    """What trio-websocket takes for the socket. Closing it leaves the real one open."""

    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = stream
        self.feed, self._fed = trio.open_memory_channel[bytes](_CONTROL_BATCHES_MAX)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await self._stream.send_all(data)

    async def wait_send_all_might_not_block(self) -> None:
        await self._stream.wait_send_all_might_not_block()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        try:
            return await self._fed.receive()
        except trio.EndOfChannel:
            return b""

    async def aclose(self) -> None:
        await self._fed.aclose()


class Link:
    """An open WebSocket. Every failure is VenueUnavailable.

    `heard_s` is when bytes last came, and `backlog` whether that read left more behind.
    """

    def __init__(
        self,
        stream: trio.abc.Stream,
        control: _ControlStream,
        socket: trio_websocket.WebSocketConnection,
        tap: FrameTap,
        early: bytes,
    ) -> None:
        self._stream = stream
        self._control = control
        self._socket = socket
        self._tap = tap
        self._early = early
        self._read_bytes = None if isinstance(stream, TlsStream) else READ_BYTES
        self._now = trio.lowlevel.current_clock().current_time
        self.heard_s = self._now()
        self.backlog = False

    async def receive(self) -> list[bytes]:
        """The messages of one read, of at most 64 KiB. What came before a Close comes first."""
        tap = self._tap
        while True:
            if tap.control or tap.error:
                await self._pass_control()
            try:
                data = self._early or await self._stream.receive_some(self._read_bytes)
            except trio.BrokenResourceError as error:
                raise VenueUnavailable(
                    "closed", f"the connection broke: {root_cause(error)}"
                ) from None
            if not data:
                raise VenueUnavailable("closed", "the connection ended without a close frame")
            self._early = b""
            self.heard_s = self._now()
            self.backlog = len(data) > READ_BYTES // 2
            if messages := tap.feed(bytes(data)):
                return messages

    async def send(self, text: str) -> None:
        with trio.move_on_after(SEND_S_MAX):
            try:
                return await self._socket.send_message(text)
            except trio_websocket.ConnectionClosed:
                # The reader has what came before the close, and will say why it happened.
                await trio.sleep_forever()
        raise VenueUnavailable("silent", f"nothing could be sent for {SEND_S_MAX} s")

    async def ping(self) -> None:
        """Send a ping frame and wait for its pong."""
        try:
            await self._socket.ping()
        except trio_websocket.ConnectionClosed:
            await trio.sleep_forever()

    async def _pass_control(self) -> None:
        tap = self._tap
        frames, tap.control = tap.control, []
        if tap.error:
            raise VenueUnavailable("unreadable", tap.error)
        if tap.closed:
            with suppress(trio.WouldBlock, trio.BrokenResourceError):
                self._control.feed.send_nowait(frames[-1])
            code, why = int.from_bytes(frames[-1][2:4]) or 1005, excerpt(frames[-1][4:])
            raise VenueUnavailable("closed", f"the venue closed with code {code} {why}".rstrip())
        with suppress(trio.BrokenResourceError):
            await self._control.feed.send(b"".join(frames))

    async def _say_goodbye(self) -> None:
        # Nobody reads any more, so the end of the pipe stands in for the peer's answer.
        async with trio.open_nursery() as nursery:
            if not self._tap.closed:
                nursery.start_soon(self._socket.aclose)
            for _ in range(8):
                await trio.lowlevel.checkpoint()
            self._control.feed.close()


@asynccontextmanager
async def open_link(
    address: str,
    dialer: Dialer,
    *,
    message_bytes_max: int = MESSAGE_BYTES_MAX,
    diagnose: Diagnose | None = None,
) -> AsyncIterator[Link]:
    """Connect, or raise VenueUnavailable. Leaving takes at most CLOSE_S_MAX, even if cancelled."""
    url = httpx.URL(address)
    stream = link = None
    # Shielded, so that trio-websocket outlives a cancelled body for long enough to close.
    protocol_scope = trio.CancelScope(shield=True)
    async with open_nursery() as nursery:
        try:
            with trio.move_on_after(CONNECT_S_MAX):
                stream = await dialer.connect(url)
                control = _ControlStream(stream)
                async with open_nursery() as handshake:
                    protocol = await nursery.start(_host_protocol, protocol_scope)
                    early: list[bytes] = []
                    handshake.start_soon(_relay_reply, stream, control, early, dialer, diagnose)
                    socket = await trio_websocket.wrap_client_stream(
                        protocol, cast(Any, control), url.netloc.decode(), url.raw_path.decode()
                    )
                link = Link(stream, control, socket, FrameTap(message_bytes_max), early[0])
            if link is None:
                raise VenueUnavailable(
                    "unreachable", f"{url.host} opened no WebSocket within {CONNECT_S_MAX} s"
                )
            yield link
        finally:
            with trio.CancelScope(relative_deadline=CLOSE_S_MAX, shield=True):
                try:
                    if link is not None:
                        await link._say_goodbye()
                finally:
                    protocol_scope.cancel()
                    if stream is not None:
                        await stream.aclose()


async def _host_protocol(
    scope: trio.CancelScope, task_status: trio.TaskStatus[trio.Nursery]
) -> None:
    try:
        with scope:
            async with open_nursery() as nursery:
                task_status.started(nursery)
                await trio.sleep_forever()
    except wsproto.utilities.ProtocolError as error:
        raise VenueUnavailable("unreadable", f"WebSocket protocol: {excerpt(error)}") from None


async def _relay_reply(
    stream: trio.abc.Stream,
    control: _ControlStream,
    early: list[bytes],
    dialer: Dialer,
    diagnose: Diagnose | None,
) -> None:
    """Pass on an accepting reply, and put in `early` the frames that came in the same read."""
    reply = b""
    try:
        while b"\r\n\r\n" not in reply:
            data = await stream.receive_some(4096)
            reply += data
            if not data or len(reply) > HANDSHAKE_BYTES_MAX:
                raise VenueUnavailable("unreachable", "the handshake got no proper HTTP reply")
        head, blank, rest = reply.partition(b"\r\n\r\n")
        if head.split(None, 2)[1:2] != [b"101"]:
            response, body = await _read_refusal(stream, reply)
            status, headers = response.status_code, httpx.Headers(list(response.headers))
            refusal = judge_reply(status, headers, body, dialer.network.time_ns(), diagnose)
            raise refusal or VenueUnavailable("refused", f"HTTP {status} in place of a WebSocket")
    except (trio.BrokenResourceError, h11.RemoteProtocolError) as error:
        raise VenueUnavailable("unreachable", f"handshake: {root_cause(error)}") from None
    early.append(rest)
    await control.feed.send(head + blank)


async def _read_refusal(stream: trio.abc.Stream, received: bytes) -> tuple[h11.Response, bytes]:
    # Not left to trio-websocket, which waits for ever for a body that does not end.
    http = h11.Connection(h11.CLIENT)
    http.send(h11.Request(method="GET", target="/", headers=[("Host", "")]))
    http.receive_data(received)
    if not isinstance(response := http.next_event(), h11.Response):
        raise VenueUnavailable("unreachable", "the handshake got no proper HTTP reply")
    body = b""
    with trio.move_on_after(1), suppress(trio.BrokenResourceError, h11.RemoteProtocolError):
        while len(body) < HANDSHAKE_BYTES_MAX:
            if (event := http.next_event()) is h11.NEED_DATA:
                http.receive_data(bytes(await stream.receive_some(4096)))
            elif isinstance(event, h11.Data):
                body += event.data
            else:
                break
    return response, body
