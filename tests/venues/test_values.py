"""Impossible values reach no consumer on any venue, and unusual ones reach all of them exactly."""

import json
from decimal import Decimal, localcontext
from functools import partial

import attrs
import pytest
import trio

import venuekit
from tests.feed.support import CHANNELS, altered, drain, only, simulated, states
from tests.fuzz.rig import NOW, Sink
from tests.gateway.support import World
from tests.venues.support import SEGMENTS, decode, encode, instrument, level
from tests.venues.test_lx_gateway import reading
from venuekit import BookUpdate, Quote, Status, Ticker, Trade
from venuekit.adapter import Interest
from venuekit.adapter.guard import guard_segment
from venuekit.capture.records import Open
from venuekit.session.session import Session
from venuekit.session.topic import Topic
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery
from venues.deribit.simulator import SIMULATED as SIMULATED_DERIBIT
from venues.kraken.market import KRAKEN

GOOD = {"bid": "9", "bid_size": "2", "ask": "10", "ask_size": "3", "price": "9", "size": "1"}
TIME_MS = 1_800_000_000_000


def binance(channel, number, time_ms, symbol, v):
    best = {"b": v["bid"], "B": v["bid_size"], "a": v["ask"], "A": v["ask_size"]}
    stream, data = {
        "trades": (
            "trade",
            {"t": number, "T": time_ms, "p": v["price"], "q": v["size"], "m": True},
        ),
        "quotes": ("bookTicker", {"u": number, **best}),
        "ticker": ("ticker", {"c": v["price"], "h": "11", "l": "8", "v": "5", "q": "5", **best}),
    }[channel]
    return {"stream": f"ab@{stream}", "data": {"s": symbol, "E": time_ms, **data}}


def bybit(channel, number, time_ms, symbol, v):
    trade = {"s": symbol, "i": str(number), "p": v["price"], "v": v["size"], "S": "Buy"}
    sides = {"b": [[v["bid"], v["bid_size"]]], "a": [[v["ask"], v["ask_size"]]]}
    keys = ("bid1Price", "bid1Size", "ask1Price", "ask1Size", "lastPrice")
    topic, data = {
        "trades": ("publicTrade", [{**trade, "T": time_ms}]),
        "quotes": ("orderbook.1", {"s": symbol, "u": number, **sides}),
        "ticker": ("tickers", {"symbol": symbol, **dict(zip(keys, v.values(), strict=False))}),
    }[channel]
    return {"topic": f"{topic}.AB", "type": "snapshot", "ts": time_ms, "data": data}


def okx(channel, number, time_ms, symbol, v):
    trade = {"tradeId": str(number), "count": "1", "px": v["price"], "sz": v["size"], "side": "buy"}
    sides = {"bids": [[v["bid"], v["bid_size"]]], "asks": [[v["ask"], v["ask_size"]]]}
    keys = ("bidPx", "bidSz", "askPx", "askSz", "last")
    name, data = {
        "trades": ("trades", trade),
        "quotes": ("bbo-tbt", {"seqId": number, **sides}),
        "ticker": ("tickers", dict(zip(keys, v.values(), strict=False))),
    }[channel]
    row = {"instId": symbol, "ts": str(time_ms), **data}
    return {"arg": {"channel": name, "instId": "AB"}, "data": [row]}


def deribit(channel, number, time_ms, symbol, v):
    head, v = {"instrument_name": symbol, "timestamp": time_ms}, numbers(v)
    trade = {"trade_id": str(number), "trade_seq": number, "direction": "buy"}
    keys = ("best_bid_price", "best_bid_amount", "best_ask_price", "best_ask_amount", "last_price")
    best = head | dict(zip(keys, v.values(), strict=False))
    name, data = {
        "trades": ("trades.AB.100ms", [head | trade | {"price": v["price"], "amount": v["size"]}]),
        "quotes": ("quote.AB", best),
        "ticker": ("ticker.AB.100ms", best),
    }[channel]
    return {"method": "subscription", "params": {"channel": name, "data": data}}


