"""What each policy does with a consumer that falls behind."""

import pytest
import trio
import trio.testing

import venuekit
from tests.feed.support import CHANNELS, assert_true, drain, only, simulated, states
from venuekit import BookUpdate, Overrun, Quote, Ticker, Trade

BTC, ETH = "bybit:BTC-USDT-PERP", "bybit:ETH-USDT-PERP"


def lost(events, channel):
    return sum(overrun.dropped for overrun in only(events, Overrun) if overrun.channel == channel)


async def test_latest_keeps_one_book_quote_and_ticker_with_the_changes_merged(autojump_clock):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, ETH, channels=CHANNELS) as stream:
        events = []
        for pause_s in (10.05, 0.3, 20):
            await trio.sleep(pause_s)
            batch = await anext(stream.batches())
            assert [len(only(batch, kind, BTC)) for kind in (BookUpdate, Quote, Ticker)] == [
                1,
                1,
                1,
            ]
            assert only(batch, BookUpdate, BTC)[0].sequence == sim.book(BTC).sequence
            events += batch
        updates = only(events, BookUpdate, BTC)
        assert [update.snapshot for update in updates] == [True, False, False]
        assert all(level.size for level in updates[0].changes.bids)
        assert_true(sim, events, depth=50)
        assert [t.id for t in only(events, Trade, BTC)] == [t.id for t in sim.trades(BTC)]


async def test_latest_withdraws_a_waiting_book_that_loses_sync(autojump_clock):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC) as stream:
        await trio.sleep(1)
        sim.slow_snapshot(BTC, 5)
        sim.lose_update(BTC)
        await trio.sleep(2)
        events = drain(stream)
        assert only(events, BookUpdate) == []
        assert states(events)[-1] == ("synchronizing", "gap")


async def test_latest_resets_a_book_whose_merged_changes_grow_too_large(
    autojump_clock, monkeypatch
):
    monkeypatch.setattr("venuekit.feed.event_queue.MERGED_LEVELS_MAX", 5)
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC) as stream:
        await trio.sleep(1)
        drain(stream)
        await trio.sleep(10)
        (update,) = drain(stream)
        assert update.snapshot
        assert_true(sim, [update])


@pytest.mark.parametrize("overflow", ["latest", "drop_oldest"])
@pytest.mark.parametrize("capacity", [1, 7, 60])
async def test_a_slow_consumer_is_told_exactly_what_it_lost(autojump_clock, overflow, capacity):
    everything, events = [], []
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, ETH, channels=CHANNELS, handler=everything.append),
        feed.subscribe(BTC, ETH, channels=CHANNELS, overflow=overflow, capacity=capacity) as stream,
    ):
        for turn in range(40):
            await trio.sleep(0.7)
            if turn % 9 == 4:
                sim.lose_update(BTC)
            assert feed.health().streams[1].queued <= capacity + 32
            events += [await stream.receive() for _ in range(turn % 4)]
        events += drain(stream)
        assert lost(events, "trades") > 0
        assert len(only(events, Trade)) + lost(events, "trades") == len(only(everything, Trade))
        assert feed.health().streams[1].dropped == sum(o.dropped for o in only(events, Overrun))
        assert_true(sim, events)
        for market in (BTC, ETH):
            assert only(events, BookUpdate, market)[-1].sequence == feed.book(market).sequence
            for channel in CHANNELS:
                assert states(events, market, channel)[-1] == ("synchronized", None)


async def test_drop_oldest_gives_a_book_that_was_hit_a_fresh_snapshot(autojump_clock):
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, overflow="drop_oldest", capacity=10) as stream,
    ):
        await trio.sleep(0.55)
        drain(stream)
        await trio.sleep(1.2)
        overrun, snapshot, update = drain(stream)
        assert (overrun.market, overrun.channel, overrun.dropped) == (BTC, "book", 11)
        assert (snapshot.snapshot, update.sequence) == (True, snapshot.sequence + 1)
        assert_true(sim, [snapshot, update])


async def test_block_loses_nothing_and_owns_up_to_a_stall(autojump_clock):
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe("bybit:BTC-USDT"),
        feed.subscribe(BTC, channels=["book", "trades"], overflow="block", capacity=20) as stream,
    ):
        while feed.health().streams[1].queued < 20:
            await trio.sleep(0.05)
        await trio.sleep(0.9)
        assert feed.book(BTC)
        await trio.sleep(40)
        with pytest.raises(venuekit.BookNotSynchronized, match="stalled"):
            feed.book(BTC)
        assert feed.age_s(feed.book("bybit:BTC-USDT")) < 1
        assert feed.health().streams[1].queued < 30
        events = []
        with trio.move_on_after(3.01):
            async for event in stream:
                events.append(event)
        assert states(events)[4:] == [("synchronizing", "stalled"), ("synchronized", None)]
        assert [t.id for t in only(events, Trade)] == [t.id for t in sim.trades(BTC)]
        assert only(events, Overrun) == []
        assert_true(sim, events)


async def test_block_with_a_consumer_that_keeps_up_never_stalls(autojump_clock):
    async with (
        simulated(BTC) as (_, feed),
        feed.subscribe(BTC, ETH, overflow="block", capacity=1) as stream,
    ):
        events = []
        with trio.move_on_after(10):
            async for event in stream:
                events.append(event)
                await trio.sleep(0.02)
        assert len(states(events, BTC)) == 4
        assert len(only(events, BookUpdate)) > 190


async def test_block_with_a_consumer_that_is_a_little_too_slow_stalls(autojump_clock):
    async with (
        simulated(BTC) as (_, feed),
        feed.subscribe(BTC, overflow="block", capacity=5) as stream,
    ):
        with trio.fail_after(60):
            async for event in stream:
                if isinstance(event, venuekit.Status) and event.reason == "stalled":
                    break
                await trio.sleep(0.13)


async def test_a_stream_is_a_receive_channel(autojump_clock):
    async with simulated(BTC) as (_, feed):
        async with feed.subscribe(BTC) as stream:
            assert isinstance(stream, trio.abc.ReceiveChannel)
            with trio.CancelScope() as scope:
                scope.cancel()
                await stream.receive()
            with trio.testing.assert_checkpoints():
                assert (await stream.receive()).state == "connecting"
        with pytest.raises(trio.ClosedResourceError):
            await stream.receive()


@pytest.mark.parametrize("overflow", ["latest", "drop_oldest"])
async def test_a_break_in_trades_is_told_though_a_neighbour_floods_the_queue(
    autojump_clock, overflow
):
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, ETH, channels="trades", overflow=overflow, capacity=20) as stream,
    ):
        sim.pause()
        await feed.wait_synchronized()
        drain(stream)
        sim.disconnect("bybit")
        await trio.sleep(5)
        sim.burst(BTC, trades=100)
        await trio.sleep(1)
        told = states(drain(stream), ETH, "trades")
    assert told == [("connecting", "closed"), ("synchronized", None)]
