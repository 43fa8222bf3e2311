"""Selecting markets by pattern, on the simulator and the mock clock."""

import asyncio
import json
from contextlib import asynccontextmanager

import attrs
import pytest
import trio
from venuekit.venues.bybit.market import BYBIT
from venuekit.venues.bybit.simulator import SIMULATED

import venuekit
import venuekit.aio
import venuekit.blocking
from tests.support import instrument_list
from venuekit import BookNotSynchronized, Status, UnknownMarket, UnknownVenue, UsageError
from venuekit.adapter import Request
from venuekit.feed import patterns
from venuekit.feed.listings import REFRESH_EVERY_S
from venuekit.model.patterns import parse_pattern
from venuekit.testing import Listing, open_simulator, serve_simulator

PERPS = "bybit:*-USDT-PERP"
BTC, ETH, NEW = (f"bybit:{base}-USDT-PERP" for base in ("BTC", "ETH", "NEW"))


@asynccontextmanager
async def running(*venues, **options):
    async with (
        open_simulator(*venues, in_memory=True, updates_per_s=0.2) as sim,
        sim.open_feed(**options) as feed,
    ):
        with trio.fail_after(4 * REFRESH_EVERY_S):
            yield sim, feed


def perps(sim):
    return sorted(x for x in sim.markets if x.startswith("bybit:") and x.endswith("-USDT-PERP"))


def states(events, market):
    return [(x.state, x.reason) for x in events if type(x) is Status and x.market == market]


async def until(condition):
    while not condition():
        await trio.sleep(0.5)


def without_linear_trades():
    segments = [
        attrs.evolve(each, channels=("book",)) if each.name == "linear" else each
        for each in BYBIT.segments
    ]
    return attrs.evolve(BYBIT, segments=tuple(segments))


@pytest.mark.parametrize(
    ("text", "fits", "misses"),
    [
        (" Bybit : * - usdt - perp ", BTC, "bybit:BTC-USDT"),
        ("bybit:*/USDT:USDT", BTC, "okx:BTC-USDT-PERP"),
        ("bybit:*_usdt", "bybit:BTC-USDT", BTC),
        ("bybit:xbt-*", BTC, ETH),
        ("bybit:?TC-*", BTC, "bybit:WBTC-USDT"),
        ("bybit:*-perp", "bybit:BTC-USD-PERP", "bybit:BTC-USD"),
        ("bybit:[B]*", "bybit:[B]-USDT", BTC),
        ("a:BTC-USD-202703*-C", "a:BTC-USD-20270326-9000-C", "a:BTC-USD-20270326-9000-P"),
        ("lx:okx:*", "lx:okx:BTC-USDT", "lx:bybit:BTC-USDT"),
        ("lx:btc-*", "lx:okx:BTC-USDT", "lx:okx:ETH-USDT"),
    ],
)
def test_spellings(text, fits, misses):
    pattern = parse_pattern(text)
    assert pattern.fits_name(fits)
    assert not pattern.fits_name(misses)
    assert pattern.fits_name(str(pattern))


@pytest.mark.parametrize(
    ("pattern", "suffix"),
    [
        ("bybit:*-PERP", "-PERP"),
        ("deribit:btc-usd-203512*-c", "-C"),
        ("okx:*-P", "-P"),
        ("okx:BTC-USD-*-C", "-C"),
        ("okx:*", ""),
    ],
)
async def test_a_pattern_gives_the_markets_that_fit(autojump_clock, pattern, suffix):
    async with running(pattern.partition(":")[0]) as (sim, feed), feed.subscribe(pattern) as stream:
        assert set(stream.markets) == {each for each in sim.markets if each.endswith(suffix)}
        await feed.wait_synchronized(pattern)
        assert all(feed.book(market).bid for market in stream.markets)


async def test_mistakes_are_refused_and_leave_nothing(autojump_clock, monkeypatch):
    async with running("bybit") as (_, feed), feed.subscribe() as stream:
        with pytest.raises(UnknownMarket, match=r"Did you mean 'bybit:\*-USDT-PERP'"):
            await stream.add(BTC, "bybit:*-USDT-PREP")
        with pytest.raises(UnknownMarket):
            await stream.add(PERPS, "bybit:NOPE-USDT")
        with pytest.raises(UnknownVenue, match="a pattern for each venue"):
            await stream.add("*:BTC-USDT")
        monkeypatch.setattr(patterns, "MARKETS_MAX", 1)
        with pytest.raises(UsageError, match="at most 1"):
            await stream.add(PERPS)
        assert not feed.health().markets
    with pytest.raises(UsageError, match="cannot follow the pattern"):
        async with venuekit.open_sharded_feed(PERPS):
            pass


