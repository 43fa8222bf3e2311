"""Trust rests on recent evidence, and lapses without it."""

import itertools

import attrs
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
    pings,
    replayed,
    simulated,
    states,
    venue_of,
)
from venuekit import BookNotSynchronized, BookUpdate, Quote, Status, Ticker, Trade

EVERY = [*MARKETS, "kraken:BTC-USD"]
VENUES = [*(pair[0] for pair in NEIGHBOURS), "kraken:BTC-USD"]
BACK = ("synchronized", None)


async def settled(feed, events):
    with trio.fail_after(60):
        while not feed.health().synchronized:
            await trio.sleep(0.5)
    await trio.sleep(5)
    events.clear()


def oldest_s(events, kinds=(BookUpdate, Quote, Ticker)):
    dated = [e for e in only(events, kinds) if e.venue_ns and not getattr(e, "snapshot", False)]
    return max(((e.recv_ns - e.venue_ns) / 1e9 for e in dated), default=0)


def channel_states(feed):
    return {(each.state, each.reason) for each in feed.health().markets}


@pytest.mark.parametrize("market", EVERY)
async def test_a_link_whose_delay_grows_is_lagging_and_then_recovers(autojump_clock, market):
    events, venue = [], venue_of(market)
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, channels=CHANNELS, handler=events.append),
    ):
        await settled(feed, events)
        assert feed.lag_s(market) < 0.5
        sim.lag(venue, 8, over_s=16)
        await trio.sleep(8)
        assert feed.health().synchronized
        assert 2 < feed.lag_s(market) < 5
        await trio.sleep(14)
        assert channel_states(feed) == {("synchronizing", "lagging")}
        assert feed.best(market).left_out == (market,)
        assert feed.lag_s(market) > 5
        assert all(each.lag_s > 5 for each in feed.health().connections)
        sim.lag(venue, 0, over_s=1)
        await trio.sleep(15)
        assert feed.health().synchronized
        assert states(events) == [("synchronizing", "lagging"), BACK]
        assert oldest_s(events, BookUpdate) <= 5.01
        assert only(events, BookUpdate)[-1].bid == feed.book(market).bid
        assert sim.violations == []


@pytest.mark.parametrize("market", VENUES)
async def test_data_that_is_late_behind_prompt_pongs_stays_lagging(autojump_clock, market):
    events, venue = [], venue_of(market)
    async with (
        simulated(market, updates_per_s=4) as (sim, feed),
        feed.subscribe(market, handler=events.append),
    ):
        await settled(feed, events)
        sim.delay_data(venue, 8, over_s=20)
        await trio.sleep(60)
        sim.disconnect(venue)
        await trio.sleep(240)
        assert BACK not in states(events)
        assert oldest_s(events) <= 5.01
        # It is replaced, and ever more rarely since that does not help.
        assert 3 <= len(connects(sim, venue)) <= 7
        sim.delay_data(venue, 0, over_s=10)
        await trio.sleep(40)
        assert feed.health().synchronized
        assert sim.violations == []


@pytest.mark.parametrize(("market", "neighbour"), NEIGHBOURS)
async def test_one_late_market_does_not_cost_its_neighbour(autojump_clock, market, neighbour):
    events = []
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, neighbour, handler=events.append),
    ):
        await settled(feed, events)
        sim.delay_data(market, 7, over_s=14)
        await trio.sleep(60)
        assert states(events, market)[0] == ("synchronizing", "lagging")
        assert states(events, neighbour) == []
        assert feed.lag_s(neighbour) < 1 < feed.lag_s(market)


async def test_quotes_with_no_time_are_lagging_when_the_timed_data_beside_them_is(autojump_clock):
    market = "binance:BTC-USDT"
    async with simulated(market) as (sim, feed), feed.subscribe(market, channels="book, quotes"):
        await settled(feed, [])
        sim.delay_data("binance", 8, over_s=16)
        await trio.sleep(19)
        assert channel_states(feed) == {("synchronizing", "lagging")}


async def test_lag_that_hovers_around_the_bound_does_not_flap(autojump_clock):
    market, events = "bybit:BTC-USDT", []
    async with simulated(market) as (sim, feed), feed.subscribe(market, handler=events.append):
        await settled(feed, events)
        sim.delay_data("bybit", 4.5, over_s=10)
        await trio.sleep(10)
        for delay_s in itertools.islice(itertools.cycle([5.5, 4.5]), 20):
            sim.delay_data("bybit", delay_s, over_s=3)
            await trio.sleep(3)
        assert states(events)[0] == ("synchronizing", "lagging")
        assert BACK not in states(events)


