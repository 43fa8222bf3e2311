"""Made-up messages, for what the captures lack."""

import pytest

from tests.venues.support import (
    MS,
    SEGMENTS,
    decimals,
    decode,
    instrument,
    level,
    loads,
    parse,
    topics,
    verdict,
)
from venuekit.adapter import Accepted, Closing, QuoteData, Refused, TickerData

SPOT, USDM, COINM = (SEGMENTS["binance", part] for part in ("spot", "usdm", "coinm"))


def push(stream, **data):
    return {"stream": f"ab@{stream}", "data": {"s": "AB", "E": 2, **data}}


def row(symbol, contract="PERPETUAL", status="TRADING", **more):
    return {
        "symbol": symbol,
        "contractType": contract,
        "status": status,
        "baseAsset": symbol[:3],
        "quoteAsset": "USDT",
        "deliveryDate": 1798185600000,
        "filters": [
            {"filterType": "PRICE_FILTER", "tickSize": "0.1"},
            {"filterType": "LOT_SIZE", "stepSize": "1"},
            {"filterType": "NOVELTY"},
        ],
        **more,
    }


def test_requests():
    assert topics(SPOT, "AB") == ["ab@depth@100ms", "ab@trade", "ab@bookTicker", "ab@ticker"]
    wanted = topics(USDM, "AB")
    assert wanted[1:] == ["ab@aggTrade", "ab@bookTicker", "ab@ticker", "ab@markPrice@1s"]
    assert loads(USDM.subscribe(7, wanted)) == {"method": "SUBSCRIBE", "params": wanted, "id": 7}
    assert loads(USDM.unsubscribe(8, wanted))["method"] == "UNSUBSCRIBE"


@pytest.mark.parametrize(
    ("segment", "limit", "asked", "weight"),
    [
        (SPOT, 20, 20, 5),
        (SPOT, 101, 101, 25),
        (SPOT, 1000, 1000, 50),
        (SPOT, 1001, 1001, 250),
        (SPOT, 9000, 5000, 250),
        (USDM, 20, 20, 2),
        (USDM, 60, 100, 5),
        (COINM, 500, 500, 10),
        (COINM, 5000, 1000, 20),
    ],
)
def test_snapshot_weights(segment, limit, asked, weight):
    request = segment.books.snapshots.request(instrument("AB"), limit)
    assert (request.params["limit"], request.weight) == (asked, weight)


@pytest.mark.parametrize("stream", ["depth10", "depth5@100ms", "rpiDepth@500ms", "ticker_1h"])
def test_streams_that_look_like_ours_give_nothing(stream):
    assert decode(USDM, push(stream, U=1, u=2, pu=0, b=[], a=[])) == []
    assert decode(SPOT, {"stream": f"ab@{stream}", "data": {"lastUpdateId": 2}}) == []


@pytest.mark.parametrize(
    ("price", "size", "origin", "count"),
    [("9", "1", "MARKET", 1), ("9", "1", "RPI", 1), ("0", "0", "MARKET", 0), ("9", "1", "ADL", 0)],
)
def test_only_trades_on_the_book_are_trades(price, size, origin, count):
    assert len(decode(USDM, push("trade", t=1, T=2, p=price, q=size, m=True, X=origin))) == count


def test_a_quote_with_an_empty_side():
    frame = push("bookTicker", u=9, b="0.000", B="0.000", a="9.6", A="2")
    assert decode(SPOT, frame) == [QuoteData("AB", None, level("9.6", "2"), 9, 2 * MS)]


@pytest.mark.parametrize(("segment", "volume"), [(SPOT, "5"), (USDM, "5"), (COINM, "6")])
def test_ticker_volume_is_in_the_base(segment, volume):
    fields = decimals(last_price="9", high_24h="10", low_24h="8", volume_24h=volume)
    frame = push("ticker", c="9", h="10", l="8", v="5", q="6")
    assert decode(segment, frame) == [TickerData("AB", 2 * MS, **fields)]


def test_a_spot_ticker_has_best_prices():
    frame = push("ticker", c="9", h="9", l="9", v="0", q="0", b="8", B="2", a="0", A="0")
    (t,) = decode(SPOT, frame)
    assert (t.bid_price, t.bid_size, t.ask_price, t.ask_size) == (8, 2, None, None)


@pytest.mark.parametrize(
    ("rate", "time_ms", "funding_rate", "funding_ns"),
    [("-0.0001", 7, "-0.0001", 7 * MS), ("0", 7, "0", 7 * MS), ("", 0, None, None)],
)
def test_mark_price_and_funding(rate, time_ms, funding_rate, funding_ns):
    fields = decimals(mark_price="9", index_price="8", funding_rate=funding_rate)
    frame = push("markPrice@1s", p="9", i="8", r=rate, T=time_ms)
    assert decode(USDM, frame) == [TickerData("AB", 2 * MS, next_funding_ns=funding_ns, **fields)]


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        ({"result": None, "id": 7}, [Accepted(7)]),
        ({"result": None, "id": "md"}, [Accepted(None)]),
        ({"result": ["ab@trade"], "id": 7}, []),
        ({"code": 0, "msg": "no"}, [Refused(None, "no (code 0)")]),
        ({"error": {"code": 2, "msg": "no"}, "id": 7}, [Refused(7, "no (code 2)")]),
        ({"code": -1003, "msg": "slow", "id": 7}, [Refused(7, "slow (code -1003)", retry=True)]),
    ],
)
def test_answers(frame, expected):
    assert decode(SPOT, frame) == expected


def test_a_shutdown_notice():
    notice = {"e": "serverShutdown", "E": 2}
    for frame in (notice, {"stream": "!serverShutdown", "data": notice}):
        assert [type(message) for message in decode(SPOT, frame)] == [Closing]


def test_contract_types_and_states():
    rows = [
        row("AAAUSDTSETTLED", status="SETTLING"),
        row("AAAUSDT"),
        row("AAAUSDT_SETTLED", status="CLOSE"),
        row("BBBUSDT", "TRADIFI_PERPETUAL", "A_NEW_STATE"),
        row("CCCUSDT", "", "SETTLING"),
        row("DDDUSDT_261225", "NEXT_WEEK"),
        row("EEEUSDT", "NOVELTY"),
        row("FFFUSDT", filters=[]),
        row("GGGUSD_PERP", quoteAsset="USD"),
    ]
    assert [(i.native, i.market, i.state) for i in parse(USDM, {"symbols": rows})] == [
        ("AAAUSDT", "binance:AAA-USDT-PERP", "trading"),
        ("BBBUSDT", "binance:BBB-USDT-PERP", "halted"),
        ("CCCUSDT", "binance:CCC-USDT-PERP", "ended"),
        ("DDDUSDT_261225", "binance:DDD-USDT-20261225", "trading"),
    ]


@pytest.mark.parametrize(
    ("status", "code", "expected"),
    [(400, -1003, ("rate_limited", 60)), (408, -1007, ("unreachable", 0)), (451, 0, None)],
)
def test_rest_errors(status, code, expected):
    assert verdict(SPOT, status, {"code": code, "msg": "no"}) == expected