@pytest.mark.parametrize(
    ("venue", "suffix"), [("deribit", "-PERP"), ("okx", "-USDT"), ("binance", "-PERP")]
)
async def test_an_announced_listing_is_taken_in_promptly(autojump_clock, venue, suffix):
    async with (
        running(venue) as (sim, feed),
        feed.subscribe(f"{venue}:*{suffix}", channels="book,trades") as stream,
    ):
        await feed.wait_synchronized()
        await trio.sleep(20)
        new = {each for each in sim.list_asset(venue, "NEW") if each.endswith(suffix)}
        await trio.sleep(2)
        assert new
        assert new <= set(stream.markets)
        await feed.wait_synchronized(*new)
        assert not sim.violations


async def test_a_list_that_is_behind_the_announcement_is_read_again(autojump_clock):
    async with running("deribit") as (sim, feed), feed.subscribe("deribit:*-PERP") as stream:
        await trio.sleep(20)
        sim.cache_replies("deribit", 15)
        await trio.sleep(1)
        sim.list_asset("deribit", "ONE")  # The read that this causes is the one that is cached.
        await trio.sleep(1)
        (new,) = sim.list_asset("deribit", "TWO")
        await trio.sleep(10)
        assert new not in stream.markets
        await trio.sleep(20)
        assert new in stream.markets
        await trio.sleep(60)  # One more read may already have been due.
        sent = len(sim.requests("deribit"))
        await trio.sleep(120)
        assert not [x for x in sim.requests("deribit")[sent:] if "get_instruments" in str(x)]


def test_the_asyncio_and_blocking_faces():
    async def with_asyncio():
        async with (
            venuekit.aio.open_feed(endpoints=sim.endpoints) as feed,
            feed.subscribe(PERPS) as stream,
        ):
            await feed.wait_synchronized(PERPS)
            return stream.markets

    with serve_simulator("bybit") as sim:
        assert list(asyncio.run(with_asyncio())) == perps(sim)
        with (
            venuekit.blocking.open_feed(endpoints=sim.endpoints) as feed,
            feed.subscribe() as stream,
        ):
            stream.add(PERPS)
            feed.wait_synchronized(PERPS)
            assert list(stream.markets) == perps(sim)
            stream.remove(PERPS)
            assert stream.markets == ()


async def test_markets_come_and_go_and_replay_alike(autojump_clock, tmp_path):
    live, replayed, path = [], [], tmp_path / "run.jsonl"
    async with running("bybit", record=path) as (sim, feed):
        sim.outage("bybit", 20)
        async with feed.subscribe(PERPS, handler=live.append) as stream:
            assert stream.markets == ()
            assert states(live, PERPS)[-1] == ("disconnected", "unreachable")
            await feed.wait_synchronized()
            assert list(stream.markets) == (first := perps(sim))
            assert states(live, PERPS)[-1] == ("ended", None)
            sim.list_asset("bybit", "NEW")
            sim.amend(ETH, state="ended")
            await until(lambda: ETH not in stream.markets and NEW in stream.markets)
            assert states(live, ETH)[-1][0] == "ended"
            await feed.wait_synchronized()
            assert {x.market for x in feed.health().markets} == {*first, NEW} - {ETH}
    async with venuekit.open_replay(path) as replay:
        with pytest.raises(UnknownMarket, match="The recording has no market that fits"):
            async with replay.subscribe("bybit:*-USDC"):
                pass
        async with (
            replay.subscribe(PERPS, handler=replayed.append) as stream,
            replay.subscribe("bybit:n*", handler=id) as late,
        ):
            assert set(stream.markets) == set(first)
            await replay.wait_finished()
            assert set(stream.markets) == {*first, NEW} - {ETH}
            assert late.markets == (NEW,)

    async with venuekit.open_replay(path) as replay, replay.subscribe() as everything:
        async for event in everything:
            if states([event], PERPS) == [("ended", None)]:
                break
        await replay.wait_synchronized()
        assert replay.book(BTC).bid

    def told(events):
        return [(x.market, states([x], x.market) or x.sequence) for x in events]

    assert told(replayed)[: len(live)] == told(live)
    assert set(states(replayed[len(live) :], BTC)) <= {("disconnected", "closed")}


