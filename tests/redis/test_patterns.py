"""Patterns at both ends of Redis."""

from functools import partial
from types import SimpleNamespace

import pytest
import trio

from tests.feed.test_patterns import without_linear_trades
from tests.redis.support import open_reader, publishing, until
from venuekit import Status, UnknownMarket
from venuekit.testing import open_simulator

PATTERN, GONE = "deribit:*-USDC-PERP", "deribit:SOL-USDC-PERP"


async def test_a_reader_follows_a_publisher_as_markets_come_and_go(redis, monkeypatch):
    monkeypatch.setattr("venuekit.feed.market_state.MISSING_S_MIN", 0)
    monkeypatch.setattr("venuekit.feed.announcements.READ_GAP_S_MIN", 0.1)
    monkeypatch.setattr("venuekit.feed.polling._GAP_S_MIN", 0.1)
    events = []
    async with (
        open_simulator("deribit") as sim,
        publishing(sim, redis.url, PATTERN),
        open_reader(redis.url) as feed,
    ):
        await until(lambda: feed.venues)
        async with feed.subscribe("Deribit:*-perp", handler=events.append) as stream:
            with pytest.raises(UnknownMarket, match="Redis has no market that fits"):
                await stream.add("deribit:*-C")
            await until(lambda: GONE in stream.markets)
            await feed.wait_synchronized()
            await trio.sleep(0.5)  # The publisher asks for notices once its requests are done.
            (new,) = sim.list_asset("deribit", "NEW")
            await until(lambda: new in stream.markets)
            await feed.wait_synchronized(new)
            sim.amend(GONE, state="ended")
            await until(lambda: GONE not in stream.markets)
            last = [each for each in events if each.market == GONE][-1]
            assert (type(last), last.state) == (Status, "ended")
            with trio.fail_after(10):
                while GONE in {each.market for each in await feed.instruments("deribit")}:
                    await trio.sleep(0.05)
            assert set(stream.markets) == {x for x in sim.markets if "-USDC-PERP" in x} - {GONE}


async def test_a_reader_waits_for_no_channel_that_a_market_lacks(redis):
    def narrowed(sim):
        return SimpleNamespace(open_feed=partial(sim.open_feed, venues=[without_linear_trades()]))

    async with (
        open_simulator("bybit") as sim,
        publishing(narrowed(sim), redis.url, "bybit:BTC-USDT*", channels=("book", "trades")),
        open_reader(redis.url) as feed,
    ):
        await until(lambda: feed.venues)
        async with feed.subscribe("bybit:*", channels="book,trades"):
            await until(lambda: all(x.state == "synchronized" for x in feed.health().markets))
            had = {(x.market, x.channel) for x in feed.health().markets}
            assert {("bybit:BTC-USDT", "trades"), ("bybit:BTC-USDT-PERP", "book")} <= had
            assert ("bybit:BTC-USDT-PERP", "trades") not in had
