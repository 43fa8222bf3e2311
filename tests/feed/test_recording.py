"""Recording, and replaying to the same events."""

import gzip
import json
import logging
import re

import pytest
import trio

import venuekit
from tests.feed.support import (
    CHANNELS,
    MARKETS,
    assert_true,
    only,
    replayed,
    simulated,
    states,
    venue_of,
    write_records,
)
from venuekit import BookUpdate, RecordingError
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.session.dispatcher import Dispatcher

BTC = "bybit:BTC-USDT-PERP"


async def record(path, *markets, for_s=2, **options):
    events = []
    async with (
        simulated(*markets, record=path, **options) as (_, feed),
        feed.subscribe(*markets, channels=CHANNELS, handler=events.append),
    ):
        await trio.sleep(for_s)
    return events


@pytest.mark.parametrize("rotate_s", [None, 7])
async def test_a_troubled_run_replays_to_the_same_events(autojump_clock, tmp_path, rotate_s):
    live = []
    path = tmp_path / "day.jsonl.gz"
    async with simulated(*MARKETS, updates_per_s=3, record=path, rotate_s=rotate_s) as (sim, feed):
        async with feed.subscribe(*MARKETS, channels=CHANNELS, depth=20, handler=live.append):
            for fault, wait_s in [
                (lambda market: sim.slow_snapshot(market, 6), 5),
                (sim.lose_update, 12),
                (sim.silence, 15),
                (lambda market: sim.disconnect(venue_of(market)), 5),
                (lambda market: sim.silence(venue_of(market)), 30),
            ]:
                await trio.sleep(1)
                for market in MARKETS:
                    fault(market)
                await trio.sleep(wait_s)
            async with feed.subscribe(BTC, overflow="block", capacity=1):
                await trio.sleep(3)
            await trio.sleep(3)
        reasons = {status.reason for status in only(live, venuekit.Status)}
        assert reasons == {None, "gap", "silent", "closed", "stalled"}
        assert_true(sim, live)
    parts = sorted(tmp_path.iterdir())
    assert await replayed(*parts, depth=20) == live
    if rotate_s:
        assert [part.name for part in parts[:2]] == ["day.000001.jsonl.gz", "day.000002.jsonl.gz"]
        alone = [event for part in parts for event in await replayed(part, depth=20)]
        for kind in (venuekit.Trade, venuekit.Quote, venuekit.Ticker):
            assert only(alone, kind) == only(live, kind)
        deltas = [[u for u in only(run, BookUpdate) if not u.snapshot] for run in (alone, live)]
        assert deltas[0] == deltas[1]


async def test_a_recording_rotates_by_size(autojump_clock, tmp_path):
    live = await record(tmp_path / "r.jsonl", BTC, for_s=20, rotate_bytes=30_000)
    parts = sorted(tmp_path.iterdir())
    assert len(parts) > 3
    assert max(part.stat().st_size for part in parts) < 45_000
    assert await replayed(*parts) == live


async def test_the_file_has_the_fixed_form(autojump_clock, tmp_path):
    await record(tmp_path / "r.jsonl", "okx:BTC-USDT-PERP", "binance:BTC-USDT")
    header, *lines = map(json.loads, (tmp_path / "r.jsonl").read_text().splitlines())
    assert header == {"format": "venuekit-capture", "version": 1}
    first = {}
    for line in lines:
        first.setdefault(
            (line["type"], line.get("venue") or line.get("market", ":").split(":")[0]), line
        )
    assert first["instrument", "okx"].items() >= {
        "market": "okx:BTC-USDT-PERP", "native": "BTC-USDT-SWAP", "kind": "perpetual",
        "settle": "USDT", "unit_size": "0.01", "unit_asset": "BTC",
    }.items()  # fmt: skip
    assert first["open", "okx"].keys() == {"type", "ns", "conn", "venue", "url"}
    assert first["subscribe", "okx"]["depth"] == 400
    assert first["recv", ""].keys() == first["send", ""].keys() == {"type", "ns", "conn", "text"}
    http = first["http", "binance"]
    assert (http["segment"], http["market"], http["status"]) == ("spot", "binance:BTC-USDT", 200)


