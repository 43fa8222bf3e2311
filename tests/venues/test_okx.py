"""Made-up messages, for what the captures lack."""

from decimal import Decimal, localcontext

import pytest

from tests.venues.support import (
    MS,
    SEGMENTS,
    decimals,
    decode,
    encode,
    level,
    loads,
    name,
    parse,
    topics,
    verdict,
)
from venuekit.adapter import Accepted, Closing, Pong, QuoteData, Refused, TickerData

OKX = SEGMENTS["okx", None]


def push(channel, symbol="A-B", **data):
    return {"arg": {"channel": channel, "instId": symbol}, "data": [{"ts": "2", **data}]}


def row(inst_id, inst_type, unit="ABC", **more):
    sizes = {"tickSz": "0.1", "lotSz": "1", "ctVal": "125", "ctMult": "0.1", "ctValCcy": unit}
    named = {"instId": inst_id, "instType": inst_type, "state": "live"}
    return {**named, **sizes, "expTime": "1798185600000", **more}


def test_requests():
    assert topics(OKX, "A-B") == ["books:A-B", "trades:A-B", "bbo-tbt:A-B", "tickers:A-B"]
    assert topics(OKX, "F", "future")[3:] == ["tickers:F", "mark-price:F", "open-interest:F"]
    assert topics(OKX, "S", "perpetual")[3:] == [
        "tickers:S",
        "mark-price:S",
        "open-interest:S",
        "funding-rate:S",
    ]
    args = [{"channel": "books", "instId": "A-B"}]
    assert loads(OKX.subscribe(7, ["books:A-B"])) == {"id": "7", "op": "subscribe", "args": args}
    assert loads(OKX.unsubscribe(8, ["books:A-B"]))["op"] == "unsubscribe"


@pytest.mark.parametrize("channel", ["books5", "books-rpi", "books-l2-tbt", "trades-all"])
def test_channels_that_look_like_ours_give_nothing(channel):
    frame = push(channel, bids=[], asks=[], seqId=2, prevSeqId=1)
    assert decode(OKX, frame) == decode(OKX, {**frame, "action": "update"}) == []


def test_every_update_in_a_frame_is_given():
    frame = push("books", bids=[], asks=[], seqId=2, prevSeqId=9)
    frame["data"].append({**frame["data"][0], "seqId": 3, "prevSeqId": 2})
    updates = decode(OKX, {**frame, "action": "update"})
    assert [(update.previous, update.sequence) for update in updates] == [(9, 2), (2, 3)]


@pytest.mark.parametrize("asks", [[], None, [["", "", "0", "0"]], [["0", "0", "0", "0"]]])
def test_a_quote_with_an_empty_side(asks):
    frame = push("bbo-tbt", bids=[["9.5", "2", "0", "1"]], asks=asks, seqId=9)
    assert decode(OKX, frame) == [QuoteData("A-B", level("9.5", "2"), None, 9, 2 * MS)]


@pytest.mark.parametrize(("symbol", "volume"), [("A-B", "5"), ("A-B-SWAP", "6")])
def test_ticker_volume_is_in_the_base(symbol, volume):
    day = {"high24h": "10", "low24h": "7", "vol24h": "5", "volCcy24h": "6"}
    frame = push("tickers", symbol, last="9", bidPx="8", bidSz="2", askPx="", askSz="0", **day)
    best = decimals(bid_price="8", bid_size="2", ask_price=None, ask_size=None)
    fields = decimals(last_price="9", high_24h="10", low_24h="7", volume_24h=volume)
    assert decode(OKX, frame) == [TickerData(symbol, 2 * MS, **best, **fields)]


def test_mark_price_and_funding():
    mark = push("mark-price", markPx="9")
    assert decode(OKX, mark) == [TickerData("A-B", 2 * MS, mark_price=Decimal(9))]
    funding = push("funding-rate", fundingRate="0", fundingTime="7", nextFundingTime="3600007")
    expected = TickerData(
        "A-B", 2 * MS, funding_rate=Decimal(0), next_funding_ns=7 * MS, funding_interval_s=3600
    )
    assert decode(OKX, funding) == [expected]


