"""KuCoin: its real traffic, and what only made-up messages can show."""

from decimal import Decimal

import pytest
import trio

from tests.feed.support import CHANNELS, only, replayed, simulated, states
from tests.support import capture, records
from tests.venues.replays import assert_ends_as_expected, faults_without, real_list, without_layouts
from tests.venues.support import MS, decimals, decode, level, loads, parse, verdict
from venuekit import BookUpdate, Quote, UsageError
from venuekit.adapter import (
    Accepted,
    BookData,
    CandleData,
    Closing,
    Pong,
    QuoteData,
    TickerData,
    TradeData,
)
from venues.kucoin.market import KUCOIN

(SPOT,) = KUCOIN.segments
REAL = "new-venues/kucoin-spot-2021"
BTC = "kucoin:BTC-USDT"
ROW = {"symbol": "A-B", "baseCurrency": "A", "quoteCurrency": "B", "enableTrading": True}
ROW |= {"priceIncrement": "0.1", "baseIncrement": "1"}


def message(channel, data, symbol="A-B"):
    return {"type": "message", "topic": f"/market/{channel}:{symbol}", "data": data}


def update(**changes):
    data = {"symbol": "A-B", "sequenceStart": 4, "sequenceEnd": 5}
    return message("level2", {**data, "changes": {"bids": [], "asks": []}, **changes})


def read_plainly(frame):
    if frame["type"] != "message":
        return [Accepted(int(frame["id"]))] if frame["type"] == "ack" else []
    data, symbol = frame["data"], frame["topic"].split(":")[1]
    match frame["subject"]:
        case "trade.l2update":
            sides = ([x for x in data["changes"][side] if x[0] != "0"] for side in ("bids", "asks"))
            return [BookData(symbol, *sides, data["sequenceEnd"], first=data["sequenceStart"])]
        case "trade.l3match":
            fill = level(data["price"], data["size"])
            return [TradeData(symbol, data["tradeId"], *fill, data["side"], int(data["time"]))]
        case "trade.ticker":
            best = (level(data[key], data[f"{key}Size"]) for key in ("bestBid", "bestAsk"))
            return [QuoteData(symbol, *best, int(data["sequence"]), data["time"] * MS)]
    assert frame["subject"].startswith("trade.candles.")
    start_s, first, last, high, low, volume, turnover = map(Decimal, data["candles"])
    assert low * volume <= turnover <= high * volume
    figures = int(start_s) * 10**9, first, high, low, last, volume
    return [CandleData(symbol.removesuffix("_1min"), "1m", *figures, venue_ns=data["time"])]


def test_every_real_frame_says_what_a_plain_reading_says():
    frames = [each["text"].encode() for each in records(REAL) if each.get("type") == "recv"]
    assert len(frames) > 3800
    for frame in frames:
        assert decode(SPOT, frame) == read_plainly(loads(frame))


async def test_real_traffic_replays_and_the_venues_quotes_agree_with_our_books():
    events = await replayed(capture(REAL))
    assert_ends_as_expected(REAL, events)
    assert events == await without_layouts(KUCOIN, REAL)
    assert states(events, "kucoin:LTX-USDT") == [("synchronizing", None)]
    books = {(x.market, x.sequence): (x.bid, x.ask) for x in only(events, BookUpdate)}
    quotes = [each for each in only(events, Quote) if (each.market, each.sequence) in books]
    assert len(quotes) == 568
    assert all(books[each.market, each.sequence] == (each.bid, each.ask) for each in quotes)


@pytest.mark.parametrize("mark", ['[["0","0",', '"bids":[["24'])
async def test_a_lost_update_costs_only_its_own_book(tmp_path, mark):
    faults = await faults_without(REAL, tmp_path, "level2:BCHSV-USDT", mark)
    assert faults == {("kucoin:BSV-USDT", "book", "gap")}


def test_the_real_list_parses_whole():
    found = real_list(SPOT, "kucoin-spot-2021")
    assert len(found) == 634
    assert found["kucoin:BSV-USDT"].native == "BCHSV-USDT"
    assert found["kucoin:LYXE-USDT"].base == "LYXE"
    assert sum(each.state == "halted" for each in found.values()) == 1