async def test_a_market_dropped_while_recording_is_withdrawn_in_replay(autojump_clock, tmp_path):
    other = "bybit:ETH-USDT-PERP"
    async with (
        simulated(BTC, record=tmp_path / "r.jsonl") as (_, feed),
        feed.subscribe(BTC) as stream,
    ):
        await trio.sleep(1)
        await stream.add(other)
        await trio.sleep(1)
        await stream.remove(BTC)
        await trio.sleep(1)
    async with venuekit.open_replay(tmp_path / "r.jsonl") as replay:
        with pytest.raises(venuekit.UnknownMarket, match=f"Did you mean '{other}'"):
            await replay.instrument("bybit:ETH-USTD-PERP")
        async with replay.subscribe(BTC) as first, replay.subscribe("bybit:ethusdt") as second:
            await replay.wait_synchronized(other)
            assert states([e async for e in first])[-1] == ("disconnected", "closed")
            assert states([e async for e in second])[-1] == ("synchronized", None)
        assert replay.progress == 1


async def test_unrelated_files_follow_one_another(autojump_clock, tmp_path):
    first = await record(tmp_path / "a.jsonl", BTC)
    second = await record(tmp_path / "b.jsonl", "okx:BTC-USDT")
    events = await replayed(tmp_path / "a.jsonl", tmp_path / "b.jsonl")
    assert only(events, BookUpdate) == only(first + second, BookUpdate)
    assert states(events, BTC)[-1] == ("disconnected", "closed")


async def test_speed_paces_a_replay(autojump_clock, tmp_path):
    await record(tmp_path / "r.jsonl", BTC, for_s=10)
    began_s = trio.current_time()
    async with venuekit.open_replay(tmp_path / "r.jsonl", speed=4) as replay:
        await replay.wait_finished()
    assert trio.current_time() - began_s == pytest.approx(2.5, abs=0.1)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("tail", [b"", b"\r\n\n", b"\0" * 50])
async def test_a_recording_cut_in_mid_line_replays_up_to_the_cut_and_warns(
    autojump_clock, tmp_path, caplog, pack, tail
):
    path = tmp_path / "r.jsonl"
    live = await record(path, BTC, for_s=5)
    whole = path.read_bytes()
    cut = whole.index(b"\n", len(whole) * 3 // 4) - 20
    path.write_bytes(pack(whole[:cut] + tail)[: -8 if pack is gzip.compress else None])
    events = await replayed(path)
    assert len(live) // 2 < len(events) < len(live)
    assert events == live[: len(events)]
    (warning,) = [r for r in caplog.records if r.levelno == logging.WARNING]
    line = len(whole[:cut].splitlines())
    assert f"at line {line}," in warning.getMessage()


def shout(record):
    words = ("type", "venue", "channel", "market", "kind", "segment", "format")
    return {k.upper(): v.upper() if k in words else v for k, v in record.items()}


@pytest.mark.parametrize(
    "resave",
    [
        lambda lines: "\ufeff" + "\r\n".join(map(json.dumps, lines)),
        lambda lines: "\n" + "\n  \n".join(f" {json.dumps(line)} " for line in lines) + "\n\n",
        lambda lines: "\n".join(json.dumps(shout(line)) for line in lines),
        lambda lines: "\n".join(
            json.dumps({k: str(v) if type(v) is int else v for k, v in line.items()})
            for line in lines
        ),
        lambda lines: '\n{"type":"later","ns":[]}\n'.join(
            json.dumps(x | {"new": 1}) for x in lines
        ),
        lambda lines: "\r".join(map(json.dumps, lines)),
        lambda lines: "\r\n".join(map(json.dumps, lines)).encode("utf-16"),
        lambda lines: "# Monday\n" + "\n  // a note\n".join(map(json.dumps, lines)) + "\n# end",
        lambda lines: "\n".join(
            re.sub(r'("(?:version|ns|conn)": \d+)', r"\1.0", json.dumps(line)) for line in lines
        ),
    ],
    ids=[
        *("bom-crlf", "blank-lines", "upper-case", "quoted-numbers", "later-version"),
        *("cr", "utf-16", "comments", "point-zero"),
    ],
)
async def test_a_recording_as_people_save_it_gives_the_same_events(
    autojump_clock, tmp_path, resave
):
    path = tmp_path / "r.jsonl"
    live = await record(path, BTC, "binance:BTC-USDT")
    saved = resave([*map(json.loads, path.read_text().splitlines())])
    path.write_bytes(saved.encode() if isinstance(saved, str) else saved)
    assert await replayed(path) == live


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        ('"qty_precision":"8"', None),
        ('"qty_precision":8.0', None),
        ('"qty_precision":8.5', "Expected `int`"),
        ('"qty_precision":99999999999', "<= 30"),
        ('"other":8', "qty_precision"),
    ],
)
async def test_what_a_checksum_needs_of_an_instrument_is_forgiven_or_named(
    autojump_clock, tmp_path, saved, words
):
    path = tmp_path / "r.jsonl"
    live = await record(path, "kraken:BTC-USD")
    text, count = re.subn('"qty_precision":8', saved, path.read_text())
    path.write_text(text)
    assert count
    if words is None:
        assert await replayed(path) == live
    else:
        with pytest.raises(RecordingError, match=f"kraken:BTC-USD .*{words}.*Mend its `extra`"):
            await replayed(path)


