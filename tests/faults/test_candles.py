"""On every venue that offers them, candles and liquidations equal the simulator's true ones."""

from contextlib import asynccontextmanager
from decimal import Decimal

import pytest
import trio

import venuekit
from tests.faults.support import ADAPTERS
from tests.feed.support import only, venue_of
from tests.gateway.support import served
from tests.support import EXCHANGES
from tests.venues.test_lx_gateway import reading
from venuekit import Candle, Liquidation, Status, UsageError
from venuekit.model.intervals import LENGTHS_NS
from venuekit.testing import open_simulator
from venuekit.testing.running import installed


def first_markets():
    for venue in EXCHANGES:
        listed = [each.instrument for each in installed().get(venue).listings]
        for segment in ADAPTERS.get(venue).segments:
            for instrument in [each for each in listed if each.segment == segment.name][:1]:
                yield instrument, segment


def intervals_to_try(candles):
    """The shortest of a minute or more that is streamed, and the shortest that is polled."""
    ordered = sorted(set(candles.intervals) - {"1s"}, key=LENGTHS_NS.get)
    streamed = [each for each in ordered if each not in candles.polled]
    return [*streamed[:1], *[each for each in ordered if each in candles.polled][:1]]


CANDLES = {
    (instrument.market, interval): segment.candles
    for instrument, segment in first_markets()
    if segment.candles
    for interval in intervals_to_try(segment.candles)
}
LIQUIDATED = [
    instrument.market
    for instrument, segment in first_markets()
    if "liquidations" in segment.channels and instrument.kind != "spot"
]
each_series = pytest.mark.parametrize(("market", "interval"), CANDLES)


@asynccontextmanager
async def following(market, channel, rate=0.5, **options):
    events = []
    async with (
        open_simulator(venue_of(market), in_memory=True, updates_per_s=rate) as sim,
        sim.open_feed(**options) as feed,
        feed.subscribe(market, channels=[channel], handler=events.append),
    ):
        with trio.fail_after(60):
            await feed.wait_synchronized(market)
        yield sim, feed, events
        assert sim.violations == []


def assert_true(sim, market, interval, candles):
    """They are the true candles, with none missing, up to the last that is sure to have closed."""
    truth = [
        each for each in sim.candles(market, interval, 1300) if each.start_ns >= candles[0].start_ns
    ]
    assert len(truth) - 1 <= len(candles) <= len(truth)
    # A volume in contracts is converted at the close, which is only near an inverse one's truth.
    for ours, true in zip(candles, truth, strict=False):
        for name in ("start_ns", "open", "high", "low", "close", "closed"):
            assert getattr(ours, name) == getattr(true, name), (name, ours, true)
        is_inverse = market.endswith("-USD-PERP")
        assert abs(ours.volume - true.volume) <= true.volume * Decimal("0.01") * is_inverse


def closed(events):
    return [candle for candle in only(events, Candle) if candle.closed]


def holes(events):
    return [status.detail for status in only(events, Status) if status.reason == "gap"]


async def replay_of(*files, channel):
    async with (
        venuekit.open_replay(*files) as replay,
        replay.subscribe(channels=[channel]) as stream,
    ):
        return [event async for event in stream]


@each_series
async def test_closed_candles_are_the_true_ones_through_faults(
    autojump_clock, tmp_path, market, interval
):
    venue, length_s, channel = venue_of(market), LENGTHS_NS[interval] / 1e9, f"candles:{interval}"
    record = tmp_path / "run.jsonl"
    async with following(market, channel, 30 / length_s, record=record) as (sim, feed, events):
        for fault in (
            lambda: None,
            lambda: sim.outage(venue, 2.2 * length_s),
            lambda: sim.mute(market),
            lambda: (sim.unmute(market), sim.pause(market)),
            lambda: (sim.resume(market), sim.close_soon(venue, 30)),
            lambda: sim.disconnect(venue),
        ):
            fault()
            sim.burst(market, trades=3)
            await trio.sleep(2.3 * length_s)
        await trio.sleep(45)
        assert feed.health().synchronized
        if CANDLES[market, interval].history:
            assert len(closed(events)) >= 12
            assert_true(sim, market, interval, closed(events))
        else:
            assert holes(events)
    next_ns = None
    for candle in only(events, Candle):
        assert next_ns in (None, candle.start_ns) or holes(events)
        next_ns = candle.start_ns + candle.closed * LENGTHS_NS[interval]
    assert (await replay_of(record, channel=channel))[: len(events)] == events


@pytest.mark.parametrize("market", LIQUIDATED)
async def test_liquidations_are_true_and_have_the_closing_side(autojump_clock, tmp_path, market):
    record = tmp_path / "run.jsonl"
    async with following(market, "liquidations", 5, record=record) as (sim, _, events):
        await trio.sleep(30)
        sim.close_soon(venue_of(market), 20)
        await trio.sleep(60)
        truth = iter([(each.price, each.size, each.side) for each in sim.liquidations(market)])
    seen = [(each.price, each.size, each.side) for each in only(events, Liquidation)]
    assert {side for _, _, side in seen} == {"buy", "sell"}
    assert all(each in truth for each in seen)  # In order, and each once.
    assert (await replay_of(record, channel="liquidations"))[: len(events)] == events


@each_series
async def test_a_warm_up_gives_the_latest_closed_candles(autojump_clock, market, interval):
    history = CANDLES[market, interval].history
    async with following(market, "trades", rate=0.1) as (sim, feed, _):
        await trio.sleep(200)
        if history is None:
            with pytest.raises(UsageError, match="has no history of candles"):
                await feed.candles(market, interval)
            return
        candles = await feed.candles(market, interval, count=1200)
        assert len(candles) == min(1200, history.reach or 1200)
        assert_true(sim, market, interval, candles)


async def test_they_cross_a_gateway_and_its_faults(autojump_clock):
    market, events = "bybit:BTC-USDT-PERP", []
    channels = ["candles:1m", "liquidations"]
    async with (
        served(simulator={"updates_per_s": 1}) as world,
        reading(world) as feed,
        feed.subscribe(f"lx:{market}", channels=channels, handler=events.append),
        feed.subscribe(f"lx:{market}", channels=["candles:8h"]) as lacking,
    ):
        await trio.sleep(150)
        world.sim.outage("bybit", 200)
        await trio.sleep(400)
        assert len(closed(events)) >= 8
        assert_true(world.sim, market, "1m", closed(events))
        truth = [(each.price, each.size, each.side) for each in world.sim.liquidations(market)]
        assert [(x.price, x.size, x.side) for x in only(events, Liquidation)] == truth != []
        assert "closed" in {each.reason for each in only(events, Status)}
        async for status in lacking:
            if status.state == "ended":
                break
        assert "has no 8h candles. It has: 1m, 3m" in status.detail
