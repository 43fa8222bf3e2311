"""The candles and liquidations of Binance, OKX, Deribit, Kraken, Coinbase and Hyperliquid."""

import json
from datetime import datetime
from decimal import Decimal

import pytest
import trio

from tests.faults.support import ADAPTERS
from tests.feed.support import only, replayed, venue_of, write_records
from tests.support import records, shared
from tests.venues.replays import faults
from tests.venues.support import MS, SEGMENTS, decode, encode, instrument, loads
from venuekit import Candle, Liquidation, Status, Trade
from venuekit.adapter import CandleData, LiquidationData
from venuekit.testing import open_simulator

OKX, DERIBIT = SEGMENTS["okx", None], SEGMENTS["deribit", None]
KRAKEN, COINBASE, HYPERLIQUID = (
    ADAPTERS.get(venue).segments[0] for venue in ("kraken", "coinbase", "hyperliquid")
)
FIGURES = ("open", "high", "low", "close", "volume")


def samples(venue, channel):
    lines = shared("samples/more-channels.jsonl").read_text(encoding="utf-8").splitlines()
    rows = [x for x in map(json.loads, lines) if (x["venue"], x["channel"]) == (venue, channel)]
    assert rows
    return [(row["segment"], loads(row["text"])) for row in rows]


def figures(candle):
    return candle.start_ns, *(getattr(candle, name) for name in FIGURES), candle.closed


async def replay_with(name, channel, folder):
    """A capture's events on a channel that its recorder received, and the venue's symbols."""
    kept = []
    for record in records(name):
        kept.append(record)
        if record.get("type") == "subscribe" and record["channel"] == "trades":
            kept.append(record | {"channel": channel})
    events = await replayed(write_records(folder / "run.jsonl", kept), channels=[channel])
    assert faults(events) == set()
    return events, {x["market"]: x["native"] for x in kept if x.get("type") == "instrument"}


def received(name):
    return [loads(each["text"]) for each in records(name) if each.get("type") == "recv"]


# Real messages


def plain_kline(segment, row):
    keys = "ohlcq" if segment == "coinm" else "ohlcv"
    return row["t"] * MS, *(Decimal(row[key]) for key in keys), row["x"]


@pytest.mark.parametrize("segment", ["spot", "usdm", "coinm"])
async def test_binances_recorded_candles(segment, tmp_path):
    name = f"binance-{segment}-2021"
    events, symbols = await replay_with(name, "candles:1m", tmp_path)
    rows = [x["data"]["k"] for x in received(name) if "@kline_1m" in x.get("stream", "")]
    assert [(symbols[x.market], figures(x)) for x in only(events, Candle)] == [
        (row["s"], plain_kline(segment, row)) for row in rows
    ]
    assert rows


def test_binances_samples():
    for segment, message in samples("binance", "candles"):
        row, found = message["data"]["k"], decode(SEGMENTS["binance", segment], message)
        # A month is not a minute, though only the letter's case tells them apart.
        wanted = [] if row["i"] == "1M" else [(row["s"], "1m", plain_kline(segment, row))]
        assert [(x.symbol, x.interval, figures(x)) for x in found] == wanted
    for segment, message in samples("binance", "liquidations"):
        data = message.get("data", message)
        order = data["o"]
        frame = {"stream": f"{order['s'].lower()}@forceOrder", "data": data}
        values = Decimal(order["ap"]), Decimal(order["z"]), order["S"].lower(), order["T"] * MS
        assert decode(SEGMENTS["binance", segment], frame) == [LiquidationData(order["s"], *values)]


def test_okxs_samples():
    for segment, message in samples("okx", "candles"):
        (row,), (candle,) = message["data"], decode(OKX, message)
        numbers = map(Decimal, [*row[1:5], row[5 if segment == "spot" else 6]])
        assert (candle.symbol, candle.interval) == (message["arg"]["instId"], "1m")
        assert figures(candle) == (int(row[0]) * MS, *numbers, False)
        if message["arg"]["instId"] == "BTC-USDT-SWAP":  # Its contract is 0.01 BTC.
            assert candle.volume == Decimal(row[5]) / 100
    for _, message in samples("okx", "liquidations"):
        (market,) = message["data"]
        (row,) = market["details"]
        side = {"short": "buy", "long": "sell"}[row["posSide"]]
        values = Decimal(row["bkPx"]), Decimal(row["sz"]), side, int(row["ts"]) * MS
        assert decode(OKX, message) == [LiquidationData(market["instId"], *values)]


