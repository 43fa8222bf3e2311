"""Bitget's adapter. There is no recording of the venue, so every message here is made up."""

import itertools
import json
from decimal import Decimal
from functools import partial

import attrs
import msgspec
import pytest
import trio

from tests.faults.support import BACK, watching
from tests.feed.support import CHANNELS, only
from tests.simulator.clients import connect
from tests.venues.support import (
    MS,
    decimals,
    decode,
    encode,
    instrument,
    level,
    loads,
    name,
    parse,
    topics,
    verdict,
)
from venuekit import BookUpdate, Status, Ticker, Trade
from venuekit.adapter import Accepted, Interest, Pong, QuoteData, Refused, TickerData, TradeData
from venuekit.book.sync import BookSync
from venuekit.session.book_subscription import checks_for
from venuekit.testing import BookTopic, open_simulator
from venues.bitget import simulator
from venues.bitget.market import BITGET

SPOT, USDT = BITGET.segments
PAIR, PERPETUAL = "bitget:BTC-USDT", "bitget:BTC-USDT-PERP"
UNREADABLE = (ValueError, msgspec.DecodeError)
UPDATE = {"bids": [["9.5", "12"]], "asks": [], "ts": "5", "seq": 470, "pseq": 400}


def arg(channel, symbol="ABCUSDT", product="SPOT"):
    return {"instType": product, "channel": channel, "instId": symbol}


def push(channel, *rows, action="snapshot", ts=7, **where):
    return {"action": action, "arg": arg(channel, **where), "data": rows, "ts": ts}


def listed(segment, *rows):
    names = {"symbol": "ABCUSDT", "baseCoin": "ABC", "quoteCoin": "USDT"}
    return parse(segment, {"code": "00000", "data": [names | row for row in rows]})


def pair(**fields):
    usual = {"pricePrecision": "3", "quantityPrecision": "0", "minTradeAmount": "0"}
    return usual | {"status": "online"} | fields


def contract(**fields):
    steps = {"pricePlace": "2", "priceEndStep": "5", "sizeMultiplier": "0.1", "minTradeNum": "0.2"}
    return steps | {"symbolType": "perpetual", "symbolStatus": "normal"} | fields


def test_steps_come_from_decimal_places_and_sizes_are_in_the_base():
    (spot,), (swap,) = listed(SPOT, pair()), listed(USDT, contract())
    assert (spot.market, swap.market) == ("bitget:ABC-USDT", "bitget:ABC-USDT-PERP")
    assert (spot.tick_size, spot.lot_size, spot.min_size) == (Decimal("0.001"), 1, None)
    assert [*map(str, (swap.tick_size, swap.lot_size, swap.min_size))] == ["0.05", "0.1", "0.2"]
    assert (swap.base_quantity(Decimal(3)), swap.settle) == (3, "USDT")


def test_a_market_that_takes_no_order_from_a_program_is_not_trading():
    pairs = listed(SPOT, *(pair(status=word) for word in ("online", "halt", "gray", "offline")))
    assert [each.state for each in pairs] == ["trading", "halted", "halted", "halted"]
    words = ("normal", "limit_open", "restrictedAPI", "maintain", "novel", "off")
    states = [each.state for each in listed(USDT, *(contract(symbolStatus=w) for w in words))]
    assert states == ["trading", "trading", "halted", "halted", "halted", "ended"]


def test_dated_contracts_and_unreadable_rows_are_left_out():
    rows = contract(symbolType="delivery"), contract(pricePlace=""), contract(symbol="GOOD")
    assert [each.native for each in listed(USDT, *rows)] == ["GOOD"]


def test_a_name_loads_only_its_own_list():
    for kind, counts in {"spot": [1, 0], "perpetual": [0, 1], "future": [0, 0]}.items():
        assert [len(each.listings(name(kind, "USDT"))) for each in (SPOT, USDT)] == counts


def test_a_rest_error_is_not_an_empty_list():
    error = {"code": "40034", "msg": "bad", "data": []}
    with pytest.raises(UNREADABLE):
        parse(SPOT, error)
    assert [verdict(SPOT, status, error) for status in (200, 429)] == [("refused", 0), None]
    assert verdict(SPOT, 200, {"code": "429"}) == ("rate_limited", 5)
    retried = [SPOT.diagnose(400, b'{"code":"%d"}' % code).retry for code in (40034, 49999)]
    assert retried == [False, True]


def test_a_request_names_the_product_whatever_the_symbol():
    channels, symbol = ("books", "trade", "books1", "ticker"), '测:试"USDT'
    args = [arg(channel, symbol, "USDT-FUTURES") for channel in channels]
    assert loads(USDT.subscribe(1, topics(USDT, symbol))) == {"op": "subscribe", "args": args}


def test_a_book_is_dated_by_when_it_was_sent():
    (update,) = decode(SPOT, push("books", UPDATE, action="update"))
    assert (update.sequence, update.previous, update.venue_ns) == (470, 400, 7 * MS)
    assert (update.snapshot, update.bids, update.asks) == (False, [["9.5", "12"]], [])