@pytest.mark.parametrize("market", VENUES)
async def test_a_stream_that_is_behind_from_the_start_is_found_by_the_server_time(
    autojump_clock, market
):
    async with simulated(market) as (sim, feed):
        sim.delay_data(market, 8)
        async with feed.subscribe(market):
            # A snapshot comes first, and its time cannot show that it is late.
            await trio.sleep(11)
            for _ in range(30):
                assert not feed.health().synchronized
                await trio.sleep(1)
            assert channel_states(feed) == {("synchronizing", "lagging")}


@pytest.mark.parametrize("market", VENUES)
@pytest.mark.parametrize("by_s", [-600, 600])
async def test_a_skewed_clock_is_not_lag_and_hides_none(autojump_clock, market, by_s):
    events = []
    async with simulated(market) as (sim, feed):
        sim.step_venue_clock(venue_of(market), by_s)
        async with feed.subscribe(market, channels=CHANNELS, handler=events.append):
            await trio.sleep(30)
            assert {each.reason for each in only(events, Status)} == {None}
            sim.delay_data(market, 8, over_s=10)
            await trio.sleep(20)
            assert ("synchronizing", "lagging") in states(events)


@pytest.mark.parametrize("market", VENUES)
@pytest.mark.parametrize("by_s", [-60, 60])
async def test_a_step_of_the_venues_clock_is_not_lag_for_ever(autojump_clock, market, by_s):
    events = []
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, channels=CHANNELS, handler=events.append),
    ):
        await settled(feed, events)
        sim.step_venue_clock(venue_of(market), by_s)
        await trio.sleep(9)
        assert feed.health().synchronized
        assert feed.lag_s(market) < 1.5
        events.clear()
        await trio.sleep(10)
        assert {type(each) for each in events} >= {BookUpdate, Quote, Ticker}


@pytest.mark.parametrize("shift", ["sleep", "step"])
async def test_a_server_time_that_comes_over_a_slow_link_hides_no_lag(autojump_clock, shift):
    market = "okx:BTC-USDT"
    async with simulated(market) as (sim, feed), feed.subscribe(market, handler=id):
        await settled(feed, [])
        sim.lag("okx", 4, over_s=4)
        await trio.sleep(10)
        if shift == "sleep":
            sim.pause_process(3, asleep=True)
        else:
            sim.step_venue_clock("okx", 60)
        await trio.sleep(40)
        assert 3 <= round(feed.lag_s(market), 2) <= 4


async def test_a_cached_server_time_does_not_explain_lag_away(autojump_clock):
    market, events = "okx:BTC-USDT", []
    async with simulated(market) as (sim, feed), feed.subscribe(market, handler=events.append):
        await settled(feed, events)
        sim.cache_replies("okx", 300)
        sim.delay_data("okx", 9, over_s=20)
        await trio.sleep(200)
        assert states(events)[0] == ("synchronizing", "lagging")
        assert BACK not in states(events)


@pytest.mark.parametrize("market", EVERY)
@pytest.mark.parametrize("lag_s_max", [2, 5])
async def test_a_dead_connection_of_a_quiet_market_loses_trust_in_time(
    autojump_clock, market, lag_s_max
):
    events = []
    async with (
        simulated(market, lag_s_max=lag_s_max) as (sim, feed),
        feed.subscribe(market, channels=CHANNELS, handler=events.append),
    ):
        await settled(feed, events)
        sim.pause()
        await trio.sleep(30.3)
        assert only(events, Status) == []
        sim.silence(venue_of(market))
        await trio.sleep(lag_s_max + 1)
        assert {each.channel for each in only(events, Status)} == set(CHANNELS)
        assert channel_states(feed) == {("synchronizing", "silent")}
        assert sim.violations == []


async def test_with_no_bound_lag_is_measured_and_costs_no_trust(autojump_clock):
    market, events = "bybit:BTC-USDT", []
    async with (
        simulated(market, lag_s_max=None) as (sim, feed),
        feed.subscribe(market, handler=events.append),
    ):
        await settled(feed, events)
        sim.lag("bybit", 9, over_s=30)
        await trio.sleep(60)
        assert states(events) == []
        assert feed.lag_s(market) == pytest.approx(9, abs=0.5)


@pytest.mark.parametrize("value", [0, -1, "5", True, float("nan")])
async def test_a_bad_bound_is_refused(value):
    with pytest.raises(venuekit.UsageError, match="lag_s_max must be a number above 0"):
        async with venuekit.open_feed(lag_s_max=value):
            pass


