"""Kraken Futures: its real traffic, its decoders, and what is its own in the whole feed."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import attrs
import pytest
import trio

import venuekit
from tests.faults.support import BACK, watching
from tests.feed.support import only, replayed, states, write_records
from tests.support import capture, records, shared
from tests.venues.support import decode, level, parse
from venuekit import BookUpdate
from venuekit.adapter import Accepted, Refused
from venuekit.testing import open_simulator
from venues.krakenfutures.market import KRAKEN_FUTURES
from venues.krakenfutures.simulator import SIMULATED

(SEGMENT,) = KRAKEN_FUTURES.segments
CAPTURE = "new-venues/krakenfutures-unified-2026"
INVERSE, LINEAR = "krakenfutures:BTC-USD-PERP", "krakenfutures:BTC-USDUM-PERP"
TIME, TIME_NS = "2026-10-01T10:00:01.123456789Z", 1_790_848_801_123_456_789


def rows_of(lines):
    """The book message of each `recv` record, by the record's place."""
    frames = {at: each["text"] for at, each in enumerate(lines) if each.get("type") == "recv"}
    return {at: json.loads(text, parse_float=Decimal)["data"][0] for at, text in frames.items()}


def plain_books(rows):
    """The book after each message, by a reading that shares nothing with the adapter."""
    sides = {"bids": {}, "asks": {}}
    for row in rows:
        for name, side in sides.items():
            side |= {each["price"]: each["qty"] for each in row.get(name, ())}
            kept = sorted((each for each in side.items() if each[1]), reverse=name == "bids")
            sides[name] = dict(kept[:25])
        yield tuple(sides["bids"].items()), tuple(sides["asks"].items())


async def test_the_real_traffic_passes_every_checksum_and_ends_as_expected():
    want = json.loads(shared("new-venues/expected.json").read_text())[CAPTURE.partition("/")[2]]
    events = await replayed(capture(CAPTURE), channels="book", depth=25)
    updates = only(events, BookUpdate, INVERSE)
    assert {reason for _, reason in states(events)} == {None}
    shown = [(tuple(each.bids), tuple(each.asks)) for each in updates]
    assert shown == [*plain_books(rows_of(records(CAPTURE)).values())]
    assert len(shown) == 110
    last, want = updates[-1], want[INVERSE]
    assert (last.sequence, last.bid, last.ask) == (None, level(*want["bid"]), level(*want["ask"]))


async def test_a_removed_message_is_reported_as_soon_as_the_best_ten_levels_differ(tmp_path):
    lines = records(CAPTURE)
    rows = rows_of(lines)
    true, reported = dict(zip(rows, plain_books(rows.values()), strict=True)), 0
    for gone in [*rows][1::3]:
        left = {at: row for at, row in rows.items() if at != gone}
        wrong = [
            place
            for place, (at, book) in enumerate(zip(left, plain_books(left.values()), strict=True))
            if [side[:10] for side in book] != [side[:10] for side in true[at]]
        ]
        path = write_records(tmp_path / "cut.jsonl", lines[:gone] + lines[gone + 1 :])
        events = await replayed(path, channels="book")
        assert len(only(events, BookUpdate)) == (wrong[0] if wrong else len(left))
        assert (("synchronizing", "checksum") in states(events)) == bool(wrong)
        reported += bool(wrong)
    assert reported > 10


def pair(symbol, **changes):
    steps = {"price_increment": "0.5", "qty_increment": "0.001", "qty_min": "0.001"}
    names = {"symbol": symbol, "base": "XBT", "quote": "USD", "status": "online"}
    return names | steps | {"price_precision": 1, "qty_precision": 3} | changes


def listed(*pairs):
    return parse(SEGMENT, {"channel": "instrument", "type": "snapshot", "data": {"pairs": pairs}})


@pytest.mark.parametrize(
    ("symbol", "name", "settle", "unit", "expiry"),
    [
        ("PI_XBTUSD", "BTC-USD-PERP", "BTC", "USD", None),
        ("PF_XBTUSD", "BTC-USDUM-PERP", "USD", "BTC", None),
        ("FF_XBTUSD_270326", "BTC-USDUM-20270326", "USD", "BTC", (2027, 3, 26, 8)),
        ("FI_XBTUSD_270326", "BTC-USD-20270326", "BTC", "USD", (2027, 3, 26, 16)),
        ("FI_XBTUSD_280331", "BTC-USD-20280331", "BTC", "USD", (2028, 3, 31, 15)),
        ("FI_XBTUSD_261030", "BTC-USD-20261030", "BTC", "USD", (2026, 10, 30, 16)),
    ],
)
def test_the_symbol_gives_the_kind_the_unit_and_the_expiry(symbol, name, settle, unit, expiry):
    (found,) = listed(pair(symbol))
    assert (found.market, found.quote) == (f"krakenfutures:{name}", "USD")
    assert (found.settle, found.unit_asset) == (settle, unit)
    assert found.expiry_ns == (expiry and int(datetime(*expiry, tzinfo=UTC).timestamp()) * 10**9)


