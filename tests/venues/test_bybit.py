"""Made-up messages, for what the captures lack."""

import pytest

from tests.venues.support import (
    MS,
    SEGMENTS,
    decimals,
    decode,
    level,
    loads,
    name,
    parse,
    topics,
    verdict,
)
from venuekit.adapter import Accepted, Pong, QuoteData, Refused, Request, TickerData

SPOT, LINEAR, INVERSE = (SEGMENTS["bybit", part] for part in ("spot", "linear", "inverse"))


def book(topic, kind="snapshot", **data):
    return {"topic": topic, "type": kind, "ts": 2, "data": {"b": [], "a": [], "u": 9, **data}}


def row(symbol, contract, **more):
    return {
        "symbol": symbol,
        "contractType": contract,
        "status": "Trading",
        "baseCoin": "ABC",
        "quoteCoin": "USD",
        "settleCoin": "ABC",
        "deliveryTime": "1798185600000",
        "priceFilter": {"tickSize": "0.5"},
        "lotSizeFilter": {"qtyStep": "1", "minOrderQty": "1", "maxOrderQty": "900"},
        **more,
    }


def listing(*rows, cursor=""):
    return {"retCode": 0, "result": {"list": rows, "nextPageCursor": cursor}}


def test_requests():
    wanted = topics(SPOT, "AB")
    assert wanted == ["orderbook.50.AB", "publicTrade.AB", "orderbook.1.AB", "tickers.AB"]
    assert loads(SPOT.subscribe(7, wanted)) == {"req_id": "7", "op": "subscribe", "args": wanted}
    assert loads(SPOT.unsubscribe(8, wanted))["op"] == "unsubscribe"
    assert not any(part.listings(name("option", "USDT")) for part in (SPOT, LINEAR, INVERSE))


def test_an_id_of_one_starts_the_book_over():
    assert decode(LINEAR, book("orderbook.50.AB", "delta", u=1))[0].snapshot
    assert not decode(LINEAR, book("orderbook.50.AB", "delta", u=2))[0].snapshot


@pytest.mark.parametrize("topic", ["orderbook.rpi.AB", "orderbook.full.AB", "insurance.AB"])
def test_other_topics_give_nothing(topic):
    assert decode(SPOT, book(topic)) == []
    assert decode(SPOT, {"topic": topic, "data": [1]}) == []


@pytest.mark.parametrize("asks", [[], [["0", "0"]], [["9.6", "0"]]])
def test_a_quote_with_an_empty_side(asks):
    frame = book("orderbook.1.AB", b=[["9.5", "2"]], a=asks)
    assert decode(SPOT, frame) == [QuoteData("AB", level("9.5", "2"), None, 9, 2 * MS)]


def test_half_a_quote_is_refused():
    with pytest.raises(ValueError, match="not a whole quote"):
        decode(SPOT, book("orderbook.1.AB", "delta"))


def test_an_inverse_ticker_clears_what_is_empty_and_counts_volume_in_the_coin():
    data = {"volume24h": "900", "turnover24h": "3", "fundingRate": "", "nextFundingTime": "0"}
    frame = {"topic": "tickers.AB", "ts": 2, "data": {**data, "bid1Price": "0", "bid1Size": "0"}}
    fields = decimals(volume_24h="3", funding_rate=None, bid_price=None, bid_size=None)
    assert decode(INVERSE, frame) == [TickerData("AB", 2 * MS, next_funding_ns=None, **fields)]


@pytest.mark.parametrize(
    ("text", "culprits", "retry"),
    [
        ("error:handler not found,topic:orderbook.50.A-1JAN27", ("orderbook.50.A-1JAN27",), False),
        ("Invalid symbol :[tickers.A,publicTrade.B]", ("tickers.A", "publicTrade.B"), False),
        ("error:already subscribed,topic:tickers.A", ("tickers.A",), True),
        ("Too many requests", (), True),
        ("args size >10", (), False),
    ],
)
def test_refusals(text, culprits, retry):
    frame = {"success": False, "ret_msg": text, "req_id": "7", "op": "subscribe"}
    assert decode(LINEAR, frame) == [Refused(7, text, culprits, retry)]
    assert decode(LINEAR, {**frame, "op": "unsubscribe"}) == []


def test_answers():
    assert decode(SPOT, {"success": True, "op": "subscribe", "req_id": "7"}) == [Accepted(7)]
    assert decode(SPOT, {"success": True, "op": "unsubscribe", "req_id": "7"}) == []
    assert decode(SPOT, {"success": True, "op": "ping", "ret_msg": "pong"}) == [Pong()]


def test_inverse_instruments():
    reply = listing(
        row("ABCUSD", "InversePerpetual", status="PreLaunch"),
        row("BROKEN", "InversePerpetual", priceFilter={}),
        row("NOVEL", "InverseNovelty"),
        row("ABCUSDZ26", "InverseFutures", status="Closed"),
    )
    assert [(i.market, i.state, i.unit_asset, i.max_size) for i in parse(INVERSE, reply)] == [
        ("bybit:ABC-USD-PERP", "halted", "USD", 900),
        ("bybit:ABC-USD-20261225", "ended", "USD", 900),
    ]
    assert INVERSE.listings(name("perpetual", "USD"))
    assert not LINEAR.listings(name("perpetual", "USD"))


def test_a_cursor_asks_for_the_next_page():
    assert parse(LINEAR, listing(cursor="next")) == [Request("/list", {"cursor": "next"})]


@pytest.mark.parametrize(
    ("status", "reply", "expected"),
    [
        (403, b"<html>not in your country</html>", ("blocked", 600)),
        (403, b"Access too frequent", ("rate_limited", 600)),
        (200, {"retCode": 10006}, ("rate_limited", 5)),
        (200, {"retCode": 10009}, ("blocked", 0)),
        (200, {"retCode": 10016}, ("unreachable", 0)),
        (200, listing(), None),
    ],
)
def test_rest_errors(status, reply, expected):
    assert verdict(SPOT, status, reply) == expected
