"""Planned closes, outages, blocks, rate limits and clocks."""

import logging
from itertools import pairwise

import attrs
import pytest
import trio

import venuekit
from tests.faults.support import BACK, BINANCE, SEGMENTS, VENUES, on, watching
from tests.feed.support import CHANNELS, altered, only, replayed, states, venue_of
from venuekit.model.log import flush_log
from venuekit.testing import open_simulator

KRAKEN = VENUES[-1:]


@on([BINANCE[0], VENUES[2]])
@pytest.mark.parametrize("lag_s", [0, 0.7])
async def test_a_close_with_notice_loses_nothing(
    autojump_clock, tmp_path, market, neighbour, lag_s
):
    venue, record = venue_of(market), tmp_path / "run.jsonl"
    async with watching(
        market, neighbour, channels=CHANNELS, lossless=True, record=record
    ) as scene:
        scene.sim.lag(venue, lag_s)
        for _ in range(3):
            scene.sim.close_soon(venue, 10)
            await trio.sleep(12)
        assert only(scene.events, venuekit.Status) == []
        assert len(scene.connects(market)) == 4
        for name in (market, neighbour):
            ids = [each.sequence for each in only(scene.events, venuekit.BookUpdate, name)]
            assert ids == sorted(ids)
        await scene.assert_level(market, neighbour, channels=CHANNELS)
    data = [each for each in await replayed(record) if not isinstance(each, venuekit.Status)]
    assert data[-len(scene.events) :] == scene.events


@on(BINANCE)
async def test_a_connection_is_replaced_before_the_venues_age_limit(
    autojump_clock, market, neighbour
):
    # A real day is in the benchmark's simulated week.
    brief = altered("binance", limits=lambda old: attrs.evolve(old, lifetime_s=40))
    async with watching(market, channels=CHANNELS, lossless=True, venues=[brief], rate=2) as scene:
        await trio.sleep(100)
        assert only(scene.events, venuekit.Status) == []
        assert {each.reconnects for each in scene.feed.health().connections} == {2}
        assert sum("limit=1000" in each.text for each in scene.sim.requests("binance")) == 1
        await scene.assert_level(market, channels=CHANNELS)


@on([BINANCE[0], VENUES[2]])
async def test_the_old_connection_serves_while_its_successor_is_refused(
    autojump_clock, market, neighbour
):
    async with watching(market, channels=["book", "trades"], lossless=True, rate=1) as scene:
        scene.sim.refuse(venue_of(market), 451, 5)
        scene.sim.close_soon(venue_of(market), 30)
        await trio.sleep(29)
        assert scene.states() == []
        assert len(scene.connects(market)) >= 2
        assert scene.feed.age_s(scene.feed.book(market)) < 2


@on([BINANCE[0], VENUES[2]])
async def test_markets_come_and_go_during_a_handover(autojump_clock, market, neighbour):
    async with watching(market) as scene:
        scene.sim.close_soon(venue_of(market), 30)
        await trio.sleep(0.3)
        await scene.stream.add(neighbour)
        await scene.stream.remove(market)
        await trio.sleep(35)
        assert {reason for _, reason in scene.states(neighbour)} == {None}
        await scene.assert_level(neighbour)


@on(VENUES)
async def test_a_close_without_notice_is_owned_up_to_and_mended(autojump_clock, market, neighbour):
    async with watching(market, channels=CHANNELS) as scene:
        scene.sim.disconnect(venue_of(market))
        await trio.sleep(5)
        for channel in CHANNELS:
            assert scene.states(market, channel)[0] == ("disconnected", "closed")
        await scene.assert_level(market, channels=CHANNELS)


@on(VENUES)
@pytest.mark.parametrize("accepting", [False, True])
async def test_an_outage_of_an_hour_is_tried_at_a_capped_pace_until_it_ends(
    autojump_clock, market, neighbour, accepting
):
    async with watching(market, rate=1) as scene:
        scene.sim.outage(venue_of(market), 3600, accepting=accepting)
        await trio.sleep(3599)
        assert BACK not in scene.states()
        assert all(15 <= b - a <= 31 for a, b in pairwise(scene.connects(market)[5:]))
        await trio.sleep(35)
        await scene.assert_level(market)


@on(VENUES)
@pytest.mark.parametrize("status", [403, 451])
async def test_a_block_is_called_one_and_not_hammered(autojump_clock, market, neighbour, status):
    venue, other = venue_of(market), "okx:ETH-USDT" if "bybit" in market else "bybit:ETH-USDT"
    async with watching(market, other, rate=0.5) as scene:
        scene.sim.refuse(venue, status, 200)
        scene.sim.disconnect(venue)
        await trio.sleep(199)
        assert scene.states(market)[-1] == ("disconnected", "blocked")
        assert len(scene.connects(market)) <= 5
        await trio.sleep(500)
        assert scene.states(other) == []
        await scene.assert_level(market)


async def test_a_block_of_all_of_a_venues_lists_is_logged_once(autojump_clock, caplog):
    async with open_simulator("binance", in_memory=True) as sim, sim.open_feed() as feed:
        sim.refuse("binance", 451, 1000)
        async with feed.subscribe("binance:BTCUSDT"):
            await trio.sleep(5)
    flush_log()
    (warning,) = [each for each in caplog.records if each.levelno == logging.WARNING]
    assert "451" in warning.getMessage()


