"""The microprice, the latest ticker, and sweeps across books."""

import decimal
from decimal import Decimal
from fractions import Fraction

import pytest
import trio

import venuekit
from tests.feed.support import drain, only, simulated, write_records
from tests.feed.test_best import okx_books
from venuekit.testing import open_simulator

LINEAR, INVERSE = "okx:BTC-USDT-PERP", "okx:BTC-USD-PERP"
PEPES = "okx:PEPE-USDT-PERP", "okx:1000PEPE-USDT-PERP"
DOLLARS = {"USD": "USDT"}


@pytest.fixture
def recording(tmp_path):
    books = okx_books(
        ("BTC-USDT", "0.01", "BTC", [[49_999, 10]], [[50_001, 20], [60_001, 100]]),
        ("BTC-USD", "100", "USD", [[49_000, 1]], [[50_000, 250], [60_000, 1000]]),
        ("1000PEPE-USDT", "1", "1000PEPE", [[0.012, 7], [0.01, 7]], []),
        ("PEPE-USDT", "10", "PEPE", [[0.000011, 100]], []),
    )
    return write_records(tmp_path / "r.jsonl", books)


async def test_a_sweep_counts_coins_across_contracts_under_any_context(recording):
    async with venuekit.open_replay(recording) as feed:
        await feed.wait_finished()
        with decimal.localcontext(prec=2, traps=[decimal.Inexact, decimal.Rounded]):
            bought = feed.sweep(" BUY", 1, LINEAR, INVERSE, INVERSE.upper(), aliases=DOLLARS)
            sold = feed.sweep("sell", "9000", *PEPES)
            microprice = feed.book(LINEAR).microprice
    assert (bought.covered, bought.worst_price, bought.exhausted) == (True, 60_000, ())
    assert bought.average_price == 25_000 + Decimal("10000.2") + 18_000
    assert [(x.market, x.quantity, x.size, x.limit_price) for x in bought.split] == [
        (LINEAR, Decimal("0.2"), 20, 50_001),
        (INVERSE, Decimal("0.8"), 430, 60_000),
    ]
    assert (sold.worst_price, sold.exhausted) == (Decimal("0.00001"), PEPES[:1])
    assert [(x.quantity, x.size, x.limit_price) for x in sold.split] == [
        (1000, 100, Decimal("0.000011")),
        (8000, 8, Decimal("0.01")),
    ]
    assert abs(Fraction(microprice) - Fraction(49_999 * 20 + 50_001 * 10, 30)) < 1e-28


async def test_a_sweep_says_what_the_known_levels_lack(recording):
    async with venuekit.open_replay(recording) as feed:
        await feed.wait_finished()
        short = feed.sweep("sell", 5, LINEAR)
        assert (short.covered, short.filled, short.average_price) == (False, Decimal("0.1"), 49_999)
        nothing = feed.sweep("buy", 1, *PEPES)
        assert (nothing.covered, nothing.average_price, nothing.split) == (False, None, ())
        for quantity in (0, -1, "many", Decimal("sNaN"), float("inf"), None, True, 10**5000):
            with pytest.raises(venuekit.UsageError, match="`quantity` must be"):
                feed.sweep("buy", quantity, LINEAR)
        for arguments in ("bid", 1, LINEAR), ("buy", 1), ("buy", 1, LINEAR, INVERSE):
            with pytest.raises(venuekit.UsageError):
                feed.sweep(*arguments)


async def test_a_sweep_takes_every_level_of_a_trusted_book_and_none_of_another(autojump_clock):
    deep, lost = "binance:BTC-USDT", "bybit:BTC-USDT"
    async with simulated(deep, lost) as (_, feed), feed.subscribe(deep, lost):
        await feed.wait_synchronized()
        feed.resync(lost)
        swept, bids = feed.sweep("sell", 10**9, deep, lost), feed.book(deep).bids
    assert len(bids) > 128
    assert (swept.left_out, swept.exhausted, swept.covered) == ((lost,), (deep,), False)
    assert (swept.filled, swept.worst_price) == (sum(x.size for x in bids), bids[-1].price)


async def test_the_ticker_is_the_latest_or_says_why_not(autojump_clock, tmp_path):
    async with simulated(LINEAR, record=tmp_path / "r.jsonl") as (sim, feed):
        with pytest.raises(venuekit.BookNotSynchronized, match="no stream subscribes"):
            feed.ticker(LINEAR)
        async with feed.subscribe(LINEAR, channels="ticker") as stream:
            await trio.sleep(3)
            assert feed.ticker(LINEAR.upper()) == only(drain(stream), venuekit.Ticker)[-1]
            sim.silence("okx")
            sim.pause_process(30)
            with pytest.raises(venuekit.BookNotSynchronized, match="stalled"):
                feed.ticker(LINEAR)
    seen = []

    def compare(event):
        if isinstance(event, venuekit.Ticker):
            seen.append(replay.ticker(LINEAR) == event)

    async with (
        venuekit.open_replay(tmp_path / "r.jsonl") as replay,
        replay.subscribe(LINEAR, channels="ticker", handler=compare),
    ):
        await replay.wait_finished()
    assert set(seen) == {True}


@pytest.mark.parametrize("channels", [["ticker"], ["book", "ticker"]])
@pytest.mark.parametrize("market", ["binance:BTC-USDT", "binance:BTC-USDT-PERP", "kucoin:BTC-USDT"])
async def test_a_synchronized_market_has_its_ticker(autojump_clock, market, channels):
    async with (
        open_simulator(market.partition(":")[0], in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(market, channels=channels),
    ):
        await feed.wait_synchronized(market)
        assert feed.ticker(market).market == market


async def test_a_ticker_that_does_not_come_delays_only_the_first_wait(autojump_clock):
    market = "binance:BTC-USDT"
    async with open_simulator("binance", in_memory=True) as sim, sim.open_feed() as feed:
        sim.pause(market)
        sim.delay_data(market, 60)
        async with feed.subscribe(market, channels=["ticker"]):
            with trio.fail_after(5):
                await feed.wait_synchronized(market)
            with trio.fail_after(0.01):
                await feed.wait_synchronized(market)
            with pytest.raises(venuekit.BookNotSynchronized, match="no ticker yet"):
                feed.ticker(market)
