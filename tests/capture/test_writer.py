"""The lines and the gzip members that a recording is written as."""

import json
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from venuekit import UsageError
from venuekit.capture import lines, members
from venuekit.capture.parts import RecordingFolder, delete_unless_in_use, part_path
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


@pytest.mark.parametrize("library", [members.zlib, zlib], ids=["default", "zlib"])
def test_gzip_members_are_bounded_and_hold_whole_lines(tmp_path, monkeypatch, library):
    monkeypatch.setattr(members, "zlib", library)
    frames = [b"%d" % n * 200 for n in range(2000)]
    frames[700] = b"x" * 2 * members.MEMBER_BYTES_MAX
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
        assert len(text) <= members.MEMBER_BYTES_MAX or text.count(b"\n") == 1
        written += text.splitlines()
    assert [json.loads(line)["text"].encode() for line in written[1:]] == frames


@pytest.mark.parametrize("rotating", [False, True])
@pytest.mark.parametrize("exists", [False, True])
def test_two_writers_never_share_a_file(tmp_path, monkeypatch, rotating, exists):
    monkeypatch.setattr(Writer, "_put", lambda *_: None)  # The file stays empty.
    path = tmp_path / "day.jsonl"
    file = part_path(path, 1) if rotating else path
    if exists:
        file.touch()
    first = Writer(path, rotating=rotating)
    with pytest.raises(UsageError, match="Cannot record to"):
        Writer(path, rotating=rotating)
    delete_unless_in_use(file)
    assert file.exists()
    first.close(10)
    Writer(path, rotating=rotating).close(10)


def test_a_folder_gives_each_part_a_new_name_in_order(tmp_path):
    one, other, ns = RecordingFolder(tmp_path / "a/b"), RecordingFolder(tmp_path / "a/b"), 10**18
    names = []
    for folder, at_ns in [(one, ns), (other, ns), (one, ns - 10**10)]:
        path, file = folder.create_part(at_ns)
        file.close()
        names.append(path.name)
    assert names == [f"20010909T014640.00{ms}Z.jsonl.gz" for ms in range(3)]
