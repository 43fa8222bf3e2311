"""The lx adapter by itself, and against its simulated venue."""

from decimal import Decimal

import attrs
import msgspec
import pytest
import trio

import venuekit
from tests.soak import world
from tests.venues.support import decode, encode, loads, parse, topics
from venuekit import Status, UnknownMarket, UsageError
from venuekit.adapter import Closing, Heartbeat, Refused
from venuekit.cli.venue_check import DecoderProbe, check_venue
from venuekit.model.names import parse_name
from venuekit.testing import open_simulator
from venuekit.testing.conformance import CHECKS, check_adapter
from venues.lx.market import LX

(SEGMENT,) = LX.segments
NORTH = "lx:north:BTC-USDT"


@pytest.mark.parametrize("check", CHECKS)
def test_it_conforms(check):
    check_adapter("lx", checks=check)


@pytest.mark.parametrize("seed", range(6))
def test_it_survives_the_soaks_faults(seed, monkeypatch):
    monkeypatch.setattr(world, "EXCHANGES", ("lx", "bybit"))
    monkeypatch.setattr(world, "CHANNELS", SEGMENT.channels[:3])
    outcome = world.simulate(seed)
    assert not outcome.failure, str(outcome)


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        (" LX : Bybit : btc_usdt ", "lx:bybit:BTC-USDT"),
        ("lx:bybit:BTC/USDT:USDT", "lx:bybit:BTC-USDT-PERP"),
        ("lx:my_venue:xbt-usd-20270326-9.50-c", "lx:my_venue:BTC-USD-20270326-9.5-C"),
        ("lx:lx:okx:测试-USDT", "lx:lx:okx:测试-USDT"),
        ("lx:btc-usdt:usdt-270326", "lx:BTC-USDT-20270326"),
    ],
)
def test_a_name_keeps_its_origin(typed, name):
    assert str(parse_name(typed)) == str(parse_name(name)) == name


async def test_the_origin_can_be_left_out_where_only_one_has_the_market(autojump_clock):
    async with open_simulator("lx", in_memory=True) as sim, sim.open_feed() as feed:
        async with feed.subscribe("lx:eth/usdt") as stream:
            await feed.wait_synchronized("lx:ETH-USDT")
            assert [*stream.markets] == [feed.book("lx:ETH-USDT").market] == ["lx:north:ETH-USDT"]
        with pytest.raises(UnknownMarket, match="could be") as caught:
            await feed.instrument("lx:BTC-USDT")
        assert caught.value.matches == (NORTH, "lx:south:BTC-USDT")
        for typo in ("lx:nroth:BTC-USDT", "lx:north:BTC-USTD", "lx:north:BTCUSDT"):
            with pytest.raises(UnknownMarket, match=f"Did you mean '{NORTH}'"):
                await feed.instrument(typo)


