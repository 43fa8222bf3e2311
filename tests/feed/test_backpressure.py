"""What `health()` and the log say of a consumer that is behind, and the remedies for it."""

import re
from functools import partial
from types import SimpleNamespace

import pytest
import trio

import venuekit
from tests.feed.support import assert_true, drain, only, simulated, venue_of
from tests.support import ROOT
from venuekit import BookUpdate, Overrun, Trade
from venuekit.testing import open_simulator

BTC, ETH = "bybit:BTC-USDT-PERP", "bybit:ETH-USDT-PERP"
REMEDIES = ("overflow='latest'", "book_intervals_ms", "open_sharded_feed")
PAGE = (ROOT / "docs" / "slow-consumers.md").read_text(encoding="utf-8")


def warnings(caplog, about):
    """Complete only once the feed is closed, since a thread hands the records over."""
    return [each.getMessage() for each in caplog.records if about in each.getMessage()]


async def settle(sim, feed, stream):
    """From here on, the only events are those that the test asks for."""
    sim.pause()
    await feed.wait_synchronized()
    await trio.sleep(0.1)
    drain(stream)


async def send_trades(sim, count, wait_s=0.001):
    sim.burst(BTC, trades=count)
    await trio.sleep(wait_s)


async def test_queue_depth_and_overruns_are_counted_for_each_stream(autojump_clock):
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, channels="trades", capacity=100) as slow,
        feed.subscribe(BTC, channels="trades") as roomy,
    ):
        await settle(sim, feed, roomy)
        statuses = len(drain(slow))
        await send_trades(sim, 60)
        first = feed.health().streams[0]
        assert (first.markets, first.queued, first.capacity) == ((BTC,), 60, 100)
        assert (first.dropped, first.overrun_rate, first.age_median_s) == (0, 0, None)
        await send_trades(sim, 190)
        behind, other = feed.health().streams
        # The Overrun that tells of the loss waits too.
        assert (behind.queued, behind.dropped, other.queued, other.dropped) == (101, 150, 250, 0)
        assert behind.overrun_rate == pytest.approx(150 / (250 + statuses + 1))
        assert [each.dropped for each in only(drain(slow), Overrun)] == [150]
        after = feed.health().streams[0]
        assert (after.queued, after.overrun_rate) == (0, behind.overrun_rate)


async def by_receive(stream, count):
    for _ in range(count):
        await stream.receive()


async def by_iterating(stream, count):
    for _ in range(count):
        await anext(stream)


async def by_batches(stream, count):
    assert len(await anext(stream.batches())) == count


@pytest.mark.parametrize("take", [by_receive, by_iterating, by_batches])
async def test_ages_are_those_of_the_events_however_they_are_taken(autojump_clock, take):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, channels="trades") as stream:
        await settle(sim, feed, stream)
        for count, wait_s in [(300, 0.001), (650, 0.002), (45, 0.2), (5, 3)]:
            await send_trades(sim, count, wait_s)
            await take(stream, count)
        (health,) = feed.health().streams
        assert (health.age_median_s, health.age_p99_s) == pytest.approx((0.002, 0.2))


async def test_ages_forget_a_bad_spell(autojump_clock):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, channels="trades") as stream:
        await settle(sim, feed, stream)
        for wait_s in (1, 0.001):
            await send_trades(sim, 1024, wait_s)
            drain(stream)
            assert feed.health().streams[0].age_p99_s == pytest.approx(wait_s)


@pytest.mark.parametrize(
    ("delay_s", "options", "expected"),
    [(0.004, {}, 0), (0.006, {}, 1), (0.006, {"age_budget_s": 0.01}, 0), (30, {}, 1)],
)
async def test_age_over_the_budget_is_warned_of_once(
    autojump_clock, caplog, delay_s, options, expected
):
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, channels="trades", **options) as stream,
    ):
        await settle(sim, feed, stream)
        for _ in range(40):
            await send_trades(sim, 1, delay_s)
            assert len(only(drain(stream), Trade)) == 1
            await trio.sleep(0.5)
    found = warnings(caplog, "age_budget_s=")
    assert len(found) == expected
    assert all(word in text for text in found for word in (BTC, "=0.005", *REMEDIES))


@pytest.mark.parametrize(("late", "expected"), [(15, 0), (25, 1)])
async def test_it_takes_one_late_event_in_a_hundred(autojump_clock, caplog, late, expected):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, channels="trades") as stream:
        await settle(sim, feed, stream)
        for count, wait_s in [(2000, 0.001), (late, 2)]:
            await send_trades(sim, count, wait_s)
            drain(stream)
    assert len(warnings(caplog, "age_budget_s=")) == expected


@pytest.mark.parametrize(("losses", "expected"), [([2], 0), ([4], 1), ([4, 500, 500], 1)])
async def test_overruns_past_one_in_a_thousand_are_warned_of_once(
    autojump_clock, caplog, losses, expected
):
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, channels="trades", capacity=3000) as stream,
    ):
        await settle(sim, feed, stream)
        for lost in losses:
            await send_trades(sim, 3000 + lost)
            drain(stream)
        assert feed.health().streams[0].dropped == sum(losses)
    found = warnings(caplog, "were dropped")
    assert len(found) == expected
    assert all(word in text for text in found for word in (BTC, "0.1%", *REMEDIES))