async def test_a_pattern_that_turns_out_to_fit_nothing_says_so(autojump_clock):
    async with running("bybit") as (sim, feed):
        sim.outage("bybit", 20)
        async with feed.subscribe("bybit:*-EUR-PERP"):
            with pytest.raises(BookNotSynchronized, match=r"refused.*no market that fits"):
                await feed.wait_synchronized()


async def test_growth_past_the_limit_waits_for_room(autojump_clock, monkeypatch, caplog):
    async with running("bybit") as (sim, feed):
        monkeypatch.setattr(patterns, "MARKETS_MAX", len(perps(sim)))
        async with feed.subscribe(PERPS, handler=id) as stream:
            sim.list_asset("bybit", "NEW")
            await trio.sleep(REFRESH_EVERY_S + 5)
            assert NEW not in stream.markets
            sim.amend(ETH, state="ended")
            await until(lambda: NEW in stream.markets)
            assert ETH not in stream.markets
    assert "leaves out 1 until there is room" in caplog.text


async def test_removing(autojump_clock):
    async with running("bybit") as (sim, feed), feed.subscribe(PERPS, BTC, handler=id) as stream:
        await stream.remove(ETH)
        await trio.sleep(REFRESH_EVERY_S + 5)
        assert set(stream.markets) == set(perps(sim)) - {ETH}
        await stream.add(PERPS, "bybit:eth*")
        await stream.remove(" BYBIT:*-usdt-perp")
        assert set(stream.markets) == {BTC} | {x for x in sim.markets if ":ETH" in x}
        await stream.remove("bybit:ETH*", "bybit:B*")
        assert not feed.health().markets
        with pytest.raises(UsageError, match="This stream has no"):
            await stream.remove(PERPS)


async def test_a_halted_market_holds_up_only_those_who_name_it(autojump_clock):
    async with running("bybit") as (sim, feed):
        sim.amend(ETH, state="halted")
        async with feed.subscribe(PERPS) as stream:
            await feed.wait_synchronized()
            assert ETH in stream.markets
            with trio.move_on_after(30) as waiting:
                await feed.wait_synchronized(ETH)
            assert waiting.cancelled_caught


async def test_a_market_that_lacks_a_channel_fails_no_other(autojump_clock):
    async with running("bybit", venues=[without_linear_trades()]) as (_, feed):
        async with feed.subscribe("bybit:BTC-USDT*", channels="book,trades"):
            await feed.wait_synchronized()
            had = {(x.market, x.channel) for x in feed.health().markets}
            assert {(BTC, "book"), ("bybit:BTC-USDT", "trades")} <= had
            assert (BTC, "trades") not in had
        with pytest.raises(UsageError, match="has no trades channel"):
            async with feed.subscribe(PERPS, channels="trades"):
                pass


async def test_every_real_usdt_perpetual_comes_up_within_the_limits(autojump_clock):
    body = instrument_list("bybit-linear-2026")
    rows = json.loads(body)["result"]["list"]
    expected = {
        row["symbol"]
        for row in rows
        if (row["contractType"], row["quoteCoin"], row["status"])
        == ("LinearPerpetual", "USDT", "Trading")
    }
    linear = next(each for each in BYBIT.segments if each.name == "linear")
    real = linear.decode_instruments(Request("/", {"category": "linear"}), body)
    listings = [
        Listing(each, price=1000 * each.tick_size, size=10 * each.lot_size, levels=5)
        for each in real
        if not isinstance(each, Request) and each.state == "trading"
    ]
    async with (
        running(attrs.evolve(SIMULATED, listings=listings)) as (sim, feed),
        feed.subscribe(PERPS, channels="book,trades,ticker", handler=id) as stream,
    ):
        with trio.fail_after(60):
            await feed.wait_synchronized(PERPS)
            await until(lambda: all(x.state == "synchronized" for x in feed.health().markets))
        assert {(await feed.instrument(each)).native for each in stream.markets} == expected
        assert len(expected) > 400
        assert not sim.violations
        assert not any(each.reconnects for each in feed.health().connections)
