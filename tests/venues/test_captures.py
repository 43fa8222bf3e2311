"""The adapters against real traffic, each message read a second time with the standard library."""

from decimal import Decimal
from functools import cache

import pytest

from tests.feed.support import only
from tests.support import capture as capture_path
from tests.support import instrument_list, records
from tests.venues.support import (
    MS,
    SEGMENTS,
    decimals,
    decode,
    instrument,
    level,
    loads,
    with_levels_read,
)
from venuekit import Status, Ticker, open_replay
from venuekit.adapter import (
    Accepted,
    BookData,
    CandleData,
    MarketName,
    Pong,
    QuoteData,
    Refused,
    Request,
    SharedData,
    TickerData,
    TradeData,
)
from venues.kraken.market import KRAKEN

TICKER_CAPTURES = [
    "binance-usdm-mark-2026",
    "bybit-tickers-2026",
    "deribit-tickers-2026",
    "okx-mark-funding-2026",
]
CAPTURES = [
    *TICKER_CAPTURES,
    "binance-coinm-2021",
    "binance-spot-2021",
    "binance-spot-btc-2024",
    "binance-usdm-2021",
    "binance-usdm-btc-2024",
    "binance-usdm-demo-2026",
    "bybit-2026",
    "bybit-spot-testnet-2026",
    "deribit-option-testnet-2026",
    "deribit-options-2021",
    "deribit-perpetual-2026",
    "okx-spot-2026",
    "okx-swap-2026",
]
LISTS = [
    "binance-coinm-2021",
    "binance-spot-2021",
    "binance-usdm-2021",
    "bybit-linear-2026",
    "bybit-spot-2026",
    "deribit-btc-2021",
    "deribit-usdc-2022",
    "okx-futures-2022",
    "okx-option-2022",
    "okx-spot-2022",
    "okx-swap-2022",
]
BYBIT_TICKER = {
    "lastPrice": "last_price",
    "bid1Price": "bid_price",
    "bid1Size": "bid_size",
    "ask1Price": "ask_price",
    "ask1Size": "ask_size",
    "markPrice": "mark_price",
    "indexPrice": "index_price",
    "fundingRate": "funding_rate",
    "singleOpenInterest": "open_interest",
    "highPrice24h": "high_24h",
    "lowPrice24h": "low_24h",
    "volume24h": "volume_24h",
}


def read_binance(frame):
    data, channel = frame["data"], frame["stream"].split("@")[1]
    symbol, venue_ns = data["s"], data["E"] * MS if "E" in data else None
    if channel == "depth":
        ids = {"sequence": data["u"], "first": data["U"], "previous": data.get("pu")}
        return [BookData(symbol, data["b"], data["a"], venue_ns=venue_ns, **ids)]
    if channel == "bookTicker":
        bid, ask = level(data["b"], data["B"]), level(data["a"], data["A"])
        return [QuoteData(symbol, bid, ask, data["u"], venue_ns)]
    if channel in ("trade", "aggTrade"):
        number, side = data["t" if channel == "trade" else "a"], "sell" if data["m"] else "buy"
        rest = side, data["T"] * MS, None if "X" in data else number
        return [TradeData(symbol, str(number), *level(data["p"], data["q"]), *rest)]
    if channel == "markPrice":
        figures = decimals(mark_price=data["p"], index_price=data["i"], funding_rate=data["r"])
        return [TickerData(symbol, venue_ns, next_funding_ns=data["T"] * MS, **figures)]
    assert channel == "kline_1m"
    k = data["k"]
    volume = "q" if "USD_" in symbol else "v"  # COIN-M's `v` is in contracts.
    figures = (Decimal(k[key]) for key in (*"ohlc", volume))
    return [CandleData(symbol, "1m", k["t"] * MS, *figures, k["x"], venue_ns)]


