"""Bitfinex: its real traffic, its messages, and what depends on a connection's state."""

import json
from decimal import Decimal

import pytest
import trio

from tests.faults.support import BACK, watching
from tests.feed.support import only, replayed, states, write_records
from tests.support import instrument_list, records, shared
from tests.venues.support import encode, loads, verdict
from venuekit import BookUpdate, Status, Ticker, Trade
from venuekit.adapter import Accepted, Closing, FrameNumber, Refused, Request
from venues.bitfinex.market import BITFINEX

(SEGMENT,) = BITFINEX.segments
SPOT, CHECKSUM = "bitfinex-spot-2021", "bitfinex-checksum-2019"
BTC, ETH, PERP = "bitfinex:BTC-USD", "bitfinex:ETH-USD", "bitfinex:BTC-USDT-PERP"
GAP = ("synchronizing", "gap")


def frames_by_channel(name):
    """Each array of a capture, with the market and channel that its id was given to."""
    lines, owners = records(f"new-venues/{name}"), {}
    markets = {line["native"]: line["market"] for line in lines if "native" in line}
    for frame in (loads(line["text"]) for line in lines if line.get("type") == "recv"):
        if isinstance(frame, dict) and frame["event"] == "subscribed":
            owners[frame["chanId"]] = markets.get(frame["symbol"]), frame["channel"]
        elif isinstance(frame, list) and frame[0] in owners and frame[1] != "hb":
            yield *owners[frame[0]], frame[1:]


@pytest.mark.parametrize("name", [SPOT, CHECKSUM])
async def test_real_books_end_as_expected_and_are_never_in_doubt(name):
    events = await replayed(shared(f"new-venues/{name}.jsonl.gz"))
    last = {each.market: each for each in only(events, BookUpdate)}
    expected = json.loads(shared("new-venues/expected.json").read_bytes())[name]
    assert {market: (each.sequence, each.bid, each.ask) for market, each in last.items()} == {
        market: (None, *(tuple(map(Decimal, book[side])) for side in ("bid", "ask")))
        for market, book in expected.items()
    }
    assert [each for each in only(events, Status) if each.reason] == []


async def test_real_trades_and_tickers_agree_with_a_plain_reading():
    events = await replayed(shared(f"new-venues/{SPOT}.jsonl.gz"), channels=["trades", "ticker"])
    frames = [*frames_by_channel(SPOT)]
    trades = [
        (market, str(row[0]), row[1] * 10**6, abs(row[2]), row[3], "buy" if row[2] > 0 else "sell")
        for market, channel, (first, second, *_) in frames
        if channel == "trades" and first != "tu"
        for row in ([second] if first == "te" else first[::-1])
    ]
    tickers = [(market, *rest[0][6:10]) for market, channel, rest in frames if channel == "ticker"]
    assert len(trades) == 8 * 30 + 8
    assert trades == [
        (x.market, x.id, x.venue_ns, x.size, x.price, x.side) for x in only(events, Trade)
    ]
    assert tickers == [
        (x.market, x.last_price, x.volume_24h, x.high_24h, x.low_24h) for x in only(events, Ticker)
    ]
    assert {(each.bid, each.ask) for each in only(events, Ticker)} == {(None, None)}


@pytest.mark.parametrize("lost", ['"hb"', "[146467,[2"])
async def test_one_real_message_removed_withdraws_every_book(tmp_path, lost):
    lines = records(f"new-venues/{SPOT}")[:6000]
    lines.remove([line for line in lines[:-500] if lost in line.get("text", "")][-1])
    events = await replayed(write_records(tmp_path / "cut.jsonl", lines))
    markets = {each.market for each in only(events, BookUpdate)}
    assert len(markets) == 8
    for market in markets:
        assert states(events, market)[-2:] == [BACK, GAP]
        assert states(events, market, "trades")[-2:] == [GAP, BACK]
    first_gap = next(at for at, each in enumerate(events) if getattr(each, "reason", None))
    assert only(events[first_gap:], BookUpdate) == []


async def test_the_real_checksum_sees_a_removed_update(tmp_path):
    lines = records(f"new-venues/{CHECKSUM}")
    del lines[-2]
    events = await replayed(write_records(tmp_path / "cut.jsonl", lines))
    assert states(events)[-1] == ("synchronizing", "checksum")


def test_real_lists_parse_with_no_name_twice():
    bodies = [
        instrument_list(f"../new-venues/instruments/bitfinex-{kind}-2021")
        for kind in ("spot", "perpetual")
    ]
    listed = [x for body in bodies for x in SEGMENT.decode_instruments(Request("/"), body)]
    by_name = {each.market.removeprefix("bitfinex:"): each for each in listed}
    assert len(by_name) == sum(len(loads(body)[0]) for body in bodies)
    assert [by_name[name].native for name in ("IOTA-BTC", "USDT-CNHT", "ALGO-USDT-PERP")] == [
        *("tIOTBTC", "tUST:CNHT", "tALGF0:USTF0")
    ]
    linear = by_name["ETH-BTC-PERP"]
    assert (linear.settle, linear.inverse, linear.tick_at(Decimal(2500))) == (
        *("BTC", False, Decimal("0.1")),
    )


def test_a_pair_that_cannot_be_split_is_left_out():
    body = encode([["ABCUSD", "ABCDUSD", "A:B:C", ":USD", 7]])
    assert [each.native for each in SEGMENT.decode_instruments(Request("/"), body)] == ["tABCUSD"]


def decoded(*frames):
    """The messages of the last frame, on a connection that has been sent them all."""
    state = SEGMENT.state()
    return [SEGMENT.decode(encode(frame), state) for frame in frames][-1]


