"""Candles in a feed: each kind of venue, holes, clocks, overflow, recordings and real messages."""

import json
from decimal import Decimal

import attrs
import pytest
import trio
from msgspec.structs import replace

import venuekit
from tests.faults.test_candles import assert_true, closed, following, holes, replay_of
from tests.feed.support import only
from tests.support import capture, records, shared
from venuekit import Candle, Liquidation, Overrun, Status, UsageError
from venuekit.adapter import CandleData, LiquidationData
from venuekit.cli.json_lines import event_line
from venuekit.feed.options import choose_channels
from venuekit.model.intervals import start_of
from venuekit.session.candle_series import CandleSeries
from venuekit.testing import open_simulator
from venues.bybit.candles import CANDLES
from venues.bybit.market import BYBIT

MARKET, CHANNEL = "bybit:BTC-USDT-PERP", "candles:1m"


def bybit_with(*, flags=True, empty=True, **declared):
    """Bybit's adapter, made to see what a venue with no flag, or no empty candles, would send."""

    def thinned(decode):
        return lambda *arguments: [
            replace(each, closed=each.closed and flags) if type(each) is CandleData else each
            for each in decode(*arguments)
            if empty or type(each) is not CandleData or each.volume
        ]

    history = attrs.evolve(CANDLES.history, decode=thinned(CANDLES.history.decode))
    candles = attrs.evolve(CANDLES, **{"history": history, "omits_empty": not empty} | declared)
    segments = [attrs.evolve(x, decode=thinned(x.decode), candles=candles) for x in BYBIT.segments]
    return attrs.evolve(BYBIT, segments=tuple(segments))


def history_requests(sim):
    return [each for each in sim.requests("bybit") if "/market/kline" in str(each)]


KINDS = {
    "flag": {},
    "flag, no empty": {"empty": False},
    "next": {"flags": False, "closed_by": "next"},
    "next, no empty": {"flags": False, "empty": False, "closed_by": "next"},
    "history": {"flags": False, "closed_by": "history"},
    "polled": {"polled": ("1m",), "empty": False},
}


@pytest.mark.parametrize("kind", KINDS)
async def test_each_kind_of_venue_closes_every_interval(autojump_clock, tmp_path, kind):
    venue, record = bybit_with(**KINDS[kind]), tmp_path / "run.jsonl"
    options = {"venues": [venue], "record": record, "rotate_s": 200}
    async with following(MARKET, CHANNEL, **options) as (sim, feed, events):
        async with feed.subscribe(MARKET, channels=["trades"], handler=id):
            await trio.sleep(130)
            if kind in ("flag", "next"):  # A busy stream needs no help.
                assert not history_requests(sim)
            sim.pause()
            await trio.sleep(190)
            sim.resume()
            sim.outage("bybit", 150)
            await trio.sleep(330)
        assert len(closed(events)) >= 10
        assert not all(candle.volume for candle in closed(events))
        assert_true(sim, MARKET, "1m", closed(events))
        assert not holes(events)
        assert_true(sim, MARKET, "1m", await feed.candles(MARKET, "1m", count=9))
    parts = sorted(tmp_path.iterdir(), key=lambda path: path.stat().st_mtime_ns)
    for files in (parts, parts[1:], parts[-1:]):
        async with (
            venuekit.open_replay(*files, venues=[venue]) as replay,
            replay.subscribe(channels=[CHANNEL]) as stream,
        ):
            again = closed([event async for event in stream])
        assert again == closed(events)[-len(again) :] or (not again and files == parts[-1:])


def unreadable(*arguments):
    raise ValueError("it is broken")


@pytest.mark.parametrize(
    ("history", "why"),
    [
        (None, "there is no history"),
        (attrs.evolve(CANDLES.history, decode=unreadable), "it is broken"),
        (attrs.evolve(CANDLES.history, decode=lambda *_: []), "does not have them"),
        (attrs.evolve(CANDLES.history, reach=2), "too old"),
    ],
)
async def test_a_hole_is_reported_where_it_is(autojump_clock, history, why):
    venues = [bybit_with(history=history)]
    async with following(MARKET, CHANNEL, venues=venues) as (sim, feed, events):
        await trio.sleep(100)
        sim.outage("bybit", 300)
        await trio.sleep(600)
        assert feed.health().synchronized
    (detail,) = holes(events)
    at = next(at for at, each in enumerate(events) if getattr(each, "detail", "") == detail)
    before, after = closed(events[:at])[-1], closed(events[at:])[0]
    missed = (after.start_ns - before.start_ns) // (60 * 10**9) - 1
    assert detail.startswith(f"missed {missed} of the 1m candles")
    assert why in detail


@pytest.mark.parametrize("by_s", [-4000, -40, 40, 4000])
async def test_a_wrong_clock_of_ours_closes_nothing_early(autojump_clock, by_s):
    async with following(MARKET, CHANNEL) as (sim, feed, events):
        sim.step_clock(by_s)
        sim.disconnect("bybit")
        await trio.sleep(100)
        assert feed.health().synchronized
        sim.mute(MARKET)
        await trio.sleep(200)
        assert_true(sim, MARKET, "1m", closed(events))
        assert_true(sim, MARKET, "1m", await feed.candles(MARKET, "1m", count=5))


@pytest.mark.parametrize(
    ("overflow", "capacity"), [("latest", 100), ("latest", 2), ("drop_oldest", 9)]
)
async def test_a_slow_consumer_gets_each_closed_candle_or_is_told(
    autojump_clock, overflow, capacity
):
    async with (
        following(MARKET, CHANNEL) as (_, feed, everything),
        feed.subscribe(MARKET, channels=[CHANNEL], overflow=overflow, capacity=capacity) as stream,
    ):
        await trio.sleep(400)
        events = await anext(stream.batches())
    lost = len(closed(everything)) - len(closed(events))
    assert closed(events) == closed(everything)[lost:]
    assert bool(lost) == (capacity < 100)
    assert sum(each.dropped for each in only(events, Overrun)) >= lost
    assert overflow != "latest" or len(only(events, Candle)) <= len(closed(events)) + 1