@pytest.mark.parametrize(
    "frame",
    [
        push("books", {"bids": [], "asks": [], "seq": 470, "checksum": 1}, action="update"),
        push("books", {"bids": [], "asks": []}),
        push("books", UPDATE, product="USDT-FUTURES"),
        push("books", UPDATE, symbol=""),
        push("books"),
        push("books1", UPDATE, action="update"),
        push("ticker", {"instId": "OTHER", "lastPr": "1"}),
        push("ticker", {"lastPr": "1"}, action="update"),
        {"data": [UPDATE]},
        b"<html>",
    ],
)
def test_what_cannot_be_trusted_is_refused(frame):
    with pytest.raises(UNREADABLE):
        decode(SPOT, frame)


def test_trades_are_put_oldest_first():
    rows = [
        {"tradeId": "9", "price": "2", "size": "3", "side": "sell", "ts": "6"},
        {"tradeId": "4", "price": "1", "size": "5", "side": "buy", "ts": "5"},
    ]
    assert decode(SPOT, push("trade", *rows)) == [
        TradeData("ABCUSDT", "4", *level("1", "5"), "buy", 5 * MS),
        TradeData("ABCUSDT", "9", *level("2", "3"), "sell", 6 * MS),
    ]


def test_a_quote_may_have_an_empty_side():
    quote = QuoteData("ABCUSDT", level("9.5", "12"), None, 470, 7 * MS)
    assert decode(SPOT, push("books1", UPDATE)) == [quote]


def test_a_ticker_is_whole_so_what_it_lacks_is_cleared():
    row = {"lastPr": "2", "bidPr": "0", "askPr": None, "high24h": "", "baseVolume": "0"}
    row |= {"markPrice": "3", "indexPrice": "4", "fundingRate": "-0.01", "holdingAmount": "5"}
    frame = push("ticker", row | {"nextFundingTime": "8"}, product="USDT-FUTURES")
    absent = dict.fromkeys(
        ["bid_price", "bid_size", "ask_price", "ask_size", "high_24h", "low_24h"]
    )
    prices = decimals(last_price="2", mark_price="3", index_price="4", funding_rate="-0.01")
    rest = {"open_interest": 5, "volume_24h": 0, "next_funding_ns": 8 * MS}
    assert decode(USDT, frame) == [TickerData("ABCUSDT", 7 * MS, **absent, **prices, **rest)]


def test_answers_are_matched_by_the_topic_that_they_name():
    def error(code, msg="no", **fields):
        return decode(SPOT, {"event": "error", "code": code, "msg": msg, **fields})

    books, about = ("books:ABCUSDT",), arg("books")
    assert decode(SPOT, b"pong") == [Pong()]
    assert decode(SPOT, {"event": "subscribe", "arg": about}) == [Accepted(None, books)]
    assert error(30001, arg=about) == [Refused(None, "no (code 30001)", books, retry=False)]
    assert error("30001", "instType:SPOT,channel:books,instId:ABCUSDT is gone")[0].topics == books
    assert all(each.retry for each in (*error(30006), *error(30016), *error(39999, arg=about)))
    assert error(30001, arg=about, op="unsubscribe") == []


async def test_a_pair_and_its_perpetual_share_a_symbol_and_stay_apart(autojump_clock):
    async with watching(PAIR, PERPETUAL, channels=CHANNELS, rate=1) as scene:
        await trio.sleep(130)  # The venue would hang up on a client that pings only when idle.
        await scene.assert_level(PAIR, PERPETUAL, channels=CHANNELS)
        assert (scene.states(), len(scene.connects(PAIR))) == ([], 2)
        assert only(scene.events, Ticker, PAIR)[-1].mark_price is None
        assert only(scene.events, Ticker, PERPETUAL)[-1].mark_price > 0


