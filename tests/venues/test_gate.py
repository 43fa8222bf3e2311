"""Gate: its real traffic, and what only made-up messages can show."""

from bisect import bisect_right
from decimal import Decimal

import pytest
import trio

from tests.feed.support import CHANNELS, only, replayed, simulated
from tests.support import capture, records
from tests.venues.replays import (
    assert_ends_as_expected,
    faults,
    faults_without,
    real_list,
    without_layouts,
)
from tests.venues.support import MS, decimals, decode, encode, level, loads, parse, verdict
from venuekit import BookUpdate, Quote, Ticker, UnknownMarket
from venuekit.adapter import (
    Accepted,
    BookData,
    CandleData,
    Closing,
    Pong,
    QuoteData,
    Request,
    TickerData,
    TradeData,
)
from venuekit.book.chain import Checks
from venuekit.book.sync import BookSync
from venuekit.testing import open_simulator
from venues.gate.market import GATE

SPOT, USDT = GATE.segments
REAL_SPOT, REAL_BTC, REAL_QUOTES = REAL = [
    f"new-venues/gate-{name}" for name in ("spot-2021", "usdt-btc-2026", "usdt-quotes-2023")
]
BTC, ETH_PERP = "gate:BTC-USDT", "gate:ETH-USDT-PERP"
CONTRACT = {"name": "A_USDT", "order_price_round": "0.1", "quanto_multiplier": "10"}
CONTRACT |= {"order_size_min": 1}


def update(channel, result):
    return {"time": 1, "channel": channel, "event": "update", "result": result}


def read_plainly(frame):
    channel, data = frame["channel"], frame["result"]
    if channel == "futures.pong":
        return [Pong()]
    if frame["event"] == "subscribe":
        topics = tuple(f"{channel}:{name}" for name in frame.get("payload", ()))
        return [Accepted(None, topics or None)]
    if channel in ("futures.obu", "spot.order_book_update"):
        symbol, depth = (data["s"].split(".")[1], 50) if "obu" in channel else (data["s"], None)
        rest = data.get("b", []), data.get("a", []), data["u"], data["t"] * MS, "full" in data
        return [BookData(symbol, *rest, first=data.get("U"), depth=depth)]
    if channel == "futures.book_ticker":
        bid, ask = level(data["b"], data["B"]), level(data["a"], data["A"])
        return [QuoteData(data["s"], bid, ask, data["u"], data["t"] * MS)]
    if channel == "spot.trades":
        fill, venue_ns = level(data["price"], data["amount"]), Decimal(data["create_time_ms"]) * MS
        return [TradeData(data["currency_pair"], str(data["id"]), *fill, data["side"], venue_ns)]
    if channel == "futures.trades":
        return [
            TradeData(
                row["contract"],
                str(row["id"]),
                *level(row["price"], row["size"].lstrip("-")),
                "sell" if row["size"][0] == "-" else "buy",
                row["create_time_ms"] * MS,
            )
            for row in data
        ]
    if channel == "spot.tickers":
        day = decimals(last_price=data["last"], volume_24h=data["base_volume"])
        day |= decimals(high_24h=data["high_24h"], low_24h=data["low_24h"])
        return [TickerData(data["currency_pair"], frame["time"] * 10**9, **day)]
    if channel == "futures.tickers":
        (row,) = data
        same = ("mark_price", "index_price", "funding_rate", "high_24h", "low_24h")
        day = decimals(**{key: row[key] for key in same}, last_price=row["last"])
        day |= decimals(open_interest=row["total_size"], volume_24h=row["volume_24h_base"])
        day["next_funding_ns"] = row["funding_next_apply"] * 10**9
        day["funding_interval_s"] = row["funding_interval"]
        return [TickerData(row["contract"], frame["time_ms"] * MS, **day)]
    assert channel.endswith(".candlesticks")
    (row,) = [data] if channel.startswith("spot") else data
    if Decimal(row["v"]):  # On spot that is in the quote asset, and these have no other volume.
        return []
    figures = int(row["t"]) * 10**9, *(Decimal(row[key]) for key in "ohlcv")
    sent_ns = frame.get("time_ms", frame["time"] * 1000) * MS
    return [CandleData(row["n"][3:], "1m", *figures, False, sent_ns, in_contracts=row is not data)]


