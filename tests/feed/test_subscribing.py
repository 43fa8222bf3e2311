"""The feed's API: subscribing, sharing, handlers, and the caller's mistakes."""

from decimal import Decimal

import pytest
import trio

import venuekit
from tests.feed.support import (
    CHANNELS,
    MARKETS,
    NEIGHBOURS,
    altered,
    assert_true,
    connects,
    drain,
    only,
    simulated,
    states,
    venue_of,
)
from venuekit import BookUpdate, Status, UsageError
from venuekit.adapter import Request, TradeData
from venuekit.feed.feed import view_of

BTC, ETH = "bybit:BTC-USDT-PERP", "bybit:ETH-USDT-PERP"


@pytest.mark.parametrize("market", MARKETS)
async def test_every_channel_delivers_the_truth(autojump_clock, market):
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, channels=CHANNELS, depth=20, overflow="drop_oldest") as stream,
    ):
        await trio.sleep(5.05)
        events = drain(stream)
        for channel in CHANNELS:
            assert [state for state, _ in states(events, market, channel)] == [
                *("connecting", "connected", "synchronizing", "synchronized")
            ]
        assert_true(sim, events)
        trades = [(t.id, t.price, t.size, t.side) for t in only(events, venuekit.Trade)]
        true = [(t.id, t.price, t.size, t.side) for t in sim.trades(market)]
        assert len(trades) > 5
        assert trades == true[-len(trades) :]
        quote, book = only(events, venuekit.Quote)[-1], sim.book(market)
        assert (quote.bid, quote.ask) == (book.bids[0], book.asks[0])
        ticker = only(events, venuekit.Ticker)[-1]
        assert ticker.last_price > 0
        assert (ticker.mark_price is not None) == market.endswith("PERP")
        assert (ticker.funding_rate is not None) == market.endswith("PERP")


@pytest.mark.parametrize(("market", "other"), NEIGHBOURS)
async def test_streams_share_a_subscription_and_the_last_to_leave_frees_it(
    autojump_clock, market, other
):
    venue = venue_of(market)

    def unsubscribes():
        return sum("unsubscribe" in r.text.lower() for r in sim.requests(venue))

    async with simulated(market) as (sim, feed):
        async with feed.subscribe(market, overflow="drop_oldest") as first:
            await trio.sleep(1)
            async with feed.subscribe(market, other, overflow="drop_oldest") as late:
                status, snapshot = drain(late)[:2]
                assert (status.state, snapshot.snapshot) == ("synchronized", True)
                assert snapshot.changes.bids == feed.book(market).bids
                await trio.sleep(1)
                assert unsubscribes() == 0
            await trio.sleep(1)
            assert unsubscribes() == 1
            events = drain(first)
            assert len(states(events)) == 4
            assert [u.snapshot for u in only(events, BookUpdate)].count(True) == 1
            assert_true(sim, events)
        assert len(connects(sim, venue)) == 1
        await trio.sleep(1)
        assert feed.health() == venuekit.Health(markets=(), connections=(), streams=())


@pytest.mark.parametrize(("market", "other"), NEIGHBOURS)
async def test_markets_are_added_and_removed_while_running(autojump_clock, market, other):
    async with simulated(market) as (sim, feed), feed.subscribe(market) as stream:
        for _ in range(3):
            await stream.add(other.lower())
            await feed.wait_synchronized(other)
            assert stream.markets == (market, other)
            await stream.remove(other.replace("-", "/", 1))
            assert {event.market for event in drain(stream)} <= {market}
        with pytest.raises(venuekit.BookNotSynchronized, match="no stream subscribes"):
            feed.book(other)
        with pytest.raises(UsageError, match="This stream has no"):
            await stream.remove(other)
        assert sim.violations == []


async def test_a_handler_gets_every_event_and_nothing_is_queued(autojump_clock):
    seen = []

    def handler(event):
        seen.append(event)
        if isinstance(event, BookUpdate):
            assert feed.book(BTC).sequence == event.sequence

    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, handler=handler) as stream:
        await trio.sleep(2)
        assert drain(stream) == []
        assert len(only(seen, BookUpdate)) >= 19
        assert_true(sim, seen)


async def test_what_a_handler_raises_comes_out_of_its_block_and_harms_no_other_stream(
    autojump_clock,
):
    def handler(event):
        if isinstance(event, BookUpdate) and not event.snapshot:
            raise KeyError("mine")

    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, overflow="block") as other:
        with pytest.raises(KeyError, match="mine"):
            async with feed.subscribe(BTC, handler=handler):
                await trio.sleep_forever()
        await trio.sleep(1)
        events = drain(other)
        assert len(states(events)) == 4
        assert_true(sim, events)


async def test_a_handlers_error_and_the_bodys_come_out_as_a_group(autojump_clock):
    def handler(event):
        if isinstance(event, BookUpdate):
            raise KeyError("the handler's")

    async def fail_in_cleanup(feed):
        async with feed.subscribe(BTC, handler=handler):
            try:
                await trio.sleep_forever()
            finally:
                raise ValueError("the body's")

    async with simulated(BTC) as (_, feed):
        with pytest.raises(ExceptionGroup) as caught:
            await fail_in_cleanup(feed)
        assert [type(error) for error in caught.value.exceptions] == [KeyError, ValueError]
        assert feed.health().streams == ()


