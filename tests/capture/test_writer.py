"""The lines and the gzip members that a recording is written as."""

import json
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from venuekit.capture import lines
from venuekit.capture.records import Recv, Send, Unsubscribe
from venuekit.capture.writer import Writer

ASCII = st.text(st.sampled_from('"\\ a{\x7f')).map(str.encode)
FRAMES = st.lists(ASCII | st.text().map(str.encode) | st.binary(), min_size=1, max_size=4)


@given(st.binary(), st.lists(ASCII) | FRAMES)
def test_the_compiled_escaping_agrees_with_python(start, frames):
    compiled = pytest.importorskip("venuekit.capture._escape")
    assert compiled.join_ascii(start, frames) == lines.join_ascii(start, frames)


@given(st.lists(ASCII) | FRAMES)
def test_a_batch_is_written_as_its_frames_would_be_one_by_one(frames):
    def record(frame):
        text = frame.decode(errors="replace")
        return Recv(5, 2, text) if text.encode() == frame else Recv(5, 2, base64=frame)

    expected = b"".join(lines.encode_record(record(frame)) for frame in frames)
    assert lines.encode_frames(5, 2, frames) == expected


def test_a_record_in_mid_batch_keeps_its_place(tmp_path):
    writer = Writer(tmp_path / "day.jsonl")
    writer.begin_batch(5, 1)
    writer.frames.append(b"a")
    writer.write(Send(6, 2, "b"))
    writer.frames.append(b"c")
    writer.write(Unsubscribe(6, 1, "d", "book"))
    writer.frames.append(b"e")
    writer.end_batch()
    writer.close(10)
    _, *written = map(json.loads, (tmp_path / "day.jsonl").read_text().splitlines())
    assert [each.get("text") or each["market"] for each in written] == list("abcde")
    assert [each["conn"] for each in written] == [1, 2, 1, 1, 1]


@pytest.mark.parametrize("compress", [lines.compress, zlib.compress], ids=["default", "zlib"])
def test_gzip_members_are_bounded_and_hold_whole_lines(tmp_path, monkeypatch, compress):
    monkeypatch.setattr(lines, "compress", compress)
    frames = [b"%d" % n * 200 for n in range(2000)]
    frames[700] = b"x" * 2 * lines.MEMBER_BYTES_MAX
    writer = Writer(tmp_path / "day.jsonl.gz")
    writer.frames += frames
    writer.end_batch()
    writer.close(10)
    rest, written = (tmp_path / "day.jsonl.gz").read_bytes(), []
    while rest:
        member = zlib.decompressobj(31)
        text, rest = member.decompress(rest), member.unused_data
        assert member.eof
        assert text.endswith(b"\n")
        assert len(text) <= lines.MEMBER_BYTES_MAX or text.count(b"\n") == 1
        written += text.splitlines()
    assert [json.loads(line)["text"].encode() for line in written[1:]] == frames
