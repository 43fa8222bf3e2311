"""The frame tap: compiled and fed in pieces, it must read what its Python version reads in one.

An input is a byte that picks the size limit, two that give the lengths of reads, and the wire.
"""

from itertools import cycle, product

from venuekit.wire import _cut, frames

GUIDES = (frames.FrameTap._take_rest, frames.FrameTap._take_frame, frames.FrameTap._violation)
LIMITS = (frames.MESSAGE_BYTES_MAX, 65_536, 65_535, 100)


def tapped(cut_usual, limit, reads):
    before, frames._cut_usual = frames._cut_usual, cut_usual
    try:
        tap = frames.FrameTap(limit)
        messages = [(type(message), message) for read in reads for message in tap.feed(read)]
    finally:
        frames._cut_usual = before
    assert all(len(message) <= limit for _, message in messages)
    return messages, tap.control, tap.closed, tap.error


def pieces(wire, lengths):
    at, lengths = 0, cycle(lengths)
    while at < len(wire):
        yield wire[at : (at := at + next(lengths) + 1)]


def check(data):
    if len(data) < 3:
        return
    limit, lengths, wire = LIMITS[data[0] % len(LIMITS)], data[1:3], data[3:]
    for at in (0, lengths[0]):
        ours, theirs = [], []
        assert _cut.cut_usual(wire, at, ours) == frames.cut_usual(wire, at, theirs)
        assert ours == theirs
    expected = tapped(frames.cut_usual, limit, [wire])
    assert tapped(_cut.cut_usual, limit, [wire]) == expected
    assert tapped(_cut.cut_usual, limit, pieces(wire, lengths)) == expected


def seeds():
    def frame(head, length):
        size = bytes([length]) if length < 126 else b"\x7e" + length.to_bytes(2)
        return bytes([head]) + size + b"x" * length

    wires = [
        frame(0x81, 0) + frame(0x81, 125) + frame(0x81, 126) + frame(0x82, 3),
        frame(0x01, 2) + frame(0x89, 1) + frame(0x00, 0) + frame(0x80, 130) + frame(0x81, 5),
        b"\x81\x7f" + (2).to_bytes(8) + b"ab" + frame(0x8A, 0) + frame(0x88, 2) + frame(0x81, 2),
    ]
    for limit, wire in product(range(len(LIMITS)), wires):
        yield bytes([limit, 2, 200]) + wire