async def test_a_handlers_error_stays_alone_when_the_block_is_cancelled_too(autojump_clock):
    def handler(event):
        if isinstance(event, BookUpdate):
            outer.cancel()
            raise KeyError("the handler's")

    async with simulated(BTC) as (_, feed):
        with pytest.raises(KeyError), trio.CancelScope() as outer:
            async with feed.subscribe(BTC, handler=handler):
                await trio.sleep_forever()


async def test_an_observer_gets_events_but_keeps_no_topic_subscribed(autojump_clock):
    seen = []
    observer = type("Observer", (), {"depth": None, "push": staticmethod(seen.append)})()
    async with simulated(BTC) as (_, feed):
        async with feed.subscribe(BTC, channels="trades"):
            stop = view_of(feed).observe(BTC, "trades", observer)
            await trio.sleep(5)
        assert only(seen, venuekit.Trade)
        assert feed.health().markets == ()
        stop()


async def test_the_bodys_error_comes_out_as_itself_and_no_task_is_left(autojump_clock):
    def tasks(task):
        return 1 + sum(tasks(c) for nursery in task.child_nurseries for c in nursery.child_tasks)

    before = tasks(trio.lowlevel.current_root_task())
    with pytest.raises(ValueError, match="body") as caught:
        async with simulated(*MARKETS) as (_, feed), feed.subscribe(*MARKETS):
            await feed.wait_synchronized()
            raise ValueError("body") from KeyError("cause")
    assert isinstance(caught.value.__cause__, KeyError)
    assert tasks(trio.lowlevel.current_root_task()) == before
    with pytest.raises(venuekit.BookNotSynchronized):
        feed.book(MARKETS[0])


async def test_leaving_is_quick_with_mute_peers_and_snapshots_in_flight(autojump_clock):
    async with simulated(*MARKETS) as (sim, _):
        async with sim.open_feed() as feed, feed.subscribe(*MARKETS):
            await feed.wait_synchronized()
            sim.slow_snapshot("binance:BTC-USDT", 100)
            sim.lose_update("binance:BTC-USDT")
            await trio.sleep(2)
            for venue in sim.endpoints:
                sim.silence(venue)
            began_s = trio.current_time()
        assert trio.current_time() - began_s < 3


async def test_a_book_that_was_handed_out_never_changes(autojump_clock):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC):
        await feed.wait_synchronized("bybit:BTC/USDT:USDT")
        book = feed.book(" Bybit : btcusdt ")
        await trio.sleep(5)
        true = sim.book(BTC, book.sequence, 50)
        assert (book.bids, book.asks) == (true.bids, true.asks)
        assert book.mid == (book.bid.price + book.ask.price) / 2
        assert book.spread == book.ask.price - book.bid.price
        assert feed.age_s(book) == pytest.approx(5)
        with pytest.raises(AttributeError):
            book.bid = None


async def test_health_counts_messages_gaps_and_reconnects(autojump_clock):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC) as stream:
        await trio.sleep(3)
        sim.lose_update(BTC)
        await trio.sleep(3)
        sim.disconnect("bybit")
        await trio.sleep(0.5)
        assert not feed.health().synchronized
        assert not feed.health().connections[0].connected
        await trio.sleep(3)
        feed.health()
        await trio.sleep(2)
        health = feed.health()
        (market,), (connection,), (queue,) = health.markets, health.connections, health.streams
        assert (market.state, market.gaps, market.resyncs) == ("synchronized", 1, 2)
        assert market.rate_per_s == pytest.approx(10, abs=1)
        assert market.age_s <= 0.11
        assert (connection.segment, connection.connected, connection.reconnects) == (
            "linear",
            True,
            1,
        )
        assert (queue.markets, queue.dropped) == (stream.markets, 0)


async def test_an_instrument_converts_sizes(autojump_clock):
    async with simulated("okx:") as (_, feed):
        swap = await feed.instrument("okx:BTC-USDT-SWAP")
        assert (swap.market, swap.base_quantity(Decimal(12))) == (
            "okx:BTC-USDT-PERP",
            Decimal("0.12"),
        )
        assert swap in await feed.instruments("OKX")


@pytest.mark.parametrize(("levels", "topic"), [(1, ".50."), (51, ".200."), (1000, ".1000.")])
async def test_book_levels_picks_the_fastest_channel_that_is_deep_enough(
    autojump_clock, levels, topic
):
    async with simulated(BTC, book_levels=levels) as (sim, feed), feed.subscribe(BTC):
        await feed.wait_synchronized()
        assert any(f"orderbook{topic}BTCUSDT" in r.text for r in sim.requests("bybit"))