def released(name):
    """The adapter as a plugin that declares nothing about time."""
    return altered(
        name,
        timing=lambda _: None,
        pace=lambda _: None,
        heartbeat=lambda old: attrs.evolve(old, every_s_min=None, numbered=None),
    )


async def test_a_plugin_that_declares_nothing_keeps_its_heartbeat(autojump_clock):
    market, events = "bybit:BTC-USDT", []
    async with (
        simulated(market, venues=[released("bybit")]) as (sim, feed),
        feed.subscribe(market, handler=events.append),
    ):
        await settled(feed, events)
        sim.pause()
        await trio.sleep(55)
        assert pings(sim, "bybit") == pytest.approx([15, 30, 45, 60], abs=0.1)
        assert states(events) == []
        sim.pause_process(40)
        assert feed.best(market).left_out == (market,)
        await trio.sleep(2)
        assert states(events) == [("synchronizing", "stalled"), BACK]


@pytest.mark.parametrize(
    ("market", "channel", "within_s"),
    [
        ("binance:BTC-USDT-PERP", "ticker", 6),
        ("okx:BTC-USDT-PERP", "ticker", 15),
        ("bybit:BTC-USDT-PERP", "quotes", 8),
    ],
)
async def test_a_paced_stream_that_is_mute_is_silent_whatever_is_acknowledged(
    autojump_clock, market, channel, within_s
):
    events = []
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, channels=[channel, "trades"], handler=events.append),
    ):
        await settled(feed, events)
        sim.mute(market)
        await trio.sleep(within_s + 0.1)
        assert states(events, channel=channel) == [("synchronizing", "silent")]
        await trio.sleep(100)
        assert states(events, channel="trades") == []
        sim.disconnect(venue_of(market))
        await trio.sleep(100)
        assert BACK not in states(events, channel=channel)
        sim.unmute(market)
        await trio.sleep(within_s)
        assert feed.health().synchronized


async def test_a_ticker_whose_mark_price_alone_stops_is_silent(autojump_clock):
    market, muted = "binance:BTC-USDT-PERP", []

    def deaf(decode):
        return lambda frame: () if muted and b"markPrice" in frame else decode(frame)

    def but_marks(layouts):
        return tuple(each for each in layouts if "markPrice" not in each.message["stream"])

    binance = altered("binance", decode=deaf, layouts=but_marks)
    async with (
        simulated(market, venues=[binance]) as (sim, feed),
        feed.subscribe(market, channels="ticker", handler=(events := []).append),
    ):
        await settled(feed, events)
        muted.append(True)
        await trio.sleep(60)
        sim.disconnect("binance")
        await trio.sleep(60)
        assert states(events, channel="ticker")[0] == ("synchronizing", "silent")
        assert BACK not in states(events, channel="ticker")


FIRST_CALLS = {
    "best": lambda feed, stream, market: feed.best(market).left_out == (market,),
    "health": lambda feed, stream, market: not feed.health().synchronized,
    "lag_s": lambda feed, stream, market: feed.lag_s(market) > 30,
    "event": lambda feed, stream, market: {type(each) for each in drain(stream)} == {Status},
}


@pytest.mark.parametrize("market", VENUES)
@pytest.mark.parametrize("asleep", [False, True])
@pytest.mark.parametrize("call", FIRST_CALLS)
async def test_nothing_old_is_offered_after_our_own_pause(autojump_clock, market, asleep, call):
    events = []
    async with (
        simulated(market, updates_per_s=3) as (sim, feed),
        feed.subscribe(market, channels="book, quotes, ticker") as stream,
    ):
        await settled(feed, [])
        drain(stream)
        await trio.sleep(1)
        sim.pause_process(40, asleep=asleep)
        assert FIRST_CALLS[call](feed, stream, market)
        with pytest.raises(BookNotSynchronized, match="stalled"):
            feed.book(market)
        with trio.move_on_after(8):
            async for event in stream:
                events.append(event)
        assert feed.health().synchronized
        assert oldest_s(events, BookUpdate) < 5
        assert_true(sim, events) if venue_of(market) != "kraken" else None


async def test_a_consumer_that_blocks_the_loop_gets_a_status_and_not_the_rest_of_its_batch(
    autojump_clock,
):
    markets = "bybit:BTC-USDT", "bybit:ETH-USDT"
    async with simulated(*markets) as (sim, feed), feed.subscribe(*markets) as stream:
        await settled(feed, [])
        drain(stream)
        await trio.sleep(1)
        assert isinstance(await anext(stream), BookUpdate)
        sim.pause_process(30)
        assert (await anext(stream)).reason == "stalled"