def kraken(channel, number, time_ms, symbol, v):
    stamp, v = "2027-01-15T08:00:00Z" if time_ms else "1970-01-01T00:00:00Z", numbers(v)
    trade = {"trade_id": number, "price": v["price"], "qty": v["size"], "side": "buy"}
    best = dict(zip(("bid", "bid_qty", "ask", "ask_qty", "last"), v.values(), strict=False))
    name, data = ("trade", trade) if channel == "trades" else ("ticker", best)
    return {"channel": name, "data": [{"symbol": symbol, "timestamp": stamp, **data}]}


def numbers(values):
    return {key: Decimal(text) for key, text in values.items()}


VENUES = {
    "binance": (SEGMENTS["binance", "spot"], binance),
    "bybit": (SEGMENTS["bybit", "linear"], bybit),
    "okx": (SEGMENTS["okx", None], okx),
    "deribit": (SEGMENTS["deribit", None], deribit),
    "kraken": (KRAKEN.segments[0], kraken),
}
each_venue = pytest.mark.parametrize("venue", VENUES)


class Rig:
    """One channel of the market AB, on a session with no socket, after one good message."""

    def __init__(self, venue, channel, **declared):
        segment, self._write = VENUES[venue]
        self._channel, self._number, self._sink = channel, 100, Sink(None)
        self._session = Session(
            Open(ns=0, conn=1, venue=venue), guard_segment(venue, attrs.evolve(segment, **declared))
        )
        interest = Interest(instrument("AB"), channel)
        topic = Topic("v:A-B", channel, interest.instrument, NOW, lambda: None)
        topic.sinks = (self._sink,)
        self.subscription = self._session.add(topic, interest, segment.topics(interest), 1, NOW)
        self.send()

    def send(self, symbol="AB", number=None, **values):
        """Gives what a consumer gets for it, with each status as its reason or its state."""
        self._number += number is None
        number = self._number if number is None else number
        return self.receive(self._write(self._channel, number, TIME_MS, symbol, GOOD | values))

    def receive(self, frame):
        self._sink.events.clear()
        self._session.receive([encode(frame)], *NOW)
        return [(e.reason or e.state) if isinstance(e, Status) else e for e in self._sink.events]


@each_venue
@pytest.mark.parametrize(
    ("channel", "values", "reason"),
    [
        *[
            (channel, values, reason)
            for channel in ("quotes", "ticker")
            for values, reason in [
                ({"bid": "-1"}, "unreadable"),
                ({"bid": "-2", "ask": "-1"}, "unreadable"),
                ({"bid_size": "-2"}, "unreadable"),
                ({"ask_size": "-2"}, "unreadable"),
                ({"bid": "11"}, "crossed"),
                ({"bid": "10"}, "crossed"),
            ]
        ],
        ("quotes", {"bid": "0"}, "unreadable"),
        ("ticker", {"price": "-9"}, "unreadable"),
    ],
    ids=str,
)
def test_an_impossible_quote_or_ticker_is_withheld_until_a_possible_one(
    venue, channel, values, reason
):
    rig = Rig(venue, channel)
    assert (rig.send(**values), rig.send(**values)) == ([reason], [])
    # It is asked for again, unless that would only bring the same auction.
    assert rig.subscription.state.is_answered == (venue == "okx" and reason == "crossed")
    status, event = rig.send()
    assert (status, event.bid, event.ask) == ("synchronized", level("9", "2"), level("10", "3"))


@each_venue
@pytest.mark.parametrize("values", [{"price": "0"}, {"price": "-9"}, {"size": "-1"}], ids=str)
def test_an_impossible_trade_is_reported_once_and_the_next_is_delivered(venue, values):
    rig = Rig(venue, "trades")
    *told, trade = rig.send(**values) + rig.send()
    assert (told, trade.id, trade.price) == (["unreadable", "synchronized"], "103", 9)


@each_venue
@pytest.mark.parametrize("number", [None, 0, 102, 10**9], ids=lambda number: f"numbered {number}")
@pytest.mark.parametrize("price", ["0", "9"])
def test_a_placeholder_trade_is_dropped_without_a_false_gap(venue, number, price):
    rig = Rig(venue, "trades")
    assert rig.send(number=number, price=price, size="0") == []
    assert [type(event) for event in rig.send() + rig.send()] == [Trade, Trade]


def test_a_placeholder_trade_hides_no_real_gap():
    rig = Rig("binance", "trades")
    assert rig.send(number=103, price="0", size="0") == []
    assert rig.send(number=104)[:2] == ["gap", "synchronized"]