def test_options_and_bad_rows_are_left_out_and_an_unknown_state_is_a_halt():
    rows = [pair("OF_XBTUSD_270326_900_C"), pair("FF_XBTUSD_271399"), {"symbol": "PF_A"}]
    rows += [pair("PF_XBTUSD", status=each) for each in ("post_only", "new", "delisted")]
    assert [each.state for each in listed(*rows)] == ["trading", "halted", "ended"]
    with pytest.raises(venuekit.VenueUnavailable, match="Not now"):
        parse(SEGMENT, {"method": "subscribe", "success": False, "error": "Not now"})


def test_the_checksum_pads_to_the_precisions_and_never_rounds():
    (found,), compute = listed(pair("PF_XBTUSD")), SEGMENT.books.checksum.compute
    bids = [level("100.5", "1.2"), level("1e2", "10")]
    assert compute(found, bids, [level("101", "2.5")]) == 1556950729
    assert compute(found, bids, [level("101", "2.5001")]) != 1556950729


async def test_equal_trades_with_no_id_are_all_delivered(tmp_path):
    row = {"symbol": "PI_XBTUSD", "side": "sell", "price": 9.5, "qty": 10, "timestamp": TIME}
    frame = json.dumps({"channel": "trade", "type": "update", "data": [row]})
    header, instrument, opened, subscribed, *_ = records(CAPTURE)
    recv = {"type": "recv", "ns": opened["ns"], "conn": 1, "text": frame}
    lines = [header, instrument, opened, subscribed | {"channel": "trades"}, recv, recv]
    trades = only(await replayed(write_records(tmp_path / "r.jsonl", lines)), venuekit.Trade)
    assert [(each.side, each.size, each.venue_ns) for each in trades] == [("sell", 10, TIME_NS)] * 2
    assert trades[0].id != trades[1].id


def ticker(**row):
    return {"channel": "ticker", "type": "update", "data": [{"symbol": "PF_XBTUSD", **row}]}


def test_a_ticker_has_the_relative_funding_rate_and_clears_what_is_absent():
    rates = {"funding_rate": 7, "relative_funding_rate": "-0.00001", "next_funding_rate_time": TIME}
    (found,) = decode(SEGMENT, ticker(bid=9, bid_qty=2, volume=5, **rates))
    assert (found.funding_rate, found.next_funding_ns) == (Decimal("-0.00001"), TIME_NS)
    assert (found.bid_price, found.ask_price, found.last_price) == (9, None, None)
    assert found.volume_24h == 5
    assert decode(SEGMENT, ticker(symbol="PI_XBTUSD", volume=5))[0].volume_24h is None


def test_halts_come_from_the_futures_status_and_a_suspended_ticker():
    def notices(frame):
        return [(n.halted, n.symbol) for n in SEGMENT.notices.decode(json.dumps(frame).encode())]

    def status(state):
        row = {"futures_exchange": state, "spot_exchange": "offline"}
        return notices({"channel": "status", "data": [row]})

    assert status("post_only") + status("cancel_only") == [(False, None), (True, None)]
    assert notices(ticker(suspended=True)) + notices(ticker()) == [(True, "PF_XBTUSD")]


@pytest.mark.parametrize("culprit", [{"symbol": "PF_A"}, {"result": {"symbol": "PF_A"}}])
@pytest.mark.parametrize(("error", "retry"), [("Unknown symbol: PF_A", False), ("New", True)])
def test_each_symbol_has_its_own_answer(culprit, error, retry):
    head = {"method": "subscribe", "req_id": 7, **culprit}
    (refused,) = decode(SEGMENT, {**head, "success": False, "error": error})
    (accepted,) = decode(SEGMENT, {**head, "success": True})
    assert refused == Refused(7, error, accepted.topics, retry)
    assert (type(accepted), "book:PF_A?25" in accepted.topics) == (Accepted, True)


async def test_a_lost_update_fails_the_checksum_of_that_book_alone(autojump_clock):
    async with watching(LINEAR, INVERSE) as scene:
        for _ in range(3):
            scene.sim.lose_update(LINEAR)
            await trio.sleep(12)
        assert scene.states(LINEAR)[:2] == [("synchronizing", "checksum"), BACK]
        assert scene.states(INVERSE) == []
        await scene.assert_level(LINEAR, INVERSE)


async def test_long_maintenance_is_a_halt_and_leaves_attempts_for_the_stream(autojump_clock):
    async with watching(LINEAR, rate=0.5) as scene:
        scene.sim.maintenance("krakenfutures", 900)
        await trio.sleep(899)
        assert scene.states() == [("synchronizing", "halted")]
        assert len(scene.connects(LINEAR)) < 90
        await trio.sleep(5)
        scene.sim.disconnect("krakenfutures")
        await trio.sleep(5)
        await scene.assert_level(LINEAR)


async def test_a_refused_list_says_why(autojump_clock):
    def refuse(client, text):
        client.send({"method": "subscribe", "success": False, "error": "Not now"})

    socket = attrs.evolve(SIMULATED.sockets["/v2/public"], receive=refuse)
    simulated = attrs.evolve(SIMULATED, sockets={"/v2/public": socket})
    async with open_simulator(simulated, in_memory=True) as sim, sim.open_feed() as feed:
        with pytest.raises(venuekit.VenueUnavailable, match="Not now"):
            await feed.instruments("krakenfutures")
