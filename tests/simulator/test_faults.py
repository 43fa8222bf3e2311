"""Each fault does what it says, on every venue."""

from itertools import pairwise

import attrs
import httpx
import pytest
import trio

from tests.simulator.clients import BINANCE_SPOT, BYBIT, DERIBIT, EACH_VENUE, OKX, by_market, get
from venuekit.testing import open_simulator

each_venue = pytest.mark.parametrize("stream", EACH_VENUE, ids=by_market)

NEIGHBOURS = {
    "binance": "btcusdt@depth@100ms",
    "bybit": "orderbook.50.ETHUSDT",
    "okx": "books:ETH-USDT",
    "deribit": "book.ETH-PERPETUAL.100ms",
}


def gaps(updates):
    return sum(later.previous != earlier.sequence for earlier, later in pairwise(updates))


@each_venue
async def test_a_lost_update_leaves_one_gap(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        before = await stream.updates(socket, 1)
        sim.lose_update(stream.market)
        after = await stream.updates(socket, 1)
    assert (gaps(before), gaps([*before, *after]), len(after)) == (0, 1, 9)


async def test_a_loss_waits_for_a_listener(autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        sim.lose_update(BYBIT.market)
        await trio.sleep(5)
        async with BYBIT.open(sim) as socket:
            assert gaps(await BYBIT.updates(socket, 1)) == 1


@each_venue
async def test_a_paused_market_is_quiet_and_resumes_with_no_gap(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        before = await stream.updates(socket, 1)
        sim.pause()
        assert await stream.updates(socket, 20) == []
        assert sim.book(stream.market).sequence == before[-1].sequence
        sim.resume(stream.market)
        after = await stream.updates(socket, 1)
    assert (gaps([*before, *after]), len(after)) == (0, 10)


async def test_a_rest_snapshot_does_not_move_a_paused_market(autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        sim.pause(BINANCE_SPOT.market)
        ids = {(await BINANCE_SPOT.snapshot(sim, limit=5)).sequence for _ in range(10)}
        assert ids == {sim.book(BINANCE_SPOT.market).sequence}


@each_venue
async def test_a_disconnect_has_no_close_frame(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        await socket.during(1)
        sim.disconnect(stream.venue)
        assert await socket.closed() == 1006


@each_venue
async def test_a_half_open_connection_says_nothing_and_a_new_one_works(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        await socket.during(1)
        sim.silence(stream.venue)
        last_id = sim.book(stream.market).sequence
        with trio.move_on_after(5) as waited:
            await socket.connection.ping(b"anyone?")
        assert waited.cancelled_caught
        await socket.send(stream.request())
        assert await socket.during(10) == []
        assert sim.book(stream.market).sequence > last_id  # The market has not waited for it.
        sim.pause()
        assert await socket.during(1000) == []
        sim.resume()
        with trio.move_on_after(5) as waited:
            await socket.connection.aclose()
        assert waited.cancelled_caught
        async with stream.open(sim) as fresh:
            assert len(await stream.updates(fresh, 1)) >= 10
    assert sim.violations == []


@each_venue
async def test_a_mute_subscription_revives_and_its_neighbour_never_stops(stream, autojump_clock):
    neighbour = attrs.evolve(stream, topic=NEIGHBOURS[stream.venue])
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        await socket.send(neighbour.request())
        await socket.during(1)
        sim.silence(stream.market)
        updates = await stream.updates(socket, 1)
        assert (len(updates), gaps(updates)) == (10, 0)
        await socket.send(stream.request(leave=True))
        await socket.send(stream.request())
        await socket.during(0.01)
        assert len(await stream.updates(socket, 1)) == 20


async def test_a_slow_rest_snapshot_is_stale_when_it_comes(autojump_clock):
    async with open_simulator(in_memory=True) as sim, BINANCE_SPOT.open(sim) as socket:
        sim.slow_snapshot(BINANCE_SPOT.market, 5)
        snapshot = await BINANCE_SPOT.snapshot(sim)
        assert trio.current_time() == 5
        await BINANCE_SPOT.snapshot(sim)
        assert trio.current_time() == 5
        updates = await BINANCE_SPOT.updates(socket, 0.01)
    assert snapshot.sequence <= updates[0].sequence


async def test_a_slow_snapshot_can_time_out_in_memory(autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        sim.slow_snapshot(BINANCE_SPOT.market, 100)
        with pytest.raises(httpx.ReadTimeout):
            await get(sim, "binance", BINANCE_SPOT.rest, symbol="ETHUSDT")


@pytest.mark.parametrize("stream", [BYBIT, OKX, DERIBIT], ids=by_market)
async def test_a_slow_snapshot_holds_back_its_subscription(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        sim.slow_snapshot(stream.market, 5)
        async with stream.open(sim) as socket:
            assert await stream.updates(socket, 4.9) == []
            updates = await stream.updates(socket, 1)
    assert (updates[0].previous, gaps(updates)) == (None, 0)


async def test_unsubscribing_cancels_a_slow_snapshot(autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        sim.slow_snapshot(OKX.market, 5)
        async with OKX.open(sim) as socket:
            await socket.send(OKX.request(leave=True))
            assert await OKX.updates(socket, 10) == []