@pytest.mark.parametrize(
    "venue", [name for name in VENUES if name != "kraken"]
)  # It has no topics.
@pytest.mark.parametrize("channel", ["trades", "quotes", "ticker"])
def test_a_message_of_another_symbol_is_refused(venue, channel):
    rig = Rig(venue, channel)
    assert rig.send(symbol="CD") == ["unreadable"]
    assert rig.send()[0] == "synchronized"


def test_a_snapshot_of_another_symbol_is_refused():
    read = SEGMENTS["binance", "coinm"].books.snapshots.decode
    body = encode({"lastUpdateId": 1, "symbol": "CD", "bids": [], "asks": []})
    assert read(instrument("CD"), body).symbol == "CD"
    with pytest.raises(ValueError, match="of AB is for CD"):
        read(instrument("AB"), body)


@each_venue
@pytest.mark.parametrize("channel", ["quotes", "ticker"])
def test_an_empty_side_is_no_fault(venue, channel):
    (event,) = Rig(venue, channel).send(ask="0", ask_size="0", price="0")
    assert (event.bid, event.ask) == (level("9", "2"), None)
    assert channel == "quotes" or event.last_price is None


def test_a_mark_price_of_zero_is_none_and_a_negative_funding_rate_is_kept():
    frame = deribit("ticker", 1, TIME_MS, "AB", GOOD)
    frame["params"]["data"] |= {"mark_price": 0, "current_funding": Decimal("-0.0001")}
    (ticker,) = Rig("deribit", "ticker").receive(frame)
    assert (ticker.mark_price, ticker.funding_rate) == (None, Decimal("-0.0001"))


def bybit_delta(**data):
    return {"topic": "tickers.AB", "type": "delta", "ts": TIME_MS, "data": data}


def test_a_ticker_is_judged_as_its_deltas_leave_it():
    rig = Rig("bybit", "ticker")
    assert rig.receive(bybit_delta(bid1Price="10.5")) == ["crossed"]
    assert rig.receive(bybit_delta(markPrice="10")) == []
    _, ticker = rig.receive(bybit_delta(ask1Price="11"))
    assert (ticker.bid.price, ticker.ask.price, ticker.mark_price) == (Decimal("10.5"), 11, 10)
    assert rig.receive(bybit_delta(markPrice="-10")) == ["unreadable"]
    _, ticker = rig.receive(bybit_delta(lastPrice="11"))
    assert (ticker.mark_price, ticker.last_price, ticker.ask.price) == (None, 11, 11)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"openInterest": "500.003", "singleOpenInterest": "250.002"}, "250.002"),
        ({"singleOpenInterest": "250"}, "250"),
        ({"openInterest": "500.003"}, "250.0015"),
        ({"openInterest": "500", "singleOpenInterest": ""}, "250"),
        ({"openInterest": ""}, None),
        ({"openInterestValue": "9"}, "7"),
    ],
)
def test_bybits_open_interest_counts_one_side(data, expected):
    rig = Rig("bybit", "ticker")
    rig.receive(bybit_delta(openInterest="14", singleOpenInterest="7"))
    with localcontext(prec=2):
        (ticker,) = rig.receive(bybit_delta(**data))
    assert ticker.open_interest == (expected and Decimal(expected))


@each_venue
@pytest.mark.parametrize("channel", ["trades", "quotes", "ticker"])
def test_a_time_of_zero_is_no_time(venue, channel):
    segment, write = VENUES[venue]
    assert {each.venue_ns for each in decode(segment, write(channel, 1, 0, "AB", GOOD))} == {None}


@pytest.mark.parametrize("channel", ["trades", "quotes", "ticker"])
def test_prices_may_be_zero_or_negative_unless_the_adapter_says_otherwise(channel):
    (event,) = Rig("deribit", channel, positive_prices=False).send(bid="-2", ask="-1", price="-1")
    assert event.price == -1 if channel == "trades" else (event.bid[0], event.ask[0]) == (-2, -1)


# Through the whole core

MARKET = "bybit:BTC-USDT-PERP"
WIDE = level("0.0000000" + "3" * 34, "1" + "6" * 25 + "." + "6" * 8)


