"""Heartbeats, the watchdog and reconnecting."""

import itertools
from functools import partial
from itertools import pairwise, product

import attrs
import httpx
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
    only,
    pings,
    replayed,
    simulated,
    states,
    venue_of,
)
from venuekit.capture.parts import existing_parts
from venuekit.feed.live import open_feed_on
from venuekit.testing import Scenario, open_simulator


@pytest.mark.parametrize("busy", [True, False])
async def test_bybit_is_pinged_at_least_every_15_s_whatever_the_traffic(autojump_clock, busy):
    market = "bybit:BTC-USDT"
    async with simulated(market, updates_per_s=2) as (sim, feed), feed.subscribe(market):
        if not busy:
            sim.pause()
        await trio.sleep(61)
        times = pings(sim, "bybit")
        gaps = [later - earlier for earlier, later in itertools.pairwise([0, *times])]
        # A quiet connection is pinged more often, since nothing else shows that it is current.
        assert 1 <= min(gaps) <= max(gaps) <= (15.1 if busy else 2)
        assert times[-1] > 45
        assert feed.health().connections[0].round_trip_s is not None


async def test_okx_is_pinged_only_when_idle(autojump_clock):
    market = "okx:BTC-USDT"
    async with simulated(market, updates_per_s=2) as (sim, feed), feed.subscribe(market):
        await trio.sleep(100)
        assert pings(sim, "okx") == []
        sim.pause()
        await trio.sleep(200)
        assert len(pings(sim, "okx")) >= 5
        assert (len(connects(sim, "okx")), sim.violations) == (1, [])


@pytest.mark.parametrize("market", MARKETS)
async def test_a_quiet_market_stays_synchronized_for_hours(autojump_clock, market):
    events = []
    async with simulated(market, updates_per_s=1) as (sim, feed):
        sim.pause()
        async with feed.subscribe(market, channels=CHANNELS, handler=events.append):
            await trio.sleep(2 * 3600 if market.startswith("okx") else 600)
            assert feed.health().synchronized
            assert len(connects(sim, venue_of(market))) == len(feed.health().connections)
        assert {status.reason for status in only(events, venuekit.Status)} == {None}
        assert sim.violations == []
        assert_true(sim, events)


@pytest.mark.parametrize("market", MARKETS)
async def test_a_busy_market_that_falls_quiet_is_not_taken_for_dead(autojump_clock, market):
    events = []
    async with simulated(market) as (sim, feed), feed.subscribe(market, handler=events.append):
        await trio.sleep(5)
        sim.pause()
        await trio.sleep(100)
        sim.resume()
        await trio.sleep(1)
        assert states(events)[3:] == [("synchronized", None)]
        assert_true(sim, events)


@pytest.mark.parametrize(("market", "neighbour"), NEIGHBOURS)
async def test_one_dead_subscription_is_found_in_seconds_and_renewed_alone(
    autojump_clock, market, neighbour
):
    events = []
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, neighbour, handler=events.append),
    ):
        await trio.sleep(5)
        sim.silence(market)
        await trio.sleep(8)
        assert states(events, market)[4:] == [("synchronizing", "silent"), ("synchronized", None)]
        assert states(events, neighbour)[4:] == []
        assert len(connects(sim, venue_of(market))) == 1
        assert feed.age_s(feed.book(market)) < 1
        assert_true(sim, events)


async def test_a_false_bid_during_an_auction_does_not_keep_the_book_crossed(autojump_clock):
    market, events = "okx:BTC-USDT", []
    async with (
        simulated(market, updates_per_s=0.5) as (sim, feed),
        feed.subscribe(market, handler=events.append),
    ):
        await trio.sleep(5)
        sim.auction(market, for_s=399)
        await trio.sleep(399.5)
        sim.spoil_update(market, "crossed")  # The update that ends the auction.
        await trio.sleep(210)
        assert states(events)[4:] == [("synchronizing", "crossed"), ("synchronized", None)]
        # At the start, on crossing, and then once in five minutes.
        assert (
            sum('"subscribe","args":[{"channel":"books"' in r.text for r in sim.requests("okx"))
            == 4
        )
        book = feed.book(market)
        assert book.bids[:20] == sim.book(market, book.sequence, 20).bids


