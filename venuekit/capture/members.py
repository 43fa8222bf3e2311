"""Gzip in members of bounded size, each of which is verified before any of it is used.

A member of ours states its own length in an extra field of its header, which gzip tools ignore.
Without that, a flipped bit could send the inflater past the member's end, and look like a cut.
"""

import io
import struct
from collections.abc import Iterator
from typing import TYPE_CHECKING

from venuekit.capture.lines import MEMBER_BYTES_MAX

if TYPE_CHECKING:
    import zlib

    from _typeshed import WriteableBuffer
else:
    try:
        from isal import isal_zlib as zlib  # Several times faster than the standard library's.
    except ImportError:  # It is not built for every processor.
        import zlib

LINE_BYTES_MAX = 256 * 2**20

_MAGIC = b"\x1f\x8b"
# The fixed part of a header (RFC 1952), and the start of an extra field named VK.
_FIXED, _FIELD = _MAGIC + b"\x08\x04\0\0\0\0\x04\xff", b"\x0c\0VK\x08\0"
_HEADER_BYTES, _TRAILER_BYTES = 24, 8
_RAW, _GZIP = -15, 31
_READ_BYTES = 64 * 1024


class DamagedMember(Exception):
    """A member fails its checks."""


def pack(lines: bytes | bytearray) -> Iterator[bytes]:
    """Compress lines as members, each of whole lines."""
    start, view = 0, memoryview(lines)
    while start < len(lines):
        last = lines.rfind(b"\n", start, start + MEMBER_BYTES_MAX)
        end = 1 + (last if last >= 0 else lines.index(b"\n", start))
        deflated = zlib.compress(view[start:end], 1, _RAW)
        yield _header(len(deflated)) + deflated + _trailer(view[start:end])
        start = end


def is_gzip(start: bytes) -> bool:
    return start.startswith(_MAGIC) or start.rstrip(b"\0") == _MAGIC[:1]


def unpack(file: io.BufferedReader) -> io.BufferedReader:
    """The text of a gzip file. Reading raises EOFError at a cut, and DamagedMember at damage."""
    return io.BufferedReader(_Joined(_inflate(_Input(file))), _READ_BYTES)


def _header(deflated_bytes: int) -> bytes:
    length = struct.pack("<I", deflated_bytes)
    return _FIXED + _FIELD + length + struct.pack("<I", zlib.crc32(length))


def _trailer(text: bytes | memoryview) -> bytes:
    return struct.pack("<II", zlib.crc32(text), len(text))


class _Input:
    """A file without the zeros that end it, which a power cut can leave in place of data.

    Once `peek` has given less than was asked for, `zeros` is how many there are.
    """

    def __init__(self, file: io.BufferedReader) -> None:
        self.zeros = 0
        self._file = file
        self._buffer = bytearray()

    def peek(self, size: int) -> bytes:
        while len(self._buffer) < size and (chunk := self._file.read1(_READ_BYTES)):
            if data := chunk.rstrip(b"\0"):
                # So long a run is padding or damage, whatever its length.
                self._buffer += bytes(min(self.zeros, MEMBER_BYTES_MAX)) + data
                self.zeros = 0
            self.zeros += len(chunk) - len(data)
        return bytes(self._buffer[:size])

    def skip(self, size: int) -> None:
        del self._buffer[:size]


class _Joined(io.RawIOBase):
    """Pieces of text, as a file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        rest, into = self._rest or memoryview(next(self._pieces, b"")), memoryview(buffer)
        size = min(len(rest), len(into))
        into[:size], self._rest = rest[:size], rest[size:]
        return size


def _inflate(source: _Input) -> Iterator[bytes]:
    is_ours = False
    try:
        while header := source.peek(_HEADER_BYTES):
            if header[0] == 0 and not is_ours:  # Other tools may pad a member with zeros.
                source.skip(len(header) - len(header.lstrip(b"\0")))
            # Either half is enough, so that one flipped bit cannot make it look like another's.
            elif is_ours := header.startswith(_FIXED) or header.startswith(_FIELD, len(_FIXED)):
                yield _inflate_ours(source, header)
            elif not is_gzip(header):
                raise DamagedMember("no gzip member begins where the last one ends")
            elif len(header) < len(_FIXED):
                raise EOFError
            else:
                yield from _inflate_other(source)
    except zlib.error as error:
        raise DamagedMember(str(error)) from None
    if is_ours and source.zeros:
        raise EOFError


def _inflate_ours(source: _Input, header: bytes) -> bytes:
    """All of a member, or none: what is left of one that was cut cannot be verified."""
    if len(header) < _HEADER_BYTES:
        raise EOFError
    (size,) = struct.unpack_from("<I", header, len(_FIXED + _FIELD))
    if header != _header(size) or size > LINE_BYTES_MAX:
        raise DamagedMember("the header of a gzip member is wrong")
    source.skip(_HEADER_BYTES)
    body = source.peek(size + _TRAILER_BYTES)
    if len(body) <= size:
        raise EOFError
    source.skip(len(body))
    inflater = zlib.decompressobj(_RAW)
    text = inflater.decompress(memoryview(body)[:size], LINE_BYTES_MAX)
    expected, found = _trailer(text), body[size:]
    if not (inflater.eof and expected.startswith(found)):
        raise DamagedMember("a gzip member does not match its checksum or its length")
    # A whole file ends in zeros too: they are the high bytes of its last member's length.
    missing = expected[len(found) :]
    if any(missing) or len(missing) > source.zeros:
        raise EOFError
    source.zeros -= len(missing)
    return text


def _inflate_other(source: _Input) -> Iterator[bytes]:
    """A member of any length, up to a cut. Only its last piece waits to be verified."""
    inflater, held = zlib.decompressobj(_GZIP), bytearray()
    while not inflater.eof:
        data = source.peek(_READ_BYTES)
        text = inflater.decompress(data, MEMBER_BYTES_MAX)
        if not (data or text or inflater.eof):
            break
        rest = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
        source.skip(len(data) - len(rest))
        held += text
        if len(held) > MEMBER_BYTES_MAX:
            yield bytes(held)
            held.clear()
    if not inflater.eof:
        # The zeros belong to the member only if they complete it.
        try:
            text = inflater.decompress(bytes(min(source.zeros, 2 * _TRAILER_BYTES)))
        except zlib.error:
            if source.zeros < 4:  # A whole member ends in as many.
                raise
        else:
            held += text if inflater.eof else b""
    yield bytes(held)
    if not inflater.eof:
        raise EOFError
