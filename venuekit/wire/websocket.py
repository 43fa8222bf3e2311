"""A WebSocket client whose data comes in batches.

Only `WebSocketLink.receive` reads the socket. trio-websocket does the handshake, sending, ping,
pong and close, over a stream that is fed only the handshake, pings and pongs. It never learns of a
failure: the reader alone reports those, after the data that came before them.
"""

from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, cast

import h11
import httpx
import trio
import trio_websocket
import wsproto.utilities

from venuekit.model.errors import MessageTooLarge, UsageError, VenueUnavailable, excerpt
from venuekit.wire.dial import (
    CONNECT_S_MAX,
    Dialer,
    http_client,
    parse_address,
    receive_head,
    root_cause,
)
from venuekit.wire.frames import MESSAGE_BYTES_MAX, FrameTap
from venuekit.wire.intake import BACKLOG_FROM_BYTES, READ_BYTES
from venuekit.wire.receiver import Receiver
from venuekit.wire.replies import REFUSAL_BYTES_MAX, REFUSAL_S_MAX, Diagnose, judge_reply
from venuekit.wire.spinner import Spinner
from venuekit.wire.tasks import Signal, first_error, open_boundary_nursery

SEND_S_MAX = 10
CLOSE_S_MAX = 0.5
CONTROL_FRAMES_MAX = 16
_NORMAL_CLOSURE, _PROTOCOL_ERROR, _NO_CODE = 1000, 1002, 1005
_HANDSHAKE_ERRORS = (wsproto.utilities.ProtocolError, h11.ProtocolError, UnicodeError)


def describe_break(error: trio.BrokenResourceError) -> VenueUnavailable:
    return VenueUnavailable("closed", f"the connection broke: {root_cause(error)}")


class _ControlStream:
    """The stream that trio-websocket gets in place of the socket. Closing it does nothing."""

    def __init__(self, stream: trio.abc.Stream) -> None:
        self.broken = False
        self._until_sent: trio.CancelScope | None = None
        self._stream = stream
        # When it is full the oldest frame is dropped, so the reader never waits. Only the newest
        # ping needs an answer: RFC 6455, section 5.5.3.
        self._frames: deque[bytes] = deque(maxlen=CONTROL_FRAMES_MAX)
        self._fed = Signal()

    def feed(self, frames: list[bytes]) -> None:
        self._frames += frames
        self._fed.notify()

    def until_sent(self) -> trio.CancelScope:
        """Return a scope that is cancelled as soon as the next frame has been sent."""
        self._until_sent = trio.CancelScope()
        return self._until_sent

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
                if self._until_sent is not None:
                    self._until_sent.cancel()
                return
        await trio.sleep_forever()

    async def aclose(self) -> None:
        await trio.lowlevel.checkpoint()


class WebSocketLink:
    """An open WebSocket. Every failure is VenueUnavailable.

    `heard_s` is when bytes last arrived. `backlog` is true if that read probably left more unread.
    While `idle_fd()` is not negative, `await wait_readable(idle_fd())` and then `read()` can take
    the place of `receive`, at less cost.
    """

    def __init__(
        self,
        receiver: Receiver,
        control: _ControlStream,
        socket: trio_websocket.WebSocketConnection,
        tap: FrameTap,
        early: bytes,
    ) -> None:
        self._receiver, self._intake = receiver, receiver.intake
        self._control, self._socket, self._tap, self._early = control, socket, tap, early
        self._now = trio.lowlevel.current_clock().current_time
        self._intake.enabled = not early
        self.idle_fd, self.wait_readable = self._intake.idle_fd, receiver.wait_readable
        self.heard_s = self._now()
        self.backlog = False

    def read(self, data: bytes = b"") -> list[bytes]:
        """Return the messages that one read completes, if any. `data` is one already made."""
        try:
            if not (data := data or self._intake.read()):
                return []
        except trio.BrokenResourceError as error:
            raise describe_break(error) from None
        self.heard_s = self._now()
        self.backlog = len(data) > BACKLOG_FROM_BYTES
        tap = self._tap
        messages = tap.feed(data)
        if tap.control or tap.error:
            if tap.closed or tap.error:
                self._intake.enabled = False
            if tap.control and not tap.closed:
                self._control.feed(tap.control)
                tap.control.clear()
        return messages

    async def receive(self) -> list[bytes]:
        """Return the next complete messages. A failure is raised only after those before it."""
        tap = self._tap
        while not (tap.closed or tap.error):
            if self._early:
                await trio.lowlevel.checkpoint()
                data, self._early, self._intake.enabled = self._early, b"", True
            else:
                try:
                    data = await self._receiver.receive()
                except trio.BrokenResourceError as error:
                    raise describe_break(error) from None
                if not data:
                    raise VenueUnavailable("closed", "the connection ended without a close frame")
            if messages := self.read(data):
                return messages
        if tap.error and tap.oversize:
            raise MessageTooLarge(tap.error)
        if tap.error:
            raise VenueUnavailable("unreadable", tap.error)
        close = tap.control[-1]
        code, why = int.from_bytes(close[2:4]) or _NO_CODE, excerpt(close[4:])
        raise VenueUnavailable("closed", f"the venue closed with code {code} {why}".rstrip())

    async def send(self, text: str) -> None:
        """On a broken connection this waits, so that the reader reports the cause."""
        with trio.move_on_after(SEND_S_MAX):
            return await self._socket.send_message(text)
        raise VenueUnavailable("silent", f"nothing could be sent for {SEND_S_MAX} s")

    async def ping(self) -> None:
        """Send a ping frame and wait for its pong, which comes only while a task is receiving."""
        await self._socket.ping()

    async def send_close(self) -> None:
        """Send our Close, or answer the peer's. Nobody reads any more, so wait for no reply."""
        if not self._control.broken:
            with self._control.until_sent():
                await self._socket.aclose(_PROTOCOL_ERROR if self._tap.error else _NORMAL_CLOSURE)


