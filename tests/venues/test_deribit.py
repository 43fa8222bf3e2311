"""Made-up messages, for what the captures lack."""

from decimal import Decimal

import pytest

from tests.venues.support import MS, SEGMENTS, decode, level, loads, name, parse, topics, verdict
from venuekit.adapter import Accepted, Pong, QuoteData, Refused, TradeData

DERIBIT = SEGMENTS["deribit", None]
BOOK = {"type": "change", "timestamp": 2, "change_id": 9, "bids": [], "asks": []}


def push(channel, data):
    return {"method": "subscription", "params": {"channel": channel, "data": data}}


def row(native, kind, quote, **more):
    return {
        "instrument_name": native,
        "kind": kind,
        "base_currency": "ABC",
        "quote_currency": quote,
        "tick_size": Decimal("1e-5"),
        "min_trade_amount": 10,
        "contract_size": 10,
        "instrument_type": "linear",
        "expiration_timestamp": 1798185600000,
        "state": "open",
        **more,
    }


def test_requests():
    wanted = topics(DERIBIT, "A")
    assert wanted == ["book.A.100ms", "trades.A.100ms", "quote.A", "ticker.A.100ms"]
    call = {"jsonrpc": "2.0", "id": 7, "method": "public/subscribe"}
    assert loads(DERIBIT.subscribe(7, wanted)) == {**call, "params": {"channels": wanted}}
    assert loads(DERIBIT.unsubscribe(8, wanted))["method"] == "public/unsubscribe"
    (request,) = DERIBIT.listings(name("perpetual", "USD"))
    assert request.params == {"currency": "any", "kind": "future"}


def test_heartbeats():
    (greeting,) = map(loads, DERIBIT.greeting)
    assert (greeting["method"], greeting["params"]) == ("public/set_heartbeat", {"interval": 10})
    assert decode(DERIBIT, {"id": greeting["id"], "result": "ok"}) == []
    assert decode(DERIBIT, {"method": "heartbeat", "params": {"type": "heartbeat"}}) == []
    (reply,) = decode(DERIBIT, {"method": "heartbeat", "params": {"type": "test_request"}})
    for call in map(loads, (reply.text, DERIBIT.heartbeat.text)):
        assert call["method"] == "public/test"
        assert decode(DERIBIT, {"id": call["id"], "result": {"version": "2"}}) == [Pong(0)]


@pytest.mark.parametrize(
    "channel",
    ["book.A.none.10.100ms", "trades.option.A.100ms", "incremental_ticker.A", "platform_state"],
)
def test_channels_that_look_like_ours_give_nothing(channel):
    assert decode(DERIBIT, push(channel, BOOK)) == decode(DERIBIT, push(channel, [1])) == []


def test_a_change_that_follows_nothing_is_the_whole_book():
    assert decode(DERIBIT, push("book.A.agg2", {**BOOK, "prev_change_id": 0}))[0].snapshot


def test_trades_keep_digits_that_a_float_would_lose():
    price = Decimal("0.123456789012345678")
    trade = {"timestamp": 2, "price": price, "amount": Decimal("2.5e4")}
    sides = {"A-1": "buy", "A-2": "sell"}
    data = [{**trade, "trade_id": key, "direction": side} for key, side in sides.items()]
    assert decode(DERIBIT, push("trades.A.raw", data)) == [
        TradeData("A", key, price, Decimal(25000), side, 2 * MS) for key, side in sides.items()
    ]


@pytest.mark.parametrize(
    "ask", [{}, *({"best_ask_price": value, "best_ask_amount": value} for value in (0.0, None))]
)
def test_a_quote_with_an_empty_side(ask):
    frame = push("quote.A", {"timestamp": 2, "best_bid_price": 9.1, "best_bid_amount": 2, **ask})
    assert decode(DERIBIT, frame) == [QuoteData("A", level("9.1", "2"), None, None, 2 * MS)]


def test_a_perpetual_has_funding():
    (ticker,) = decode(DERIBIT, push("ticker.A.100ms", {"timestamp": 2, "current_funding": -1e-8}))
    assert ticker.funding_rate == Decimal("-1e-8")


def test_answers():
    assert decode(DERIBIT, {"id": 7, "result": []}) == [Accepted(7, (), only=True)]
    error = {"code": -32602, "message": "no", "data": {"param": "channels"}}
    expected = Refused(7, 'no (code -32602): {"param":"channels"}')
    assert decode(DERIBIT, {"id": 7, "error": error}) == [expected]
    assert decode(DERIBIT, {"id": 7, "error": {"code": 10028}})[0].retry


def test_instruments():
    option = {"strike": Decimal("0.625"), "option_type": "put"}
    reversed_ = {"instrument_type": "reversed", "settlement_currency": "ABC"}
    rows = [
        row("ABC_USDC", "spot", "USDC", state="locked"),
        row("ABC_USDC-25DEC26-0d625-P", "option", "USDC", settlement_currency="USDC", **option),
        row("ABC-25DEC26-0d625-P", "option", "ABC", **reversed_, **option),
        row("ABC-25DEC26", "future", "USD", **reversed_, state="delivered"),
        row("ABC-FS-25DEC26_PERP", "future_combo", "USD"),
        row("ABC-25DEC26-1-C", "option", "ABC"),
    ]
    found = parse(DERIBIT, {"result": rows})
    assert [(i.market, i.settle, i.unit_size, i.unit_asset, i.state) for i in found] == [
        ("deribit:ABC-USDC", None, 1, "ABC", "halted"),
        ("deribit:ABC-USDC-20261225-0.625-P", "USDC", 1, "ABC", "trading"),
        ("deribit:ABC-USD-20261225-0.625-P", "ABC", 1, "ABC", "trading"),
        ("deribit:ABC-USD-20261225", "ABC", 1, "USD", "ended"),
    ]


@pytest.mark.parametrize(
    ("code", "expected"), [(10028, ("rate_limited", 5)), (11051, ("unreachable", 0))]
)
def test_rest_errors(code, expected):
    assert verdict(DERIBIT, 400, {"error": {"code": code}}) == expected
