"""The whole feed against the simulated Hyperliquid."""

import pytest
import trio

import venuekit
from tests.faults.support import BACK, watching
from tests.feed.support import CHANNELS, only
from tests.gateway.support import Book, served
from tests.simulator.clients import connect
from venuekit import BookUpdate, Ticker, Trade
from venuekit.testing import open_simulator

BTC, ETH = "hyperliquid:BTC-USDC-PERP", "hyperliquid:ETH-USDC-PERP"
GOLD, HYPE = "hyperliquid:FLXGOLD-USDH-PERP", "hyperliquid:HYPE-USDC"
NVDA = "hyperliquid:XYZNVDA-USDC-PERP"


@pytest.mark.parametrize(("book_levels", "depth"), [(None, 5), (5, 5), (6, 20), (20, 20)])
async def test_the_book_is_the_fast_one_unless_more_is_asked(autojump_clock, book_levels, depth):
    async with watching(BTC, book_levels=book_levels) as scene:
        await trio.sleep(27.1)
        assert len(scene.feed.book(BTC).bids) == depth
        assert len(only(scene.events, BookUpdate)) == pytest.approx({5: 50, 20: 5}[depth], abs=1)
        assert scene.states() == []


async def test_more_levels_than_the_venue_has_is_an_error(autojump_clock):
    async with (
        open_simulator("hyperliquid", in_memory=True) as sim,
        sim.open_feed(book_levels=21) as feed,
    ):
        with pytest.raises(venuekit.UsageError, match="20"):
            async with feed.subscribe(BTC):
                pass


async def test_the_venues_own_names_may_be_typed(autojump_clock):
    typed = {"BTC": BTC, "flx:GOLD": GOLD, "@107": HYPE, "kpepe": "hyperliquid:KPEPE-USDC-PERP"}
    async with open_simulator("hyperliquid", in_memory=True) as sim, sim.open_feed() as feed:
        for coin, market in typed.items():
            assert (await feed.instrument(f"hyperliquid:{coin}")).market == market


async def test_every_kind_of_market_shares_one_connection(autojump_clock):
    async with watching(BTC, GOLD, HYPE, channels=CHANNELS, lossless=True) as scene:
        await trio.sleep(10)
        await scene.assert_level(BTC, GOLD, HYPE, channels=CHANNELS)
        assert len(scene.connects(BTC)) == 1
        assert only(scene.events, Ticker, GOLD)[-1].funding_rate is not None
        assert only(scene.events, Ticker, HYPE)[-1].funding_rate is None


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        *(("lost", None), ("repeated", None), ("overtaken", None)),
        *(("crossed", "crossed"), ("garbled", "unreadable")),
    ],
)
async def test_the_next_book_mends_a_harmed_one(autojump_clock, harm, reason):
    async with watching(BTC, ETH) as scene:
        scene.sim.spoil_update(BTC, harm)
        await trio.sleep(4)
        assert scene.states(BTC) == ([("synchronizing", reason), BACK] if reason else [])
        assert scene.states(ETH) == []
        await scene.assert_level(BTC, ETH)


async def test_silence_and_lag_are_faults_even_in_a_quiet_market(autojump_clock):
    async with watching(BTC, ETH) as scene:
        scene.sim.pause()
        await trio.sleep(30)
        scene.sim.mute(BTC)
        await trio.sleep(6.5)
        assert (scene.states(BTC), scene.states(ETH)) == ([("synchronizing", "silent")], [])
        scene.sim.unmute(BTC)
        scene.sim.delay_data(ETH, 8, over_s=16)
        await trio.sleep(25)
        assert (scene.states(BTC)[-1], scene.states(ETH)) == (BACK, [("synchronizing", "lagging")])


async def test_the_earlier_trades_make_up_for_a_short_break(autojump_clock):
    async with watching(BTC, channels=["trades"]) as scene:
        await trio.sleep(5)
        scene.sim.outage("hyperliquid", 2)
        await trio.sleep(15)
        ids = [trade.id for trade in only(scene.events, Trade)]
        assert ids == [trade.id for trade in scene.sim.trades(BTC)][-len(ids) :]


@pytest.mark.parametrize(("market", "within_s"), [(BTC, 2), (GOLD, 2), (HYPE, 60)])
async def test_an_empty_book_has_its_list_read_again(autojump_clock, market, within_s):
    async with watching(market, ETH, rate=1) as scene:
        await trio.sleep(5)
        scene.sim.amend(market, state="ended")
        await trio.sleep(within_s)
        assert (scene.states(market), scene.states(ETH)) == ([("ended", "delisted")], [])


async def test_a_listed_market_whose_book_is_empty_stays_synchronized(autojump_clock):
    async with watching(GOLD) as scene:
        scene.sim.pause()
        scene.sim.sweep(GOLD, "buy")
        scene.sim.sweep(GOLD, "sell")
        await trio.sleep(120)
        book = scene.feed.book(GOLD)
        assert (book.bid, book.ask, scene.states()) == (None, None, [])
        assert sum(b"perpDexs" in each.body for each in scene.sim.requests("hyperliquid")) <= 7


async def test_the_simulator_drops_a_connection_for_an_unknown_coin(autojump_clock):
    request = {"method": "subscribe", "subscription": {"type": "trades", "coin": "btc"}}
    async with watching(BTC) as scene, connect(scene.sim, "hyperliquid", "/ws") as client:
        await client.send(request)
        assert await client.closed() == 1006


async def test_the_gateway_serves_the_fast_book(autojump_clock):
    async with served("hyperliquid", book_levels=None) as world:
        sim, peer = world.sim, await world.connect()
        assert (await peer.subscribe("orderbook", NVDA, depth=5))["type"] == "subscribed"
        await trio.sleep(3)
        sim.spoil_update(NVDA, "crossed")
        await trio.sleep(3)
        sim.pause()
        await trio.sleep(2)
        true = sim.book(NVDA, depth=5)
        book = Book().follow(peer.drain(), sim, NVDA, 5)
        assert book.levels() == (true.bids, true.asks)
        assert "crossed" in book.reasons