def read_bybit(frame):
    if frame.get("op") == "ping":
        return [Pong()]
    if frame.get("op") == "subscribe":
        if frame["success"]:
            return [Accepted(None)]
        return [Refused(None, frame["ret_msg"], (frame["ret_msg"].split("[")[1].rstrip("]"),))]
    data, venue_ns = frame["data"], frame["ts"] * MS
    match frame["topic"].split("."):
        case "orderbook", "1", _:
            bid, ask = level(*data["b"][0]), level(*data["a"][0])
            return [QuoteData(data["s"], bid, ask, data["u"], venue_ns)]
        case "orderbook", depth, _:
            whole = frame["type"] == "snapshot"
            sides = data["b"], data["a"]
            return [BookData(data["s"], *sides, data["u"], venue_ns, whole, depth=int(depth))]
        case "publicTrade", _:
            return [
                TradeData(t["s"], t["i"], *level(t["p"], t["v"]), t["S"].lower(), t["T"] * MS)
                for t in data
            ]
        case "tickers", _:
            fields = {ours: Decimal(data[key]) for key, ours in BYBIT_TICKER.items() if key in data}
            if "nextFundingTime" in data:
                fields["next_funding_ns"] = int(data["nextFundingTime"]) * MS
            if "fundingIntervalHour" in data:
                fields["funding_interval_s"] = int(data["fundingIntervalHour"]) * 3600
            return [TickerData(data["symbol"], venue_ns, **fields)]
    assert frame["topic"].startswith("kline.1.")
    keys, symbol = ("open", "high", "low", "close", "volume"), frame["topic"][8:]
    return [
        CandleData(
            symbol, "1m", k["start"] * MS, *(Decimal(k[x]) for x in keys), k["confirm"], venue_ns
        )
        for k in data
    ]


def read_okx(frame):
    channel, symbol = frame["arg"]["channel"], frame["arg"]["instId"]
    if frame.get("event") == "subscribe":
        return [Accepted(None, (f"{channel}:{symbol}",))]
    (data,) = frame["data"]
    venue_ns = int(data["ts"]) * MS
    if channel == "open-interest":
        return [TickerData(symbol, venue_ns, open_interest=Decimal(data["oi"]))]
    if channel == "index-tickers":
        row = TickerData("", venue_ns, index_price=Decimal(data["idxPx"]))
        return [SharedData(f"{channel}:{symbol}", [row])]
    if channel == "mark-price":
        return [TickerData(symbol, venue_ns, mark_price=Decimal(data["markPx"]))]
    if channel == "funding-rate":
        rate, due_ns = Decimal(data["fundingRate"]), int(data["fundingTime"]) * MS
        funding = {"funding_rate": rate, "next_funding_ns": due_ns, "funding_interval_s": 8 * 3600}
        return [TickerData(symbol, venue_ns, **funding)]
    if channel == "books":
        whole = frame["action"] == "snapshot"
        previous = None if whole else data["prevSeqId"]
        sides = data["bids"], data["asks"]
        return [BookData(symbol, *sides, data["seqId"], venue_ns, whole, previous)]
    if channel == "bbo-tbt":
        bid, ask = level(*data["bids"][0][:2]), level(*data["asks"][0][:2])
        return [QuoteData(symbol, bid, ask, data["seqId"], venue_ns)]
    assert channel == "trades"
    price, size = level(data["px"], data["sz"])
    numbers = int(data["tradeId"]), int(data["count"])
    return [TradeData(symbol, data["tradeId"], price, size, data["side"], venue_ns, *numbers)]


def read_deribit(frame):
    if "result" in frame:
        return [Accepted(None, tuple(frame["result"]), only=True)]
    data = frame["params"]["data"]
    symbol, venue_ns = data["instrument_name"], data["timestamp"] * MS
    if frame["params"]["channel"].startswith("book."):
        whole, previous = data["type"] == "snapshot", data.get("prev_change_id")
        sides = data["bids"], data["asks"]
        return [BookData(symbol, *sides, data["change_id"], venue_ns, whole, previous)]
    ticker = TickerData(
        symbol,
        venue_ns,
        **{key: data[key] for key in ("last_price", "mark_price", "index_price", "open_interest")},
        **{f"{side}_price": data[f"best_{side}_price"] or None for side in ("bid", "ask")},
        **{f"{side}_size": data[f"best_{side}_amount"] or None for side in ("bid", "ask")},
        **{f"{key}_24h": data["stats"][key] for key in ("high", "low", "volume")},
        funding_rate=data.get("current_funding"),
        underlying_price=data.get("underlying_price"),
        **{key: data.get(key, Decimal(0)) / 100 or None for key in ("mark_iv", "bid_iv", "ask_iv")},
        **data.get("greeks", dict.fromkeys(("delta", "gamma", "vega", "theta", "rho"))),
    )
    return [ticker]


READERS = {"binance": read_binance, "bybit": read_bybit, "okx": read_okx, "deribit": read_deribit}


def frames(capture):
    segments = {}
    for record in records(capture):
        if record.get("type") == "open":
            segments[record["conn"]] = SEGMENTS[record["venue"], record.get("segment")]
        elif record.get("type") == "recv":
            yield segments[record["conn"]], record["text"].encode()


