"""Encoding records as the lines of a recording."""

import re

import msgspec

from venuekit.book.compiled import prefer_compiled
from venuekit.capture.records import Header, Record, Recv

# The most text in one gzip member, unless it is a single line.
MEMBER_BYTES_MAX = 256 * 1024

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


def _describe(ns: int, conn: int, frame: bytes) -> Recv:
    try:
        return Recv(ns, conn, frame.decode())
    except UnicodeDecodeError:
        return Recv(ns, conn, base64=frame)
