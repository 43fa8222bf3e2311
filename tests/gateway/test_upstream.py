"""What clients can make the gateway ask of a venue, and what is left when they have gone."""

import gc
import itertools

import pytest
import trio

import venuekit
from tests.gateway.support import BTC, ETH, Book, served
from venuekit.feed.listings import Listing
from venuekit.gateway.connection import ClientConnection
from venuekit.gateway.fanout import FanoutGroup
from venuekit.gateway.transport import ClientTransport
from venuekit.gateway.upstream import MarketMirror


def alive():
    gc.collect()
    return sum(
        type(each) in (ClientConnection, ClientTransport, MarketMirror)
        or FanoutGroup in type(each).__mro__
        for each in gc.get_objects()
    )


async def test_the_first_client_subscribes_and_the_last_frees_everything(autojump_clock):
    async with served(markets=[ETH]) as world:
        before, tasks = alive(), len(world.gateway._server._context.nursery.child_tasks)
        assert world.followed() == {(ETH, "book")}
        first, second = await world.connect(), await world.connect(lines=True)
        for peer, symbol in itertools.product((first, second), (BTC, ETH)):
            await peer.subscribe("orderbook", symbol)
        await second.subscribe("ticker_all")
        await trio.sleep(1)
        assert sum("BTCUSDT" in each.text for each in world.sim.requests("bybit")) == 1
        counts = {(s.channel, s.market): s.clients for s in world.gateway.health().subscriptions}
        assert counts == {("orderbook", BTC): 2, ("orderbook", ETH): 2, ("ticker_all", None): 1}
        await first.stream.aclose()
        await trio.sleep(5)
        assert (BTC, "book") in world.followed()
        await second.stream.aclose()
        await trio.sleep(1.5)
        assert world.followed() == {(ETH, "book")}
        health = world.gateway.health()
        assert (health.clients, health.subscriptions, health.upstream) == ((), (), 0)
        assert len(world.gateway._server._context.nursery.child_tasks) == tasks
        assert alive() <= before


@pytest.mark.parametrize("venue", ["binance", "okx"])
async def test_churn_breaks_no_limit_and_starves_no_book(autojump_clock, venue):
    simulator, market = {"extra_markets": 30, "updates_per_s": 0.5}, f"{venue}:BTC-USDT"

    async def churn(numbers):
        peer = await world.connect()
        for number in itertools.cycle(numbers):
            await peer.subscribe("orderbook", f"SIM{number}-USDT")
            await trio.sleep(0.3)
            await peer.ask({"type": "unsubscribe_all"})

    async with served(venue, simulator=simulator) as world:
        steady, book = await world.connect(), Book()
        await steady.subscribe("orderbook", market)
        for first in (1, 11, 21):
            world.nursery.start_soon(churn, range(first, first + 10))
        for _ in range(3):
            await trio.sleep(30)
            world.feed.resync(market)
            with trio.fail_after(5):
                await world.feed.wait_synchronized(market)
        await trio.sleep(0.1)
        assert book.follow(steady.drain(), world.sim, market, 20).snapshots == 4
        assert world.sim.violations == []
        # The clients subscribed some 800 times.
        assert len(world.sim.requests(venue)) < 300


async def test_made_up_names_cost_the_venue_little(autojump_clock):
    async with served("okx") as world:
        peer = await world.connect()
        for number in range(60):
            for symbol in (f"A{number}-USDT", f"A{number}-USD-20351228-5-C"):
                assert (await peer.subscribe("trades", symbol))["data"]["code"] == "INVALID_SYMBOL"
        assert (await peer.subscribe("trades", "BTC-USDT"))["type"] == "subscribed"
        await trio.sleep(200)
        assert sum(each.kind == "http" for each in world.sim.requests("okx")) < 10


async def test_a_venue_that_is_down_or_hangs_is_answered_for_in_time(autojump_clock):
    async with served("bybit", "okx") as world:
        world.sim.outage("bybit", 100)
        world.sim.lag("okx", 500)
        peer = await world.connect()
        assert (await peer.subscribe("trades", BTC))["data"]["code"] == "VENUE_UNAVAILABLE"
        assert (await peer.subscribe("trades", "okx:BTC-USDT"))["data"]["code"] == "TIMEOUT"
        reply = await peer.ask({"type": "get_symbols"})
        assert reply["data"] == {"symbols": [], "unavailable": ["bybit", "okx"]}