async def test_a_handler_that_blocks_gets_a_status_and_can_read_no_other_book(autojump_clock):
    markets, events, left_out, block = ("okx:BTC-USDT", "bybit:BTC-USDT"), [], [], []

    def handle(event):
        events.append(event)
        if isinstance(event, Status) and event.reason == "stalled":
            left_out.append(feed.best(*markets).left_out)
        if block and block.pop():
            autojump_clock.jump(30)

    async with simulated(*markets) as (sim, feed), feed.subscribe(*markets, handler=handle):
        await settled(feed, events)
        block.append(True)
        sim.burst(markets[1], moves=50)
        await trio.sleep(35)
        assert [type(each) for each in events[:3]] == [BookUpdate, Status, Status]
        assert left_out == [markets, markets]


async def test_late_trades_are_all_delivered_after_a_status(autojump_clock):
    market, events = "okx:BTC-USDT", []
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, channels="trades", handler=events.append),
    ):
        await settled(feed, events)
        sim.pause_process(20)
        await trio.sleep(5)
        sim.pause()
        await trio.sleep(1)
        assert states(events, channel="trades") == [("synchronizing", "stalled"), BACK]
        assert isinstance(events[0], Status)
        prices = [each.price for each in only(events, Trade)]
        assert len(prices) > 20
        assert prices == [each.price for each in sim.trades(market)][-len(prices) :]


async def test_a_handover_with_one_slow_snapshot_freezes_no_other_book(autojump_clock):
    market, slow = "okx:BTC-USDT", "okx:ETH-USDT"
    async with simulated(market) as (sim, feed), feed.subscribe(market, slow):
        await settled(feed, [])
        sim.close_soon("okx", 60)
        for _ in range(800):
            sim.slow_snapshot(slow, 100)
            await trio.sleep(0.05)
            assert feed.age_s(feed.book(market)) < 1
        assert len(connects(sim, "okx")) == 2


@pytest.mark.parametrize("rotate_s", [None, 7])
async def test_a_replay_shows_the_lag_that_the_live_run_showed(autojump_clock, tmp_path, rotate_s):
    markets, events = ("bybit:BTC-USDT-PERP", "binance:BTC-USDT-PERP"), []
    options = {"record": tmp_path / "run.jsonl", "rotate_s": rotate_s, "updates_per_s": 3}
    async with (
        simulated(*markets, **options) as (sim, feed),
        feed.subscribe(*markets, channels=CHANNELS, handler=events.append),
    ):
        await trio.sleep(10)
        sim.lag("bybit", 8, over_s=10)
        sim.mute(markets[1])
        await trio.sleep(35)
        sim.lag("bybit", 0, over_s=5)
        sim.unmute(markets[1])
        await trio.sleep(20)
        sim.pause_process(20)
        await trio.sleep(10)
    assert {"lagging", "silent", "stalled"} <= {each.reason for each in only(events, Status)}
    again = await replayed(*sorted(tmp_path.iterdir()))
    for market in markets:
        assert [e for e in again if e.market == market] == [e for e in events if e.market == market]


async def test_a_closed_feed_is_not_synchronized(autojump_clock):
    async with simulated("okx:BTC-USDT") as (_, feed), feed.subscribe("okx:BTC-USDT"):
        await feed.wait_synchronized()
        assert feed.health().synchronized
    assert not feed.health().synchronized


@pytest.mark.parametrize("by_s", [-30, -30.3, -30.6, -30.9])
async def test_a_server_time_in_whole_seconds_leaves_no_lag_after_a_step(autojump_clock, by_s):
    market = "kraken:BTC-USD"
    async with simulated(market, lag_s_max=1) as (sim, feed), feed.subscribe(market):
        await settled(feed, [])
        sim.step_venue_clock("kraken", by_s)
        await trio.sleep(9)
        assert feed.health().synchronized
        assert feed.lag_s(market) < 0.2


@pytest.mark.parametrize("into_s", [0.5, 0.99])
async def test_a_handover_just_after_our_own_pause_replays_as_it_ran(
    autojump_clock, tmp_path, into_s
):
    market, events, path = "okx:BTC-USDT", [], tmp_path / "run.jsonl"
    async with (
        simulated(market, record=path) as (sim, feed),
        feed.subscribe(market, channels="trades", handler=events.append),
    ):
        await trio.sleep(5)
        sim.delay_data("okx", 8, over_s=10)
        while len(connects(sim, "okx")) < 2:
            await trio.sleep(0.01)
        await trio.sleep(into_s)
        sim.pause_process(9)
        await trio.sleep(5)
    assert states(await replayed(path), channel="trades") == states(events, channel="trades")
