"""A venue with fewer levels than the default, by way of flags, a file, shards and the gateway."""

import json

import pytest
import trio

import venuekit
from tests.gateway.support import served
from tests.shard.test_processes import until
from tests.venues.test_lx_gateway import reading
from venuekit.cli.flags import configure
from venuekit.feed.levels import BookLevels
from venuekit.testing import open_simulator, serve_simulator

MARKET = "hyperliquid:BTC-USDC-PERP"


def test_watch_takes_what_there_is_unless_a_flag_or_the_file_asks_for_more(cli, tmp_path):
    (file := tmp_path / "c.toml").write_text("[feed]\nbook_levels = 50\n")
    with serve_simulator("hyperliquid") as sim:
        watch = "watch", MARKET, "--json", f"--endpoint=hyperliquid={sim.endpoints['hyperliquid']}"
        lines = [*map(json.loads, cli(*watch, "--duration=3").out.splitlines())]
        assert "book" in {line["type"] for line in lines}
        for more in (["--depth=21"], ["--config", file]):
            refused = cli(*watch, "--duration=10", *more)
            assert (refused.status, "at most 20 levels" in refused.err) == (2, True)


def test_a_commands_own_default_is_no_request():
    assert configure(None).book_levels_or(100) == BookLevels(100, 0)
    assert configure(None, depth=7).book_levels_or(100) == BookLevels(100, 7)
    assert configure(None).override(book_levels=30).book_levels_or(100) == BookLevels(30, 30)


@pytest.mark.parametrize(("depth", "levels"), [(None, 5), (10, 10)])
async def test_shards_publish_what_there_is_or_what_is_asked_for(depth, levels):
    with trio.fail_after(120):
        async with (
            open_simulator("hyperliquid") as sim,
            venuekit.open_sharded_feed(MARKET, depth=depth, endpoints=sim.endpoints) as feed,
        ):
            await until(lambda: feed.health().synchronized)
            assert len(feed.book(MARKET).bids) == levels


async def test_shards_refuse_more_than_there_is():
    async with open_simulator("hyperliquid") as sim:
        with pytest.raises(venuekit.UsageError, match="at most 20 levels"):
            async with venuekit.open_sharded_feed(MARKET, depth=21, endpoints=sim.endpoints):
                pass


async def test_the_gateway_serves_what_there_is_and_refuses_more(autojump_clock):
    async with served("hyperliquid", book_levels=BookLevels(100)) as world:
        peer = await world.connect()
        assert (await peer.subscribe("orderbook", MARKET, depth=6))["data"][
            "code"
        ] == "INVALID_DEPTH"
        assert (await peer.subscribe("orderbook", MARKET))["type"] == "subscribed"
        assert len((await peer.receive())["data"]["bids"]) == 5
        async with reading(world, book_levels=None) as feed, feed.subscribe(name := f"lx:{MARKET}"):
            await feed.wait_synchronized(name)
            assert len(feed.book(name).bids) == 5
            assert (await feed.instrument(name)).price_digits == 5
        async with reading(world, book_levels=6) as feed, feed.subscribe(name):
            with pytest.raises(venuekit.BookNotSynchronized, match="has 5 levels"):
                await feed.wait_synchronized(name)
