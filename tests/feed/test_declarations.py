"""What a venue may declare about its requests, limits and depths, tried on an altered Bybit."""

import json
from contextlib import asynccontextmanager
from decimal import Decimal

import attrs
import pytest
import trio

import venuekit
from tests.faults.crowds import numbered, shallow
from venuekit import UsageError
from venuekit.adapter import AddressLimits, Limits, Rate, Request
from venuekit.adapter.discovery import find_venues
from venuekit.testing import Quota, Response, open_simulator
from venuekit.testing.running import installed

BYBIT, BTC = find_venues().get("bybit"), "bybit:BTC-USDT"


def altered(address_limits=None, venue=BYBIT, **changes):
    segments = tuple(attrs.evolve(each, **changes) for each in venue.segments)
    return attrs.evolve(venue, segments=segments, address_limits=address_limits or AddressLimits())


def watched(see):
    """The simulated Bybit, which shows `see` each client and message before it answers."""
    simulated = shallow("bybit", 10)

    def receive(socket):
        return lambda client, text: (see(client, text), socket.receive(client, text))

    sockets = {path: attrs.evolve(s, receive=receive(s)) for path, s in simulated.sockets.items()}
    return attrs.evolve(simulated, sockets=sockets)


@asynccontextmanager
async def running(adapter, simulated=None, **options):
    simulated = simulated or shallow("bybit", 10)
    async with (
        open_simulator(simulated, in_memory=True, updates_per_s=1, extra_markets=6) as sim,
        sim.open_feed(venues=[adapter], **options) as feed,
    ):
        with trio.fail_after(600):
            yield sim, feed
        assert sim.violations == []


async def until_synchronized(feed):
    while not feed.health().synchronized:
        await trio.sleep(0.5)


def troubles(feed):
    return [each for each in feed.health().markets if each.state != "synchronized"]


async def test_several_rates_hold_at_once(autojump_clock):
    quotas = Quota("requests", 2, 1), Quota("requests", 3, 8)
    simulated = watched(lambda c, text: "subscribe" in text and [c.spend(q) for q in quotas])
    adapter = altered(limits=Limits(topics_per_request=1, requests=(Rate(2, 1), Rate(3, 8))))
    async with (
        running(adapter, simulated) as (_, feed),
        feed.subscribe(*numbered("bybit:SIM{}-USDT", 6), handler=id),
    ):
        await until_synchronized(feed)


@pytest.mark.parametrize("declared", [True, False])
async def test_an_address_shares_messages_between_segments_and_pings(autojump_clock, declared):
    quota = Quota("messages", 8, 2, per_address=True)
    adapter = altered(
        AddressLimits(messages=Rate(8, 2)) if declared else None,
        limits=Limits(topics_per_request=1, requests=Rate(10, 1)),
    )
    markets = [*numbered("bybit:SIM{}-USDT", 6), *numbered("bybit:SIM{}-USDT-PERP", 6)]
    async with (
        running(adapter, watched(lambda client, _: client.spend(quota))) as (sim, feed),
        feed.subscribe(*markets, handler=id),
    ):
        await until_synchronized(feed)
        await trio.sleep(20)
        assert bool(sim.violations) != declared
        sim.violations.clear()


async def test_an_address_shares_connects_between_segments(autojump_clock):
    async with (
        running(altered(AddressLimits(connects=Rate(1, 5)))) as (sim, feed),
        feed.subscribe(BTC, "bybit:BTC-USDT-PERP", handler=id),
    ):
        await until_synchronized(feed)
        first, second = (each.at_s for each in sim.requests("bybit") if each.kind == "connect")
        assert second - first >= 5


@pytest.mark.parametrize("limit", ["connections", "topics"])
async def test_what_an_address_has_no_room_for_says_so_and_waits(autojump_clock, limit):
    held = []
    simulated = watched(lambda client, _: held.append(client.address_topics))
    async with (
        running(altered(AddressLimits(**{limit: 1})), simulated) as (sim, feed),
        feed.subscribe(BTC, handler=id) as stream,
    ):
        await until_synchronized(feed)
        await stream.add("bybit:BTC-USDT-PERP")
        await trio.sleep(30)
        (waiting,) = troubles(feed)
        assert (waiting.market, waiting.reason) == ("bybit:BTC-USDT-PERP", "rate_limited")
        assert "bybit allows 1 " in waiting.detail
        assert max(held) == 1
        await stream.remove(BTC)
        await until_synchronized(feed)
        sim.disconnect("bybit")  # A connection that has failed holds no room.
        await trio.sleep(1)
        await until_synchronized(feed)


async def test_requests_and_pings_get_the_feeds_time_and_handshakes_their_headers(autojump_clock):
    seen = []

    def see(client, text):
        sent = json.loads(text)
        seen.append((sent["op"], abs(sent["ms"] - client.time_ms) < 5, client.headers["x-size"]))

    hosts = BYBIT.segments[0].environments["production"]
    adapter = altered(
        environments={"production": attrs.evolve(hosts, stream_headers={"X-Size": "1"})},
        stamp=lambda text, now_ns: f'{{"ms":{now_ns // 10**6},{text[1:]}',
        limits=Limits(topics_per_request=1, requests=Rate(1, 3)),  # The time is that of sending.
    )
    async with (
        running(adapter, watched(see)) as (_, feed),
        feed.subscribe(BTC, "bybit:ETH-USDT", handler=id) as stream,
    ):
        await trio.sleep(20)
        await stream.remove(BTC)
        await trio.sleep(5)
    assert set(seen) == {(op, True, "1") for op in ("subscribe", "unsubscribe", "ping")}