def reordered_with_new_fields(value):
    if isinstance(value, list):
        return [reordered_with_new_fields(item) for item in value]
    if isinstance(value, dict):
        old = {key: reordered_with_new_fields(value[key]) for key in reversed(value)}
        return {"novelty": {"u": [None]}, **old}
    return value


@pytest.mark.parametrize("capture", CAPTURES)
def test_every_frame_says_what_a_plain_reading_says(capture):
    read, kinds = READERS[capture.split("-")[0]], set()
    for count, (segment, frame) in enumerate(frames(capture)):
        expected = read(loads(frame))
        assert decode(segment, frame) == expected
        if count < 500:
            assert decode(segment, reordered_with_new_fields(loads(frame))) == expected
        kinds.update(map(type, expected))
    assert (TickerData if capture in TICKER_CAPTURES else BookData) in kinds


HOUR_NS = 3600 * 10**9


@pytest.mark.parametrize("name", TICKER_CAPTURES)
async def test_real_tickers_make_sense_in_signs_units_and_times(name):
    """These bounds come from the markets, and so hold even if both readings share a mistake."""
    events = []
    async with open_replay(capture_path(name)) as replay:
        async with replay.subscribe(channels="ticker", handler=events.append):
            await replay.wait_finished()
        tickers = only(events, Ticker)
        instruments = {each.market: await replay.instrument(each.market) for each in tickers}
    assert {status.reason for status in only(events, Status)} == {None}
    messages = [each for segment, frame in frames(name) for each in segment.decode(frame)]
    own, shared = map([*map(type, messages)].count, (TickerData, SharedData))
    assert own + bool(shared) <= len(tickers) <= own + shared  # An unchanged index is no event.
    for ticker in tickers:
        market = instruments[ticker.market]
        assert abs(ticker.venue_ns - ticker.recv_ns) < 90 * 10**9
        if ticker.bid and ticker.ask:
            assert 0 < ticker.bid.price < ticker.ask.price
        if ticker.index_price and market.kind != "option":
            assert abs(ticker.mark_price / ticker.index_price - 1) < Decimal("0.02")
        if ticker.funding_rate is not None:
            assert market.kind == "perpetual"
            assert abs(ticker.funding_rate) < Decimal("0.001")  # A fraction, and not a percentage.
            # Binance's is polled, and the capture has no reply.
            assert ticker.funding_interval_s == (None if name.startswith("binance") else 8 * 3600)
        if ticker.next_funding_ns is not None:
            assert ticker.next_funding_ns % HOUR_NS == 0
            assert 0 <= ticker.next_funding_ns - ticker.venue_ns <= 8 * HOUR_NS
        if ticker.open_interest and (market.base, market.kind) == ("BTC", "perpetual"):
            assert 1_000 < market.base_quantity(ticker.open_interest, ticker.mark_price) < 40_000
            assert name.startswith("okx") or 1_000 < ticker.volume_24h < 100_000
    if name.startswith(("binance", "bybit")):
        assert min(ticker.funding_rate for ticker in tickers) < 0


def test_bybits_open_interest_is_the_same_without_its_newer_field():
    compared = 0
    for segment, frame in frames("bybit-tickers-2026"):
        older = loads(frame)
        if single := older.get("data", {}).pop("singleOpenInterest", None):
            (ticker,) = decode(segment, older)
            assert abs(ticker.open_interest - Decimal(single)) <= Decimal("0.005")
            compared += 1
    assert compared > 10


def test_krakens_list_says_what_a_plain_reading_says():
    (segment,), body = KRAKEN.segments, instrument_list("kraken-2026")
    assert segment.diagnose(200, body) is None
    found, rows = list(segment.decode_instruments(Request("/list"), body)), loads(body)["result"]
    assert len({each.market for each in found}) == len(rows) > 1400
    for each, row in zip(found, rows.values(), strict=True):
        codes = [{"XBT": "BTC", "XDG": "DOGE"}.get(c, c) for c in row["wsname"].split("/")]
        assert (each.native, each.market) == ("/".join(codes), "kraken:" + "-".join(codes))
        assert each.tick_size == Decimal(row["tick_size"])
        assert each.min_size == Decimal(row["ordermin"])
        assert each.lot_size * 10 ** row["lot_decimals"] == 1
        # The checksum writes prices at this precision, so a tick must be a whole number of it.
        assert each.tick_size * 10 ** each.extra["price_precision"] % 1 == 0
        assert each.extra["qty_precision"] == row["lot_decimals"]
        takes_orders = row["status"] in ("online", "post_only", "limit_only", "reduce_only")
        assert each.state == ("trading" if takes_orders else "halted")


