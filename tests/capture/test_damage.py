"""Damage to a recording is confined and told."""

import gzip
import itertools
import json
import zlib

import pytest

from tests.feed.support import CHANNELS, only, replayed
from tests.feed.test_recording import BTC, record
from venuekit import BookUpdate, RecordingError, Status, Trade, open_replay
from venuekit.capture import members
from venuekit.capture.lines import encode_record
from venuekit.capture.reader import Reader
from venuekit.capture.records import FORMAT, VERSION, Cut, Header, Recv

GROUPS = [
    [Header(FORMAT, VERSION)],
    *([Recv(n, 1, f"{n * 7919}:{k * k}") for k in range(5)] for n in range(3)),
]
RECORDS = [each for group in GROUPS for each in group]
TEXTS = [b"".join(map(encode_record, group)) for group in GROUPS]


@pytest.fixture(params=[members.zlib, zlib], ids=["default", "zlib"])
def read(request, tmp_path, monkeypatch):
    """Gives the records of a file's content, and how it ended: whole, cut or in an error."""
    monkeypatch.setattr(members, "zlib", request.param)

    def read(data):
        (path := tmp_path / "r").write_bytes(data)
        found = []
        try:
            found.extend(Reader(path, among_others=True).read(warn=False))
        except RecordingError:
            return found, "error"
        return (found[:-1], "cut") if found[-1:] in ([], [Cut()]) else (found, "whole")

    return read


def packed():
    """A file as the writer makes it, and where each member ends."""
    pieces = [member for text in TEXTS for member in members.pack(text)]
    return b"".join(pieces), [*itertools.accumulate(map(len, pieces))]


def records_before(place, ends):
    return [each for group, end in zip(GROUPS, ends, strict=True) if end <= place for each in group]


def as_released(text):
    """One long member, flushed and never finished."""
    deflater = zlib.compressobj(3, wbits=31)
    return deflater.compress(text) + deflater.flush(zlib.Z_SYNC_FLUSH)


def test_any_flipped_bit_is_an_error_after_the_members_before_it(read):
    data, ends = packed()
    assert gzip.decompress(data) == b"".join(TEXTS)
    for place in range(len(data)):
        flipped = bytearray(data)
        flipped[place] ^= 1 << place % 8
        found, ending = read(flipped)
        if ending == "whole":  # Deflate leaves some bits unused.
            assert found == RECORDS
            assert gzip.decompress(flipped) == b"".join(TEXTS)
        else:
            assert found == records_before(place, ends)
            # Clearing the last bit that is set is just what a power cut does.
            assert ending == "error" or not any(flipped[place:])


@pytest.mark.parametrize("zeros", [0, 1, 70_000])
def test_a_cut_at_any_byte_costs_one_member(read, zeros):
    data, ends = packed()
    for length in range(len(data) + 1):
        left = data[:length] + bytes(zeros)
        intact = max(end for end in [0, *ends] if left.startswith(data[:end]))
        ending = "whole" if len(left) == intact > 0 else "cut"
        assert read(left) == (records_before(intact, ends), ending)


def test_zeros_in_place_of_a_middle_member_are_an_error(read):
    data, ends = packed()
    zeroed = data[: ends[1]] + bytes(ends[2] - ends[1]) + data[ends[2] :]
    assert read(zeroed) == (records_before(ends[1], ends), "error")


@pytest.mark.parametrize("zeros", [0, 4096])
@pytest.mark.parametrize("pack", [as_released, bytes], ids=["released", "plain"])
def test_other_files_play_every_whole_line_before_a_cut(read, pack, zeros):
    data = pack(b"".join(TEXTS))
    for length in range(len(data) + 1):
        found, ending = read(data[:length] + bytes(zeros))
        left = data[:length].rstrip(b"\0")
        text = left if pack is bytes else zlib.decompressobj(31).decompress(left)
        assert found == RECORDS[: len(found)]
        assert len(found) >= text.count(b"\n")
        assert ending == "cut" or (ending, pack, zeros) == ("whole", bytes, 0)


