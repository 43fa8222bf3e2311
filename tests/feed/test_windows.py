"""Replaying a window of time, a folder, and several recordings merged."""

from datetime import UTC, datetime, timedelta, timezone

import pytest
import trio

import venuekit
from tests.feed.support import CHANNELS, MARKETS, only, simulated, states, write_records
from venuekit import BookUpdate, RecordingError, Status, UsageError
from venuekit.feed.window import Window

BTC, OTHER = "bybit:BTC-USDT-PERP", "okx:BTC-USDT"


async def record(path, *markets, for_s=12, **options):
    events = []
    async with (
        simulated(*markets, record=path, updates_per_s=3, **options) as (_, feed),
        feed.subscribe(*markets, channels=CHANNELS, depth=5, handler=events.append),
    ):
        await trio.sleep(for_s)
    return events


async def played(*files, **options):
    async with (
        venuekit.open_replay(*files, **options) as replay,
        replay.subscribe(channels=CHANNELS, depth=5) as stream,
    ):
        return [event async for event in stream]


def news(events):
    return [x for x in events if not (isinstance(x, Status) or getattr(x, "snapshot", False))]


@pytest.mark.parametrize("rotate_s", [None, 4])
async def test_a_window_opens_with_the_books_as_they_were(autojump_clock, tmp_path, rotate_s):
    live = await record(tmp_path / "r.jsonl.gz", *MARKETS, for_s=16, rotate_s=rotate_s)
    times = sorted({event.recv_ns for event in news(live)})
    start, end = times[len(times) * 6 // 10], times[len(times) * 9 // 10]
    events = await played(tmp_path, start=start, end=end)
    assert news(events) == [event for event in news(live) if start <= event.recv_ns < end]
    assert min(event.recv_ns for event in events) == start
    for market in MARKETS:
        before = [x for x in only(live, BookUpdate) if x.market == market and x.recv_ns < start][-1]
        first = next(x for x in only(events, BookUpdate) if x.market == market)
        assert (first.snapshot, first.bids, first.asks) == (True, before.bids, before.asks)
        assert states(events, market)[-1] == ("synchronized", None)


async def test_parts_outside_the_window_are_not_played(autojump_clock, tmp_path):
    live = news(await record(tmp_path / "r.jsonl", BTC, for_s=19, rotate_s=4))
    parts = sorted(tmp_path.iterdir())
    for part in (parts[0], parts[1], parts[4]):
        part.write_text(part.read_text().replace('"type":"recv"', '"type":recv'))
    times = [event.recv_ns for event in live]
    start, end = times[len(times) // 2], times[len(times) * 3 // 4]
    events = await played(*parts, start=str(start), end=end)
    assert news(events) == [event for event in live if start <= event.recv_ns < end]
    assert await played(parts[2], start=times[-1]) == []
    with pytest.raises(RecordingError, match=parts[0].name):
        await played(tmp_path)


async def test_merging_interleaves_and_withdraws_what_ends_first(autojump_clock, tmp_path):
    lives = []

    async def run(name, market, for_s):
        lives.extend(await record(tmp_path / name, market, for_s=for_s, rotate_s=3))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(run, "a.jsonl", BTC, 6)
        nursery.start_soon(run, "b.jsonl.gz", OTHER, 12)
    events = await played(tmp_path, merge=True)
    times = [event.recv_ns for event in news(events)]
    assert times == sorted(times)
    for market in (BTC, OTHER):
        ours, theirs = ([x for x in news(run) if x.market == market] for run in (events, lives))
        assert ours == theirs
    assert states(events, BTC)[-1] == ("disconnected", "closed")
    assert states(events, OTHER)[-1] == ("synchronized", None)
    start, end = times[len(times) // 5], times[len(times) // 3]
    window = await played(tmp_path, merge=True, start=start, end=end)
    assert news(window) == [event for event in news(events) if start <= event.recv_ns < end]
    assert states(window, BTC)[-1] == states(window, OTHER)[-1] == ("synchronized", None)


async def test_a_market_that_two_recordings_hold_is_played_once(autojump_clock, tmp_path):
    live = await record(tmp_path / "a.jsonl", BTC)
    (tmp_path / "b.jsonl").write_bytes((tmp_path / "a.jsonl").read_bytes())
    assert news(await played(tmp_path, merge=True)) == news(live)


async def test_a_folder_is_played_in_order_of_time(autojump_clock, tmp_path, caplog):
    with pytest.raises(RecordingError, match="has no recording"):
        await played(tmp_path)
    first = await record(tmp_path / "z.jsonl.gz", BTC, for_s=3)
    await record(later := tmp_path / "a.jsonl", OTHER, for_s=3)
    # Every simulation begins at the same time.
    later.write_text(later.read_text().replace('"ns":1', '"ns":2'))
    second = await played(later)
    (tmp_path / "notes.txt").write_text("Not a recording.")
    write_records(tmp_path / "events.jsonl", [{"type": "trade"}])
    assert news(await played(tmp_path)) == news(first + second)
    assert "events.jsonl" in caplog.text
    assert news(await played(tmp_path, start=second[0].recv_ns)) == news(second)


@pytest.mark.parametrize(
    "time",
    [
        " 2024-08-08t23:54:15z ",
        "2024-08-08 23:54:15",
        "2024-08-09T01:54:15.000000000+02:00",
        "1723161255000000000",
        datetime(2024, 8, 8, 23, 54, 15, tzinfo=UTC).replace(tzinfo=None),
        datetime(2024, 8, 9, 0, 54, 15, tzinfo=timezone(timedelta(hours=1))),
    ],
)
def test_a_time_can_be_written_in_many_ways(time):
    window = Window.read(time, "2024-08-08T23:54:15.12345678Z")
    assert window == (1723161255_000000000, 1723161255_123456780)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "noon"}, "ISO text"),
        ({"end": 1.7e18}, "whole number"),
        ({"start": 1723161255}, "nanoseconds"),
        ({"start": "2024-01-02", "end": "2024-01-01"}, "later than"),
        ({"merge": "yes"}, "True or False"),
    ],
)
async def test_a_bad_window_is_named(autojump_clock, tmp_path, options, message):
    await record(tmp_path / "r.jsonl", BTC, for_s=1)
    with pytest.raises(UsageError, match=message):
        await played(tmp_path, **options)