@pytest.mark.parametrize(
    ("given", "reason", "detail"),
    [
        ("checksum", "checksum", "at the gateway: why"),
        ("sunspots\x1b", "unreachable", "sunspots\\x1b: at the gateway: why"),
        (None, "unreachable", "at the gateway: why"),
    ],
)
async def test_a_status_withdraws_only_its_own_book(given, reason, detail, autojump_clock):
    data = {"symbol": "north:BTC-USDT", "state": "disconnected", "reason": given, "detail": "why"}
    async with (
        open_simulator("lx", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(NORTH, "lx:south:BTC-USDT", channels=["book", "trades"]),
    ):
        await trio.sleep(1)
        sim.pause()
        asked = len(sim.requests("lx"))
        sim.inject("lx", encode({"type": "orderbook_status", "data": data}).decode())
        await trio.sleep(1)
        with pytest.raises(venuekit.BookNotSynchronized) as caught:
            feed.book(NORTH)
        assert (caught.value.reason, caught.value.detail) == (reason, detail)
        assert [each.state for each in feed.health().markets].count("synchronized") == 3
        sim.resend(NORTH)
        await trio.sleep(0.1)
        assert feed.book(NORTH).bids == sim.book(NORTH, depth=50).bids
        assert all('"ping"' in each.text for each in sim.requests("lx")[asked:])


async def test_a_lost_message_of_trades_is_a_gap(autojump_clock):
    frames = 0

    def lossy(frame):
        nonlocal frames
        frames += b"trades_update" in frame
        return [] if frames == 3 else SEGMENT.decode(frame)

    venue, events = attrs.evolve(LX, segments=(attrs.evolve(SEGMENT, decode=lossy),)), []
    async with (
        open_simulator("lx", in_memory=True) as sim,
        sim.open_feed(venues=[venue]) as feed,
        feed.subscribe(NORTH, channels=["trades"], handler=events.append),
    ):
        await trio.sleep(20)
    assert [each.reason for each in events if isinstance(each, Status) and each.reason] == ["gap"]


def test_an_update_must_name_the_one_before():
    data = {"symbol": "a:B-C", "bids": [], "asks": []}
    update = {"type": "orderbook_update", "sequence": 8, "data": data}
    assert decode(SEGMENT, update | {"prev_sequence": 7})[0].previous == 7
    for spoilt in (update, update | {"prev_sequence": None}):
        with pytest.raises(msgspec.ValidationError):
            decode(SEGMENT, spoilt)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("TIMEOUT", Refused(3, "TIMEOUT: No.", ["trades a:B-C"], retry=True)),
        ("INVALID_SYMBOL", Refused(3, "INVALID_SYMBOL: No.", ["trades a:B-C"])),
        ("SLOW_CONSUMER", Closing("SLOW_CONSUMER: No.")),
    ],
)
def test_errors(code, message):
    data = {"symbol": "a:B-C", "code": code, "message": "No."}
    frame = {"id": 3, "type": "subscribe_error", "channel": "trades", "data": data}
    assert decode(SEGMENT, frame) == [message]


def test_any_symbol_survives_a_request():
    symbol = 'a:测 ?"\\-B'
    for topic in topics(SEGMENT, symbol):
        assert loads(SEGMENT.subscribe(1, [topic]))["data"]["symbol"] == symbol


def test_a_contract_that_does_not_give_its_unit_is_left_out():
    row = {"base": "BTC", "quote": "USDT", "status": "trading", "min_size": None}
    row |= {"max_size": None, "tick_size": "0.1", "lot_size": "1"}
    rows = [row | {"symbol": symbol} for symbol in ("BTC-USDT", "BTC-USDT-PERP")]
    (pair,) = parse(SEGMENT, {"type": "symbols", "data": {"symbols": rows}})
    assert (pair.market, pair.base_quantity(Decimal(2))) == ("lx:BTC-USDT", 2)


@pytest.mark.parametrize(
    ("venue", "endpoint", "complaint"),
    [
        ("lx", "tcp://127.0.0.1", "tcp://HOST:PORT"),
        ("lx", "tcp://127.0.0.1:1/path", "tcp://HOST:PORT"),
        ("lx", "unix://", "unix://PATH"),
        ("okx", "tcp://127.0.0.1:1", "scheme https or http"),
    ],
)
async def test_a_wrong_endpoint_is_named(venue, endpoint, complaint):
    with pytest.raises(UsageError, match=complaint):
        async with venuekit.open_feed(endpoints={venue: endpoint}):
            pass


def test_lines_need_a_ping_in_words():
    with pytest.raises(venuekit.AdapterError, match="needs a `text`"):
        attrs.evolve(SEGMENT, heartbeat=Heartbeat())


async def test_check_picks_a_liquid_market(autojump_clock):
    listener = DecoderProbe(LX)
    async with (
        open_simulator("lx", in_memory=True) as sim,
        sim.open_feed(venues=[listener.venue]) as feed,
    ):
        [found] = await check_venue(feed, listener, (), 2)
    assert (found.market, found.problems) == ("lx:south:BTC-USDT-PERP", [])
