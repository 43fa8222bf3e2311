"""Reading a long list a piece at a time, since one call of a JSON decoder cannot be interrupted."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress

import msgspec
from msgspec import Raw

PIECE_BYTES = 256 * 1024

_HEAD_BYTES_MAX = 4096
_FIRST_KEY = re.compile(rb'\s*\{\s*("\w+")')
_decode_rows = msgspec.json.Decoder(list[Raw]).decode


def split_rows(body: bytes, key: str, read_whole: Callable[[bytes], list[Raw]]) -> Iterator[Raw]:
    """Lazily give what `read_whole(body)` would: the objects in the reply's array named `key`.

    The places to cut are guessed, and the decoder judges each guess, since a wrong one leaves a
    piece that is not valid JSON. Whatever was not cut off goes to `read_whole` in its envelope.
    """
    opening = re.search(rb'"%b"\s*:\s*\[' % key.encode(), body[:_HEAD_BYTES_MAX])
    first_key = opening and _FIRST_KEY.match(body, opening.end())
    if not (opening and first_key):
        yield from read_whole(body)
        return
    head, start = body[: opening.end()], opening.end()
    between_rows = re.compile(rb"\}\s*(,)\s*\{\s*" + first_key[1])
    with suppress(msgspec.DecodeError):
        if read_whole(head + b"0]}") == [Raw(b"0")]:  # It is not some inner array of that name.
            while found := between_rows.search(body, start + PIECE_BYTES):
                yield from _decode_rows(b"[%b]" % body[start : found.start(1)])
                start = found.end(1)
    yield from read_whole(head + body[start:])
