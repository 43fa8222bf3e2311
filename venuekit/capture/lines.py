"""Encoding records as the lines of a recording, and packing lines as gzip."""

import re
from collections.abc import Iterator

import msgspec

from venuekit.book.compiled import prefer_compiled
from venuekit.capture.records import Header, Record, Recv

try:
    from isal.isal_zlib import compress  # Several times faster than zlib.
except ImportError:  # It is not built for every processor.
    from zlib import compress

# The most text in one gzip member, unless it is a single line.
MEMBER_BYTES_MAX = 256 * 1024

_GZIP = 31
_NOT_PRINTABLE = re.compile(rb"[^ -\x7f]")
_encode = msgspec.json.Encoder().encode


def encode_record(record: Header | Record) -> bytes:
    return _encode(record) + b"\n"


def encode_frames(ns: int, conn: int, frames: list[bytes]) -> bytes:
    """The `Recv` records of text frames that arrived together."""
    lines = _join_ascii(b'{"type":"recv","ns":%d,"conn":%d,"text":"' % (ns, conn), frames)
    return lines or b"".join([encode_record(_describe(ns, conn, frame)) for frame in frames])


def join_ascii(start: bytes, frames: list[bytes]) -> bytes | None:
    """A line for each frame, which ends the JSON that `start` begins. None unless all is ASCII."""
    if any(map(_NOT_PRINTABLE.search, frames)):
        return None
    escaped = (frame.replace(b"\\", b"\\\\").replace(b'"', b'\\"') for frame in frames)
    return b"".join([b'%b%b"}\n' % (start, text) for text in escaped])


_join_ascii = prefer_compiled("venuekit.capture._escape", "join_ascii", join_ascii)


def pack(lines: bytes | bytearray) -> Iterator[bytes]:
    """Gzip members of whole lines, so that each can be checked before any of it is used."""
    start, view = 0, memoryview(lines)
    while start < len(lines):
        last = lines.rfind(b"\n", start, start + MEMBER_BYTES_MAX)
        end = 1 + (last if last >= 0 else lines.index(b"\n", start))
        yield compress(view[start:end], 1, _GZIP)
        start = end


def _describe(ns: int, conn: int, frame: bytes) -> Recv:
    try:
        return Recv(ns, conn, frame.decode())
    except UnicodeDecodeError:
        return Recv(ns, conn, base64=frame)