def bybit_book(kind, number, bids, asks=()):
    bids, asks = ([[f"{price:f}", f"{size:f}"] for price, size in side] for side in (bids, asks))
    data = {"s": "BTCUSDT", "b": bids, "a": asks, "u": number, "seq": number}
    frame = {"topic": "orderbook.50.BTCUSDT", "type": kind, "ts": 0, "data": data, "cts": 0}
    return json.dumps(frame, separators=(",", ":"))


async def test_a_live_book_and_quote_recover_from_impossible_prices(autojump_clock):
    async with (
        simulated(MARKET, book_levels=50) as (sim, feed),
        feed.subscribe(MARKET, channels=["book", "quotes"]) as stream,
    ):
        await trio.sleep(5)
        sim.pause()
        await trio.sleep(1)
        drain(stream)
        frame = bybit_book("snapshot", 10**12, [level("0", "1")], [level("5", "1")])
        sim.inject("bybit", frame)
        sim.inject("bybit", frame.replace("orderbook.50", "orderbook.1"))
        await trio.sleep(2)
        events = drain(stream)
    for channel in ("book", "quotes"):
        told = states(events, channel=channel)
        assert told == [("synchronizing", "unreadable"), ("synchronized", None)]
    true = sim.book(MARKET, depth=1)
    assert {event.bid for event in only(events, (BookUpdate, Quote))} == {true.bids[0]}


@pytest.mark.parametrize(
    ("bid", "ask", "venues"),
    [
        (WIDE, level("1." + "0" * 32 + "1", "16666666666.66666666"), []),
        (level("-5", "1"), level("0", "2"), [altered("bybit", positive_prices=lambda _: False)]),
    ],
    ids=["34 digits", "a plugin with negative prices"],
)
async def test_unusual_levels_stay_exact_at_each_hop(bid, ask, venues, tmp_path, autojump_clock):
    options = {"venues": venues, "book_levels": 50, "record": tmp_path / "part.jsonl"}
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed(**options, rotate_s=5) as feed,
        open_boundary_nursery() as nursery,
        feed.subscribe(MARKET, overflow="latest", capacity=2) as conflated,
    ):
        gateway = await nursery.start(partial(venuekit.serve_gateway, feed, venues=["bybit"]))
        async with (
            reading(World(sim, feed, gateway, nursery)) as far,
            far.subscribe(f"lx:{MARKET}"),
        ):
            await trio.sleep(4)
            sim.pause()
            await trio.sleep(0.5)
            sim.inject("bybit", bybit_book("snapshot", 10**12, [bid]))
            for number in range(1, 9):
                await trio.sleep(0.3)
                sim.inject("bybit", bybit_book("delta", 10**12 + number, [], [ask]))
            await trio.sleep(0.3)
            for book in (feed.book(MARKET), far.book(f"lx:{MARKET}")):
                assert (book.bids, book.asks) == ((bid,), (ask,))
            best = feed.best(MARKET)
            assert [(each.price, each.quantity) for each in (best.bid, best.ask)] == [bid, ask]
            merged = only(drain(conflated), BookUpdate)
            assert len(merged) <= 2
            assert merged[-1].changes.asks[-1] == ask
        nursery.cancel_scope.cancel()
    # The last part begins with a checkpoint, and only that holds the bid.
    first, *_, last = sorted(tmp_path.iterdir())
    assert first != last
    async with venuekit.open_replay(last, venues=venues) as replay:
        await replay.wait_finished()
        assert (replay.book(MARKET).bid, replay.book(MARKET).ask) == (bid, ask)


async def test_a_routed_deribit_pair_has_all_but_trades_and_says_why(autojump_clock):
    market = "deribit:BTC-USDC"
    (listing,) = (each for each in SIMULATED_DERIBIT.listings if each.instrument.market == market)
    routed = attrs.evolve(listing.instrument, extra={"is_cbe_routed": True})
    venue = attrs.evolve(SIMULATED_DERIBIT, listings=(attrs.evolve(listing, instrument=routed),))
    async with (
        open_simulator(venue, in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(market, channels=CHANNELS) as stream,
    ):
        await trio.sleep(5)
        events = drain(stream)
    assert {type(event) for event in events} == {Status, BookUpdate, Quote, Ticker}
    (ended,) = (status for status in only(events, Status) if status.state == "ended")
    assert (ended.channel, ended.reason) == ("trades", "refused")
    assert "routed to Coinbase" in ended.detail