@pytest.mark.parametrize("name", REAL)
def test_every_real_frame_says_what_a_plain_reading_says(name):
    frames = [each["text"].encode() for each in records(name) if each.get("type") == "recv"]
    assert len(frames) > 80
    for frame in frames:
        assert decode(SPOT if name == REAL_SPOT else USDT, frame) == read_plainly(loads(frame))


@pytest.mark.parametrize("name", REAL)
async def test_real_traffic_replays(name):
    events = await replayed(capture(name))
    assert events == await without_layouts(GATE, name)
    if name == REAL_QUOTES:
        assert (len(only(events, Quote)), faults(events)) == (75, set())
    else:
        assert_ends_as_expected(name, events)


async def test_the_venues_quotes_agree_with_our_book():
    events = await replayed(capture(REAL_BTC))
    quotes, pairs = only(events, Quote), []
    for book in only(events, BookUpdate):
        if place := bisect_right(quotes, book.sequence, key=lambda quote: quote.sequence):
            pairs.append((book, quotes[place - 1]))
    prices = sum((a.bid.price, a.ask.price) == (b.bid.price, b.ask.price) for a, b in pairs)
    # The quotes skip some changes of size.
    sizes = sum((a.bid, a.ask) == (b.bid, b.ask) for a, b in pairs)
    assert (len(pairs), prices, sizes) == (590, 590, 583)
    for ticker in only(events, Ticker):
        assert 0 < ticker.next_funding_ns - ticker.venue_ns < 8 * 3600 * 10**9


@pytest.mark.parametrize(
    ("name", "marks", "market"),
    [
        (REAL_SPOT, ["order_book_update", "NEO_BTC"], "gate:NEO-BTC"),
        (REAL_BTC, ["obu", '"b":'], "gate:BTC-USDT-PERP"),
        (REAL_BTC, ["obu", "1}}"], "gate:BTC-USDT-PERP"),  # An update that only moves the id.
    ],
)
async def test_a_lost_update_costs_only_its_own_book(tmp_path, name, marks, market):
    assert await faults_without(name, tmp_path, *marks) == {(market, "book", "gap")}


def test_the_real_lists_parse_whole():
    pairs, contracts = real_list(SPOT, "gate-spot-2021"), real_list(USDT, "gate-usdt-2023")
    recent = real_list(USDT, "gate-usdt-first-3-2026")
    assert (len(pairs), len(contracts), len(recent)) == (1458, 302, 3)
    assert sum(each.state == "halted" for each in pairs.values()) == 44
    for record in records(REAL_SPOT) + records(REAL_QUOTES):
        if record.get("type") == "instrument":
            found = (pairs | contracts)[record["market"]]
            for field in ("tick_size", "lot_size", "unit_size"):
                assert getattr(found, field) == Decimal(record[field])


@pytest.mark.parametrize(
    ("fields", "state", "lot"),
    [
        ({"enable_decimal": True, "order_size_min": "0.1"}, "trading", "0.1"),
        ({"order_size_min": "5", "status": "prelaunch"}, "halted", "1"),
        ({"status": "never heard of"}, "halted", "1"),
        ({"in_delisting": True, "position_size": 3}, "trading", "1"),
        ({"in_delisting": True, "position_size": "0"}, "ended", "1"),
    ],
)
def test_the_state_and_lot_of_a_contract(fields, state, lot):
    (found,) = parse(USDT, [{**CONTRACT, "quanto_multiplier": "0"}, CONTRACT | fields])
    assert (found.state, found.lot_size, found.unit_size) == (state, Decimal(lot), 10)


def test_a_full_page_of_contracts_asks_for_the_next():
    *_, more = USDT.decode_instruments(Request("/list", {"offset": 100}), encode([CONTRACT] * 100))
    assert more.params == {"limit": 100, "offset": 200}


def test_an_update_without_its_first_id_is_refused():
    with pytest.raises(ValueError, match="no `U`"):
        decode(USDT, update("futures.obu", {"s": "ob.A_USDT.50", "t": 1, "u": 5}))


def test_a_level_that_only_the_snapshot_showed_does_not_stay():
    """The worst bid was among the best for a moment, between two updates. No delete will come."""
    books, depth = SPOT.books, 2
    window = depth if books.trim else 0
    sync = BookSync(Checks(rule=books.sequence, window=window, snapshot_limit=depth))
    sync.offer(BookData("A", b"[[9,1],[7,1]]", b"[[10,1],[11,1]]", 5, snapshot=True))
    sync.receive(BookData("A", b"[[8,1]]", b"[]", 6, first=4))
    assert sync.chain.ladder.top(3)[0] == (level(9, 1), level(8, 1))