def test_deribits_samples():
    for segment, message in samples("deribit", "candles"):
        row, (candle,) = message["params"]["data"], decode(DERIBIT, message)
        assert (
            message["params"]["channel"] == f"chart.trades.{candle.symbol}.{candle.interval[:-1]}"
        )
        assert figures(candle) == (row["tick"] * MS, *(row[name] for name in FIGURES), False)
        assert abs(candle.volume * candle.close / row["cost"] - 1) < Decimal("1e-4"), segment
    for _, message in samples("deribit", "liquidations"):
        (row,), (trade, forced) = message["params"]["data"], decode(DERIBIT, message)
        # Both are longs that were closed in a crash: one as the taker, and one as the maker.
        assert (forced.price, forced.size, forced.side) == (row["price"], row["amount"], "sell")
        assert trade.side == row["direction"]


def test_krakens_sample():
    for _, message in samples("kraken", "candles"):
        (row,), (candle,) = message["data"], decode(KRAKEN, message)
        start_ns = int(datetime.fromisoformat(row["interval_begin"]).timestamp()) * 10**9
        assert (candle.symbol, candle.interval, candle.past) == (row["symbol"], "1m", False)
        assert figures(candle) == (start_ns, *(row[name] for name in FIGURES), False)


async def test_coinbases_recorded_candles_start_with_the_forming_one(tmp_path):
    name = "new-venues/coinbase-spot-2026"
    events, symbols = await replay_with(name, "candles:5m", tmp_path)
    frames = [each for each in received(name) if each["channel"] == "candles"]
    rows = [event["candles"][-1] for frame in frames for event in frame["events"]]
    assert [(symbols[x.market], *figures(x)) for x in only(events, Candle)] == [
        (row["product_id"], int(row["start"]) * 10**9, *(Decimal(row[x]) for x in FIGURES), False)
        for row in rows
    ]
    assert len(rows) > 2


# Made-up messages


def test_a_binance_liquidation_is_what_was_filled():
    def read(**order):
        order |= {"s": "AB", "S": "BUY", "q": "5", "p": "11", "T": 7}
        return decode(
            SEGMENTS["binance", "usdm"], {"stream": "ab@forceOrder", "data": {"o": order}}
        )

    assert read(z="2", ap="10") == [LiquidationData("AB", Decimal(10), Decimal(2), "buy", 7 * MS)]
    assert read(z="0", ap="0") == []


def test_okx_is_asked_for_utc_and_its_unconfirmed_rows_are_not_history():
    history, spot = OKX.candles.history, instrument("A-B")
    asked = history.request(spot, "1d", 1000 * MS, 2000 * MS).params
    assert (asked["bar"], asked["before"], asked["after"]) == ("1Dutc", 999, 2000)
    rows = [[start, *"1111234", confirm] for start, confirm in (("120000", "0"), ("60000", "1"))]
    found = history.decode(spot, "1m", encode({"code": "0", "data": rows}))
    assert [(each.start_ns, each.volume) for each in found] == [(60_000 * MS, 2)]
    assert decode(OKX, {"arg": {"channel": "candle1D", "instId": "A-B"}, "data": rows}) == []


def test_a_deribit_trade_can_close_two_positions():
    row = {"trade_id": "1", "timestamp": 5, "price": 2, "amount": 3, "direction": "buy"}
    params = {"channel": "trades.AB.100ms", "data": [row | {"liquidation": "MT"}]}
    _, taker, maker = decode(DERIBIT, {"method": "subscription", "params": params})
    assert (taker.side, maker.side, taker.id != maker.id) == ("buy", "sell", True)


def test_hyperliquid_may_send_one_candle_or_a_list():
    row = {"s": "x:A", "i": "1h", "t": 3_600_000, "o": "2", "h": "4", "l": "1", "c": "3", "v": "5"}
    wanted = [CandleData("x:A", "1h", 3_600_000 * MS, *map(Decimal, "24135"))]
    for data in (row, [row]):
        assert decode(HYPERLIQUID, {"channel": "candle", "data": data}) == wanted


