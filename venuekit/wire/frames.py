"""Splitting a server's bytes into WebSocket messages (RFC 6455), a whole read at a time."""

from venuekit.book.compiled import prefer_compiled

MESSAGE_BYTES_MAX = 32 * 2**20
FRAGMENTS_MAX = 65_536

_FINAL, _RESERVED, _OPCODE = 0x80, 0x70, 0x0F
_MASKED, _LENGTH = 0x80, 0x7F
_CONTINUATION, _TEXT, _BINARY, _CLOSE, _PING, _PONG = 0, 1, 2, 8, 9, 10


class Binary(bytes):
    """A binary message. Text comes as plain `bytes`, left for the JSON decoder to validate."""


def cut_usual(data: bytes, at: int, messages: list[bytes]) -> int:
    """Append unfragmented text messages under 64 KiB, the usual kind. Return where they end."""
    while at + 4 <= len(data) and data[at] == _FINAL | _TEXT and data[at + 1] <= 126:
        start, length = at + 2, data[at + 1]
        if length == 126:
            start, length = at + 4, data[at + 2] << 8 | data[at + 3]
        if start + length > len(data):
            break
        at = start + length
        messages.append(data[start:at])
    return at


_cut_usual = prefer_compiled("venuekit.wire._cut", "cut_usual", cut_usual)


def describe_oversize(bytes_max: int) -> str:
    return (
        f"a message is over the limit of {bytes_max:,} bytes; "
        "raise message_bytes_max if the venue really sends such"
    )


class FrameTap:
    """A WebSocket frame parser. It returns data messages, and puts control frames in `control`.

    After a Close frame (`closed`) or a protocol violation (`error`), further bytes are ignored.
    A data frame whose length is not encoded in its shortest form is accepted: it is unambiguous.
    """

    def __init__(self, message_bytes_max: int = MESSAGE_BYTES_MAX) -> None:
        self.control: list[bytes] = []
        self.closed = False
        self.error: str | None = None
        self.oversize = False  # Whether `error` is that a message is too large.
        self._bytes_max = message_bytes_max
        self._held = bytearray()
        self._wanted = 0
        self._message = bytearray()
        self._opcode = _CONTINUATION
        self._fragments = 0
        self._is_clear = self._cuts()  # Whether the next read can begin with the usual kind.

    def feed(self, data: bytes) -> list[bytes]:
        messages: list[bytes] = []
        at = _cut_usual(data, 0, messages) if self._is_clear else 0
        if at != len(data) and not (self.closed or self.error):
            self._take_rest(data, at, messages)
            self._is_clear = self._cuts() and not (self._held or self.closed or self.error)
        return messages

    def _cuts(self) -> bool:
        return not self._fragments and self._bytes_max > 0xFFFF

    def _take_rest(self, data: bytes, at: int, messages: list[bytes]) -> None:
        if self._held:
            self._held += data
            if len(self._held) < self._wanted:
                return
            # A long frame is taken from where it is, since each copy of it holds up the loop.
            end = self._take_frame(self._held, 0, messages) if self._wanted > 0xFFFF else 0
            data = bytes(memoryview(self._held)[end:])
            self._held.clear()
        size = len(data)
        while at < size:
            if self._cuts():
                at = _cut_usual(data, at, messages)
                if at == size:
                    break
            end = self._take_frame(data, at, messages)
            if self.closed or self.error:
                break
            if end > size:
                self._held += memoryview(data)[at:]
                self._wanted = end - at
                break
            at = end

    def _take_frame(self, data: bytes | bytearray, at: int, messages: list[bytes]) -> int:
        """Return where the frame ends. If that is beyond the data, nothing has been taken."""
        start = at + 2
        if start > len(data):
            return start
        head, length = data[at], data[at + 1] & _LENGTH
        if length > 125:
            start += 2 if length == 126 else 8
            if start > len(data):
                return start
            length = int.from_bytes(data[at + 2 : start])
        self.error = self._violation(head, data[at + 1], length)
        end = start + length
        if self.error or end > len(data):
            return end
        opcode = head & _OPCODE
        if opcode >= _CLOSE:
            self.control.append(bytes(data[at:end]))
            self.closed = opcode == _CLOSE
            return end
        self._opcode = opcode or self._opcode
        kind = Binary if self._opcode == _BINARY else bytes
        if head & _FINAL and not self._fragments:
            messages.append(kind(memoryview(data)[start:end]))
            return end
        self._message += memoryview(data)[start:end]
        self._fragments += 1
        if head & _FINAL:
            messages.append(kind(self._message))
            self._message.clear()
            self._fragments = 0
        return end

    def _violation(self, head: int, second: int, length: int) -> str | None:
        opcode = head & _OPCODE
        if second & _MASKED or head & _RESERVED:
            return "a frame is masked, or uses an extension that was not agreed"
        if opcode in (_CLOSE, _PING, _PONG):
            return None if head & _FINAL and second <= 125 else "a control frame is split or long"
        if opcode > _BINARY:
            return f"a frame has the unknown opcode {opcode}"
        if (opcode == _CONTINUATION) != bool(self._fragments):
            return "a message's fragments are out of order"
        if len(self._message) + length > self._bytes_max:
            self.oversize = True
            return describe_oversize(self._bytes_max)
        if self._fragments >= FRAGMENTS_MAX:
            self.oversize = True
            return f"a message is over the limit of {FRAGMENTS_MAX:,} fragments"
        return None
