from itertools import combinations, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from wsproto.frame_protocol import FrameProtocol, Opcode, ParseFailed

from tests.wire.peers import (
    BINARY,
    CLOSE,
    CONTINUATION,
    PING,
    PONG,
    TEXT,
    frame,
    header,
    memory_within,
)
from venuekit.wire import frames
from venuekit.wire.frames import FRAGMENTS_MAX, MESSAGE_BYTES_MAX, Binary, FrameTap


def by_wsproto(wire):
    """The messages, the control frames' opcodes, and whether a rule was broken."""
    protocol = FrameProtocol(client=True, extensions=[])
    protocol.receive_bytes(wire)
    messages, control, parts = [], [], []
    try:
        for each in protocol.received_frames():
            if each.opcode.iscontrol():
                control.append(each.opcode)
                continue
            parts.append(each.payload.encode() if each.opcode is Opcode.TEXT else each.payload)
            if each.message_finished:
                messages.append((each.opcode is Opcode.BINARY, b"".join(parts)))
                parts = []
    except ParseFailed:
        return messages, control, True
    return messages, control, False


def by_tap(wire, cuts=(), tap=None):
    tap = tap or FrameTap()
    pieces = (wire[start:end] for start, end in pairwise([0, *sorted(cuts), len(wire)]))
    messages = [(type(m) is Binary, m) for piece in pieces for m in tap.feed(piece)]
    return messages, [whole[0] & 15 for whole in tap.control], tap.error is not None


def every_cutting(wire):
    places = range(1, len(wire))
    return (cuts for count in range(len(wire)) for cuts in combinations(places, count))


@st.composite
def payloads(draw):
    length = draw(st.integers(0, 9) | st.sampled_from([125, 126, 127, 300, 65_535, 65_536]))
    pattern = draw(st.text("ab~\x01\x7f", min_size=1, max_size=5)).encode()
    return (pattern * length)[:length]


pings = st.builds(frame, st.sampled_from([PING, PONG]), st.binary(max_size=125))


@st.composite
def messages(draw):
    opcode, wire = draw(st.sampled_from([TEXT, BINARY])), b""
    for _ in range(draw(st.sampled_from([0, 0, 1, 3]))):
        wire += frame(opcode, draw(payloads()), final=False) + draw(st.just(b"") | pings)
        opcode = CONTINUATION
    return wire + frame(opcode, draw(payloads()))


VIOLATIONS = {
    "masked text": b"\x81\x81abcdX",
    "masked ping": b"\x89\x80abcd",
    **{f"reserved bit {bit:#x}": frame(TEXT | bit, b"abc") for bit in (0x10, 0x20, 0x40)},
    **{f"opcode {code}": frame(code) for code in (*range(3, 8), *range(11, 16))},
    **{f"split control {code}": frame(code, final=False) for code in (CLOSE, PING, PONG)},
    "long ping": frame(PING, bytes(126)),
    "short ping in a long form": b"\x89\x7e\x00\x01a",
    "continuation of nothing": frame(CONTINUATION, b"abc"),
    "text inside a message": frame(TEXT, b"a", final=False) + frame(TEXT, b"abc"),
    "binary inside a message": frame(TEXT, b"", final=False) + frame(BINARY, b"a", final=False),
    "length with its top bit set": header(TEXT, 2**63),
}


@given(
    st.lists(messages() | pings, max_size=6),
    st.sampled_from([b"", frame(CLOSE), frame(CLOSE, b"\x03\xe8bye")])
    | st.sampled_from(list(VIOLATIONS.values())),
    st.data(),
)
def test_it_reads_what_wsproto_reads_however_the_bytes_are_cut(parts, ending, data):
    wire = b"".join(parts) + ending + frame(TEXT, b"after")
    starts = [len(b"".join(parts[:count])) for count in range(len(parts) + 1)]
    in_a_header = st.builds(int.__add__, st.sampled_from(starts), st.integers(0, 11))
    cuts = data.draw(st.lists(st.integers(0, len(wire)) | in_a_header, max_size=12))
    assert by_tap(wire, [min(cut, len(wire)) for cut in cuts]) == by_wsproto(wire)