async def test_clients_get_no_more_depth_than_the_feed_keeps(autojump_clock):
    async with served(book_levels=50) as world:
        reply = await (await world.connect()).subscribe("orderbook", BTC, depth=51)
        assert "1 to 50" in reply["data"]["message"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"depth_max": 101}, "book_levels=101"),
        ({"conections_max": 5}, "Did you mean 'connections_max'"),
        ({"batch_max": 0.5}, "whole number"),
        ({"venues": []}, "Name markets or venues"),
        ({"venues": ["bybt"]}, "Did you mean 'bybit'"),
        ({"markets": ["bybit:BTC-USTD"]}, "Did you mean"),
        ({"origins": ["desk.example"]}, "not an origin"),
        ({"listen": ["127.0.0.1:65536"]}, "Write HOST:PORT"),
        ({"listen": ["wss://127.0.0.1:0"]}, "needs TLS"),
    ],
)
async def test_a_wrong_argument_is_named(autojump_clock, settings, words):
    with pytest.raises(venuekit.UsageError, match=words):
        async with served(**settings):
            pass


@pytest.mark.parametrize("venue", ["okx", "deribit"])
async def test_a_real_option_is_served(autojump_clock, venue):
    async with served(venue) as world:
        option = next(market for market in world.sim.markets if market.endswith("-C"))
        assert (await (await world.connect()).subscribe("orderbook", option))[
            "type"
        ] == "subscribed"


async def test_a_feed_with_no_lists_offers_the_markets_that_it_has(autojump_clock, monkeypatch):
    monkeypatch.delattr("venuekit.feed.live.LiveSource.instruments")
    async with served(markets=[BTC]) as world:
        reply = await (await world.connect()).ask({"type": "get_symbols"})
        assert [each["symbol"] for each in reply["data"]["symbols"]] == [BTC]


async def test_a_rush_for_new_books_delays_no_resync(autojump_clock):
    market, simulator = "binance:BTC-USDT", {"extra_markets": 120, "updates_per_s": 0.2}
    async with served("binance", simulator=simulator, markets=[market]) as world:
        for first in (1, 41, 81):
            names = [f"depth.SIM{number}_USDT" for number in range(first, first + 40)]
            await (await world.connect()).ask({"method": "SUBSCRIBE", "params": names})
        await trio.sleep(25)
        world.feed.resync(market)
        with trio.fail_after(10):
            await world.feed.wait_synchronized(market)
        await trio.sleep(70)
        assert [each.state for each in world.feed.health().markets] == ["synchronized"] * 121
        assert world.sim.violations == []


async def test_a_list_that_cannot_be_had_hides_no_other(autojump_clock, monkeypatch):
    load = Listing._load

    async def only_spot(listing):
        if listing._segment.name == "usdm":
            raise venuekit.VenueUnavailable("blocked", "HTTP 451")
        if listing._segment.name == "coinm":
            await trio.sleep_forever()
        return await load(listing)

    monkeypatch.setattr(Listing, "_load", only_spot)
    async with served("binance", "bybit") as world:
        peer = await world.connect()
        data = (await peer.ask({"type": "get_symbols"}))["data"]
        assert {"binance:BTC-USDT", BTC} <= {each["symbol"] for each in data["symbols"]}
        assert data["unavailable"] == ["binance"]
        assert "could be" in (await peer.subscribe("trades", "BTC-USDT"))["data"]["message"]
        # The missing list may have it too, so it is not taken for the other venue's.
        reply = await peer.subscribe("trades", "BTC-USDT-PERP")
        assert reply["data"]["code"] == "VENUE_UNAVAILABLE"


async def test_what_a_client_left_behind_makes_way_for_others(autojump_clock):
    simulator = {"extra_markets": 70, "updates_per_s": 0.1}
    async with served(simulator=simulator, upstream_max=10) as world:
        peer = await world.connect()
        for first in range(1, 71, 10):
            names = [f"trade.SIM{number}_USDT" for number in range(first, first + 10)]
            assert "result" in await peer.ask({"method": "SUBSCRIBE", "params": names})
            await trio.sleep(0.5)
            assert len(world.followed()) <= 10
            await peer.ask({"method": "UNSUBSCRIBE", "params": names})
            await trio.sleep(1.5)
        await trio.sleep(100)
        assert world.followed() == set()
        assert world.sim.violations == []
