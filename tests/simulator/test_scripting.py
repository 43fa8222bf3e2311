"""Books and prices that a test chooses, as a feed and an inventory see them."""

from contextlib import AsyncExitStack, asynccontextmanager, suppress
from decimal import Decimal

import pytest
import trio

import venuekit
from tests.feed.support import drain, only
from tests.inventory.support import every_venue, watched
from venuekit import blocking
from venuekit.testing import Scenario, Simulator, open_simulator, serve_simulator
from venuekit.testing.running import installed

MARKET = "bybit:BTC-USDT-PERP"
BIDS, ASKS = ((99, 30), (98, 10)), ((101, 20), (105, 40))
# The first market of each kind in each segment.
MARKETS = {
    (name, each.instrument.segment, each.instrument.kind): each.instrument.market
    for name in installed().names()
    for each in reversed(installed().get(name).listings)
    if each.instrument.kind in ("spot", "perpetual") and each.instrument.base == "BTC"
}.values()


@asynccontextmanager
async def simulated(market=MARKET):
    venue = market.partition(":")[0]
    async with open_simulator(venue, in_memory=True) as sim, sim.open_feed() as feed:
        with trio.fail_after(1000):
            yield sim, feed
    assert sim.violations == []


def assert_shown(feed, quotes, market, bids, asks):
    book = feed.book(market)
    assert (book.bids, book.asks) == (bids, asks)
    if quotes is not None:
        quote = only(drain(quotes), venuekit.Quote)[-1]
        assert (quote.bid, quote.ask) == (bids[0], asks[0])
    ticker = feed.ticker(market)
    assert {ticker.last_price, ticker.mark_price} - {None} == {book.mid}
    assert ticker.bid is None or (ticker.bid.price, ticker.ask.price) == (bids[0][0], asks[0][0])


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize("market", MARKETS)
async def test_every_channel_follows_a_script(autojump_clock, market, early):
    async with simulated(market) as (sim, feed):
        if early:
            sim.set_book(market, BIDS, ASKS)
        async with (
            feed.subscribe(market, channels=["book", "ticker"]) as stream,
            AsyncExitStack() as stack,
        ):
            quotes = None
            with suppress(venuekit.UsageError):  # Some venues have no such channel.
                quotes = await stack.enter_async_context(feed.subscribe(market, channels="quotes"))
            with trio.fail_after(5):
                await feed.wait_synchronized(market)
            await trio.sleep(1)
            sim.set_book(market, BIDS, ASKS)
            await trio.sleep(3)
            assert feed.book(market).bids == BIDS
            await trio.sleep(70)
            drain(stream)
            assert_shown(feed, quotes, market, BIDS, ASKS)
            sim.move_to(market, 200, over_s=4)
            await trio.sleep(10)
            assert not only(drain(stream), venuekit.Status)
            assert_shown(feed, quotes, market, ((199, 30), (198, 10)), ((201, 20), (205, 40)))
            sim.resume(market)
            await trio.sleep(3)
            assert feed.book(market).bids != ((199, 30), (198, 10))
            assert 150 < feed.book(market).mid < 250


async def test_a_move_is_straight_and_on_time_with_no_subscriber(autojump_clock):
    async with simulated() as (sim, _):

        def mid():
            book = sim.book(MARKET)
            return (book.bids[0].price + book.asks[0].price) / 2

        sim.move_to(MARKET, "1000.04")
        assert mid() == 1000
        sim.move_to(MARKET, 2000, over_s=10)
        await trio.sleep(5)
        assert 1490 <= mid() <= 1500
        await trio.sleep(5.001)
        assert (mid(), sim.trades(MARKET)[-1].price) == (2000, 2000)
        sim.move_to(MARKET, 1, over_s=10)
        await trio.sleep(5)
        sim.pause(MARKET)
        stopped = mid()
        await trio.sleep(10)
        assert 1000 < mid() == stopped < 1020
        sim.move_to(MARKET, 0.2)
        assert (mid(), len(sim.book(MARKET).bids)) == (Decimal("0.2"), 1)