@pytest.mark.parametrize(
    "wire",
    [
        frame(TEXT, b"ab") + frame(TEXT) + frame(BINARY, b"\x81") + frame(TEXT, b"c"),
        frame(TEXT, b"a", False) + frame(PING, b"p") + frame(CONTINUATION, b"b") + frame(TEXT),
        frame(BINARY, b"", False) + frame(CONTINUATION, b"a", False) + frame(CONTINUATION, b"b"),
        frame(TEXT, b"a") + frame(CLOSE, b"\x03\xe8") + frame(TEXT, b"bc"),
    ],
)
def test_every_cutting_of_a_small_input_gives_the_same(wire):
    expected = by_wsproto(wire)
    assert expected[0]
    assert all(by_tap(wire, cuts) == expected for cuts in every_cutting(wire))


@pytest.mark.parametrize("length", [0, 125, 126, 65_535, 65_536])
def test_each_length_form_may_be_cut_anywhere_in_its_header(length):
    payload = b"x" * length
    wire = frame(TEXT, payload) + frame(TEXT, b"the next one")
    for cuts in every_cutting(wire[: len(header(TEXT, length)) + 1]):
        assert by_tap(wire, cuts) == ([(False, payload), (False, b"the next one")], [], False)


@pytest.mark.parametrize("violation", VIOLATIONS.values(), ids=VIOLATIONS)
def test_a_broken_rule_ends_the_stream_after_what_came_before(violation):
    wire = frame(TEXT, b"before") + violation + frame(TEXT, b"after")
    assert by_wsproto(wire) == ([(False, b"before")], [], True)
    for cut in range(len(wire)):
        assert by_tap(wire, [cut]) == ([(False, b"before")], [], True)


def test_a_needlessly_long_length_form_is_let_through():
    wire = b"\x81\x7e\x00\x02ab" + b"\x81\x7f" + (2).to_bytes(8) + b"cd"
    assert FrameTap().feed(wire) == [b"ab", b"cd"]


def test_control_frames_are_kept_whole():
    tap = FrameTap()
    by_tap(frame(PING, b"abc") + frame(CLOSE, b"\x03\xe8"), range(9), tap)
    assert (tap.control, tap.closed) == ([frame(PING, b"abc"), frame(CLOSE, b"\x03\xe8")], True)


@pytest.mark.parametrize("limit", [10, 1000, 65_535, 65_536, MESSAGE_BYTES_MAX])
def test_an_oversized_message_is_refused_from_its_header_and_the_limit_is_named(limit):
    tap = FrameTap(limit)
    assert tap.feed(header(TEXT, limit + 1)) == []
    assert f"{limit:,} bytes" in tap.error
    assert "message_bytes_max" in tap.error


@pytest.mark.parametrize("limit", [10, 1000, 65_535, 65_536])
def test_the_limit_is_exact_for_whole_and_fragmented_messages(limit):
    def split(length):
        return frame(TEXT, b"a" * 6, final=False) + frame(CONTINUATION, b"a" * (length - 6))

    for build in (split, lambda length: frame(TEXT, b"a" * length)):
        wire = build(limit) + build(limit) + build(limit + 1)
        assert by_tap(wire, tap=FrameTap(limit)) == ([(False, b"a" * limit)] * 2, [], True)


@pytest.mark.parametrize(
    ("payload", "named"), [(b"", f"{FRAGMENTS_MAX:,} fragments"), (bytes(999), "1,000,000 bytes")]
)
def test_endless_fragments_are_refused_in_bounded_memory(payload, named):
    tap, read = FrameTap(1_000_000), frame(CONTINUATION, payload, final=False) * 64
    tap.feed(frame(TEXT, final=False))
    with memory_within(1_300_000):
        assert not any(tap.feed(read) for _ in range(FRAGMENTS_MAX // 64 + 1))
    assert named in tap.error


def test_a_large_message_in_small_reads_is_not_copied_again_for_each(monkeypatch):
    copied_bytes = []

    def counted(data):
        copied_bytes.append(len(data))
        assert sum(copied_bytes) < 3 * len(payload)
        return bytes(data)

    monkeypatch.setattr(frames, "bytes", counted, raising=False)
    payload = bytes(range(256)) * 2**15
    wire = frame(TEXT, payload)
    assert by_tap(wire, range(0, len(wire), 512)) == ([(False, payload)], [], False)
    assert sum(copied_bytes) >= len(payload)