async def test_a_revived_ticker_does_not_pass_off_old_fields_as_new(autojump_clock):
    # This ticker is two streams, and only the mark price speaks when nothing has changed.
    market, events = "binance:ETH-USDT-PERP", []
    async with (
        simulated(market, updates_per_s=1) as (sim, feed),
        feed.subscribe(market, channels="ticker", handler=events.append),
    ):
        await trio.sleep(10)
        sim.silence(market)
        sim.sweep(market, "buy", 50)
        await trio.sleep(3)
        sim.pause()
        old, price = events[-1], sim.trades(market)[-1].price
        assert old.last_price not in (None, price)
        await trio.sleep(40)
    assert events[-1].recv_ns > old.recv_ns
    assert events[-1].last_price in (None, price)


@pytest.mark.parametrize("market", MARKETS)
async def test_a_half_open_socket_loses_trust_first_and_is_then_replaced(autojump_clock, market):
    async with simulated(market) as (sim, feed), feed.subscribe(market):
        await trio.sleep(5)
        sim.silence(venue_of(market))
        await trio.sleep(7.5)
        with pytest.raises(venuekit.BookNotSynchronized, match="silent"):
            feed.book(market)
        with trio.fail_after(25):
            await feed.wait_synchronized(market)
        assert len(connects(sim, venue_of(market))) == 2


async def test_a_subscription_that_is_accepted_and_never_delivers_is_never_trusted(autojump_clock):
    market, events = "binance:BTC-USDT-PERP", []
    misspelt = altered("binance", topics=lambda old: lambda i: [name.upper() for name in old(i)])
    async with simulated(market, venues=[misspelt]) as (sim, feed), sim.open_feed() as healthy:
        async with healthy.subscribe(market), feed.subscribe(market, handler=events.append):
            await trio.sleep(30)
    assert states(events)[3:] == [("synchronizing", "silent")]


def test_a_market_can_be_added_in_the_instant_that_its_connection_fails():
    market, neighbour = NEIGHBOURS[1]

    async def race(feed, turns):
        async with feed.subscribe(market) as stream:
            await feed.wait_synchronized(market)
            scenario.sim.disconnect("bybit")
            for _ in range(turns):
                await trio.lowlevel.checkpoint()
            await stream.add(neighbour)
            await feed.wait_synchronized(market, neighbour)
            return True

    for seed, turns in product(range(3), range(8)):
        scenario = Scenario("bybit", seed=seed, updates_per_s=1)
        assert scenario.run(partial(race, turns=turns))


async def test_a_market_that_both_connections_of_a_handover_refuse_ends_once(autojump_clock):
    market, gone, events = "okx:BTC-USDT", "okx:ETH-USDT", []
    async with simulated(market) as (sim, feed):
        async with feed.subscribe(market, handler=events.append) as stream:
            await feed.wait_synchronized(market)
            sim.amend(gone, state="ended")
            sim.close_soon("okx")
            await trio.sleep(0.5)
            assert len(connects(sim, "okx")) == 2
            await stream.add(gone)
            await trio.sleep(5)
    assert [each for each in states(events, gone) if each[1]] == [("ended", "refused")]
    assert states(events, market)[3:] == [("synchronized", None)]


async def test_backoff_is_jittered_capped_and_reset_only_by_a_healthy_spell(autojump_clock):
    market = "bybit:BTC-USDT"
    async with simulated(market, updates_per_s=1) as (sim, feed), feed.subscribe(market):

        async def outage_s(after_s):
            await feed.wait_synchronized(market)
            await trio.sleep(after_s)
            sim.disconnect("bybit")
            began_s = trio.current_time()
            await trio.sleep(0.1)
            await feed.wait_synchronized(market)
            return connects(sim, "bybit")[-1] - began_s

        delays = [await outage_s(5) for _ in range(10)]
        assert 1 <= delays[0] <= 2
        assert all(a < b for a, b in pairwise(delays[:4]))
        assert all(15 <= delay <= 30 for delay in delays[4:])
        assert len(set(delays[4:])) == 6
        assert 1 <= await outage_s(61) <= 2


async def test_a_venue_that_comes_back_is_picked_up_under_any_spelling(autojump_clock):
    events, down = [], True
    async with open_simulator("deribit", in_memory=True) as sim:

        class Flaky(httpx.AsyncBaseTransport):
            async def handle_async_request(self, request):
                if down:
                    raise OSError("no route")
                return await sim.network.http.handle_async_request(request)

        network = attrs.evolve(sim.network, http=Flaky())
        async with (
            open_feed_on(network, endpoints=sim.endpoints) as feed,
            feed.subscribe(
                "deribit:eth-usd-perp",
                "deribit:BTC-PERPETUAL",
                "deribit:NO-PE",
                handler=events.append,
            ),
        ):
            await trio.sleep(100)
            assert {(m.state, m.reason) for m in feed.health().markets} == {
                ("disconnected", "unreachable")
            }
            down = False
            await trio.sleep(31)
            assert feed.book("deribit:BTC-PERPETUAL").market == "deribit:BTC-USD-PERP"
            assert feed.book("deribit:ETH-USD-PERP").bid
    assert states(events, "deribit:NO-PE")[-1] == ("ended", "refused")
    assert "has no 'deribit:NO-PE'" in only(events, venuekit.Status, "deribit:NO-PE")[-1].detail