BOOK = {"channel": "book", "symbol": "tABCUSD", "prec": "P0", "len": "25", "subId": "7"}
ACK = {"event": "subscribed", "chanId": 31, **BOOK}


@pytest.mark.parametrize(
    "frames",
    [
        [[31, "hb", 5]],
        [ACK, [31, "hb", 5, 1790000000000]],
        [ACK, [31, [9.6, 1, 2], 5]],
        [ACK | {"prec": "R0"}, [31, [[1, 9.6, 2]], 5]],
        [ACK, {"event": "unsubscribed", "chanId": 31}, [31, [[9.6, 1, 2]], 5]],
        [ACK, ACK | {"chanId": 32}, [31, [[9.6, 1, 2]], 5]],
    ],
)
def test_an_array_of_no_use_is_still_counted(frames):
    assert decoded(*frames) == [FrameNumber(5)]


@pytest.mark.parametrize(
    "frames", [[ACK, [31, []]], [{"event": "conf", "status": "OK", "flags": 0}, ACK, [31, []]]]
)
def test_a_book_that_nothing_checks_is_unreadable(frames):
    with pytest.raises(ValueError, match=r"truncated|neither"):
        decoded(*frames)


@pytest.mark.parametrize(("code", "retry"), [(10300, False), (10305, True), (99999, True)])
def test_only_a_bad_subscription_is_refused_for_good(code, retry):
    assert decoded(ACK) == [Accepted(None, ["book tABCUSD?25"])]
    assert decoded({"event": "error", "code": code, "msg": "no", **BOOK}) == [
        Refused(7, f"no ({code})", ["book tABCUSD?25"], retry)
    ]


def test_a_channel_whose_id_never_came_costs_the_connection():
    duplicate = {"event": "error", "code": 10301, "msg": "dup", **BOOK}
    assert [*map(type, decoded(duplicate))] == [Refused, Closing]
    assert [*map(type, decoded(ACK, duplicate))] == [Refused]


def test_rest_errors():
    assert verdict(SEGMENT, 200, {"error": "ERR_RATE_LIMIT"}) == ("rate_limited", 60)
    assert verdict(SEGMENT, 500, ["error", 10020, "key: invalid"]) == ("refused", 0)
    assert verdict(SEGMENT, 500, ["error", 11000, "not ready"]) is None
    assert verdict(SEGMENT, 200, [["ABCUSD"]]) is None


async def test_a_hole_is_told_on_every_channel_and_mended_in_place(autojump_clock):
    async with watching(BTC, ETH, channels=SEGMENT.channels, rate=2) as scene:
        scene.sim.lose_update(BTC)
        await trio.sleep(3)
        for market in (BTC, ETH):
            assert [scene.states(market, each) for each in SEGMENT.channels] == [[GAP, BACK]] * 3
        assert len(scene.connects(BTC)) == 1
        await scene.assert_level(BTC, ETH)


async def test_no_book_is_offered_to_a_handler_that_hears_of_a_hole(autojump_clock):
    async with watching(BTC, ETH, rate=2) as scene:
        offered = []

        def look(event):
            if getattr(event, "reason", None) == "gap":
                offered.extend(scene.feed.best(market).bid for market in (BTC, ETH))

        async with scene.feed.subscribe(BTC, ETH, handler=look):
            scene.sim.lose_update(BTC)
            await trio.sleep(3)
        assert offered == [None] * 4


async def test_a_wrong_level_that_the_numbers_miss_costs_only_its_book(autojump_clock):
    async with watching(BTC, ETH, rate=2) as scene:
        (socket,) = scene.sim._world.server("bitfinex").websockets.values()
        name = next(name for name in socket.client.topics if "BTC" in name)
        scene.sim.pause()
        socket.client.send(f'{name}|"cs",1')
        await trio.sleep(3)
        assert (scene.states(BTC), scene.states(ETH)) == ([("synchronizing", "checksum"), BACK], [])


async def test_a_channel_that_is_left_before_its_acknowledgement_is_ended(autojump_clock):
    async with watching(BTC, rate=1) as scene:
        scene.sim.lag("bitfinex", 2)
        await scene.stream.add(ETH)
        await trio.sleep(0.3)
        (socket,) = scene.sim._world.server("bitfinex").websockets.values()
        assert len(socket.client.topics) == 2
        await scene.stream.remove(ETH)
        await trio.sleep(4)
        assert len(socket.client.topics) == 1


async def test_maintenance_withholds_everything_and_its_end_subscribes_again(autojump_clock):
    async with watching(BTC, PERP, channels=SEGMENT.channels, rate=1) as scene:
        scene.sim.maintenance("bitfinex", 40)
        await trio.sleep(39)
        for channel in SEGMENT.channels:
            assert scene.states(PERP, channel) == [("synchronizing", "halted")]
        await trio.sleep(12)
        assert scene.feed.health().synchronized
        await scene.assert_level(BTC, PERP)
        ticker, true = only(scene.events, Ticker, PERP)[-1], Decimal("0.0001")
        assert (ticker.funding_rate, ticker.index_price) == (true, ticker.mark_price)
        assert None not in (ticker.open_interest, ticker.next_funding_ns, ticker.last_price)


async def test_a_restart_with_notice_loses_no_trade(autojump_clock):
    async with watching(BTC, ETH, channels=SEGMENT.channels, lossless=True, rate=2) as scene:
        scene.sim.close_soon("bitfinex", 10)
        await trio.sleep(15)
        assert (only(scene.events, Status), len(scene.connects(BTC))) == ([], 2)
        await scene.assert_level(BTC, ETH, channels=("book", "trades"))
