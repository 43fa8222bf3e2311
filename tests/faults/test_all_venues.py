"""Every venue at once: in one process, through the gateway, and over several processes."""

import subprocess
import sys

import trio

import venuekit
from tests.faults.crowds import assert_all_true, shallow, spread_over
from tests.gateway.support import Book, served
from tests.support import EXCHANGES
from venuekit.testing import open_simulator

DEPTH = 5  # Hyperliquid's default book has no more.
ONE_OF_EACH_SEGMENT = [market for market in spread_over(EXCHANGES, 100) if ":SIM1-" in market]


async def test_1000_books_recover_from_a_reconnect_storm_within_every_limit(autojump_clock):
    # More of Binance's would wait minutes for REST weight, which test_full_size.py covers.
    others = [venue for venue in EXCHANGES if venue != "binance"]
    markets = spread_over(["binance"], 30) + spread_over(others, 970)
    venues = [shallow(venue, levels=8) for venue in EXCHANGES]
    async with (
        open_simulator(*venues, in_memory=True, extra_markets=65, updates_per_s=0.2) as sim,
        sim.open_feed() as feed,
        feed.subscribe(*markets, handler=id),
    ):
        with trio.fail_after(30):
            await feed.wait_synchronized()
        assert not any(each.reconnects for each in feed.health().connections)
        for _ in range(3):
            for venue in EXCHANGES:
                sim.disconnect(venue)
            await trio.sleep(0.1)
            assert "synchronized" not in {each.state for each in feed.health().markets}
            await trio.sleep(4)
        with trio.fail_after(60):
            await feed.wait_synchronized()
        await assert_all_true(sim, feed, markets, DEPTH)
        health = feed.health()
        for venue in EXCHANGES:
            sim.silence(venue)
        closing_s = trio.current_time()
    assert trio.current_time() - closing_s < 3
    assert len(health.markets) == 1000
    assert {each.venue for each in health.connections if each.reconnects > 1} == {*EXCHANGES}


async def test_a_gateways_clients_hear_of_a_close_and_end_on_the_true_books(autojump_clock):
    options = {"extra_markets": 1, "updates_per_s": 2}
    async with served(*map(shallow, EXCHANGES), simulator=options, book_levels=None) as world:
        sim, peers = world.sim, {}
        for market in ONE_OF_EACH_SEGMENT:
            peers[market] = await world.connect(lines=True)
            reply = await peers[market].subscribe("orderbook", market, depth=DEPTH)
            assert reply["type"] == "subscribed"
        await world.feed.wait_synchronized()
        await trio.sleep(1)
        for venue in EXCHANGES:
            sim.disconnect(venue)
        await trio.sleep(10)
        sim.pause()
        await trio.sleep(2)
        for market, peer in peers.items():
            book, true = Book(), sim.book(market, depth=DEPTH)
            for message in peer.drain():
                book.take(message)
            assert book.levels() == (true.bids, true.asks), market
            assert "closed" in book.reasons, market


async def test_a_sharded_feed_ends_on_the_true_books():
    markets = ONE_OF_EACH_SEGMENT
    with trio.fail_after(120):
        async with (
            open_simulator(*map(shallow, EXCHANGES), extra_markets=1, updates_per_s=2) as sim,
            venuekit.open_sharded_feed(
                *markets, workers=2, depth=DEPTH, endpoints=sim.endpoints
            ) as feed,
        ):
            await feed.wait_synchronized()
            await feed.wait_changed()
            sim.pause()
            for market in markets:
                true = sim.book(market, depth=DEPTH)
                while ((book := feed.book(market)).bids, book.asks) != (true.bids, true.asks):
                    await feed.wait_changed()


def test_no_adapter_is_loaded_until_its_venue_is_named():
    code = (
        "import sys, venuekit; from venuekit.adapter.discovery import find_venues\n"
        "def show(): print(*{x.split('.')[-2] for x in sys.modules if x.endswith('.market')})\n"
        "show(); find_venues().get('gate'); show()"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == ["", "gate"]
