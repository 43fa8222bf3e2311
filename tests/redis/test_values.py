"""Unusual numbers pass through a real Redis unchanged."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from tests.feed.support import altered, only
from tests.redis.support import HEARTBEAT_S, MARKET, open_reader, publishing, until
from tests.venues.support import level
from tests.venues.test_values import WIDE, bybit_book
from venuekit import BookUpdate, Ticker
from venuekit.redis.address import read_address
from venuekit.redis.publisher import RedisPublisher
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery


@pytest.mark.parametrize("bid", [WIDE, level("-5", "1")], ids=["34 digits", "a negative price"])
async def test_an_unusual_level_arrives_exactly(redis, bid):
    events, signed = [], altered("bybit", positive_prices=lambda _: False)
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed(venues=[signed], book_levels=50) as source,
        open_reader(redis.url) as feed,
        open_boundary_nursery() as nursery,
    ):
        publisher = RedisPublisher(read_address(redis.url), heartbeat_s=HEARTBEAT_S)
        nursery.start_soon(publisher.run, source, [MARKET], ["book"])
        await until(lambda: feed.venues)
        async with feed.subscribe(MARKET, handler=events.append):
            await until(lambda: only(events, BookUpdate))
            sim.pause()
            sim.inject("bybit", bybit_book("snapshot", 10**12, [bid]))
            await until(lambda: any(each.bid == bid for each in only(events, BookUpdate)))
        nursery.cancel_scope.cancel()
    (update,) = (each for each in only(events, BookUpdate) if each.sequence == 10**12)
    assert (update.changes.bids, update.ask) == ((bid,), None)


async def test_a_reader_sweeps_in_coins_and_has_the_ticker(redis):
    market = "bybit:BTC-USD-PERP"
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        publishing(sim, redis.url, market),
        open_reader(redis.url) as feed,
    ):
        sim.set_book(market, [(99, 1)], [(101, 202)])
        await until(lambda: feed.venues)
        events = []
        async with feed.subscribe(market, channels=["book", "ticker"], handler=events.append):
            await until(lambda: only(events, Ticker) and only(events, BookUpdate))
            assert (feed.sweep("buy", 5, market).filled, feed.ticker(market).mark_price) == (2, 100)


async def test_every_figure_of_a_ticker_arrives(redis):
    markets, sent, got = ["bybit:BTC-USDT-20351228-70000-P", MARKET], [], []
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed() as source,
        source.subscribe(*markets, channels=["ticker"], handler=sent.append),
        open_reader(redis.url) as feed,
        open_boundary_nursery() as nursery,
    ):
        publisher = RedisPublisher(read_address(redis.url), heartbeat_s=HEARTBEAT_S)
        nursery.start_soon(publisher.run, source, markets, ["ticker"])
        await until(lambda: feed.venues)
        async with feed.subscribe(*markets, channels=["ticker"], handler=got.append):
            await until(lambda: all(only(got, Ticker, market) for market in markets))
        nursery.cancel_scope.cancel()
    option, perpetual = (only(got, Ticker, market)[0] for market in markets)
    assert (option.greeks.delta, perpetual.funding_interval_s) == (Decimal("-0.52"), 8 * 3600)
    assert replace(option, recv_ns=0) in [replace(each, recv_ns=0) for each in only(sent, Ticker)]