@pytest.mark.parametrize(
    "capture", [name for name in CAPTURES if name.startswith("binance") and "2026" not in name]
)
def test_rest_snapshots(capture):
    replies = [record for record in records(capture) if record.get("type") == "http"]
    assert replies
    for reply in replies:
        segment, body = SEGMENTS["binance", reply["segment"]], reply["text"].encode()
        market = instrument(reply["url"].split("symbol=")[1].split("&")[0])
        request, plain = segment.books.snapshots.request(market, 1000), loads(body)
        query = "&".join(f"{key}={value}" for key, value in request.params.items())
        assert reply["url"] == f"{segment.environments['production'].rest}{request.path}?{query}"
        assert segment.diagnose(200, body) is None
        assert with_levels_read(segment.books.snapshots.decode(market, body)) == BookData(
            market.native,
            plain["bids"],
            plain["asks"],
            plain["lastUpdateId"],
            plain["E"] * MS if "E" in plain else None,
            snapshot=True,
        )


@cache
def listed(name):
    venue, part, _ = name.split("-")
    segment = SEGMENTS.get((venue, part)) or SEGMENTS[venue, None]
    assert segment.diagnose(200, instrument_list(name)) is None
    return list(segment.decode_instruments(Request("/list"), instrument_list(name)))


@pytest.mark.parametrize("name", LISTS)
def test_a_list_parses_whole_and_each_market_is_sought_in_its_own_segment(name):
    reply = loads(instrument_list(name))
    rows = reply.get("symbols") or reply.get("data") or reply["result"]
    rows = rows["list"] if isinstance(rows, dict) else rows
    natives = [row.get("symbol") or row.get("instId") or row["instrument_name"] for row in rows]
    assert [each.native for each in listed(name)] == natives
    for each in listed(name):
        assert each.tick_size > 0
        assert each.lot_size > 0
        parts = MarketName(venue=each.venue, kind=each.kind, base=each.base, quote=each.quote)
        asked = [key for key, segment in SEGMENTS.items() if list(segment.listings(parts))]
        assert [key for key in asked if key[0] == each.venue] == [(each.venue, each.segment)]


def test_no_two_instruments_share_a_name():
    names = [each.market for name in LISTS for each in listed(name)]
    assert len(names) == len(set(names)) > 4000


@pytest.mark.parametrize("capture", CAPTURES)
def test_lists_agree_with_the_instruments_of_a_capture(capture):
    venue, year = capture.split("-")[0], capture[-4:]
    known = {
        (each.segment, each.native): (each, name.endswith(year))
        for name in LISTS
        if name.startswith(venue)
        for each in listed(name)
    }
    compared = 0
    for record in records(capture):
        key = record.get("segment"), record.get("native")
        if record.get("type") != "instrument" or key not in known:
            continue
        found, same_year = known[key]
        for field in ("market", "kind", "base", "quote", "settle", "unit_asset", "expiry_ns"):
            assert getattr(found, field) == record.get(field)
        assert found.right == record.get("right")
        # Ticks and lots change over the years.
        for field in ("unit_size", "strike", *(("tick_size", "lot_size") if same_year else ())):
            assert getattr(found, field) == (Decimal(record[field]) if field in record else None)
        compared += 1
    # That option was listed years after the lists were taken.
    assert compared or capture == "deribit-option-testnet-2026"


@pytest.mark.parametrize(
    ("name", "native", "market", "unit"),
    [
        ("okx-option-2022", "BTC-USD-220514-22000-C", "BTC-USD-20220514-22000-C", "0.1 BTC"),
        ("okx-futures-2022", "BTC-USD-220520", "BTC-USD-20220520", "100 USD"),
        ("okx-swap-2022", "BTC-USD-SWAP", "BTC-USD-PERP", "100 USD"),
        ("deribit-btc-2021", "BTC-25MAR22", "BTC-USD-20220325", "1 USD"),
        ("deribit-usdc-2022", "SOL_USDC-PERPETUAL", "SOL-USDC-PERP", "1 SOL"),
        ("bybit-linear-2026", "BTCPERP", "BTC-USDC-PERP", "1 BTC"),
        ("bybit-linear-2026", "BTCUSDT-25DEC26", "BTC-USDT-20261225", "1 BTC"),
        ("binance-usdm-2021", "BTCUSDT_210924", "BTC-USDT-20210924", "1 BTC"),
    ],
)
def test_names_and_units_of_kinds_that_no_capture_trades(name, native, market, unit):
    (found,) = (each for each in listed(name) if each.native == native)
    assert found.market == f"{found.venue}:{market}"
    assert f"{found.unit_size} {found.unit_asset}" == unit
