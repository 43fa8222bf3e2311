"""The paces that venues keep, and the faults that make data late."""

import time
from itertools import pairwise

import pytest
import trio

from tests.simulator.clients import BYBIT, binance, bybit, connect, get, okx
from venuekit import UsageError
from venuekit.adapter.discovery import find_venues
from venuekit.testing import open_simulator

PING = {"op": "ping", "req_id": "7"}


def wall_s(sim):
    return sim.network.time_ns() / 1e9


async def ages_s(sim, socket, span_s):
    """How old each of Bybit's data messages is as it arrives."""
    ages = []
    with trio.move_on_after(span_s):
        while True:
            if "ts" in (message := await socket.receive()):
                ages.append(wall_s(sim) - message["ts"] / 1000)
    return ages


async def round_trip_s(socket):
    began_s = trio.current_time()
    await socket.send(PING)
    while (await socket.receive()).get("req_id") != "7":
        pass
    return trio.current_time() - began_s


@pytest.mark.parametrize("venue", ["binance", "bybit", "deribit", "kraken", "okx"])
async def test_each_segment_serves_a_clock_that_can_step(venue, autojump_clock):
    async with open_simulator(venue, in_memory=True) as sim:
        sim.step_venue_clock(venue, -90)
        for segment in find_venues().get(venue).segments:
            reply = await get(sim, venue, segment.timing.clock.path)
            assert segment.timing.decode_clock(reply.content) == sim.network.time_ns() - 90 * 10**9


@pytest.mark.parametrize(("updates_per_s", "paused"), [(10, True), (0.05, True), (0.05, False)])
@pytest.mark.parametrize(
    ("venue", "path", "subscribe", "pace_s"),
    [
        ("binance", "/market/stream", binance("btcusdt@markPrice@1s"), 1),
        ("bybit", "/v5/public/linear", bybit("orderbook.1.BTCUSDT"), 3),
        ("okx", "/ws/v5/public", okx("mark-price:BTC-USDT-SWAP"), 10),
    ],
)
async def test_a_quiet_market_keeps_its_pace(
    venue, path, subscribe, pace_s, updates_per_s, paused, autojump_clock
):
    async with (
        open_simulator(venue, in_memory=True, updates_per_s=updates_per_s) as sim,
        connect(sim, venue, path) as socket,
    ):
        if paused:
            sim.pause()
        await socket.send(subscribe)
        times_s = []
        while trio.current_time() < 60:
            if "data" in await socket.receive():
                times_s.append(trio.current_time())
    assert max(later - earlier for earlier, later in pairwise(times_s)) == pytest.approx(pace_s)


async def test_a_growing_lag_holds_data_and_pongs(autojump_clock):
    async with open_simulator(in_memory=True) as sim, BYBIT.open(sim) as socket:
        sim.lag("bybit", 8, over_s=8)
        ages = await ages_s(sim, socket, 8)
        assert ages == sorted(ages)
        assert ages[-1] == pytest.approx(4, abs=0.11)
        assert await round_trip_s(socket) == pytest.approx(8)


@pytest.mark.parametrize("target", ["bybit", BYBIT.market])
async def test_delayed_data_is_late_and_whole_while_pongs_are_prompt(target, autojump_clock):
    async with open_simulator(in_memory=True) as sim, BYBIT.open(sim) as socket:
        sim.delay_data(target, 6, over_s=3)
        assert (await ages_s(sim, socket, 12))[-1] == pytest.approx(6, abs=0.002)
        assert await round_trip_s(socket) == 0
        async with BYBIT.open(sim) as fresh:
            assert await BYBIT.updates(fresh, 5.9) == []
            sim.delay_data(target, 0)
            updates = await BYBIT.updates(fresh, 7)
            assert updates[0].previous is None
            assert all(later.previous == earlier.sequence for earlier, later in pairwise(updates))
            assert updates[-1].sequence == sim.book(BYBIT.market).sequence


async def test_a_muted_market_acknowledges_and_sends_nothing_until_unmuted(autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        sim.mute(BYBIT.market)
        async with BYBIT.open(sim) as socket:
            await socket.send(BYBIT.request(leave=True))
            await socket.send(BYBIT.request())
            assert [reply.get("success") for reply in await socket.during(30)] == [True] * 3
            sim.unmute("bybit")
            snapshot, update, *_ = await BYBIT.updates(socket, 1)
    assert (snapshot.previous, update.previous) == (None, snapshot.sequence)


async def test_a_cache_repeats_the_last_reply_with_its_age(autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        first = await get(sim, "bybit", "/v5/market/time", timestamp=1)
        await trio.sleep(20)
        sim.cache_replies("bybit", 10)
        old = await get(sim, "bybit", "/v5/market/time", timestamp=2)
        assert (old.content, old.headers["age"]) == (first.content, "20")
        await trio.sleep(10)
        fresh = await get(sim, "bybit", "/v5/market/time")
        assert fresh.json()["time"] == first.json()["time"] + 30_000
        assert "age" not in fresh.headers


@pytest.mark.parametrize("asleep", [False, True])
async def test_a_paused_process_wakes_to_a_backlog_with_old_times(asleep, autojump_clock):
    async with open_simulator(in_memory=True) as sim, BYBIT.open(sim) as socket:
        await socket.during(1)
        began_s = wall_s(sim)
        sim.pause_process(20, asleep=asleep)
        assert wall_s(sim) - began_s == pytest.approx(20)
        assert trio.current_time() == pytest.approx(1 if asleep else 21)
        backlog = await ages_s(sim, socket, 0.001)
        assert backlog == pytest.approx([19.963 - n / 10 for n in range(200)], abs=0.002)
        assert await ages_s(sim, socket, 1) == pytest.approx([0] * 10, abs=0.002)


async def test_a_process_is_paused_over_sockets_too():
    async with open_simulator("bybit") as sim, BYBIT.open(sim) as socket:
        while "ts" not in await socket.receive():
            pass
        began_s, sequence = time.monotonic(), sim.book(BYBIT.market).sequence
        sim.pause_process(0.3)
        assert time.monotonic() - began_s >= 0.299
        sim.pause_process(60, asleep=True)
        assert sim.book(BYBIT.market).sequence > sequence + 590
        assert wall_s(sim) > time.time() + 59


async def test_a_bad_duration_is_refused(autojump_clock):
    async with open_simulator("bybit", in_memory=True) as sim:
        with pytest.raises(UsageError, match="over_s"):
            sim.delay_data("bybit", 1, over_s=-1)
        with pytest.raises(UsageError, match="for_s"):
            sim.pause_process(float("inf"))
