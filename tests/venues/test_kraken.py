"""Kraken's adapter: made-up messages, and the one real capture."""

import json
import zlib
from decimal import Decimal, localcontext

import attrs
import msgspec
import pytest

from tests.feed.support import only, replayed, states, write_records
from tests.support import capture, records, shared
from tests.venues.support import (
    decimals,
    decode,
    instrument,
    level,
    loads,
    name,
    parse,
    topics,
    verdict,
)
from venuekit import BookUpdate
from venuekit.adapter import Accepted, BookData, Pong, QuoteData, Refused, TickerData, TradeData
from venuekit.testing.strategies import check_checksum
from venues.kraken.market import KRAKEN

(SPOT,) = KRAKEN.segments
STAMP, STAMP_NS = "2030-01-01T00:00:01.000007Z", 1_893_456_001_000_007_000
BOOK = {"symbol": "A/B", "bids": [], "asks": [], "checksum": 5, "timestamp": STAMP}
UNREADABLE = (ValueError, msgspec.DecodeError)


def pair(price_precision, qty_precision):
    extra = {"price_precision": price_precision, "qty_precision": qty_precision}
    return attrs.evolve(instrument("A/B"), extra=extra)


def frame(channel, *data, kind="update"):
    return {"channel": channel, "type": kind, "data": data}


def test_the_checksum_pads_to_the_precision_and_puts_asks_first():
    bids, asks = [level("100.9", "0.0004")], [level("101.5", "0.25"), level("102", "3")]
    assert SPOT.books.checksum.compute(pair(1, 8), bids, asks) == 2036583852


@pytest.mark.parametrize(
    ("price", "size", "text"),
    [
        ("1e-8", "1e-5", "100" + "1"),
        ("4E+1", "1.2E+13", "400000000000" + "1200000000000000000"),
        ("0.500000000000", "7.0", "5000000000" + "700000"),
        ("1", "0.123456", "10000000000" + "123456"),  # Finer than the precision, and not rounded.
    ],
)
def test_the_checksum_is_exact_and_sees_no_exponent(price, size, text):
    with localcontext(prec=2):
        ours = SPOT.books.checksum.compute(pair(10, 5), [level(price, size)], [])
    assert ours == zlib.crc32(text.encode())


@pytest.mark.parametrize("depth", [10, 25])
def test_the_checksum_notices_every_fault_in_its_levels(depth, rule_seed):
    check_checksum(SPOT.books.checksum, pair(1, 8), depth=depth, examples=40, seed=rule_seed)


def test_a_request_holds_one_channel_and_its_option():
    options = [{"depth": 10}, {}, {"event_trigger": "bbo"}, {"event_trigger": "trades"}]
    both = list(zip(topics(SPOT, "A/B"), topics(SPOT, '测试/"B'), strict=True))
    for wanted, channel, option in zip(
        both, ["book", "trade", "ticker", "ticker"], options, strict=True
    ):
        params = {"channel": channel, "symbol": ["A/B", '测试/"B'], **option}
        for method in ("subscribe", "unsubscribe"):
            request = loads(getattr(SPOT, method)(7, wanted))
            assert request == {"method": method, "params": params, "req_id": 7}
    assert len({SPOT.request_group(topic) for wanted in both for topic in wanted}) == 4


def test_a_book_message_keeps_its_numbers_as_they_were_written():
    text = b'{"channel":"book","type":"snapshot","data":[{"symbol":"A/B","checksum":4294967295,'
    (book,) = SPOT.decode(text + b'"bids":[{"price":1e-08,"qty":0.50000000}],"asks":[]}]}')
    assert bytes(book.bids) == b'[{"price":1e-08,"qty":0.50000000}]'
    assert (book.snapshot, book.checksum, book.venue_ns) == (True, 2**32 - 1, None)
    update = BookData("A/B", [], [], venue_ns=STAMP_NS, checksum=5)
    assert decode(SPOT, frame("book", BOOK)) == [update]


@pytest.mark.parametrize(
    "message",
    [
        *(
            frame("book", {key: value for key, value in BOOK.items() if key != lost})
            for lost in ("symbol", "bids", "asks", "checksum")
        ),
        frame("book", BOOK | {"checksum": "5"}),
        frame("book", BOOK | {"timestamp": STAMP[:-1]}),
        frame("book", BOOK, kind="other"),
        frame("book"),
        frame(None, BOOK),
        {"channel": "book", "type": "update"},
        b"<html>",
        b"[]",
    ],
)
def test_a_book_message_that_lacks_anything_is_refused(message):
    with pytest.raises(UNREADABLE):
        decode(SPOT, message)


def test_trades_are_exact_and_have_the_takers_side():
    numbers = decimals(price="1e-10", qty="12345678901.2345678")
    row = {"symbol": "A/B", "side": "sell", "trade_id": 9, "timestamp": STAMP, **numbers}
    assert decode(SPOT, frame("trade", row, row | {"trade_id": 10, "side": "buy"})) == [
        TradeData("A/B", "9", *numbers.values(), "sell", STAMP_NS, 9),
        TradeData("A/B", "10", *numbers.values(), "buy", STAMP_NS, 10),
    ]


def test_a_ticker_is_also_a_quote_and_zero_is_no_price():
    row = decimals(bid="9.5", bid_qty="2", ask="0", ask_qty="0", last="9.6", high="11", low="0")
    row |= {"symbol": "A/B", "volume": 70, "timestamp": STAMP}
    figures = decimals(bid_price="9.5", bid_size="2", ask_price=None, ask_size=None)
    figures |= decimals(last_price="9.6", high_24h="11", low_24h=None, volume_24h="70")
    assert decode(SPOT, frame("ticker", row)) == [
        QuoteData("A/B", level("9.5", "2"), None, None, STAMP_NS),
        TickerData("A/B", STAMP_NS, **figures),
    ]