HEADER = {"format": "venuekit-capture", "version": 1}
OPEN = {"type": "open", "ns": 1, "conn": 1, "venue": "okx"}


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([], "is empty"),
        ([{"hello": 1}], "line 1: this is not a recording"),
        ([HEADER | {"version": 2}], "Upgrade venuekit"),
        ([HEADER, OPEN | {"venue": "okex"}], "line 2: .* Did you mean 'okx'"),
        ([HEADER, OPEN | {"venue": "bybit"}], "line 2: the segment None"),
        ([HEADER, OPEN | {"ns": "soon"}], r"line 2: .*\$\.ns"),
        ([HEADER, {"type": "recv", "ns": 1, "conn": 7, "text": ""}], "connection 7 has no `open`"),
        (
            [
                HEADER,
                OPEN,
                {"type": "subscribe", "ns": 1, "conn": 1, "market": "okx:A-B", "channel": "book"},
            ],
            "line 3: okx:A-B has no `instrument`",
        ),
    ],
)
async def test_a_bad_recording_names_the_line_and_the_cause(autojump_clock, tmp_path, lines, words):
    with pytest.raises(RecordingError, match=words):
        await replayed(write_records(tmp_path / "bad.jsonl", lines))


async def test_damage_in_the_middle_is_an_error_after_the_events_before_it(
    autojump_clock, tmp_path
):
    path, events = tmp_path / "r.jsonl", []
    live = await record(path, BTC)
    lines = path.read_bytes().splitlines()
    lines[-5] = lines[-5][:30]
    path.write_bytes(b"\n".join(lines))
    async with venuekit.open_replay(path) as replay, replay.subscribe(channels=CHANNELS) as stream:
        with pytest.raises(RecordingError, match=f"line {len(lines) - 4}: it is damaged"):
            async for event in stream:
                events.append(event)
    assert len(live) // 2 < len(events) < len(live)


async def test_a_recording_is_never_overwritten_and_a_missing_one_is_named(
    autojump_clock, tmp_path
):
    (tmp_path / "r.jsonl").write_text("precious")
    with pytest.raises(venuekit.UsageError, match="already exists"):
        await record(tmp_path / "r.jsonl", BTC)
    assert (tmp_path / "r.jsonl").read_text() == "precious"
    with pytest.raises(RecordingError, match=r"Cannot read .*nothing"):
        await replayed(tmp_path / "nothing")


async def test_a_recording_that_fails_says_so_and_the_feed_goes_on(
    autojump_clock, tmp_path, monkeypatch
):
    with pytest.raises(RecordingError, match="fell 0 bytes behind"):
        async with simulated(BTC, record=tmp_path / "r.jsonl") as (_, feed):
            monkeypatch.setattr("venuekit.capture.writer.BACKLOG_BYTES_MAX", 0)
            async with feed.subscribe(BTC):
                await feed.wait_synchronized()
                assert "stopped" in feed.health().recording_error


@pytest.mark.skipif(IMPLEMENTATION != "compiled", reason="only compiled code has a fast path")
async def test_recording_keeps_the_fast_path_and_the_order_of_a_handlers_steps(
    autojump_clock, tmp_path, monkeypatch
):
    live, decoded, decode = [], [], Dispatcher._decode
    monkeypatch.setattr(Dispatcher, "_decode", lambda *call: (decoded.append(call), decode(*call)))

    def handle(event):
        live.append(event)
        if len(live) == resync_at:
            feed.resync(BTC)

    resync_at, other = None, "bybit:ETH-USDT-PERP"
    async with (
        simulated(BTC, record=tmp_path / "r.jsonl.gz") as (sim, feed),
        feed.subscribe(BTC, other, handler=handle),
    ):
        await trio.sleep(10)
        decoded.clear()
        before, resync_at = len(live), len(live) + 20
        for _ in range(50):
            sim.burst(other, moves=1)
            sim.burst(BTC, moves=1)
        await trio.sleep(10)
    assert len(decoded) < (len(live) - before) / 3
    # A resync came between two updates of one batch.
    runs = zip(live, live[1:], live[2:], strict=False)
    assert any(
        list(map(type, run)) == [BookUpdate, venuekit.Status, BookUpdate]
        and run[0].recv_ns == run[2].recv_ns
        for run in runs
    )
    assert await replayed(tmp_path / "r.jsonl.gz") == live