@pytest.mark.parametrize(
    ("segment", "reply"),
    [
        (SEGMENTS["binance", "spot"], {"code": -1121, "msg": "Invalid symbol."}),
        (OKX, {"code": "50011", "data": []}),
        (DERIBIT, {"result": {"status": "ok", "ticks": [60_000]}}),
        (KRAKEN, {"error": ["EService:Busy"], "result": {"last": 0}}),
        (COINBASE, {"error": "INTERNAL"}),
        (HYPERLIQUID, None),
    ],
)
def test_a_failed_history_does_not_pass_for_an_empty_one(segment, reply):
    with pytest.raises(ValueError, match=r"\w"):
        list(segment.candles.history.decode(instrument("AB"), "1m", encode(reply)))


# Simulated venues


@pytest.mark.parametrize(
    "market",
    [
        "binance:BTC-USDT",
        "binance:BTC-USDT-PERP",
        "binance:BTC-USD-PERP",
        "okx:BTC-USD-PERP",
        "deribit:BTC-USD-PERP",
        "kraken:DOGE-USD",
        "coinbase:BTC-USD",
        "hyperliquid:XYZNVDA-USDC-PERP",
    ],
)
async def test_all_the_intervals_of_a_market_work_at_once(autojump_clock, market):
    venue, events = venue_of(market), []
    async with (
        open_simulator(venue, in_memory=True, updates_per_s=2) as sim,
        sim.open_feed() as feed,
    ):
        name = (await feed.instrument(market)).segment
        (segment,) = (each for each in ADAPTERS.get(venue).segments if each.name == name)
        channels = [each for each in segment.all_channels if each.startswith("candles:")]
        async with feed.subscribe(market, channels=channels, handler=events.append):
            await trio.sleep(45)
            assert feed.health().synchronized
        assert {each.interval for each in only(events, Candle)} == set(segment.candles.intervals)
        assert (faults(events), sim.violations) == (set(), [])


@pytest.mark.parametrize(
    ("leaving", "staying"),
    [
        (("okx:ETH-USDT-PERP", "liquidations"), ("okx:BTC-USDT-PERP", "liquidations")),
        (("deribit:BTC-USD-PERP", "trades"), ("deribit:BTC-USD-PERP", "liquidations")),
        (("deribit:BTC-USD-PERP", "liquidations"), ("deribit:BTC-USD-PERP", "trades")),
    ],
)
async def test_a_shared_stream_goes_on_when_one_of_its_users_leaves(
    autojump_clock, leaving, staying
):
    (market, channel), events, others = staying, [], []
    async with (
        open_simulator(venue_of(market), in_memory=True, updates_per_s=5) as sim,
        sim.open_feed() as feed,
        feed.subscribe(market, channels=[channel], handler=events.append),
    ):
        await feed.wait_synchronized(market)
        async with feed.subscribe(leaving[0], channels=[leaving[1]], handler=others.append):
            await trio.sleep(20)
        await trio.sleep(20)
        sim.pause(market)
        await trio.sleep(1)
        truth = sim.trades(market) if channel == "trades" else sim.liquidations(market)
        assert sim.violations == []
    seen = [(x.market, x.price, x.size, x.side) for x in only(events, Trade | Liquidation)]
    assert seen == [(market, x.price, x.size, x.side) for x in truth] != []
    assert {each.market for each in only(others, Trade | Liquidation)} == {leaving[0]}
    assert faults(events) == faults(others) == set()


@pytest.mark.parametrize(
    ("market", "channel", "why"),
    [
        ("okx:BTC-USDT", "liquidations", "derivatives"),
        ("okx:BTC-USD-20351228-70000-C", "candles:1s", "The shortest are 1m"),
        ("deribit:BTC-USDC", "liquidations", "no positions"),
    ],
)
async def test_a_channel_that_a_kind_of_market_lacks_ends_and_says_why(
    autojump_clock, market, channel, why
):
    events = []
    async with (
        open_simulator(venue_of(market), in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(market, channels=[channel], handler=events.append),
    ):
        await trio.sleep(5)
        last = only(events, Status)[-1]
    assert (last.state, last.reason, why in last.detail) == ("ended", "refused", True)
