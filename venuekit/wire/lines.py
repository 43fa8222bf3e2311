"""Newline-delimited messages over plain TCP or a Unix socket."""

import os
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import httpx
import trio

from venuekit.model.errors import MessageTooLarge, UsageError, VenueUnavailable, excerpt
from venuekit.wire.dial import CONNECT_S_MAX, Dialer, parse_address, root_cause
from venuekit.wire.frames import describe_oversize
from venuekit.wire.intake import BACKLOG_FROM_BYTES
from venuekit.wire.receiver import Receiver
from venuekit.wire.spinner import Spinner
from venuekit.wire.websocket import SEND_S_MAX, describe_break

_UNIX = "unix://"


def is_line_address(text: object) -> bool:
    return isinstance(text, str) and text.strip().lower().startswith(("tcp:", "unix:"))


def require_unix_sockets(alternative: str) -> None:
    """Raise UsageError where Python has none, as on Windows."""
    if not hasattr(socket, "AF_UNIX"):
        raise UsageError(
            f"A unix:// address needs Unix sockets, which Python lacks here. Use {alternative}."
        )


def parse_line_address(text: str, what: str) -> str:
    """Return the address in the form that `open_lines` takes, or raise UsageError."""
    if path := re.fullmatch(r"unix:(?://)?+([^\0]+)", text.strip(), re.IGNORECASE):
        require_unix_sockets("tcp://HOST:PORT")
        return _UNIX + os.path.expanduser(path[1])
    with suppress(UsageError):
        url = parse_address(text, what, ("tcp",))
        if url.port and url.raw_path == b"/" and not url.userinfo:
            return f"tcp://{url.netloc.decode()}"
    raise UsageError(f"{what} must be tcp://HOST:PORT or unix://PATH, with nothing more.")


class LineLink:
    """An open connection that carries lines. Every failure is VenueUnavailable.

    A line that is cut short by the end of the connection is never delivered. It is read in the
    same ways as a `WebSocketLink`.
    """

    def __init__(
        self, stream: trio.abc.Stream, message_bytes_max: int, spinner: Spinner | None = None
    ) -> None:
        self._stream = stream
        self._receiver = Receiver(stream, spinner)
        self._bytes_max = message_bytes_max
        self._held = bytearray()
        self._oversize = False
        self._sending = trio.StrictFIFOLock()
        self._broken = False
        self.heard_s = trio.current_time()
        self.backlog = False
        self._intake = self._receiver.intake
        self.idle_fd, self.wait_readable = self._intake.idle_fd, self._receiver.wait_readable

    def read(self, data: bytes = b"") -> list[bytes]:
        """Return the lines that one read completes, if any. `data` is one already made."""
        try:
            if not (data := data or self._intake.read()):
                return []
        except trio.BrokenResourceError as error:
            raise describe_break(error) from None
        self.heard_s = trio.current_time()
        self.backlog = len(data) > BACKLOG_FROM_BYTES
        lines = self._cut(data)
        self._intake.enabled = not self._oversize
        return lines

    async def receive(self) -> list[bytes]:
        """Return the next complete lines. A failure is raised only after the lines before it."""
        while not self._oversize:
            try:
                data = await self._receiver.receive()
            except trio.BrokenResourceError as error:
                raise describe_break(error) from None
            if not data:
                raise VenueUnavailable("closed", "the connection ended")
            if lines := self.read(data):
                return lines
        raise MessageTooLarge(describe_oversize(self._bytes_max))

    async def send(self, text: str) -> None:
        """On a broken connection this waits, so that the reader reports the cause."""
        with trio.move_on_after(SEND_S_MAX):
            async with self._sending:
                if not self._broken:
                    self._broken = True  # It stays so if half a line was sent.
                    with suppress(trio.BrokenResourceError):
                        await self._stream.send_all(text.encode() + b"\n")
                        self._broken = False
                        return
            await trio.sleep_forever()
        raise VenueUnavailable("silent", f"nothing could be sent for {SEND_S_MAX} s")

    async def ping(self) -> None:
        raise AssertionError("lines have no ping frame, so their Segment has a Heartbeat's text")

    def _cut(self, data: bytes) -> list[bytes]:
        at_hand = len(self._held) + len(data)
        *lines, rest = data.split(b"\n")
        if lines and self._held:
            lines[0] = bytes(self._held) + lines[0]
            self._held.clear()
        self._held += rest
        if at_hand > self._bytes_max:
            for at, line in enumerate([*lines, self._held]):
                if len(line) > self._bytes_max:
                    self._oversize = True
                    del lines[at:]
                    break
        return [line for line in lines if line and not line.isspace()]


@asynccontextmanager
async def open_lines(
    address: str, dialer: Dialer, message_bytes_max: int, spinner: Spinner | None = None
) -> AsyncIterator[LineLink]:
    """Connect, or raise VenueUnavailable."""
    if address.startswith(_UNIX):
        stream = await _connect_unix(address.removeprefix(_UNIX))
    else:
        stream = await dialer.connect(httpx.URL(address))
    try:
        yield LineLink(stream, message_bytes_max, spinner)
    finally:
        await trio.aclose_forcefully(stream)


async def _connect_unix(path: str) -> trio.abc.Stream:
    cause = f"no answer within {CONNECT_S_MAX} s"
    try:
        with trio.move_on_after(CONNECT_S_MAX):
            return await trio.open_unix_socket(path)
    except OSError as error:
        cause = root_cause(error)
    raise VenueUnavailable("unreachable", f"cannot connect to {excerpt(path)}: {cause}")
