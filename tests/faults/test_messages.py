"""Messages that are too large, too deep, malformed or repeated, and adapters that are broken."""

import tracemalloc
from importlib.metadata import EntryPoint

import attrs
import pytest
import trio

import venuekit
from tests.faults.support import BACK, SEGMENTS, VENUES, on, watching
from tests.feed.support import CHANNELS, altered, only, replayed, states, venue_of
from venuekit.testing import open_simulator
from venuekit.testing.running import installed


def with_levels(venue, levels):
    """The simulated venue, with so many levels a side in some markets and few in the rest."""
    simulated = installed().get(venue)
    listings = [
        attrs.evolve(each, levels=levels.get(each.instrument.market, 5))
        for each in simulated.listings
    ]
    return attrs.evolve(simulated, listings=tuple(listings))


@on(VENUES[1:])
@pytest.mark.parametrize("place", [0, 1])
async def test_a_book_too_large_for_the_limit_ends_and_its_neighbours_go_on(
    autojump_clock, tmp_path, market, neighbour, place
):
    venue, events, markets = venue_of(market), [], [neighbour]
    markets.insert(place, market)
    record = tmp_path / "run.jsonl"
    async with (
        open_simulator(with_levels(venue, {market: 150}), in_memory=True, updates_per_s=1) as sim,
        sim.open_feed(message_bytes_max=1800, record=record) as feed,
        feed.subscribe(*markets, channels=["trades", "book"], handler=events.append),
    ):
        await trio.sleep(30)
        with pytest.raises(venuekit.BookNotSynchronized, match="1,800 bytes; raise message_bytes"):
            await feed.wait_synchronized(market)
        assert states(events, market)[-1] == ("ended", "unreadable")
        assert sum(each.state == "synchronized" for each in feed.health().markets) == 3
        assert feed.health().connections[0].reconnects <= 4
        seen = len(events)
        await trio.sleep(100)
        assert only(events[seen:], venuekit.Status) == []
        assert sim.violations == []
    assert states(await replayed(record), market) == states(events, market)


@on(VENUES)
async def test_under_a_limit_that_nothing_fits_every_book_ends(autojump_clock, market, neighbour):
    async with (
        open_simulator(venue_of(market), in_memory=True) as sim,
        sim.open_feed(message_bytes_max=100) as feed,
        feed.subscribe(market, neighbour),
    ):
        await trio.sleep(60)
        health = feed.health()
        assert {(each.state, each.reason) for each in health.markets} == {("ended", "unreadable")}
        assert health.connections == ()


@on(VENUES)
async def test_one_oversized_message_costs_a_reconnect_and_ends_nothing(
    autojump_clock, market, neighbour
):
    async with watching(market, neighbour, channels=CHANNELS, message_bytes_max=2**20) as scene:
        scene.sim.inject(venue_of(market), "x" * (2**20 + 1))
        await trio.sleep(0.01)
        assert scene.states(market) == [("disconnected", "unreadable")]
        assert "1,048,576 bytes" in scene.details(market)[0]
        await trio.sleep(10)
        await scene.assert_level(market, neighbour, channels=CHANNELS)


@on(SEGMENTS)
async def test_deep_nesting_is_refused_in_bounded_memory(autojump_clock, market, neighbour):
    deep = "[" * 200_000 + "]" * 200_000
    frames = [deep, '{"a":' * 80_000]
    frames += [f'{{"{key}":{deep}}}' for key in ("data", "params", "id", "result", "new")]
    async with watching(market) as scene:
        tracemalloc.start()
        try:
            for frame in frames:
                scene.sim.inject(venue_of(market), frame)
                await trio.sleep(0.01)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert peak < 20 * len(deep)
        assert scene.feed.health().connections[0].unreadable == len(frames)
        await trio.sleep(5)
        assert len(scene.connects(market)) == 1
        await scene.assert_level(market)


@on(VENUES)
async def test_frames_that_are_no_message_end_no_connection(autojump_clock, market, neighbour):
    async with watching(market, neighbour, channels=CHANNELS, lossless=True) as scene:
        for frame in ("", "null", "[]", "{}", "<html>", '{"new":1}', b"\xff\x00", "\ufeff{}"):
            scene.sim.inject(venue_of(market), frame)
        await trio.sleep(5)
        assert {each.reconnects for each in scene.feed.health().connections} == {0}
        await scene.assert_level(market, neighbour, channels=CHANNELS)


@on(SEGMENTS)
async def test_trades_that_are_sent_again_are_delivered_once(autojump_clock, market, neighbour):
    async with watching(market, neighbour, channels=["trades"], lossless=True) as scene:
        for _ in range(5):
            await trio.sleep(3)
            scene.sim.resend(market)
        assert len(scene.events) > 20
        await scene.assert_level(market, neighbour, channels=["trades"])


@on(SEGMENTS)
async def test_a_ticker_keeps_the_fields_that_a_message_leaves_out(
    autojump_clock, market, neighbour
):
    async with watching(market, channels=["ticker"]) as scene:
        await trio.sleep(3)
        scene.events.clear()
        await trio.sleep(10)
        assert scene.events
        assert all(each.last_price and each.high_24h for each in scene.events)
        await scene.assert_level(market, channels=["ticker"])


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["no_such_module:VENUE"], "no_such_module:VENUE, failed on import"),
        (["json:loads"], "json:loads must be a Venue"),
        (["one:VENUE", "other:VENUE"], "claimed by one:VENUE and other:VENUE"),
    ],
)
async def test_a_broken_plugin_is_named_and_other_venues_run(
    autojump_clock, monkeypatch, values, words
):
    from venuekit.adapter.discovery import entry_points

    def with_broken(group):
        return [*entry_points(group=group), *(EntryPoint("odd", each, group) for each in values)]

    installed()
    monkeypatch.setattr("venuekit.adapter.discovery.entry_points", with_broken)
    async with watching("bybit:BTC-USDT") as scene:
        with pytest.raises(venuekit.VenuekitError, match=words):
            await scene.stream.add("odd:BTC-USDT")
        await scene.assert_level("bybit:BTC-USDT")


@pytest.mark.parametrize(
    "part", ["decode", "subscribe", "unsubscribe", "decode_instruments", "diagnose"]
)
async def test_an_adapter_that_raises_is_named_and_other_venues_run(autojump_clock, part):
    def broken(*_):
        raise ZeroDivisionError("theirs")

    market, other, events = "okx:BTC-USDT", "bybit:BTC-USDT", []
    adapter = altered("okx", **{part: lambda old: broken})
    async with (
        open_simulator("okx", "bybit", in_memory=True, updates_per_s=2) as sim,
        sim.open_feed(venues=[adapter]) as feed,
        feed.subscribe(market, other, handler=events.append),
    ):
        await trio.sleep(2)
        sim.lose_update(market)
        await trio.sleep(20)
    assert any("okx adapter" in (e.detail or "") for e in only(events, venuekit.Status, market))
    assert states(events, other)[3:] == [BACK]
