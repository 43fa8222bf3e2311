"""Hyperliquid's adapter on real traffic, and on the messages that the recordings lack."""

import gzip
import json
from decimal import Decimal

import msgspec
import pytest

from tests.feed.support import only, replayed, states
from tests.support import capture, records, shared
from tests.venues.support import MS, decimals, decode, encode, instrument, level, verdict
from venuekit import BookUpdate, Quote, Trade
from venuekit.adapter import Accepted, Interest, QuoteData, Refused, Request, TickerData
from venues.hyperliquid.market import HYPERLIQUID

(SEGMENT,) = HYPERLIQUID.segments
MAIN, FURTHER, SPOT = SEGMENT.listings(None)
CAPTURES = ["hyperliquid-perp-2025", "hyperliquid-xyz-2026"]


def data_of(lines, channel):
    messages = [json.loads(line["text"]) for line in lines if line.get("type") == "recv"]
    return [message["data"] for message in messages if message["channel"] == channel]


def plain_levels(rows):
    return [level(row["px"], row["sz"]) for row in rows]


def assert_books_are_as_sent(events, lines):
    ours = [(u.venue_ns, [*u.changes.bids], [*u.changes.asks]) for u in only(events, BookUpdate)]
    sent = data_of(lines, "l2Book")
    assert ours == [(book["time"] * MS, *map(plain_levels, book["levels"])) for book in sent]
    assert {reason for _, reason in states(events)} <= {None, "finished"}


@pytest.mark.parametrize("name", CAPTURES)
async def test_a_real_capture_replays_to_what_a_plain_reading_says(autojump_clock, name):
    lines, events = records(f"new-venues/{name}"), await replayed(capture(f"new-venues/{name}"))
    assert_books_are_as_sent(events, lines)
    last = only(events, BookUpdate)[-1]
    expected = json.loads(shared("new-venues/expected.json").read_bytes())[name][last.market]
    assert last.sequence is expected["sequence"] is None
    assert (last.bid, last.ask) == (level(*expected["bid"]), level(*expected["ask"]))
    sides = {"B": "buy", "A": "sell"}
    assert [(t.id, (t.price, t.size), t.side, t.venue_ns) for t in only(events, Trade)] == [
        (str(row["tid"]), level(row["px"], row["sz"]), sides[row["side"]], row["time"] * MS)
        for rows in data_of(lines, "trades")
        for row in rows
    ]
    assert [[quote.bid, quote.ask] for quote in only(events, Quote)] == [
        plain_levels(quote["bbo"]) for quote in data_of(lines, "bbo")
    ]


@pytest.mark.parametrize("is_late", [False, True])
async def test_a_real_book_that_is_lost_or_late_spoils_no_other(autojump_clock, tmp_path, is_late):
    lines = records(f"new-venues/{CAPTURES[0]}")
    books = [at for at, line in enumerate(lines) if "l2Book" in line.get("text", "")]
    removed = lines.pop(books[10])
    written = [*lines, {**removed, "ns": lines[-1]["ns"]}] if is_late else lines
    (path := tmp_path / "run.jsonl").write_text("".join(f"{json.dumps(x)}\n" for x in written))
    assert_books_are_as_sent(await replayed(path), lines)


def read(request, body):
    return [*SEGMENT.decode_instruments(request, body)]


def real_list(name):
    return gzip.decompress(shared(f"new-venues/instruments/{name}.json.gz").read_bytes())


@pytest.mark.parametrize("name", ["perp-2025", "perp-2026", "xyz-2026"])
def test_a_real_list_of_perpetuals_says_what_a_plain_reading_says(name):
    reply = json.loads(body := real_list(f"hyperliquid-{name}"))
    rows = (reply[0] if isinstance(reply, list) else reply)["universe"]
    listed = read(MAIN, body)
    assert len({each.market for each in listed}) == len(rows)
    for each, row in zip(listed, rows, strict=True):
        assert each.native == row["name"]
        assert each.market == f"hyperliquid:{row['name'].replace(':', '').upper()}-USDC-PERP"
        assert each.lot_size == Decimal(10) ** -row["szDecimals"]
        assert each.tick_size * each.lot_size == Decimal("1e-6")
        assert each.state == ("ended" if row.get("isDelisted") else "trading")


def test_the_real_spot_list_has_no_name_twice():
    body = real_list("hyperliquid-spot-2025")
    listed = {each.market: each for each in read(SPOT, body)}
    assert len(listed) == len(json.loads(body)["universe"])
    hype = listed["hyperliquid:HYPE-USDC"]
    assert (hype.native, hype.lot_size, hype.tick_size) == (
        "@107",
        Decimal("0.01"),
        Decimal("1e-6"),
    )
    ticks = [hype.tick_at(Decimal(price)) for price in ("0.001", "40", "200000")]
    assert ticks == [Decimal("1e-6"), Decimal("0.001"), 1]
    assert listed["hyperliquid:PURR-USDC"].native == "PURR/USDC"


def meta(coin, collateral):
    return {"universe": [{"name": coin, "szDecimals": 1}], "collateralToken": collateral}