@pytest.mark.parametrize(
    ("markets", "options", "error", "words"),
    [
        (["bybt:BTC-USDT"], {}, venuekit.UnknownVenue, "Did you mean 'bybit'"),
        ([BTC, "okx:BTC-USTD"], {}, venuekit.UnknownMarket, "Did you mean 'okx:BTC-USDT'"),
        (["okx:NOPE-USD-20351228-1-C"], {}, venuekit.UnknownMarket, "venuekit instruments okx"),
        (
            ["bybit:BTCUSDT"],
            {},
            venuekit.UnknownMarket,
            "'bybit:BTC-USDT' and 'bybit:BTC-USDT-PERP'",
        ),
        (["BTC-USDT"], {}, venuekit.UnknownMarket, "venue:BASE-QUOTE"),
        ([[BTC]], {}, UsageError, r"\*markets"),
        ([BTC], {"depth": 51}, UsageError, "book_levels=51"),
        ([BTC], {"depth": 0}, UsageError, "depth must be"),
        ([BTC], {"capacity": -1}, UsageError, "capacity must be"),
        ([BTC], {"channels": ["trade"]}, UsageError, "Did you mean 'trades'"),
        ([BTC], {"channels": []}, UsageError, "at least one channel"),
        ([BTC], {"overflow": "oldest"}, UsageError, "Did you mean 'drop_oldest'"),
        ([BTC], {"handler": trio.sleep}, UsageError, "plain function"),
    ],
)
async def test_a_mistake_fails_at_subscribe_and_leaves_nothing(
    autojump_clock, markets, options, error, words
):
    async with simulated(BTC, "okx:") as (_, feed):
        with pytest.raises(error, match=words):
            async with feed.subscribe(*markets, **options):
                pytest.fail("the block was entered")
        assert feed.health() == venuekit.Health(markets=(), connections=(), streams=())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"environments": {"okx": "eae"}}, "Did you mean 'eea'"),
        ({"environments": {"okex": "eea"}}, "Did you mean 'okx'"),
        ({"endpoints": {"okx": "127.0.0.1:9"}}, "must be an address"),
        ({"endpoints": {"okx": "http://127.0.0.1:9/ws"}}, "only scheme, host and port"),
        ({"book_levels": "50"}, "whole number"),
        ({"venues": ["okx"]}, "takes adapters"),
        ({"rotate_s": 5}, "no recording"),
    ],
)
async def test_a_wrong_setting_fails_at_open_feed(autojump_clock, options, words):
    with pytest.raises(UsageError, match=words):
        async with venuekit.open_feed(**options):
            pytest.fail("the block was entered")


async def test_more_levels_than_a_venue_has_is_an_error(autojump_clock):
    async with simulated("okx:", book_levels=401) as (_, feed):
        with pytest.raises(UsageError, match="at most 400 levels"):
            async with feed.subscribe("okx:BTC-USDT"):
                pytest.fail("the block was entered")


@pytest.mark.parametrize(("market", "other"), NEIGHBOURS[1:])
async def test_one_refused_subscription_ends_alone_with_the_venues_reason(
    autojump_clock, market, other
):
    def topics(old):
        return lambda interest: [name.replace("ETH", "NOPE") for name in old(interest)]

    events = []
    async with (
        simulated(market, venues=[altered(venue_of(market), topics=topics)]) as (sim, feed),
        feed.subscribe(market, other, handler=events.append),
    ):
        await trio.sleep(3)
        assert [reason for _, reason in states(events, market)] == [None] * 4
        assert states(events, other)[3:] == [("ended", "refused")]
        assert "NOPE" in only(events, Status, other)[-1].detail
        with pytest.raises(venuekit.BookNotSynchronized, match="refused"):
            await feed.wait_synchronized(other)
        asked = len(sim.requests(venue_of(market)))
        await trio.sleep(10)
        assert not any("NOPE" in r.text for r in list(sim.requests(venue_of(market)))[asked:])


async def test_a_symbol_that_a_refused_list_may_also_have_is_not_guessed(autojump_clock):
    def listings(old):
        return lambda name: [*old(name), *([] if name else [Request("/withdrawn")])]

    async with simulated("okx:", venues=[altered("okx", listings=listings)]) as (_, feed):
        async with feed.subscribe("okx:BTC-USDT-SWAP", "okx:ETH-USDT-PERP") as stream:
            await feed.wait_synchronized("okx:ETH-USDT-PERP")
            status = only(drain(stream), Status, "okx:BTC-USDT-SWAP")[-1]
    assert (status.state, status.reason) == ("disconnected", "refused")
    assert "write 'okx:BTC-USDT-PERP'" in status.detail


@pytest.mark.parametrize("market", ["okx:BTC-USDT", "kraken:BTC-USD"])
async def test_a_replaced_decode_is_not_bypassed_by_the_adapters_layouts(market, autojump_clock):
    def only_books(old):
        return lambda frame: [each for each in old(frame) if not isinstance(each, TradeData)]

    events, venue = [], altered(market.partition(":")[0], decode=only_books)
    async with (
        simulated(market, venues=[venue]) as (_, feed),
        feed.subscribe(market, channels=["book", "trades"], handler=events.append),
    ):
        await trio.sleep(10)
    assert {type(event) for event in events} == {BookUpdate, Status}
