"""A WebSocket client whose data comes in batches.

Only `Link.receive` reads the socket. trio-websocket does the handshake, sending, ping, pong and
close over a stream that is fed nothing but the handshake, pings and pongs. It never learns of a
failure: the reader alone reports those, after the data that came before them.
"""

from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, cast

import h11
import httpx
import trio
import trio_websocket
import wsproto.utilities

from venuekit.model.errors import UsageError, VenueUnavailable, excerpt
from venuekit.wire.dial import (
    CONNECT_S_MAX,
    Dialer,
    http_client,
    parse_address,
    receive_head,
    root_cause,
)
from venuekit.wire.frames import MESSAGE_BYTES_MAX, FrameTap
from venuekit.wire.replies import REFUSAL_BYTES_MAX, REFUSAL_S_MAX, Diagnose, judge_reply
from venuekit.wire.tasks import Signal, open_boundary_nursery
from venuekit.wire.tls import READ_BYTES, TlsStream

SEND_S_MAX = 10
CLOSE_S_MAX = 0.5
CONTROL_FRAMES_MAX = 16
_NORMAL_CLOSURE, _PROTOCOL_ERROR, _NO_CODE = 1000, 1002, 1005


class _ControlStream:
    """What trio-websocket takes for the socket. Closing it leaves the real one open."""

    def __init__(self, stream: trio.abc.Stream) -> None:
        self.broken = False
        self.after_send: Callable[[], None] = lambda: None
        self._stream = stream
        # The oldest go, so that the reader never waits. Only the newest ping needs an answer:
        # RFC 6455, section 5.5.3.
        self._frames: deque[bytes] = deque(maxlen=CONTROL_FRAMES_MAX)
        self._fed = Signal()

    def feed(self, frames: list[bytes]) -> None:
        self._frames += frames
        self._fed.notify()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        await self._fed.wait_for(lambda: self._frames)
        return self._frames.popleft()

    async def send_all(self, data: bytes) -> None:
        """Never returns once a send has failed, or was cancelled with half a frame sent."""
        await trio.lowlevel.checkpoint_if_cancelled()
        if not self.broken:
            self.broken = True
            with suppress(trio.BrokenResourceError):
                await self._stream.send_all(data)
                self.broken = False
                self.after_send()
                return
        await trio.sleep_forever()

    async def aclose(self) -> None:
        await trio.lowlevel.checkpoint()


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
        """The messages that one read completes. What came before a Close comes first."""
        tap = self._tap
        while not (tap.closed or tap.error):
            if self._early:
                await trio.lowlevel.checkpoint()
                data, self._early = self._early, b""
            else:
                try:
                    data = bytes(await self._stream.receive_some(self._read_bytes))
                except trio.BrokenResourceError as error:
                    raise VenueUnavailable(
                        "closed", f"the connection broke: {root_cause(error)}"
                    ) from None
                if not data:
                    raise VenueUnavailable("closed", "the connection ended without a close frame")
            self.heard_s = self._now()
            self.backlog = len(data) > READ_BYTES // 2
            messages = tap.feed(data)
            if tap.control and not tap.closed:
                self._control.feed(tap.control)
                tap.control.clear()
            if messages:
                return messages
        if tap.error:
            raise VenueUnavailable("unreadable", tap.error)
        close = tap.control[-1]
        code, why = int.from_bytes(close[2:4]) or _NO_CODE, excerpt(close[4:])
        raise VenueUnavailable("closed", f"the venue closed with code {code} {why}".rstrip())

    async def send(self, text: str) -> None:
        """On a broken connection this waits, so that the reader can finish and say why."""
        with trio.move_on_after(SEND_S_MAX):
            return await self._socket.send_message(text)
        raise VenueUnavailable("silent", f"nothing could be sent for {SEND_S_MAX} s")

    async def ping(self) -> None:
        """Send a ping frame and wait for its pong, which comes only while a task is receiving."""
        await self._socket.ping()

    async def _say_goodbye(self) -> None:
        """Send our Close, or answer the peer's. Nobody reads any more, so wait for no reply."""
        if not self._control.broken:
            with trio.CancelScope() as until_sent:
                self._control.after_send = until_sent.cancel
                await self._socket.aclose(_PROTOCOL_ERROR if self._tap.error else _NORMAL_CLOSURE)