@pytest.mark.parametrize(
    ("ids", "reason"),
    [
        (lambda last: {"seq": last + 9, "pseq": last + 1}, "gap"),
        (lambda last: {"seq": last + 9, "pseq": 0}, "gap"),
        (lambda last: {"seq": last - 1, "pseq": last}, "gap"),
        (lambda last: {"seq": last + 9}, "unreadable"),
    ],
    ids=["lost", "restarted", "fallen", "unlinked"],
)
async def test_a_broken_chain_withdraws_that_book_alone(autojump_clock, ids, reason):
    async with watching(PAIR, "bitget:ETH-USDT") as scene:
        scene.sim.pause()
        await trio.sleep(1)
        book = scene.feed.book(PAIR)
        row = {"bids": [], "asks": [], **ids(book.sequence)}
        frame = push("books", row, action="update", symbol="BTCUSDT", ts=book.venue_ns // MS + 1)
        scene.sim.inject("bitget", json.dumps(frame))
        await trio.sleep(5)
        assert scene.states(PAIR) == [("synchronizing", reason), ("synchronized", None)]
        assert scene.states("bitget:ETH-USDT") == []


async def test_earlier_trades_make_up_for_a_reconnect_and_none_comes_twice(autojump_clock):
    async with watching(PAIR, channels=("trades",)) as scene:
        await trio.sleep(10)
        scene.sim.disconnect("bitget")
        await trio.sleep(20)
        # The simulator's ids are four apart, give or take two.
        numbers = [int(trade.id) // 4 for trade in only(scene.events, Trade)]
        assert len(scene.connects(PAIR)) == 2
        assert numbers == [*range(numbers[0], numbers[-1] + 1)]


@pytest.mark.parametrize(
    ("texts", "rule"),
    [
        ([], "no ping for 120 s"),
        (["ping"] * 11, "10 messages"),
        ([json.dumps({"op": "subscribe", "args": [arg("books")] * 80})], "4096 bytes"),
    ],
    ids=["silent", "hasty", "long"],
)
async def test_the_simulator_enforces_the_venues_rules(autojump_clock, texts, rule):
    async with (
        open_simulator("bitget", in_memory=True) as sim,
        connect(sim, "bitget", "/v2/ws/public") as client,
    ):
        for text in texts:
            await client.send(text)
        await trio.sleep(121)
        assert rule in sim.violations[0]


def book_from(levels):
    """A synchronized book with that many bids from 1000 down, and a function that updates it."""
    checks = checks_for(SPOT.books, None, Interest(instrument("ABCUSDT"), "book", 200), 50, True)
    sync, ids = BookSync(checks), itertools.count(1)

    def send(sync, bids, action="update"):
        seq = next(ids)
        row = UPDATE | {"bids": [[str(p), str(s)] for p, s in bids], "seq": seq, "pseq": seq - 1}
        return sync.receive(*SPOT.decode(encode(push("books", row, action=action))))

    send(sync, [(1000 - n, 1) for n in range(levels)], "snapshot")
    return sync, send, checks


def bid_prices(sync):
    return [price for price, _ in sync.chain.ladder.top(9999)[0]]


@pytest.mark.parametrize(("levels", "window"), [(3, 200), (200, 200), (201, 500), (600, 600)])
def test_a_level_pushed_out_with_no_delete_is_given_up_also_after_a_checkpoint(levels, window):
    sync, send, checks = book_from(levels)
    best, worst = 1001 + window - levels, 1001 - levels
    send(sync, [(price, 1) for price in range(1001, best)])
    saved, sync = sync.save(), BookSync(checks)
    sync.restore(saved)
    assert list(send(sync, [(best, 1)]).bids) == [level(best, 1), level(worst, 0)]
    saved, sync = sync.save(), BookSync(checks)
    sync.restore(saved)
    # With `worst` unknown, the level beneath it would hide a hole.
    assert list(send(sync, [(best, 0), (worst - 1, 5)]).bids) == [level(best, 0)]
    assert bid_prices(sync) == [*range(best - 1, worst, -1)]

    send(sync, [(price, 0) for price in bid_prices(sync)[:-70]])
    assert sync.synchronized
    send(sync, [(bid_prices(sync)[0], 0)])
    assert (sync.synchronized, sync.fault.reason) == (False, "out_of_range")


def test_a_book_whose_pushed_out_levels_are_deleted_is_never_cut():
    sync, send, _ = book_from(500)
    send(sync, [(1001, 1), (501, 0)])
    send(sync, [(1001, 0), (1000, 0), (501, 2), (500, 2)])
    assert bid_prices(sync) == [*range(999, 499, -1)]


async def test_no_stale_level_is_offered_if_bitget_sends_no_deletes(autojump_clock, monkeypatch):
    monkeypatch.setattr(simulator, "BookTopic", partial(BookTopic, deletes=False))
    listings = [attrs.evolve(each, levels=260) for each in simulator.SIMULATED.listings[:1]]
    venue, copy, depths = attrs.evolve(simulator.SIMULATED, listings=listings), {}, set()
    states = []

    def check(event):
        if isinstance(event, BookUpdate):
            if event.snapshot:
                copy.clear()
            copy.update(event.changes.bids)
            held = sorted((each for each in copy.items() if each[1]), reverse=True)
            assert tuple(held) == sim.book(PAIR, event.sequence, len(held)).bids
            depths.add(len(held))

    async with (
        open_simulator(venue, in_memory=True, updates_per_s=20) as sim,
        sim.open_feed(book_levels=200) as feed,
        feed.subscribe(PAIR) as stream,
    ):
        with trio.fail_after(300):
            async for event in stream:
                check(event)
                if isinstance(event, Status):
                    states.append((event.state, event.reason))
                if states[-2:] == [("synchronizing", "out_of_range"), BACK]:
                    break
    assert 180 <= min(depths) < max(depths) == 200