@pytest.mark.parametrize(
    ("code", "text", "culprits", "retry"),
    [
        ("60018", "channel:bbo-tbt,instId:A-B_UM-SWAP is unknown", ("bbo-tbt:A-B_UM-SWAP",), False),
        ("60018", "no channel:books,instId:A-B. Check it", ("books:A-B",), False),
        ("60012", "bad request", (), False),
        ("60014", "too frequent", (), True),
        ("64007", "internal", (), True),
    ],
)
def test_refusals(code, text, culprits, retry):
    frame = {"id": "7", "event": "error", "code": code, "msg": text}
    assert decode(OKX, frame) == [Refused(7, f"{text} (code {code})", culprits, retry)]


def test_answers_and_notices():
    answer = {"id": "7", "arg": {"channel": "books", "instId": "A-B"}}
    assert decode(OKX, {**answer, "event": "subscribe"}) == [Accepted(7, ("books:A-B",))]
    assert decode(OKX, {**answer, "event": "unsubscribe"}) == []
    assert decode(OKX, b"pong") == [Pong()]
    notice = {"event": "notice", "msg": "soon"}
    assert decode(OKX, {**notice, "code": "64008"}) == [Closing("soon (code 64008)")]
    assert decode(OKX, {**notice, "code": "64010"}) == []


def test_families_on_one_index_have_their_own_names():
    rows = [
        row("ABC-USD-SWAP", "SWAP", "USD"),
        row("ABC-USD_UM-SWAP", "SWAP", state="preopen"),
        row("ABC-USD_UM-261225", "FUTURES", state="expired"),
        row("ABC-USD_UM_XPERP-261225", "FUTURES"),
        row("ABC-USD_UM-261225-0.5-P", "OPTION", stk="0.5", optType="P"),
        row("ABC-USDT-SWAP", "SWAP", tickSz=""),
        row("ABC-USDC-SWAP", "SWAP", "XYZ"),
        row("ABC-ABOVE-261225", "EVENTS"),
    ]
    with localcontext(prec=2):
        found = parse(OKX, {"code": "0", "data": rows})
    assert [(each.market, each.inverse, each.state) for each in found] == [
        ("okx:ABC-USD-PERP", True, "trading"),
        ("okx:ABC-USDUM-PERP", False, "halted"),
        ("okx:ABC-USDUM-20261225", False, "ended"),
        ("okx:ABC-USDUMXPERP-20261225", False, "trading"),
        ("okx:ABC-USDUM-20261225-0.5-P", False, "trading"),
    ]
    assert {(each.quote, each.unit_size) for each in found} == {("USD", Decimal("12.5"))}


@pytest.mark.parametrize(
    ("kind", "quote", "params"),
    [
        ("perpetual", "USDT", {"instType": "SWAP"}),
        ("option", "USD", {"instType": "OPTION", "instFamily": "ABC-USD"}),
        ("option", "USDUM", {"instType": "OPTION", "instFamily": "ABC-USD_UM"}),
    ],
)
def test_a_name_needs_one_list(kind, quote, params):
    assert [request.params for request in OKX.listings(name(kind, quote))] == [params]


def test_all_options_are_found_through_their_underlyings():
    *others, underlyings = OKX.listings(None)
    assert [request.params["instType"] for request in others] == ["SPOT", "SWAP", "FUTURES"]
    pages = OKX.decode_instruments(underlyings, encode({"code": "0", "data": [["A-USD", "B-USD"]]}))
    assert [page.params["uly"] for page in pages] == ["A-USD", "B-USD"]


@pytest.mark.parametrize(
    ("status", "code", "expected"),
    [
        (200, "0", None),
        (200, "50011", ("rate_limited", 2)),
        (200, "50013", ("unreachable", 0)),
        (401, "50121", ("blocked", 0)),
    ],
)
def test_rest_errors(status, code, expected):
    assert verdict(OKX, status, {"code": code, "msg": "", "data": []}) == expected