@asynccontextmanager
async def open_link(
    address: str,
    dialer: Dialer,
    *,
    message_bytes_max: int = MESSAGE_BYTES_MAX,
    diagnose: Diagnose | None = None,
) -> AsyncIterator[Link]:
    """Connect, or raise VenueUnavailable. Leaving takes at most CLOSE_S_MAX, even if cancelled."""
    try:
        url = parse_address(address, "The stream's address", ("wss", "ws"))
    except UsageError as error:  # Not the user's mistake: some venues hand out the address.
        raise VenueUnavailable("unreadable", str(error)) from None
    link = None
    deadline_s = trio.current_time() + CONNECT_S_MAX
    stream = await dialer.connect(url)
    try:
        async with open_boundary_nursery() as nursery:
            control = _ControlStream(stream)
            with trio.move_on_at(deadline_s):
                async with open_boundary_nursery() as handshake:
                    early = bytearray()
                    handshake.start_soon(_relay_reply, stream, control, early, dialer, diagnose)
                    socket = await trio_websocket.wrap_client_stream(
                        nursery,
                        cast(Any, control),
                        url.netloc.decode(),
                        url.raw_path.decode(),
                        extra_headers=[(b"User-Agent", dialer.user_agent.encode())],
                    )
                link = Link(stream, control, socket, FrameTap(message_bytes_max), bytes(early))
            if link is None:
                raise VenueUnavailable(
                    "unreachable", f"{url.host} opened no WebSocket within {CONNECT_S_MAX} s"
                )
            yield link
            nursery.cancel_scope.cancel()
    except (wsproto.utilities.ProtocolError, h11.ProtocolError, UnicodeError) as error:
        if link is not None:
            raise
        cause = excerpt(_first_complaint(error))
        raise VenueUnavailable("unreadable", f"the WebSocket handshake is wrong: {cause}") from None
    finally:
        with trio.CancelScope(relative_deadline=CLOSE_S_MAX, shield=True):
            try:
                if link is not None:
                    await link._say_goodbye()
            finally:
                await stream.aclose()


def _first_complaint(error: BaseException) -> BaseException:
    """trio-websocket answers a bad reply as a server would, and trips over that in h11."""
    inner: BaseException | None = error
    while inner is not None and not isinstance(inner, wsproto.utilities.RemoteProtocolError):
        inner = inner.__context__
    return inner or error


async def _relay_reply(
    stream: trio.abc.Stream,
    control: _ControlStream,
    early: bytearray,
    dialer: Dialer,
    diagnose: Diagnose | None,
) -> None:
    """Pass on an accepting reply, and put in `early` the frames that came in the same read.

    A refusal is not left to trio-websocket, which waits for ever for a body that does not end.
    """
    http = http_client()
    # h11 reads a reply only to a request that it has seen, so it is shown one like the real one.
    http.send(h11.Request(method="GET", target="/", headers=[("Host", ""), ("Upgrade", "ws")]))
    try:
        head = await receive_head(stream, http)
    except trio.BrokenResourceError as error:
        raise VenueUnavailable(
            "unreachable", f"the handshake failed: {root_cause(error)}"
        ) from None
    if (status := head.status_code) != 101:
        headers, body = httpx.Headers(list(head.headers)), await _receive_refusal(stream, http)
        refusal = judge_reply(status, headers, body, dialer.network.time_ns(), diagnose)
        raise refusal or VenueUnavailable("refused", f"HTTP {status} in place of a WebSocket")
    early += http.trailing_data[0]
    fields = b"".join(b"%s: %s\r\n" % field for field in head.headers)
    control.feed([b"HTTP/1.1 101 Switching Protocols\r\n%s\r\n" % fields])


async def _receive_refusal(stream: trio.abc.Stream, http: h11.Connection) -> bytes:
    """As much of the body as comes within the limits."""
    body = b""
    with (
        trio.move_on_after(REFUSAL_S_MAX),
        suppress(trio.BrokenResourceError, h11.RemoteProtocolError),
    ):
        while len(body) < REFUSAL_BYTES_MAX:
            if (event := http.next_event()) is h11.NEED_DATA:
                http.receive_data(bytes(await stream.receive_some(READ_BYTES)))
            elif isinstance(event, h11.Data):
                body += event.data
            else:
                break
    return body