def test_a_further_exchange_is_quoted_in_its_collateral():
    (tokens,) = read(FURTHER, real_list("hyperliquid-dexs-2025"))
    pages = read(tokens, real_list("hyperliquid-spot-2025"))
    assert [json.loads(page.body)["dex"] for page in pages] == ["xyz", "flx", "vntl", "hyna"]
    (listed,) = read(pages[-1], encode(meta("hyna:ABC", 235)))
    assert (listed.market, listed.settle) == ("hyperliquid:HYNAABC-USDE-PERP", "USDE")
    assert read(pages[-1], encode(meta("hyna:ABC", 99_999))) == []


def test_very_many_exchanges_take_one_request():
    (tokens,) = read(FURTHER, encode([None, *({"name": f"x{n}"} for n in range(200))]))
    (page,) = read(tokens, encode({"universe": [], "tokens": []}))
    listed = read(page, encode([meta("ABC", 0), meta("x1:ABC", 0)]))
    assert [each.base for each in listed] == ["ABC", "X1ABC"]


def test_a_row_that_cannot_be_read_is_left_out():
    reply = meta("ABC", 0)
    reply["universe"][:0] = [{"name": "BAD"}, {"name": "", "szDecimals": 1}, None]
    assert [each.native for each in read(Request("/info"), encode(reply))] == ["ABC"]


@pytest.mark.parametrize("body", [b"null", b"[]", b"{}", b"<html>", b'["a"]'])
def test_an_error_is_not_an_empty_list(body):
    with pytest.raises(msgspec.DecodeError):
        read(MAIN, body)


def test_only_a_reply_of_null_needs_a_diagnosis():
    assert SEGMENT.diagnose(200, b"null").retry
    assert verdict(SEGMENT, 429, b"null") is verdict(SEGMENT, 200, meta("ABC", 0)) is None


@pytest.mark.parametrize("coin", ["kABC", "xyz:ABC", "@1", "PURR/USDC"])
@pytest.mark.parametrize(
    ("channel", "depth", "fields"),
    [
        ("book", 5, {"type": "l2Book", "fast": True}),
        ("book", 20, {"type": "l2Book"}),
        ("ticker", None, {"type": "activeAssetCtx"}),
    ],
)
def test_an_answer_is_matched_to_its_topic(coin, channel, depth, fields):
    topics = SEGMENT.topics(Interest(instrument(coin), channel, depth))
    request = json.loads(SEGMENT.subscribe(1, topics))
    assert request == {"method": "subscribe", "subscription": {"coin": coin, **fields}}
    request["subscription"] = {"nSigFigs": None, "fast": False} | request["subscription"]
    ack = {"channel": "subscriptionResponse", "data": request}
    assert decode(SEGMENT, ack) == [Accepted(None, topics)]
    assert decode(SEGMENT, ack | {"data": request | {"method": "unsubscribe"}}) == []


WANTED = '{"type":"bbo","coin":"ABC"}'
UNPARSED = "Error parsing JSON into valid websocket request: "


@pytest.mark.parametrize(
    ("text", "topics", "retry"),
    [
        (f"Already subscribed: {WANTED}", ("bbo:ABC",), True),
        (f'{UNPARSED}{{"method":"subscribe","subscription":{WANTED}}}', ("bbo:ABC",), False),
        (f"{UNPARSED}{{", (), True),
        ("Something new", (), True),
        (f"Already unsubscribed: {WANTED}", None, None),
        (f'{UNPARSED}{{"method":"unsubscribe","subscription":{WANTED}}}', None, None),
    ],
)
def test_only_a_request_that_the_venue_cannot_parse_is_refused_for_good(text, topics, retry):
    expected = [] if topics is None else [Refused(None, text, topics, retry)]
    assert decode(SEGMENT, {"channel": "error", "data": text}) == expected


def test_the_real_contexts_read_as_tickers():
    for context in json.loads(real_list("hyperliquid-xyz-2026"))[1]:
        frame = {"channel": "activeAssetCtx", "data": {"coin": "ABC", "ctx": context}}
        figures = decimals(
            mark_price=context["markPx"],
            index_price=context["oraclePx"],
            funding_rate=context["funding"],
            open_interest=context["openInterest"],
            volume_24h=context["dayBaseVlm"],
        )
        assert decode(SEGMENT, frame) == [TickerData("ABC", None, **figures)]


def test_a_quote_can_lack_a_side():
    data = {"coin": "ABC", "time": 7, "bbo": [None, {"px": "2.0", "sz": "3.0", "n": 1}]}
    quote = QuoteData("ABC", None, level("2", "3"), None, 7 * MS)
    assert decode(SEGMENT, {"channel": "bbo", "data": data}) == [quote]


@pytest.mark.parametrize(
    "spoilt", [{"time": 0}, {"time": None}, {"levels": [[]]}, {"coin": 1}, {"fast": "yes"}]
)
def test_a_book_that_lacks_anything_is_refused(spoilt):
    book = {"coin": "ABC", "time": 7, "levels": [[], []], "fast": True}
    assert decode(SEGMENT, {"channel": "l2Book", "data": book})[0].depth == 5
    with pytest.raises(msgspec.DecodeError):
        decode(SEGMENT, {"channel": "l2Book", "data": book | spoilt})