@pytest.mark.parametrize(("market", "neighbour"), NEIGHBOURS)
async def test_a_frame_that_cannot_be_read_costs_one_resync(autojump_clock, market, neighbour):
    events, broken = [], []

    def decode(old):
        def once(frame):
            messages = old(frame)
            if broken and any(getattr(m, "symbol", None) == broken[0] for m in messages):
                broken.clear()
                raise KeyError("surprise")
            return messages

        return once

    # With new `books`, even their layout gives way to the new `decode`.
    fragile = altered(
        venue_of(market), decode=decode, books=lambda old: attrs.evolve(old, templates=())
    )
    async with (
        simulated(market, venues=[fragile]) as (sim, feed),
        feed.subscribe(market, neighbour, handler=events.append),
    ):
        await trio.sleep(2)
        broken.append((await feed.instrument(market)).native)
        await trio.sleep(2)
        assert states(events, market)[4:] == [
            ("synchronizing", "unreadable"),
            ("synchronized", None),
        ]
        assert states(events, neighbour)[4:] == []
        detail = only(events, venuekit.Status, market)[4].detail
        assert f"the {venue_of(market)} adapter" in detail
        assert "surprise" in detail
        assert_true(sim, events)


async def test_a_bug_of_ours_is_raised_as_itself_and_causes_no_reconnect(
    autojump_clock, monkeypatch
):
    def bug(*_):
        raise ZeroDivisionError("ours")

    market = "bybit:BTC-USDT"
    async with open_simulator("bybit", in_memory=True) as sim:
        monkeypatch.setattr("venuekit.session.staleness.StalenessDetector.ratio", bug)
        with pytest.raises(ZeroDivisionError, match="ours"):
            async with sim.open_feed() as feed, feed.subscribe(market):
                await trio.sleep(100)
        assert len(connects(sim, "bybit")) == 1


@pytest.mark.parametrize("market", [*(m for m in MARKETS if "bybit" not in m), "kraken:BTC-USD"])
async def test_trades_missed_by_a_dead_subscription_are_reported(autojump_clock, tmp_path, market):
    events, record = [], tmp_path / "run.jsonl"
    async with (
        simulated(market, updates_per_s=1, record=record, rotate_s=40) as (sim, feed),
        feed.subscribe(market, channels="trades", handler=events.append),
    ):
        await trio.sleep(2)
        sim.burst(market, trades=3)
        await trio.sleep(1)
        sim.silence(market)
        sim.burst(market, trades=5)
        await trio.sleep(70)
        sim.burst(market, trades=2)
        await trio.sleep(1)
        made = [trade.id for trade in sim.trades(market)]
    assert states(events, channel="trades")[4:] == [
        ("synchronizing", "gap"),
        ("synchronized", None),
    ]
    gap = only(events, venuekit.Status)[4]
    before, after = (events[events.index(gap) + step].id for step in (-1, 2))
    assert gap.detail.startswith(f"missed {made.index(after) - made.index(before) - 1} after ")
    # The last trade before the hole is in the first part, and the second must know of it.
    second_part = max(existing_parts(record) - {record})
    assert gap.detail in [each.detail for each in only(await replayed(second_part), type(gap))]


@pytest.mark.parametrize("market", MARKETS[::3])
@pytest.mark.parametrize("dead", [True, False])
async def test_silence_is_judged_even_if_every_turn_of_the_loop_is_late(
    autojump_clock, market, dead
):
    events = []
    async with (
        # With a bound on lag, such a loop is too slow to show that anything is current.
        simulated(market, updates_per_s=0.5, lag_s_max=None) as (sim, feed),
        feed.subscribe(market, handler=events.append),
    ):
        await trio.sleep(30)
        sim.silence(venue_of(market)) if dead else sim.pause()
        for _ in range(200):
            autojump_clock.jump(1.6)  # A strategy that computes, and yields only in between.
            await trio.lowlevel.checkpoint()
        assert [reason for _, reason in states(events)[4:5]] == (["silent"] if dead else [])
