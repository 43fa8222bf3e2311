"""What a gateway on Redis takes a symbol to mean, as publishers come and go."""

from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio

import venuekit
from tests.gateway.support import World
from tests.redis.support import open_reader, publishing, until
from venuekit.gateway import symbols
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery


@asynccontextmanager
async def gateway_on(redis, **settings):
    async with (
        open_simulator("bybit", "okx", in_memory=True) as sim,
        publishing(sim, redis.url, "okx:BTC-USDT"),
        open_reader(redis.url) as feed,
        open_boundary_nursery() as nursery,
    ):
        await until(lambda: feed.venues)
        gateway = await nursery.start(partial(venuekit.serve_gateway, feed, **settings))
        yield World(sim, feed, gateway, nursery)
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("default_venue", [None, "bybit"])
async def test_a_bare_symbol_does_not_change_venue_in_an_outage(redis, monkeypatch, default_venue):
    monkeypatch.setattr(symbols, "_FRESH_S", 0)
    async with gateway_on(redis, default_venue=default_venue) as world:
        async with publishing(world.sim, redis.url, "bybit:BTC-USDT"):
            await until(lambda: "bybit" in world.feed.venues)
        await until(lambda: "bybit" not in world.feed.venues)
        reply = await (await world.connect()).subscribe("orderbook", "BTC-USDT")
        markets = [each.market for each in world.gateway.health().subscriptions]
        assert markets == (["bybit:BTC-USDT"] if default_venue else [])
        assert default_venue or "could be" in reply["data"]["message"]


async def test_a_new_market_is_listed_at_once(redis):
    async with gateway_on(redis) as world:
        peer = await world.connect()
        assert len((await peer.ask({"type": "get_symbols"}))["data"]["symbols"]) == 1
        async with publishing(world.sim, redis.url, "okx:ETH-USDT"):
            await until(lambda: len(world.feed._source._directory.published) == 2)
            assert len((await peer.ask({"type": "get_symbols"}))["data"]["symbols"]) == 2


async def test_redis_channels_are_dropped_with_no_pacing(redis, monkeypatch):
    monkeypatch.setattr("venuekit.gateway.upstream._DROPS_BURST", 1)
    monkeypatch.setattr("venuekit.gateway.upstream._DROPS_PER_S", 0.001)
    async with gateway_on(redis, linger_s=0.01) as world:
        peer = await world.connect()
        for channel in ("orderbook", "trades", "ticker"):
            await peer.subscribe(channel, "BTC-USDT")
        await until(lambda: len(world.followed()) == 3)
        await peer.stream.aclose()
        with trio.fail_after(5):
            await until(lambda: not world.followed())
