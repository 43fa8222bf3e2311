"""Real messages of options, indexes and open interest, held against a plain reading."""

import json
from decimal import Decimal

from tests.feed.support import only
from tests.support import capture
from tests.venues.support import SEGMENTS, decode, instrument, level, loads
from venuekit import BookUpdate, Greeks, Ticker, Trade, open_replay
from venuekit.adapter import TickerData

MARKET = "{}:A-USD-20300101-1-C"


def samples(venue, channel):
    path = capture("bybit-2026").parent / "samples" / "more-channels.jsonl"
    rows = map(json.loads, path.read_text().splitlines())
    found = [row for row in rows if (row["venue"], row["channel"]) == (venue, channel)]
    assert found
    return found


async def replayed(tmp_path, venue, native, channel, *frames):
    """The events of a recording in which one option is subscribed to."""
    market, segment = MARKET.format(venue), "option" if venue == "bybit" else None
    option = {"market": market, "native": native, "segment": segment, "kind": "option"}
    option |= {"base": "A", "quote": "USD", "settle": "A", "unit_asset": "A", "right": "call"}
    option |= dict.fromkeys(("tick_size", "lot_size", "unit_size", "strike"), "1")
    at = {"ns": 1, "conn": 1}
    records = [
        {"format": "venuekit-capture", "version": 1},
        {"type": "instrument", **option, "expiry_ns": 1893484800 * 10**9},
        {"type": "open", **at, "venue": venue, "segment": segment},
        {"type": "subscribe", **at, "market": market, "channel": channel},
        *({"type": "recv", **at, "text": frame} for frame in frames),
    ]
    path, events = tmp_path / "sample.jsonl", []
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    async with (
        open_replay(path) as replay,
        replay.subscribe(channels=[channel], handler=events.append),
    ):
        await replay.wait_finished()
    return events


def check_option(ticker, row, volatilities, greeks, symbol, scale=1):
    expected = [Decimal(row[key] or 0) / scale or None for key in volatilities]
    assert [ticker.mark_iv, ticker.bid_iv, ticker.ask_iv] == expected
    assert ticker.greeks == Greeks(*map(Decimal, greeks))
    # These hold whatever both readings may have got wrong.
    assert Decimal("0.1") < ticker.mark_iv < 3
    assert 0 < ticker.greeks.delta * (1 if symbol.endswith("-C") else -1) < 1
    assert ticker.greeks.theta < 0 < ticker.greeks.vega


async def test_deribits_options(tmp_path):
    for sample in samples("deribit", "greeks"):
        row = loads(sample["text"])["params"]["data"]
        symbol, frames = row["instrument_name"], [sample["text"]] * 2
        # The second can take the fast path.
        first, second = only(await replayed(tmp_path, "deribit", symbol, "ticker", *frames), Ticker)
        greeks = [row["greeks"][key] for key in ("delta", "gamma", "vega", "theta", "rho")]
        check_option(first, row, ("mark_iv", "bid_iv", "ask_iv"), greeks, symbol, scale=100)
        assert first.underlying_price == row["underlying_price"]
        assert repr(first) == repr(second)


async def test_bybits_options(tmp_path):
    for sample in samples("bybit", "greeks"):
        row = loads(sample["text"])["data"]
        symbol, frames = row["symbol"], [sample["text"]] * 2
        first, second = only(await replayed(tmp_path, "bybit", symbol, "ticker", *frames), Ticker)
        greeks = [row[key] for key in ("delta", "gamma", "vega", "theta")]
        check_option(first, row, ("markPriceIv", "bidIv", "askIv"), greeks, symbol)
        assert first.underlying_price == Decimal(row["underlyingPrice"])
        assert first.open_interest == Decimal(row["openInterest"])
        assert first.bid == level(row["bidPrice"], row["bidSize"])
        assert (first.ask is None) == (row["askSize"] == "0")
        assert repr(first) == repr(second)


async def test_bybits_option_books_and_trades(tmp_path):
    empty, *pair = [sample["text"] for sample in samples("bybit", "book")]
    events = await replayed(tmp_path, "bybit", loads(empty)["data"]["s"], "book", empty)
    assert [(each.bid, each.ask) for each in only(events, BookUpdate)] == [(None, None)]
    rows = [loads(text)["data"] for text in pair]
    events = await replayed(tmp_path, "bybit", rows[0]["s"], "book", *pair)
    assert [each.ask for each in only(events, BookUpdate)] == [level(*r["a"][-1]) for r in rows]
    (sample,) = samples("bybit", "trades")
    (row,) = loads(sample["text"])["data"]
    (trade,) = only(await replayed(tmp_path, "bybit", row["s"], "trades", sample["text"]), Trade)
    assert (trade.price, trade.size, trade.side) == (*level(row["p"], row["v"]), row["S"].lower())


async def test_okxs_greeks_are_the_dollar_ones_of_each_option(tmp_path):
    (sample,) = samples("okx", "greeks")
    for row in loads(sample["text"])["data"]:
        events = await replayed(tmp_path, "okx", row["instId"], "ticker", sample["text"])
        (ticker,) = only(events, Ticker)
        greeks = [row[f"{key}BS"] for key in ("delta", "gamma", "vega", "theta")]
        check_option(ticker, row, ("markVol", "bidVol", "askVol"), greeks, row["instId"])
        assert ticker.greeks.theta < Decimal("-0.5")  # In the coin it would be under a hundredth.


def test_okxs_index_and_open_interest():
    okx = SEGMENTS["okx", None]
    for sample in samples("okx", "index_price"):
        (row,), (message,) = loads(sample["text"])["data"], decode(okx, sample["text"].encode())
        (stream,) = okx.supplements(instrument(f"{row['instId']}-SWAP", "perpetual"))
        assert (message.topic, message.rows[0].index_price) == (stream.topic, Decimal(row["idxPx"]))
    for sample in samples("okx", "open_interest"):
        (row,), (message,) = loads(sample["text"])["data"], decode(okx, sample["text"].encode())
        assert (message.symbol, message.open_interest) == (row["instId"], Decimal(row["oi"]))


def test_binances_open_interest():
    for sample in samples("binance", "open_interest (REST)"):
        row = loads(sample["text"])
        (poll,) = SEGMENTS["binance", sample["segment"]].supplements(instrument(row["symbol"]))
        figure, venue_ns = Decimal(row["openInterest"]), row["time"] * 10**6
        expected = TickerData(row["symbol"], venue_ns, open_interest=figure)
        assert list(poll.decode(sample["text"].encode())) == [expected]
        assert poll.request.params == {"symbol": row["symbol"]}