def test_trades_off_the_book_are_left_out_and_spot_trades_are_numbered():
    row = {"contract": "A_USDT", "id": 1, "price": "9", "size": "-0.5", "create_time_ms": 7}
    frame = update("futures.trades", [{**row, "is_internal": True}, row, {**row, "size": 2}])
    found = [(each.side, each.size, each.number) for each in decode(USDT, frame)]
    assert found == [("sell", Decimal("0.5"), None), ("buy", 2, None)]
    row |= {"currency_pair": "A_USDT", "amount": "1", "side": "buy", "id_market": 44}
    assert decode(SPOT, update("spot.trades", row))[0].number == 44


def test_empty_fields_are_none():
    best = {"s": "A", "t": 1, "u": 2, "b": "", "B": 0, "a": "9", "A": "0.5"}
    (quote,) = decode(USDT, update("futures.book_ticker", best))
    assert (quote.bid, quote.ask) == (None, level("9", "0.5"))
    row = {"contract": "A", "last": "0", "funding_rate": "", "funding_next_apply": ""}
    (ticker,) = decode(USDT, update("futures.tickers", [row]))
    assert (ticker.last_price, ticker.funding_rate, ticker.next_funding_ns) == (None, None, None)


@pytest.mark.parametrize(
    ("channel", "code", "text", "retry"),
    [
        ("spot.trades", 2, "unknown currency pair", False),
        ("spot.trades", 2, "the time is too old", True),
        ("futures.obu", 2, "subscribed already", True),
        ("spot.trades", 3, "server error", True),
        ("spot.trades", 99, "new", True),
    ],
)
def test_only_an_unknown_symbol_is_refused_for_good(channel, code, text, retry):
    error = {"code": code, "message": text}
    (refusal,) = decode(SPOT, {"id": 7, "channel": channel, "event": "subscribe", "error": error})
    assert (refusal.request_id, refusal.retry) == (7, retry)


def test_an_upgrade_and_rest_errors():
    (notice,) = decode(USDT, update("futures.system", {"type": "upgrade"}))
    assert isinstance(notice, Closing)
    assert verdict(SPOT, 429, {"label": "TOO_MANY_REQUESTS"}) == ("rate_limited", 10)
    assert verdict(SPOT, 500, {"label": "SERVER_ERROR"}) is None
    assert not SPOT.diagnose(400, b'{"label":"INVALID_CURRENCY_PAIR"}').retry
    assert SPOT.diagnose(400, b'{"label":"NEW"}').retry


@pytest.mark.parametrize(
    ("environment", "paths"),
    [
        ("production", {"/ws/v4/", "/v4/ws/usdt"}),
        ("testnet", {"/v4/ws/spot", "/v4/ws/futures/usdt"}),
    ],
)
async def test_requests_have_the_time_and_sizes_keep_their_fractions(
    autojump_clock, environment, paths
):
    events = []
    async with (
        simulated(BTC, updates_per_s=2, environments={"gate": environment}) as (sim, feed),
        feed.subscribe(BTC, ETH_PERP, channels=CHANNELS, handler=events.append),
    ):
        await trio.sleep(15)
        assert (await feed.instrument(ETH_PERP)).lot_size == Decimal("0.1")
        requests = sim.requests("gate")
    assert {each.text for each in requests if each.kind == "connect"} == paths
    times = [loads(each.text)["time"] for each in requests if each.kind == "text"]
    assert abs(times[-1] - only(events, Quote)[-1].recv_ns / 10**9) < 15
    assert any(quote.bid.size % 1 for quote in only(events, Quote, ETH_PERP))
    assert (faults(events), sim.violations) == (set(), [])


async def test_a_spot_name_does_not_find_a_perpetual_with_the_same_symbol(autojump_clock):
    async with open_simulator("gate", in_memory=True) as sim, sim.open_feed() as feed:
        sim.amend(BTC, state="ended")
        with pytest.raises(UnknownMarket, match="Did you mean 'gate:BTC-USDT-PERP'"):
            await feed.instrument(BTC)