@asynccontextmanager
async def open_link(
    address: str,
    dialer: Dialer,
    *,
    message_bytes_max: int = MESSAGE_BYTES_MAX,
    diagnose: Diagnose | None = None,
    spinner: Spinner | None = None,
    headers: Mapping[str, str] | None = None,
) -> AsyncIterator[WebSocketLink]:
    """Connect, or raise VenueUnavailable. Leaving takes at most CLOSE_S_MAX, even if cancelled."""
    try:
        url = parse_address(address, "The stream's address", ("wss", "ws"))
    except UsageError as error:  # Not the user's mistake: some venues hand out the address.
        raise VenueUnavailable("unreadable", str(error)) from None
    link = None
    deadline_s = trio.current_time() + CONNECT_S_MAX
    stream = await dialer.connect(url)
    try:
        # The caller's block runs inside this nursery, and its errors must come out unchanged.
        async with open_boundary_nursery() as nursery:
            control, early = _ControlStream(stream), bytearray()
            nursery.start_soon(_relay_reply, stream, control, early, dialer, diagnose)
            with trio.move_on_at(deadline_s):
                socket = await trio_websocket.wrap_client_stream(
                    nursery,
                    cast(Any, control),
                    url.netloc.decode(),
                    url.raw_path.decode(),
                    extra_headers=dialer.headers(headers or {}).raw,
                )
                tap = FrameTap(message_bytes_max)
                link = WebSocketLink(Receiver(stream, spinner), control, socket, tap, bytes(early))
            if link is None:
                raise VenueUnavailable(
                    "unreachable", f"{url.host} opened no WebSocket within {CONNECT_S_MAX} s"
                )
            yield link
            nursery.cancel_scope.cancel()
    except (BaseExceptionGroup, *_HANDSHAKE_ERRORS) as error:
        if link is not None or (failure := _handshake_failure(error)) is None:
            raise
        raise failure from None
    finally:
        with trio.CancelScope(relative_deadline=CLOSE_S_MAX, shield=True):
            try:
                if link is not None:
                    await link.send_close()
            finally:
                await stream.aclose()


def _handshake_failure(error: BaseException) -> BaseException | None:
    """Return one VenueUnavailable for a failed handshake, or None if an error is unexpected."""
    if isinstance(error, BaseExceptionGroup):
        _, errors = error.split(trio.Cancelled)
        if errors is None or errors.split((VenueUnavailable, *_HANDSHAKE_ERRORS))[1]:
            return None
        if isinstance(error := first_error(errors), VenueUnavailable):
            return error
    # trio-websocket answers a bad reply as a server would, which fails in h11 and hides the cause.
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, wsproto.utilities.RemoteProtocolError):
        cause = cause.__context__
    detail = f"the WebSocket handshake is wrong: {excerpt(cause or error)}"
    return VenueUnavailable("unreadable", detail)


async def _relay_reply(
    stream: trio.abc.Stream,
    control: _ControlStream,
    early: bytearray,
    dialer: Dialer,
    diagnose: Diagnose | None,
) -> None:
    """Pass a 101 reply to trio-websocket, and put the frames that came with it in `early`.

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
    """Return as much of a refusal's body as arrives within the size and time limits."""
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
