"""Escaping frames for a recording: the compiled version must write what the Python one does.

An input is the start of a line and the frames, with a zero byte between each two.
"""

from venuekit.capture import _escape, lines

GUIDES = (lines.join_ascii,)


def check(data):
    start, *frames = data.split(b"\0")
    assert _escape.join_ascii(start, frames) == lines.join_ascii(start, frames)


def seeds():
    for frame in (b"", b'{"a":"\\""}', b'"' * 600, b"a\n", b"\xff"):
        yield from (frame, b"\0" + frame, b'{"text":"\0' + frame + b"\0" + frame)