def test_an_answer_is_about_one_symbol():
    head = {"method": "subscribe", "req_id": 7}
    (accepted,) = decode(SPOT, head | {"success": True, "result": {"symbol": "A/B"}})
    (refused,) = decode(SPOT, head | {"success": False, "symbol": "A/B", "error": "No such pair"})
    assert accepted == Accepted(7, refused.topics)
    assert refused == Refused(7, "No such pair", accepted.topics)
    assert set(topics(SPOT, "A/B")) <= set(accepted.topics)
    assert set(topics(SPOT, "C/B")).isdisjoint(accepted.topics)
    for error in ("Exceeded msg rate", "Already subscribed"):
        assert decode(SPOT, head | {"error": error}) == [Refused(7, error, retry=True)]


def test_other_messages():
    assert decode(SPOT, {"method": "pong", "req_id": 8}) == [Pong(8)]
    for message in (
        {"channel": "heartbeat"},
        frame("status", {"system": "online", "connection_id": 2**64 - 1}),
        {"method": "unsubscribe", "success": False, "symbol": "A/B", "error": "Not Found"},
        {"greetings": "from the future"},
    ):
        assert decode(SPOT, message) == []


def test_instruments_have_the_streams_symbols_and_their_precision():
    row = {"pair_decimals": 7, "lot_decimals": 8, "tick_size": "0.0000005", "ordermin": "25"}
    rows = {
        "1": row | {"wsname": "XDG/XBT", "status": "online"},
        "2": row | {"status": "online"},
        "3": row | {"wsname": "AIXBT/USD", "status": "a new one"},
        "4": row | {"wsname": "OLD/USD", "status": "delisted"},
    }
    doge, *others = parse(SPOT, {"error": ["WGeneral:Take care"], "result": rows})
    assert (doge.market, doge.native, doge.base) == ("kraken:DOGE-BTC", "DOGE/BTC", "DOGE")
    assert (doge.tick_size, doge.lot_size, doge.min_size) == (Decimal("5e-7"), Decimal("1e-8"), 25)
    assert (doge.state, doge.extra) == ("trading", pair(7, 8).extra)
    assert [(i.native, i.state) for i in others] == [("AIXBT/USD", "halted"), ("OLD/USD", "ended")]
    assert not SPOT.listings(name("perpetual", "USD"))


@pytest.mark.parametrize(
    ("error", "meaning"),
    [
        ("EAPI:Rate limit exceeded", ("rate_limited", 30)),
        ("EGeneral:Too many requests", ("rate_limited", 30)),
        ("EService: Throttled: 1893456000", ("rate_limited", 30)),
        ("EService:Unavailable", ("unreachable", 0)),
        ("EQuery:Unknown asset pair", ("refused", 0)),
    ],
)
def test_a_rest_error_under_http_200_is_no_empty_list(error, meaning):
    reply = {"error": [error], "result": {}}
    assert verdict(SPOT, 200, reply) == meaning
    assert verdict(SPOT, 503, reply) is None
    with pytest.raises(ValueError, match=error):
        parse(SPOT, reply)


async def test_the_capture_replays_with_every_checksum_matching():
    events = await replayed(capture("kraken-2023"), depth=25)
    want = json.loads(shared("expected.json").read_text())["kraken-2023"]["kraken:BTC-USD"]
    updates = only(events, BookUpdate)
    assert states(events) == [("synchronizing", None), ("synchronized", None)]
    assert len(updates) == 510
    assert {(len(update.bids), len(update.asks)) for update in updates} == {(10, 10)}
    last = updates[-1]
    assert (last.sequence, last.bid, last.ask) == (None, level(*want["bid"]), level(*want["ask"]))


async def harmed(harm, place, path):
    """The events of the capture, with something done to one of its messages."""
    lines = records("kraken-2023")
    line = [each for each in lines if each.get("type") == "recv"][place]
    if harm == "lost":
        lines.remove(line)
    elif harm == "torn":
        line["text"] = line["text"][:-9]
    else:
        message = json.loads(line["text"])
        (book,) = message["data"]
        (book["bids"] + book["asks"])[-1]["qty"] += 1
        line["text"] = json.dumps(message)
    return await replayed(write_records(path / "harmed.jsonl", lines), depth=10)


@pytest.mark.parametrize("harm", ["lost", "resized", "torn"])
@pytest.mark.parametrize("place", [1, 100, 508])
async def test_a_harmed_capture_offers_no_wrong_book(harm, place, tmp_path):
    whole = await replayed(capture("kraken-2023"), depth=10)
    events = await harmed(harm, place, tmp_path)
    assert states(events)[2:] == [("synchronizing", "unreadable" if harm == "torn" else "checksum")]
    assert only(events, BookUpdate) == only(whole, BookUpdate)[:place]


async def test_a_loss_that_the_next_update_overwrites_is_unseen_and_harmless(tmp_path):
    whole = only(await replayed(capture("kraken-2023"), depth=10), BookUpdate)
    events = await harmed("lost", 255, tmp_path)
    del whole[255]
    assert states(events)[2:] == []
    assert [(u.bids, u.asks) for u in only(events, BookUpdate)] == [(u.bids, u.asks) for u in whole]
