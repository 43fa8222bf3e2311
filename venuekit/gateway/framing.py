"""Splits a client's bytes into requests, and frames what it is sent. There is no I/O here.

wsproto parses frames. We write our own, since a server's are unmasked and can be shared by clients.
"""

import ipaddress
import re
from collections.abc import Callable, Collection, Iterator
from enum import Enum
from http import HTTPStatus
from typing import TypeAlias

import attrs
from wsproto import ConnectionType, events
from wsproto.connection import Connection
from wsproto.handshake import H11Handshake
from wsproto.utilities import RemoteProtocolError

from venuekit.model.errors import excerpt

HANDSHAKE_BYTES_MAX = 16 * 1024
PING = b"\x89\x00"

_TEXT, _CLOSE, _PONG = 0x81, 0x88, 0x8A
_REASON_BYTES_MAX = 123
_HTTP_REQUEST = re.compile(rb"[A-Z]{3,7} \S+ HTTP/\d")


class Marker(Enum):
    TOO_LARGE = "a request over the size limit, whose remaining bytes are skipped"
    NO_REQUEST = "a control frame or a fragment, which still counts towards the rate limit"


ReadResult: TypeAlias = bytes | Marker


class Hangup(Exception):
    """Ends a connection. `final_bytes` are the last that the client is sent."""

    def __init__(self, final_bytes: bytes) -> None:
        self.final_bytes = final_bytes


def text_frame(payload: bytes, head: int = _TEXT) -> bytes:
    if (size := len(payload)) < 126:
        return b"%c%c%b" % (head, size, payload)
    if size < 65_536:
        return b"%c\x7e%b%b" % (head, size.to_bytes(2), payload)
    return b"%c\x7f%b%b" % (head, size.to_bytes(8), payload)


def http_refusal(status: int, text: str, *headers: str) -> Hangup:
    body = f"{text}\n".encode()
    head = [
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}",
        "Content-Type: text/plain; charset=utf-8",
        "X-Content-Type-Options: nosniff",
        f"Content-Length: {len(body)}",
        "Connection: close",
        *headers,
    ]
    return Hangup("\r\n".join([*head, "", ""]).encode() + body)


@attrs.define(eq=False, repr=False)
class _RequestReader:
    """Collects the bytes of one request at a time, up to a limit."""

    _bytes_max: int
    _buffer: bytearray = attrs.field(factory=bytearray, init=False)
    _skipping: bool = attrs.field(default=False, init=False)

    def close(self, code: int, reason: str) -> bytes:
        """Return the bytes that tell the client why it is being closed, if there are any."""
        return b""

    def _collect(self, data: bytes | bytearray, *, last: bool) -> ReadResult:
        result: ReadResult = Marker.NO_REQUEST
        if not self._skipping:
            self._buffer += data
            if len(self._buffer) > self._bytes_max:
                result, self._skipping, self._buffer = Marker.TOO_LARGE, True, bytearray()
            elif last:
                result, self._buffer = bytes(self._buffer), bytearray()
        self._skipping = self._skipping and not last
        return result


class LineReader(_RequestReader):
    """Reads one request from each line."""

    is_open = True

    @staticmethod
    def frame(payload: bytes) -> bytes:
        return payload + b"\n"

    def feed(self, data: bytes) -> Iterator[ReadResult]:
        *lines, rest = data.split(b"\n")
        for line in lines:
            result = self._collect(line, last=True)
            if isinstance(result, bytes) and _HTTP_REQUEST.match(result):
                # A web page can post lines to any port, and no Origin is checked on this one.
                raise http_refusal(400, "This port takes one JSON object a line, not HTTP.")
            yield Marker.NO_REQUEST if isinstance(result, bytes) and not result.strip() else result
        if rest:
            yield self._collect(rest, last=False)


@attrs.define(eq=False, repr=False)
class WebSocketReader(_RequestReader):
    """Reads a WebSocket handshake, and then one request from each message.

    `send` is given the handshake's answer and pongs. With a `refusal`, the answer is HTTP 503.
    """

    frame = staticmethod(text_frame)

    _send: Callable[[bytes], None]
    _origins: Collection[str]
    _refusal: str | None
    is_open: bool = False
    _connection: Connection = attrs.Factory(lambda: Connection(ConnectionType.SERVER))
    _head: bytes = b""

    def feed(self, data: bytes) -> Iterator[ReadResult]:
        """Yield what these bytes complete. Raises Hangup when the connection must end."""
        if not self.is_open:
            self._head += data
            end = re.search(rb"\n\r?\n", self._head)
            if (end.end() if end else len(self._head)) > HANDSHAKE_BYTES_MAX:
                raise http_refusal(431, f"A handshake is at most {HANDSHAKE_BYTES_MAX:,} bytes.")
            if not self._head[:1].isalpha():
                raise http_refusal(400, "This port speaks WebSocket, and that is not a handshake.")
            if end is None:
                return
            self._send(self._accept(self._head[: end.end()]))
            data, self._head, self.is_open = self._head[end.end() :], b"", True
        self._connection.receive_data(data)
        for event in self._connection.events():
            if isinstance(event, events.Message):
                part = event.data.encode() if isinstance(event.data, str) else event.data
                yield self._collect(part, last=event.message_finished)
                continue
            if isinstance(event, events.CloseConnection):  # wsproto also reports a bad frame so.
                code = 1000 if event.code == 1005 else event.code
                raise Hangup(self.close(code, event.reason or ""))
            if isinstance(event, events.Ping):
                self._send(text_frame(bytes(event.payload), _PONG))
            yield Marker.NO_REQUEST

    def close(self, code: int, reason: str) -> bytes:
        text = reason.encode()[:_REASON_BYTES_MAX].decode(errors="ignore").encode()
        return text_frame(code.to_bytes(2) + text, _CLOSE) if self.is_open else b""

    def _accept(self, head: bytes) -> bytes:
        handshake = H11Handshake(ConnectionType.SERVER)
        try:
            handshake.receive_data(head)
            request = next(handshake.events())
        except (RemoteProtocolError, ValueError, StopIteration) as error:
            text = f"This port speaks WebSocket only ({excerpt(error)})."
            raise http_refusal(426, text, "Sec-WebSocket-Version: 13") from None
        assert isinstance(request, events.Request)
        for name, value in request.extra_headers:
            if name == b"origin" and not self._allows(value.decode("latin-1"), request.host):
                text = f"The origin {excerpt(value, 100)!r} is not among the gateway's origins."
                raise http_refusal(403, text)
        if self._refusal is not None:
            raise http_refusal(503, self._refusal, "Retry-After: 5")
        return handshake.send(events.AcceptConnection())

    def _allows(self, origin: str, host: str) -> bool:
        origin = origin.lower()
        if "*" in self._origins or origin in self._origins:
            return True
        # Some libraries send the server's own address as the origin. A web page could do the same
        # by pointing its domain here, so only an IP address or localhost is accepted.
        name = re.sub(r":\d+$", "", host.lower()).strip("[]")
        try:
            ipaddress.ip_address(name)
        except ValueError:
            if name != "localhost":
                return False
        return origin.partition("://")[2] == host.lower()