async def test_what_greets_a_newcomer_is_not_held_against_it(autojump_clock, caplog):
    markets = [f"bybit:SIM{number}-USDT" for number in range(1, 13)]
    channels = ["book", "quotes", "ticker"]
    async with (
        open_simulator("bybit", in_memory=True, extra_markets=12) as sim,
        sim.open_feed() as feed,
        feed.subscribe(*markets, channels=channels, handler=id),
    ):
        await trio.sleep(3)
        sim.pause()
        await trio.sleep(12)
        async with feed.subscribe(markets[0], channels=channels) as late:
            await late.add(*markets[1:])
            assert len(only(drain(late), venuekit.Ticker)) == 12
            assert feed.health().streams[1].age_p99_s is None
    assert warnings(caplog, "age_budget_s=") == []


async def test_markets_and_connections_count_their_troubles(autojump_clock):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, ETH):
        await trio.sleep(5)
        sim.lose_update(BTC)
        await trio.sleep(5)
        sim.disconnect("bybit")
        await trio.sleep(30)
        feed.health()
        await trio.sleep(10)
        health = feed.health()
        assert [(each.gaps, each.resyncs) for each in health.markets] == [(1, 2), (0, 1)]
        assert [each.rate_per_s for each in health.markets] == pytest.approx([10, 10], abs=0.2)
        assert all(0 <= each.age_s <= 0.11 for each in health.markets)
        (connection,) = health.connections
        assert (connection.reconnects, connection.round_trip_s) == (1, 0)


@pytest.mark.parametrize(
    ("market", "interval_ms", "topic"),
    [
        ("binance:BTC-USDT", 1, '@depth@100ms"'),
        ("binance:BTC-USDT", 999, '@depth@100ms"'),
        ("binance:BTC-USDT", 1000, '@depth"'),
        ("binance:BTC-USDT-PERP", 250, '@depth"'),
        ("binance:BTC-USDT-PERP", 1000, '@depth@500ms"'),
        ("binance:BTC-USD-PERP", 499, '@depth"'),
        ("binance:BTC-USD-PERP", 500, '@depth@500ms"'),
        ("bybit:BTC-USDT", 99, "orderbook.50."),
        ("bybit:BTC-USDT-PERP", 100, "orderbook.200."),
        ("bybit:BTC-USD-PERP", 5000, "orderbook.1000."),
        ("deribit:BTC-USD-PERP", 1999, '.100ms"'),
        ("deribit:BTC-USD-PERP", 2000, '.agg2"'),
        ("okx:BTC-USDT", 5000, '"books"'),
        ("kraken:BTC-USD", 5000, '"book"'),
    ],
)
async def test_the_slowest_channel_within_the_interval_gives_true_books(
    autojump_clock, market, interval_ms, topic
):
    venue, events = venue_of(market), []
    async with (
        simulated(market, book_intervals_ms={venue.upper(): interval_ms}) as (sim, feed),
        feed.subscribe(market, handler=events.append),
    ):
        await trio.sleep(12)
        assert any(topic in request.text for request in sim.requests(venue))
        assert len(only(events, BookUpdate)) > 5
        assert feed.health().markets[0].resyncs == 0
        if venue != "kraken":  # It has no ids by which to find the true book.
            assert_true(sim, events)
        assert sim.violations == []


@pytest.mark.parametrize("intervals", [{"bybit": 0}, {"bybit": "100"}, {"bibit": 100}])
async def test_a_wrong_interval_is_refused(autojump_clock, intervals):
    with pytest.raises(venuekit.UsageError, match="bybit"):
        async with simulated(BTC, book_intervals_ms=intervals):
            pass


def examples(**wired):
    """The how-to's functions, with these in place of venuekit's own."""
    names = {"venuekit": SimpleNamespace(**vars(venuekit) | wired)}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)), names)
    return SimpleNamespace(**names)


async def test_the_example_that_conflates_keeps_up(autojump_clock, capsys):
    page, sizes = examples(), []

    async def decide(batch):
        sizes.append(len(only(batch, BookUpdate)))
        page.show_backlog(feed)
        await trio.sleep(2)

    async with simulated(BTC) as (_, feed):
        with trio.move_on_after(19):
            await page.conflate(feed, [BTC, ETH], decide)
    assert sizes[1:] == [2] * 9
    backlog, ages = capsys.readouterr().out.splitlines()[-2:]
    assert backlog.endswith("0 waiting, 0 dropped")
    assert float(re.search(r"p99 (\S+) s", ages)[1]) <= 0.1


async def test_the_example_of_a_slower_channel_has_a_tenth_of_the_messages(autojump_clock):
    async with (
        open_simulator("binance", "bybit", in_memory=True) as sim,
        examples(open_feed=sim.open_feed).open_slower_feed() as slower,
        sim.open_feed() as usual,
        slower.subscribe("binance:BTC-USDT"),
        usual.subscribe("binance:BTC-USDT"),
    ):
        await trio.sleep(20)
        counts = [feed.health().markets[0].messages for feed in (slower, usual)]
    assert counts == pytest.approx([20, 200], abs=2)


async def test_the_example_that_shards_gets_true_books():
    async with open_simulator("bybit") as sim:
        books = {}

        def decide(market, book):
            books[market] = book
            if len(books) == 2 and all(books.values()):
                scope.cancel()

        wired = partial(venuekit.open_sharded_feed, endpoints=sim.endpoints)
        with trio.move_on_after(60) as scope:
            await examples(open_sharded_feed=wired).shard([BTC, ETH], decide)
        for market in (BTC, ETH):
            assert books[market].asks == sim.book(market, books[market].sequence, 10).asks
