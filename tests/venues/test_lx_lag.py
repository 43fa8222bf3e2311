"""Lag at a gateway's venue, at the gateway and on the link to it, as the lx adapter shows it."""

from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio

import venuekit
from tests.gateway.support import World, served
from tests.venues.test_lx_gateway import BYBIT, OKX, reading
from venuekit import Status, Trade
from venuekit.gateway.symbols import SymbolResolver
from venuekit.testing import open_simulator

MARKET = f"lx:{BYBIT}"
CHANNELS = ("book", "trades", "ticker")


@asynccontextmanager
async def relayed(**options):
    events = []
    async with (
        served("bybit", "okx", simulator={"updates_per_s": 2}) as world,
        reading(world, **options) as feed,
        feed.subscribe(MARKET, channels=CHANNELS, handler=events.append),
    ):
        await trio.sleep(10)
        assert feed.health().synchronized
        events.clear()
        yield world, feed, events


def told(events, channel):
    return [e.reason for e in events if type(e) is Status and e.channel == channel]


async def test_lag_upstream_arrives_without_flapping_and_loses_no_trade(autojump_clock):
    async with relayed() as (world, feed, events):
        sent = []
        async with world.feed.subscribe(BYBIT, channels="trades", handler=sent.append):
            world.sim.delay_data(BYBIT, 7, over_s=10)
            await trio.sleep(20)
            assert feed.lag_s(MARKET) == pytest.approx(7, abs=0.5)
            assert {each.reason for each in feed.health().markets} == {"lagging"}
            world.sim.burst(BYBIT, trades=80)
            await trio.sleep(8)
            world.sim.delay_data(BYBIT, 0, over_s=10)
            await trio.sleep(50)
        assert feed.health().synchronized
        for channel in CHANNELS:
            assert told(events, channel).index(None) == len(told(events, channel)) - 1
        ours, theirs = ([e.id for e in each if type(e) is Trade] for each in (events, sent))
        assert ours == theirs
        assert len(ours) >= 80


async def test_the_readers_own_bound_counts_the_gateways_lag(autojump_clock):
    async with relayed(lag_s_max=2) as (world, feed, events):
        world.sim.delay_data(BYBIT, 3, over_s=3)
        await trio.sleep(30)
        assert world.feed.health().synchronized
        assert feed.lag_s(MARKET, channel="book") == pytest.approx(3, abs=0.3)
        world.sim.delay_data(BYBIT, 0, over_s=3)
        await trio.sleep(15)
        assert told(events, "book") == ["lagging", None]
        assert feed.health().connections[0].reconnects == 0


async def test_a_reason_and_a_figure_cross_two_gateways(autojump_clock):
    async with served(simulator={"updates_per_s": 2}) as world, reading(world) as middle:
        serve = partial(venuekit.serve_gateway, middle, venues=["lx"])
        second = World(world.sim, middle, await world.nursery.start(serve), world.nursery)
        market = f"lx:{MARKET}"
        async with reading(second) as feed, feed.subscribe(market, handler=id):
            await trio.sleep(10)
            world.sim.delay_data(BYBIT, 3, over_s=3)
            await trio.sleep(15)
            assert feed.lag_s(market) == pytest.approx(3, abs=0.3)
            world.sim.silence("bybit")
            await trio.sleep(6)
            with pytest.raises(venuekit.BookNotSynchronized, match=r"silent|lagging"):
                feed.book(market)
        world.nursery.cancel_scope.cancel()


async def test_a_slow_subscribe_makes_no_book_look_late(autojump_clock, monkeypatch):
    async with relayed(lag_s_max=1) as (_, feed, events):
        await feed.instrument(f"lx:{OKX}")
        resolve = SymbolResolver.resolve

        async def slowly(*arguments):
            await trio.sleep(8)
            return await resolve(*arguments)

        monkeypatch.setattr(SymbolResolver, "resolve", slowly)
        async with feed.subscribe(f"lx:{OKX}", handler=id):
            await feed.wait_synchronized()
        assert [each for each in events if type(each) is Status] == []


@pytest.mark.parametrize(("fault", "reason"), [("lag", "lagging"), ("silence", "silent")])
async def test_a_link_that_is_slow_or_dead_loses_trust_in_time(fault, reason, autojump_clock):
    async with open_simulator("lx", in_memory=True) as sim, sim.open_feed() as feed:
        market = sim.markets[0]
        async with feed.subscribe(market, handler=id):
            await trio.sleep(30)
            assert feed.health().synchronized
            # After 12 s at this rate, what arrives is 6 s old.
            sim.lag("lx", 30, over_s=30) if fault == "lag" else sim.silence("lx")
            await trio.sleep(12 if fault == "lag" else 6)
            with pytest.raises(venuekit.BookNotSynchronized, match=reason):
                feed.book(market)
        assert sim.violations == []


async def test_a_halt_arrives_and_ends_for_an_old_reader_and_a_newcomer(autojump_clock):
    async with relayed() as (world, feed, _):
        world.sim.amend(BYBIT, state="halted")
        with trio.fail_after(1000):
            while world.feed.health().synchronized:
                await trio.sleep(1)
        async with reading(world) as newcomer, newcomer.subscribe(MARKET, handler=id):
            await trio.sleep(100)
            for each in (feed, newcomer):
                assert {market.reason for market in each.health().markets} == {"halted"}
            world.sim.amend(BYBIT, state="trading")
            await world.feed.wait_synchronized()
            await trio.sleep(45)
            assert feed.health().synchronized
            assert newcomer.health().synchronized