def test_an_auction_is_a_halt_and_a_bad_row_is_left_out():
    rows = [ROW, {**ROW, "priceIncrement": None}, {**ROW, "callauctionIsEnabled": True}]
    assert [each.state for each in parse(SPOT, {"data": rows})] == ["trading", "halted"]


def test_a_change_at_price_zero_only_uses_up_an_id():
    changes = {"bids": [["0", "3", "4"], ["0.5", "1", "5"]], "asks": []}
    (book,) = decode(SPOT, update(changes=changes, time=7))
    assert book == BookData("A-B", [["0.5", "1", "5"]], [], 5, 7 * MS, first=4)


@pytest.mark.parametrize(
    "wrong", [{"symbol": "C-D"}, {"sequenceStart": None}, {"changes": {"bids": []}}]
)
def test_an_update_that_is_not_whole_is_refused(wrong):
    with pytest.raises(ValueError, match=r"C-D|sequenceStart|asks"):
        decode(SPOT, update(**wrong))


def test_statistics_keep_every_digit_and_tell_of_a_halt():
    volume = "12345678.12345678901234567891"
    day = {"symbol": "A-B", "datetime": 7, "lastTradedPrice": 9, "buy": Decimal("8.5"), "sell": 0}
    frame = message("snapshot", {"data": {**day, "bidSize": 2, "vol": Decimal(volume)}})
    known = decimals(last_price="9", bid_price="8.5", bid_size="2", volume_24h=volume)
    unknown = dict.fromkeys(("ask_price", "ask_size", "high_24h", "low_24h"))
    assert decode(SPOT, frame) == [TickerData("A-B", 7 * MS, **known, **unknown)]
    halt = b'{"type":"message","topic":"/market/snapshot:A-B","data":{"data":%b}}'
    (notice,) = SPOT.notices.decode(halt % b'{"symbol":"A-B","datetime":7,"trading":false}')
    assert (notice.halted, notice.symbol) == (True, "A-B")


@pytest.mark.parametrize(
    ("echoed", "code", "request_id", "retry"),
    [("7", 404, 7, False), ("7", 509, 7, True), ("ping7", 404, None, True), ("x", 400, None, True)],
)
def test_only_an_unknown_topic_is_refused_for_good(echoed, code, request_id, retry):
    (refusal,) = decode(SPOT, {"id": echoed, "type": "error", "code": code, "data": "why"})
    assert (refusal.request_id, refusal.retry) == (request_id, retry)
    assert refusal.detail == f"why (code {code})"


def test_pongs_and_an_expired_token():
    assert decode(SPOT, {**loads(SPOT.heartbeat.numbered(8)), "type": "pong"}) == [Pong(8)]
    expired = {"id": "x", "type": "error", "code": 401, "data": "expired"}
    assert decode(SPOT, expired) == [Closing("expired (code 401)")]


def test_rest_errors_are_read_under_any_status():
    assert verdict(SPOT, 200, {"code": "200000", "data": 1}) is None
    assert verdict(SPOT, 429, {"code": "429000", "msg": "slow"}) == ("rate_limited", 30)
    assert verdict(SPOT, 503, {"code": "500000"}) is None
    assert not SPOT.diagnose(200, b'{"code":"400100"}').retry
    assert SPOT.diagnose(200, b'{"code":"123456"}').retry


async def test_each_connection_has_a_new_token_that_no_recording_holds(autojump_clock, tmp_path):
    record = tmp_path / "run.jsonl"
    async with (
        simulated(BTC, updates_per_s=1, record=record) as (sim, feed),
        feed.subscribe(BTC, "kucoin:bchsv-usdt", channels=CHANNELS, handler=lambda event: None),
    ):
        await trio.sleep(5)
        sim.disconnect("kucoin")
        await trio.sleep(60)
        assert feed.book("kucoin:BSV-USDT").bids
        targets = [each.text for each in sim.requests("kucoin") if each.kind == "connect"]
    assert len(set(targets)) == len(targets) == 2
    assert all("simulated-token" in target for target in targets)
    assert "simulated-token" not in record.read_text()
    assert sim.violations == []


async def test_more_levels_than_a_snapshot_has_are_an_error(autojump_clock):
    async with simulated(BTC, book_levels=101) as (_, feed):
        with pytest.raises(UsageError, match="100"):
            async with feed.subscribe(BTC):
                await feed.wait_synchronized(BTC)
