"""Telling a file that was cut off from one that is damaged."""

import gzip
import logging

import pytest

from tests.feed.support import replayed
from venuekit import RecordingError
from venuekit.capture.parts import existing_parts, part_path
from venuekit.capture.reader import Reader
from venuekit.capture.records import Cut
from venuekit.model.log import flush_log

HEADER = b'{"format":"venuekit-capture","version":1}\n'
LINE = (
    '{"type":"later","ns":-12.5e+3,"a":[true,false,null,{}],"text":"\\"é测\\u00e9\\ud83d\\ude00}"}'
)


def warnings(caplog):
    flush_log()
    return [each.getMessage() for each in caplog.records if each.levelno == logging.WARNING]


def test_a_cut_at_any_byte_of_the_last_line_is_no_error(tmp_path):
    path, line = tmp_path / "r.jsonl", LINE.encode()
    for length in range(len(line) + 1):
        path.write_bytes(HEADER + line[:length])
        assert [*Reader(path).read(warn=False)][1:] == [Cut()] * (0 < length < len(line))


@pytest.mark.parametrize("ending", [b"", b"\n"])
@pytest.mark.parametrize("line", [b'{"type":recv}', b'{"ns":1,}', b'{"ns":1} x', b"total", b"[1"])
def test_a_whole_last_line_that_is_malformed_is_damage(tmp_path, caplog, line, ending):
    (path := tmp_path / "r.jsonl").write_bytes(HEADER + line + ending)
    with pytest.raises(RecordingError, match="line 2: it is damaged"):
        [*Reader(path).read()]
    assert warnings(caplog) == []


def test_zeros_are_a_cut_at_the_end_and_damage_in_the_middle(tmp_path, caplog):
    (path := tmp_path / "r.jsonl").write_bytes(HEADER + bytes(99))
    assert [*Reader(path).read()][1:] == [Cut()]
    assert "cut off (truncated) at line 2" in warnings(caplog)[0]
    path.write_bytes(HEADER + bytes(99) + b"\n" + LINE.encode())
    with pytest.raises(RecordingError, match="line 2: it is damaged"):
        [*Reader(path).read()]


@pytest.mark.parametrize("left", [b"", HEADER[:20], gzip.compress(HEADER, mtime=0)[:10]])
async def test_a_part_that_was_only_just_opened_spoils_no_replay(tmp_path, caplog, left):
    (first := tmp_path / "1").write_bytes(HEADER)
    (second := tmp_path / "2").write_bytes(left)
    assert await replayed(first, second) == []
    assert "2 is cut off" in warnings(caplog)[0]
    with pytest.raises(RecordingError):
        await replayed(second)


@pytest.mark.parametrize(
    ("name", "second"),
    [
        ("day", "day.000002"),
        ("day.jsonl.gz", "day.000002.jsonl.gz"),
        ("btc.261224.jsonl", "btc.261224.000002.jsonl"),
        ("day.my-log", "day.000002.my-log"),
    ],
)
def test_parts_are_found_by_the_names_that_they_are_given(tmp_path, name, second):
    for each in (name, second, second.replace("000002", "2"), f"other{second}"):
        (tmp_path / each).touch()
    assert part_path(tmp_path / name, 2) == tmp_path / second
    assert existing_parts(tmp_path / name) == {tmp_path / name, tmp_path / second}
