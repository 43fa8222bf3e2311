"""Replaying a window of time, a folder, and several recordings merged."""

import json
from datetime import UTC, date, datetime, timedelta, timezone
from functools import partial

import pytest
import trio

import venuekit
from tests.feed.support import CHANNELS, MARKETS, only, simulated, states, write_records
from venuekit import BookUpdate, RecordingError, Status, UsageError
from venuekit.feed.window import Window
from venuekit.model.log import flush_log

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


def test_a_date_stands_for_its_midnight_in_utc():
    assert Window.read("2024-08-08", date(2024, 8, 9)) == (1723075200 * 10**9, 1723161600 * 10**9)


async def record_two(folder, **options):
    async with trio.open_nursery() as nursery:
        for name, market in (("a.jsonl", BTC), ("b.jsonl", OTHER)):
            nursery.start_soon(partial(record, folder / name, market, **options))
    return sorted({event.recv_ns for event in news(await played(folder, merge=True))})


@pytest.mark.parametrize("markets", [(), ("bybit:*", "okx:*"), (BTC, OTHER)])
@pytest.mark.parametrize("merge", [False, True])
async def test_a_wait_ends_with_all_of_a_windows_books(autojump_clock, tmp_path, markets, merge):
    if merge:
        times = await record_two(tmp_path, for_s=5)
    else:
        times = [x.recv_ns for x in news(await record(tmp_path / "r.jsonl", BTC, OTHER, for_s=5))]
    start = times[len(times) // 2] + 1
    async with (
        venuekit.open_replay(tmp_path, start=start, merge=merge) as replay,
        replay.subscribe(*markets) as stream,
    ):
        await replay.wait_synchronized()
        assert replay.sweep("buy", "0.001", BTC, OTHER).left_out == ()
        async for event in stream:
            assert replay.age_s(event) == 0
            if isinstance(event, BookUpdate):
                assert replay.book(event.market).sequence == event.sequence


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("opens_in_the_hole", [False, True])
async def test_a_window_tells_of_a_hole(autojump_clock, tmp_path, merge, opens_in_the_hole):
    await record_two(tmp_path, for_s=10, rotate_s=4)
    part = tmp_path / "a.000002.jsonl"
    lines = part.read_text().splitlines(keepends=True)
    frames = [(n, json.loads(x)["ns"]) for n, x in enumerate(lines) if '"type":"recv"' in x]
    part.write_text("".join(lines[: frames[3][0]]))
    start = frames[-4][1] if opens_in_the_hole else frames[0][1]
    files = [tmp_path] if merge else sorted(tmp_path.glob("a.*"))
    events = await played(*files, start=start, end=frames[-1][1], merge=merge)
    assert states(events, BTC)[-1] == ("disconnected", "closed")
    if opens_in_the_hole:
        assert not [x for x in only(events, BookUpdate) if x.market == BTC]


async def test_a_window_keeps_candles_that_have_no_subscribe_record(autojump_clock, tmp_path):
    path, markets = tmp_path / "r.jsonl", (BTC, "bybit:ETH-USDT-PERP")
    async with (
        simulated(*markets, record=path) as (_, feed),
        feed.subscribe(BTC, channels="candles:1m", handler=lambda event: None),
    ):
        await trio.sleep(10)
        async with feed.subscribe(markets[1], channels="candles:1m", handler=lambda event: None):
            await trio.sleep(10)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    kept = [x for x in lines if x.get("type") in (None, "instrument", "open", "recv")]
    start = next(x["ns"] for x in kept if x.get("type") == "recv") + 7 * 10**9
    async with (
        venuekit.open_replay(write_records(path, kept), start=start) as replay,
        replay.subscribe(channels="candles:1m") as stream,
    ):
        candles = only([event async for event in stream], venuekit.Candle)
    assert {each.market for each in candles} == set(markets)


async def test_a_wait_ends_with_all_the_books_of_a_later_part(autojump_clock, tmp_path):
    await record(tmp_path / "r.jsonl", BTC, OTHER, for_s=5, rotate_s=3)
    (tmp_path / "r.000001.jsonl").unlink()
    async with venuekit.open_replay(tmp_path) as replay, replay.subscribe() as stream:
        await replay.wait_synchronized()
        assert replay.best(BTC, OTHER).left_out == ()
        assert replay.age_s(await stream.receive()) == 0


async def test_a_folder_with_holes_opens_at_any_time(autojump_clock, tmp_path, caplog):
    await record(tmp_path / "a.jsonl.gz", BTC, for_s=11, rotate_s=2)
    await record(later := tmp_path / "b.jsonl", BTC, for_s=3)
    later.write_text(later.read_text().replace('"ns":1', '"ns":2'))
    times = [event.recv_ns for event in news(await played(tmp_path))]
    parts = sorted(tmp_path.glob("a.*"))
    parts[1].unlink()
    parts[3].write_bytes(b"?" + parts[3].read_bytes()[1:])
    events = await played(tmp_path)
    flush_log(10)
    assert parts[3].name in caplog.text
    assert states(events, BTC).count(("disconnected", "closed")) == 3
    for start in times[:: len(times) // 12]:
        window = await played(tmp_path, start=start)
        updates = only(news(events), BookUpdate)
        assert only(news(window), BookUpdate) == [x for x in updates if x.recv_ns >= start]
        assert min(event.recv_ns for event in window) >= start