@pytest.mark.parametrize("market", [MARKET, "binance:BTC-USDT", "okx:BTC-USDT"])
async def test_a_set_book_outlasts_faults(autojump_clock, market):
    async with simulated(market) as (sim, feed), feed.subscribe(market):
        sim.set_book(market, dict(BIDS), reversed(ASKS))
        for fault, target in (sim.restart_ids, market), (sim.disconnect, market.split(":")[0]):
            await feed.wait_synchronized()
            fault(target)
            await trio.sleep(10)
            assert (feed.book(market).bids, feed.book(market).asks) == (BIDS, ASKS)
        sim.set_book(market, [], ASKS)
        await trio.sleep(1)
        assert (feed.book(market).bids, feed.book(market).microprice) == ((), None)


async def test_a_lower_price_has_its_finer_tick(autojump_clock):
    market = "bitfinex:BTC-USD"
    async with simulated(market) as (sim, feed), feed.subscribe(market):
        await feed.wait_synchronized()
        sim.set_book(market, [("100.01", 1)], [("100.02", 1)])
        await trio.sleep(1)
        assert feed.book(market).mid == Decimal("100.015")
        sim.amend(market, state="halted")


@pytest.mark.parametrize(
    ("bids", "words"),
    [
        ([(101, 1)], "not below the ask"),
        ([("99.99", 1)], "multiple of the tick"),
        ([(99, "1e-9")], "multiple of the lot"),
        ([(99, "1e40")], "too large"),
        ([(99, 1), ("99.0", 2)], "twice"),
        ([(99, 0)], "above 0"),
        ([("nan", 1)], "above 0"),
        ((99, 1), "pairs of price and size"),
        (None, "pairs of price and size"),
    ],
)
async def test_a_bad_book_changes_nothing(autojump_clock, bids, words):
    async with simulated() as (sim, _):
        before = sim.book(MARKET)
        with pytest.raises(venuekit.UsageError, match=words):
            sim.set_book(MARKET, bids, ASKS)
        with pytest.raises(venuekit.UsageError, match="two ticks"):
            sim.move_to(MARKET, "0.01")
        assert sim.book(MARKET) == before


def test_a_scenario_scripts_prices():
    async def strategy(feed):
        async with feed.subscribe(MARKET):
            await trio.sleep(2)
            before = feed.book(MARKET).mid
            await trio.sleep(10)
            return before, feed.book(MARKET).mid

    scenario = Scenario("bybit")
    scenario.at(0, Simulator.set_book, MARKET, BIDS, ASKS)
    scenario.at(3, Simulator.move_to, MARKET, 90, over_s=5)
    assert scenario.run(strategy) == (100, 90)


def test_a_served_simulator_is_scripted_from_plain_code():
    with serve_simulator("bybit") as sim, blocking.open_feed(endpoints=sim.endpoints) as feed:
        sim.set_book(MARKET, BIDS, ASKS)
        with feed.subscribe(MARKET, channels=["book", "ticker"]) as stream:
            feed.wait_synchronized(timeout_s=30)
            assert feed.sweep("buy", 40, MARKET).average_price == 103
            sim.move_to(MARKET, 110, over_s=0.2)
            while getattr(stream.receive(timeout_s=30), "mark_price", None) != 110:
                pass
            assert feed.ticker(MARKET).last_price == 110


@every_venue
async def test_an_order_has_its_price_and_fills_at_it(autojump_clock, venue):
    async with watched(venue) as desk:
        desk.sim.set_book(desk.market, BIDS, ASKS)
        order = desk.place(2, price="95")
        await trio.sleep(1)
        assert desk.account.orders[order].price == 95
        desk.account.fill(order, desk.size(1))
        desk.account.fill(order, price=94)
        desk.trade(1)
        await trio.sleep(1)
        assert [fill.price for fill in desk.events(venuekit.Fill)] == [95, 94, 99]