async def test_what_a_venue_lacks_is_refused_with_what_it_has(autojump_clock):
    async with open_simulator("bybit", in_memory=True) as sim, sim.open_feed() as feed:
        for interval in ("8h", "7m", "soon"):
            message = f"has no {interval} candles. It has: 1m, 3m, 5m, 15m, 30m, 1h"
            with pytest.raises(UsageError, match=message):
                await feed.subscribe(MARKET, channels=[f"candles:{interval}"]).__aenter__()
            with pytest.raises(UsageError, match=message):
                await feed.candles(MARKET, interval)
        with pytest.raises(UsageError, match="has no liquidations channel"):
            await feed.subscribe("bybit:BTC-USDT", channels="liquidations").__aenter__()
        with pytest.raises(UsageError, match="at most 5,000"):
            await feed.candles(MARKET, "1m", count=5001)


def test_an_interval_is_read_in_any_spelling_but_a_doubtful_one():
    spelt = choose_channels(" Candles: 1H ,candles:60m,CANDLES:1M,candles:7d")
    assert spelt == ("candles:1h", "candles:1m", "candles:1w")
    for text, message in (("candles:1M", "months"), ("candles", "need an interval")):
        with pytest.raises(UsageError, match=message):
            choose_channels(text)


def test_a_week_begins_on_monday():
    monday_s = 1_767_571_200  # 2026-01-05.
    assert start_of("1w", (monday_s + 7 * 86_400 - 1) * 10**9) == monday_s * 10**9


def test_a_segment_offers_neither_unless_it_says_so():
    fields = attrs.fields(type(BYBIT.segments[0]))
    assert fields.channels.default == ("book", "trades", "quotes", "ticker")
    assert fields.candles.default is None


async def test_real_candles_of_bybit_are_replayed_when_asked_for():
    path, plain = capture("bybit-2026"), []
    segments = {
        row["conn"]: row["segment"] for row in records("bybit-2026") if row.get("type") == "open"
    }
    for row in records("bybit-2026"):
        message = json.loads(row["text"]) if row.get("type") == "recv" else {}
        if message.get("topic", "").startswith("kline.1."):
            suffix = "-PERP" * (segments[row["conn"]] == "linear")
            market = f"bybit:{message['topic'][8:-4]}-USDT{suffix}"
            for each in message["data"]:
                figures = [Decimal(each[key]) for key in ("open", "high", "low", "close", "volume")]
                plain.append((market, each["start"] * 10**6, *figures, each["confirm"]))
    events = await replay_of(path, channel=CHANNEL)
    ours = [
        (x.market, x.start_ns, x.open, x.high, x.low, x.close, x.volume, x.closed)
        for x in only(events, Candle)
    ]
    assert ours == plain
    assert len(closed(events)) == 6
    assert not any(each.reason not in (None, "closed") for each in only(events, Status))
    line = json.loads(event_line(closed(events)[0]))
    assert (line["type"], line["interval"], line["closed"]) == ("candle", "1m", True)
    async with venuekit.open_replay(path) as replay:
        await replay.wait_finished()
        assert CHANNEL not in {each.channel for each in replay.health().markets}


async def test_a_pattern_selects_among_real_candles():
    path = capture("bybit-2026")
    everything = only(await replay_of(path, channel=CHANNEL), Candle)
    async with (
        venuekit.open_replay(path) as replay,
        replay.subscribe("bybit:*-USDT-PERP", channels=[CHANNEL]) as stream,
    ):
        selected = only([event async for event in stream], Candle)
    assert selected == [each for each in everything if each.market.endswith("-PERP")]
    assert 0 < len(selected) < len(everything)


def test_a_real_liquidation_of_bybit_has_the_closing_side():
    rows = map(json.loads, shared("samples/more-channels.jsonl").read_text().splitlines())
    texts = [x["text"] for x in rows if (x["venue"], x["channel"]) == ("bybit", "liquidations")]
    assert texts
    for text in texts:
        plain = [
            LiquidationData(
                x["s"],
                Decimal(x["p"]),
                Decimal(x["v"]),
                {"Buy": "sell", "Sell": "buy"}[x["S"]],
                x["T"] * 10**6,
            )
            for x in json.loads(text)["data"]
        ]
        assert list(BYBIT.segments[1].decode(text.encode())) == plain


def test_a_liquidation_as_a_json_line():
    event = Liquidation(MARKET, Decimal("1E+2"), Decimal("0.50"), "sell", 5, 7)
    figures = {"price": "100", "size": "0.5", "side": "sell", "venue_ns": 5, "recv_ns": 7}
    assert json.loads(event_line(event)) == {"type": "liquidation", "market": MARKET, **figures}


def test_an_interval_that_had_trades_is_not_closed_as_empty_by_a_late_history():
    minute_ns, one = 60 * 10**9, Decimal(1)
    series = CandleSeries("1m", next_ns=minute_ns, last_close=one)
    series.note_volume(2 * minute_ns)
    assert series.pop(4 * minute_ns).volume == 0
    assert series.pop(4 * minute_ns) is None
    series.take_history(
        [CandleData("", "1m", 2 * minute_ns, one, one, one, one, one)], 4 * minute_ns
    )
    assert [series.pop(4 * minute_ns).volume for _ in range(2)] == [1, 0]
