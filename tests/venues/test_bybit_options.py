"""Bybit's options, whose trades share one topic for each coin."""

import json
from decimal import Decimal

import pytest
import trio

import venuekit
from tests.faults.support import watching
from tests.feed.support import only, simulated
from tests.venues.support import SEGMENTS, decode, name, parse
from venuekit import Trade
from venuekit.adapter import Accepted, Pong, Refused

OPTION = SEGMENTS["bybit", "option"]
CALL, PUT = "bybit:BTC-USDT-20351228-70000-C", "bybit:BTC-USDT-20351228-70000-P"
ETHER = "bybit:ETH-USDT-20351228-3000-C"


def operations(scene):
    sent = (each.text for each in scene.sim.requests("bybit") if "publicTrade.BTC" in each.text)
    return [(request["op"], request["args"]) for request in map(json.loads, sent)]


SUBSCRIBE, UNSUBSCRIBE = ("subscribe", ["publicTrade.BTC"]), ("unsubscribe", ["publicTrade.BTC"])


@pytest.mark.parametrize(
    ("symbol", "quote", "settle", "market"),
    [
        ("ABC-5MAR27-0.25-P-USDT", "USDT", "USDT", "bybit:ABC-USDT-20270305-0.25-P"),
        ("ABC-5MAR27-900-P", "USD", "USDC", "bybit:ABC-USDC-20270305-900-P"),
    ],
)
def test_an_options_name(symbol, quote, settle, market):
    row = {"symbol": symbol, "status": "Trading", "optionsType": "Put", "baseCoin": "ABC"}
    row |= {"quoteCoin": quote, "settleCoin": settle, "deliveryTime": "1804233600000"}
    row |= {"priceFilter": {"tickSize": "0.01"}, "lotSizeFilter": {"qtyStep": "0.1"}}
    rows = [row, row | {"symbol": "ABC"}, row | {"optionsType": ""}]
    (option,) = parse(OPTION, {"retCode": 0, "result": {"list": rows}})
    assert (option.market, option.unit_asset, option.lot_size) == (market, "ABC", Decimal("0.1"))


def test_only_the_list_of_one_coin_is_read_for_a_name():
    coins = [OPTION.listings(each)[0].params["baseCoin"] for each in (name("option", "USDT"), None)]
    assert coins == ["ABC", "All"]
    assert not OPTION.listings(name("perpetual", "USDT"))


def test_answers_name_topics_and_no_request():
    data = {"successTopics": ["tickers.A"], "failTopics": ["tickers.B"]}
    assert decode(OPTION, {"success": True, "data": data, "type": "COMMAND_RESP"}) == [
        Accepted(None, ("tickers.A",)),
        Refused(None, "the venue failed tickers.B", ("tickers.B",), retry=True),
    ]
    assert decode(OPTION, {"op": "pong", "args": ["1"]}) == [Pong()]


def test_a_trade_of_another_coin_is_unreadable():
    trade = {"s": "B-1JAN27-1-C", "i": "x", "p": "1", "v": "1", "S": "Buy", "T": 1}
    with pytest.raises(ValueError, match="sent a trade of B-1JAN27"):
        decode(OPTION, {"topic": "publicTrade.A", "data": [trade]})


async def test_books_trades_and_tickers_equal_the_venues(autojump_clock):
    channels = ("book", "trades", "ticker")
    async with watching(CALL, PUT, ETHER, channels=channels, lossless=True) as scene:
        await trio.sleep(20)
        await scene.assert_level(CALL, PUT, ETHER, channels=channels)
        assert {trade.market for trade in only(scene.events, Trade)} == {CALL, PUT, ETHER}
        assert sum(args.count("publicTrade.BTC") for _, args in operations(scene)) == 1


async def test_an_option_comes_and_goes_without_touching_its_neighbours_trades(autojump_clock):
    async with watching(CALL, channels=["trades"], lossless=True) as scene:
        await trio.sleep(10)
        assert only(scene.events, Trade, PUT) == []
        await scene.stream.add(PUT)
        await scene.stream.add(ETHER)
        await trio.sleep(10)
        await scene.stream.remove(CALL)
        scene.events.clear()
        await trio.sleep(10)
        assert only(scene.events, Trade, PUT)
        assert operations(scene) == [SUBSCRIBE]
        await scene.stream.remove(PUT)
        await trio.sleep(1)
        assert operations(scene) == [SUBSCRIBE, UNSUBSCRIBE]


async def test_a_shared_topic_is_renewed_only_when_all_its_markets_are_silent(autojump_clock):
    async with watching(CALL, PUT, channels=["trades"], lossless=True) as scene:
        scene.sim.pause(PUT)
        await trio.sleep(200)
        assert operations(scene) == [SUBSCRIBE]
        scene.sim.silence(CALL)
        scene.sim.pause(CALL)
        await trio.sleep(130)
        assert operations(scene)[:3] == [SUBSCRIBE, UNSUBSCRIBE, SUBSCRIBE]
        assert scene.states(channel="trades") == []
        scene.events.clear()
        scene.sim.resume()
        await trio.sleep(10)
        assert {trade.market for trade in only(scene.events, Trade)} == {CALL, PUT}


async def test_an_unreadable_frame_withdraws_every_market_of_its_topic(autojump_clock):
    async with watching(CALL, PUT, ETHER, channels=["trades"]) as scene:
        scene.sim.inject("bybit", '{"topic":"publicTrade.BTC","data":[{')
        await trio.sleep(5)
        lost = [("synchronizing", "unreadable"), ("synchronized", None)]
        assert [scene.states(each, "trades") for each in (CALL, PUT, ETHER)] == [lost, lost, []]


async def test_an_option_has_no_quotes(autojump_clock):
    async with simulated(CALL) as (_, feed):
        with pytest.raises(venuekit.UsageError, match="It has: book, trades, ticker"):
            async with feed.subscribe(CALL, channels=["quotes"]):
                pass
