"""Cutting a long JSON array of levels into short ones, which can be read one at a time."""

import re
from collections.abc import Iterator

from venuekit.book.data import RawLevels

# About a millisecond of the compiled ladder's work.
PIECE_BYTES = 256 * 1024

_BETWEEN_LEVELS = re.compile(rb"[}\]]\s*(,)\s*[{\[]")


def cut_levels(levels: RawLevels) -> Iterator[bytes]:
    """The places to cut are guessed. A wrong guess leaves a piece that is not valid JSON."""
    view, start, opening = memoryview(levels), 0, b""
    while found := _BETWEEN_LEVELS.search(view, start + PIECE_BYTES):
        yield b"".join((opening, view[start : found.start(1)], b"]"))
        start, opening = found.end(1), b"["
    yield opening + view[start:]