async def test_a_post_carries_its_body(autojump_clock):
    def info(call):
        assert (call.method, call.headers["content-type"]) == ("POST", "application/json")
        return Response(json.loads(call.body))

    def decode(request, body):
        one = Decimal(1)
        names = {"native": "A", "base": json.loads(body)["coin"], "quote": "USD", "kind": "spot"}
        return [venuekit.Instrument(venue="bybit", tick_size=one, lot_size=one, **names)]

    asked = [Request("/info", method="POST", body=f'{{"coin":"{coin}"}}') for coin in "AB"]
    adapter = altered(listings=lambda name: asked, decode_instruments=decode, diagnose=None)
    simulated = attrs.evolve(installed().get("bybit"), rest={"/info": info})
    async with running(adapter, simulated) as (_, feed):
        assert [each.base for each in await feed.instruments("bybit")] == ["A", "B"]
    with pytest.raises(venuekit.AdapterError, match="POST"):
        Request("/info", body="{}")


async def test_a_replay_reads_a_snapshots_limit_from_its_path(autojump_clock, tmp_path):
    binance, market = find_venues().get("binance"), "binance:BTC-USDT"
    spot, path = binance.segments[0], tmp_path / "r.jsonl"
    async with (
        running(binance, installed().get("binance"), record=path) as (_, feed),
        feed.subscribe(market, handler=id),
    ):
        await until_synchronized(feed)
    snapshots = attrs.evolve(spot.books.snapshots, request=lambda _, n: Request(f"/depth_{n}"))
    in_path = altered(venue=binance, books=attrs.evolve(spot.books, snapshots=snapshots))
    records, known = [*map(json.loads, path.read_text().splitlines())], {}
    for limit in (1000, 5000):
        for record in records:
            if record.get("type") == "http":
                record["url"] = f"https://venue.example/depth_{limit}?symbol=BTCUSDT"
                reply = json.loads(record["text"])
                reply["bids"] = [[str(n), "1"] for n in range(2000, 1000, -1)]
                record["text"] = json.dumps(reply)
            elif "depthUpdate" in record.get("text", ""):
                frame = json.loads(record["text"])
                frame["data"]["b"] = [["5", "1"]]
                record["text"] = json.dumps(frame)
        path.write_text("".join(f"{json.dumps(each)}\n" for each in records))
        async with (
            venuekit.open_replay(path, venues=[in_path]) as replay,
            replay.subscribe(market) as stream,
        ):
            changes = [e.changes async for e in stream if isinstance(e, venuekit.BookUpdate)]
        known[limit] = any(level.price == 5 for each in changes for level in each.bids)
    # A side that fills its limit says nothing of the prices beyond it.
    assert known == {1000: False, 5000: True}


def kraken_with(depths, **books):
    kraken = find_venues().get("kraken")
    return altered(
        venue=kraken, books=attrs.evolve(kraken.segments[0].books, depths=depths, **books)
    )


SHALLOW, FAST_OR_DEEP = kraken_with((10, 25)), kraken_with((10, 25), intervals_ms={10: 5, 25: 50})
KRAKEN = "kraken:BTC-USD"


@pytest.mark.parametrize(
    ("adapter", "options", "depth", "levels"),
    [
        (SHALLOW, {}, None, 25),
        (FAST_OR_DEEP, {}, None, 10),
        (FAST_OR_DEEP, {}, 11, 25),
        (FAST_OR_DEEP, {"book_levels": 11}, None, 25),
        (FAST_OR_DEEP, {"book_intervals_ms": {"kraken": 50}}, None, 25),
    ],
)
async def test_a_shallow_venue_gives_what_it_has(autojump_clock, adapter, options, depth, levels):
    async with (
        running(adapter, installed().get("kraken"), **options) as (_, feed),
        feed.subscribe(KRAKEN, depth=depth, handler=id),
    ):
        await until_synchronized(feed)
        assert len(feed.book(KRAKEN).bids) == levels


@pytest.mark.parametrize(
    ("options", "depth", "remedy"),
    [({"book_levels": 50}, None, "book_levels from 50"), ({}, 26, "depth from 26")],
)
async def test_to_ask_a_shallow_venue_for_more_is_an_error(autojump_clock, options, depth, remedy):
    async with running(SHALLOW, installed().get("kraken"), **options) as (_, feed):
        with pytest.raises(UsageError, match=f"at most 25 levels a side. Lower {remedy}"):
            async with feed.subscribe(KRAKEN, depth=depth):
                pass


async def test_a_second_stream_cannot_ask_for_more_than_the_first_keeps(autojump_clock):
    async with (
        running(FAST_OR_DEEP, installed().get("kraken")) as (_, feed),
        feed.subscribe(KRAKEN, handler=id),
    ):
        with pytest.raises(UsageError, match=r"the 10 levels .* book_levels=11"):
            async with feed.subscribe(KRAKEN, depth=11):
                pass