def test_long_padded_and_joined_members_of_other_tools_are_read_whole(read):
    many = [Recv(n, 1, str(n**7) * 9) for n in range(8000)]
    long = b"".join(map(encode_record, many))
    ours, _ = packed()
    data = ours + gzip.compress(long) + bytes(99) + gzip.compress(b"") + gzip.compress(TEXTS[1])
    assert read(data) == read(data + bytes(512)) == (RECORDS + many + GROUPS[1], "whole")
    assert read(as_released(TEXTS[0] + long) + bytes(4096)) == (GROUPS[0] + many, "cut")
    assert read(data[:-8] + bytes([data[-8] ^ 1]) + data[-7:]) == (RECORDS + many, "error")


def first_half(text):
    lines = text.splitlines(True)
    return b"".join(lines[: len(lines) // 2])


HARMS = {
    "between lines": first_half,
    "in a line": lambda text: first_half(text)[:-9],
    "zeros": lambda text: first_half(text) + bytes(500),
    "between members": lambda text: b"".join(members.pack(first_half(text))),
    "in the opening state": lambda text: b"".join(text.splitlines(True)[:3]),
    "empty": lambda text: b"",
    "missing": None,
}


@pytest.mark.parametrize("harm", HARMS)
async def test_a_cut_part_costs_only_itself(autojump_clock, tmp_path, caplog, harm):
    await record(tmp_path / "r.jsonl", BTC, for_s=11, rotate_s=3)
    first, second, *later = sorted(tmp_path.iterdir())
    before, after = await replayed(first), await replayed(*later)
    assert not caplog.records
    if HARMS[harm]:
        second.write_bytes(HARMS[harm](second.read_bytes()))
    events = await replayed(first, *[second] * bool(HARMS[harm]), *later)
    assert events[: len(before)] == before
    told = [each for each in only(events[len(before) :], Status) if each.state == "disconnected"]
    assert sorted(each.channel for each in told) == sorted(CHANNELS)
    rest = events[events.index(told[-1]) + 1 :]
    for kind in (BookUpdate, Trade):
        assert only(rest, kind) == only(after, kind) != []
    states = {each.channel: each.state for each in only(rest, Status)}
    assert states == dict.fromkeys(CHANNELS, "synchronized")


async def test_an_empty_first_part_spoils_no_replay(autojump_clock, tmp_path):
    await record(tmp_path / "r.jsonl.gz", BTC, for_s=3, rotate_s=2)
    first, second = sorted(tmp_path.iterdir())
    first.write_bytes(b"")
    assert await replayed(first, second) == await replayed(second) != []


@pytest.mark.parametrize("merge", [False, True])
async def test_a_window_that_opens_in_a_hole_shows_no_book_from_before_it(
    autojump_clock, tmp_path, merge
):
    await record(tmp_path / "r.jsonl", BTC, for_s=8, rotate_s=3)
    _, second, third = sorted(tmp_path.iterdir())
    start_ns = only(await replayed(second), BookUpdate)[-1].recv_ns
    second.write_bytes(first_half(second.read_bytes()))
    async with (
        open_replay(tmp_path, start=start_ns, merge=merge) as replay,
        replay.subscribe() as stream,
    ):
        updates = only([event async for event in stream], BookUpdate)
    expected = only(await replayed(third), BookUpdate)
    assert [each.sequence for each in updates] == [each.sequence for each in expected] != []


async def test_a_cut_is_found_between_parts_joined_with_cat(autojump_clock, tmp_path):
    await record(tmp_path / "r.jsonl", BTC, for_s=5, rotate_s=3)
    first, second = sorted(tmp_path.iterdir())
    first.write_bytes(first_half(first.read_bytes()))
    (joined := tmp_path / "joined").write_bytes(first.read_bytes() + second.read_bytes())
    assert await replayed(joined) == await replayed(first, second)


async def test_released_parts_have_no_end_and_still_join(autojump_clock, tmp_path):
    live = await record(tmp_path / "r.jsonl", BTC, for_s=5, rotate_s=2)
    for part in (parts := sorted(tmp_path.iterdir())):
        header, *lines, end = part.read_text().splitlines(True)
        assert json.loads(end)["type"] == "end"
        part.write_text(header.replace(',"has_end":true', "") + "".join(lines))
    assert await replayed(*parts) == live