@pytest.mark.parametrize("status", [429, 418])
async def test_a_demand_to_stop_holds_every_snapshot_while_other_books_flow(autojump_clock, status):
    hit, spared = zip(*BINANCE, strict=True)
    async with watching(*hit, *spared, rate=1) as scene:
        scene.sim.refuse("binance", status, 40)
        for market in hit:
            scene.sim.lose_update(market)
            await trio.sleep(3)
        await trio.sleep(30)
        assert {scene.states(market)[-1] for market in hit} == {("synchronizing", "rate_limited")}
        await trio.sleep(5)
        assert [scene.states(market) for market in spared] == [[]] * 3
        await scene.assert_level(*hit)


async def test_a_venue_that_hangs_says_so_and_holds_up_no_other(autojump_clock):
    events, healthy, hanging = [], "bybit:BTC-USDT", "okx:BTC-USDT"
    async with open_simulator("bybit", "okx", in_memory=True) as sim, sim.open_feed() as feed:
        sim.lag("okx", 1000)
        async with feed.subscribe(hanging, healthy, handler=events.append):
            assert only(events, venuekit.Status, hanging)[0].clock_s <= 1
            assert only(events, venuekit.BookUpdate, healthy)[0].clock_s < 2
            await trio.sleep(6)
    assert states(events, hanging) == [("connecting", None), ("disconnected", "unreachable")]


async def test_a_name_that_a_slow_list_lacks_still_raises_and_leaves_nothing(autojump_clock):
    async with open_simulator("bybit", "okx", in_memory=True) as sim, sim.open_feed() as feed:
        sim.lag("okx", 2)
        async with feed.subscribe("bybit:ETH-USDT") as stream:
            with pytest.raises(venuekit.UnknownMarket, match="Did you mean"):
                await stream.add("bybit:BTC-USDT", "bybit:ETH-USDT", "okx:BTC-USTD")
            assert trio.current_time() > 1
            assert [each.market for each in feed.health().markets] == ["bybit:ETH-USDT"]


@on(KRAKEN)
@pytest.mark.parametrize("whole_socket", [False, True])
async def test_a_frozen_book_without_ids_is_noticed(
    autojump_clock, market, neighbour, whole_socket
):
    async with watching(market, neighbour, rate=10) as scene:
        await trio.sleep(5)
        scene.sim.silence("kraken" if whole_socket else market)
        await trio.sleep(8)
        assert scene.states(market)[0][1] == "silent"
        await trio.sleep(20)
        assert len(scene.connects(market)) == 1 + whole_socket
        await scene.assert_level(market, neighbour)


@on(VENUES)
async def test_leaving_a_shared_book_interrupts_nobody(autojump_clock, market, neighbour):
    async with watching(market) as scene:
        async with scene.feed.subscribe(market, neighbour):
            await trio.sleep(2)
        await trio.sleep(2)
        assert scene.states() == []
        assert not any(each.snapshot for each in scene.events)
        await scene.assert_level(market)


@on(VENUES)
@pytest.mark.parametrize("by_s", [-5, -3600, 3600])
async def test_a_step_of_the_wall_clock_fires_no_timeout(autojump_clock, market, neighbour, by_s):
    async with watching(market, rate=2) as scene:
        scene.sim.step_clock(by_s)
        await trio.sleep(2)
        # A step forward looks like a machine that has slept, until a ping is answered.
        doubt = [("synchronizing", "stalled"), ("synchronized", None)] if by_s > 0 else []
        assert scene.states() == doubt
        await trio.sleep(28)
        book = scene.feed.book(market)
        assert (scene.states(), len(scene.connects(market))) == (doubt, 1)
        assert 0 <= scene.feed.age_s(book) < 1
        assert (book.recv_ns - book.venue_ns) / 1e9 == pytest.approx(by_s, abs=1)


async def test_a_time_that_the_venue_does_not_give_stays_missing(autojump_clock):
    async with watching("binance:BTC-USDT", channels=["quotes"]) as scene:
        await trio.sleep(3)
        assert {each.venue_ns for each in scene.events} == {None}


@pytest.mark.parametrize("by_cancelling", [False, True])
async def test_leaving_is_quick_with_unread_events_mute_peers_and_many_snapshots_in_flight(
    autojump_clock, by_cancelling
):
    slow = [f"binance:SIM{number}-USDT" for number in range(1, 151)]
    venues = [venue_of(market) for market, _ in VENUES]
    async with open_simulator(*venues, in_memory=True, extra_markets=150, updates_per_s=1) as sim:
        for market in slow:
            sim.slow_snapshot(market, 1000)
        with trio.CancelScope() as scope:
            async with (
                sim.open_feed() as feed,
                feed.subscribe(*slow, *(m for m, _ in SEGMENTS), overflow="block", capacity=1000),
            ):
                await trio.sleep(8)
                assert feed.health().streams[0].queued > 500
                assert sum("SIM" in r.text for r in sim.requests("binance") if r.kind == "http") > 5
                for venue in venues:
                    sim.silence(venue)
                began_s = trio.current_time()
                if by_cancelling:
                    scope.cancel()
                    await trio.sleep_forever()
        assert trio.current_time() - began_s < 3
