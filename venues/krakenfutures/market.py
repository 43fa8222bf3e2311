"""Kraken Futures market data, over the unified WebSocket. It has no REST API.

Books have no ids. Their only check is a CRC32 of the best ten levels, written at the market's
precision, so prices and sizes must never pass through a float.
"""

import re
import zlib
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache, partial

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, Level, Side
from venuekit.adapter import (
    Accepted,
    AddressLimits,
    BookData,
    Books,
    Checksum,
    Heartbeat,
    Hosts,
    Interest,
    Layout,
    LevelFormat,
    Limits,
    Message,
    Pong,
    Rate,
    Refused,
    Request,
    Segment,
    Sides,
    TickerData,
    Timing,
    TradeData,
    Venue,
    level_or_none,
    rfc3339_to_ns,
    write_json,
)

from .candles import CANDLES, MINUTES, decode_candles, why_unserved
from .instruments import PATH, Precision, decode_instruments, is_inverse, listings
from .notices import NOTICES, SYSTEM_STATUS

_HOST = "wss://uws.kraken.com"
# The venue also offers 10, which Kraken's own SDK avoids, to have levels below the checksum's.
_DEPTHS = (25, 100, 500, 1000)


# The checksum


def _checksum(instrument: Instrument, bids: Sequence[Level], asks: Sequence[Level]) -> int:
    # Documented: asks, then bids. Observed: trailing zeros count, up to the market's precisions.
    places = instrument.extra["price_precision"], instrument.extra["qty_precision"]
    return zlib.crc32(b"".join([_spell(level, *places) for level in (*asks, *bids)]))


@lru_cache(maxsize=32_768)  # Most levels are the same from one message to the next.
def _spell(level: Level, *places: object) -> bytes:
    text = ""
    for number, count in zip(level, places, strict=True):
        whole, _, fraction = f"{number:f}".partition(".")
        # Never rounded: a number that is finer than the precision has to spoil the checksum.
        padded = fraction.rstrip("0").ljust(msgspec.convert(count, Precision, strict=False), "0")
        text += (whole + padded).lstrip("0")
    return text.encode()


# Requests. A topic is `channel:symbol`, and then `?depth` for a book or `?minutes` for candles.

_CHANNELS = {"book": "book", "trades": "trade", "ticker": "ticker"}


def _topics(interest: Interest) -> tuple[str]:
    if interest.interval:
        return (f"ohlc:{interest.instrument.native}?{MINUTES[interest.interval]}",)
    topic = f"{_CHANNELS[interest.channel]}:{interest.instrument.native}"
    return (f"{topic}?{interest.depth}" if interest.channel == "book" else topic,)


def _request_group(topic: str) -> tuple[str, str]:
    """Documented: a request holds one channel, and an unsubscribe must repeat the depth."""
    return topic.partition(":")[0], topic.partition("?")[2]


def _request(method: str, request_id: int, topics: Sequence[str]) -> str:
    channel, option = _request_group(topics[0])
    params: dict[str, object] = {
        "channel": channel,
        "asset_class": "derivatives",
        "symbol": [topic.partition(":")[2].partition("?")[0] for topic in topics],
    }
    if option:
        params["depth" if channel == "book" else "interval"] = int(option)
    return write_json({"method": method, "req_id": request_id, "params": params})


def _ping(number: int) -> str:
    return write_json({"method": "ping", "req_id": number})


# Messages


class _Result(Struct, gc=False):
    symbol: str | None = None


class _Frame(Struct, gc=False):
    channel: str | None = None
    type: str | None = None
    data: Raw = Raw()
    method: str | None = None
    req_id: int | None = None
    success: bool | None = None
    error: str | None = None
    symbol: str | None = None
    result: _Result = msgspec.field(default_factory=_Result)
    time_out: str | None = None


class _Book(Struct, gc=False):
    symbol: str
    checksum: int
    # Observed: a side that has not changed is left out.
    bids: Raw = Raw(b"[]")
    asks: Raw = Raw(b"[]")
    timestamp: str | None = None


class _Trade(Struct, gc=False):
    symbol: str
    price: Decimal
    qty: Decimal
    side: Side
    timestamp: str
    trade_id: int | None = None


class _Ticker(Struct, gc=False):
    symbol: str
    timestamp: str | None = None
    bid: Decimal | None = None
    bid_qty: Decimal | None = None
    ask: Decimal | None = None
    ask_qty: Decimal | None = None
    last: Decimal | None = None
    high: Decimal | None = None
    low: Decimal | None = None
    volume: Decimal | None = None
    mark: Decimal | None = None
    index: Decimal | None = None
    open_interest: Decimal | None = None
    # Reported of the old API: `funding_rate` is an amount for each contract, and this is the rate.
    relative_funding_rate: Decimal | None = None
    next_funding_rate_time: str | None = None


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_books = msgspec.json.Decoder(list[_Book]).decode
_read_trades = msgspec.json.Decoder(list[_Trade]).decode
_read_tickers = msgspec.json.Decoder(list[_Ticker]).decode

# The errors that are known to be final. Any other may pass.
_FINAL = re.compile(r"unknown symbol|not supported|missing 'params", re.I)


def _decode(frame: bytes) -> Sequence[Message]:
    message = _read_frame(frame)
    match message.channel, message.type:
        case "book", "snapshot" | "update":
            return [_book(row, message.type == "snapshot") for row in _read_books(message.data)]
        case "book", kind:
            raise ValueError(f"a book message cannot be of type {kind!r}")
        case "trade", _:
            return [*map(_trade, _read_trades(message.data))]
        case "ticker", _:
            return [*map(_ticker, _read_tickers(message.data))]
        case "ohlc", kind:
            return [*decode_candles(message.data, snapshot=kind == "snapshot")]
        case None, _ if message.method is None and message.data:
            raise ValueError("data without a channel")
        case None, _:
            return _answer(message)
    return ()


def _book(row: _Book, snapshot: bool) -> BookData:
    venue_ns = rfc3339_to_ns(row.timestamp)
    return BookData(row.symbol, row.bids, row.asks, None, venue_ns, snapshot, checksum=row.checksum)


def _trade(row: _Trade) -> TradeData:
    # Documented: the id counts each market's trades, and can be missing.
    trade_id = None if row.trade_id is None else str(row.trade_id)
    venue_ns = rfc3339_to_ns(row.timestamp)
    return TradeData(row.symbol, trade_id, row.price, row.qty, row.side, venue_ns, row.trade_id)


def _ticker(row: _Ticker) -> TickerData:
    """Documented: a message is whole, and leaves out what the market has none of."""
    bid_price, bid_size = level_or_none(row.bid, row.bid_qty) or (None, None)
    ask_price, ask_size = level_or_none(row.ask, row.ask_qty) or (None, None)
    return TickerData(
        row.symbol,
        rfc3339_to_ns(row.timestamp),
        last_price=row.last,
        bid_price=bid_price,
        bid_size=bid_size,
        ask_price=ask_price,
        ask_size=ask_size,
        mark_price=row.mark,
        index_price=row.index,
        funding_rate=row.relative_funding_rate,
        next_funding_ns=rfc3339_to_ns(row.next_funding_rate_time),
        open_interest=row.open_interest,
        high_24h=row.high,
        low_24h=row.low,
        # Ours is in the base asset, and nothing says which unit an inverse contract's is in.
        volume_24h=None if is_inverse(row.symbol) else row.volume,
    )


def _answer(reply: _Frame) -> tuple[Message, ...]:
    if reply.method == "pong":
        return (Pong(reply.req_id),)
    if reply.method in ("unsubscribe", "ping"):
        return ()
    # Documented: each symbol has its own answer. Not all name the channel or the depth, so every
    # topic of the symbol is given, and the request's id says which was meant.
    topics = []
    if symbol := reply.symbol or reply.result.symbol:
        topics = [f"trade:{symbol}", f"ticker:{symbol}", *(f"book:{symbol}?{n}" for n in _DEPTHS)]
        topics += [f"ohlc:{symbol}?{minutes}" for minutes in MINUTES.values()]
    if reply.success is False or reply.error is not None:
        detail = reply.error or "no reason given"
        return (Refused(reply.req_id, detail, topics, retry=not _FINAL.search(detail)),)
    return (Accepted(reply.req_id, topics),) if reply.success and topics else ()


def _is_pong(frame: bytes) -> bool:
    return _read_frame(frame).method is not None


def _decode_clock(body: bytes) -> int:
    if (time_ns := rfc3339_to_ns(_read_frame(body).time_out)) is None:
        raise ValueError("the pong has no time")
    return time_ns


# The declaration

_UPDATE = {
    "symbol": "<symbol>",
    "checksum": "<checksum>",
    "timestamp?": "<rfc3339>",
    "bids?": "<bids>",
    "asks?": "<asks>",
}
_TRADE = {
    "symbol": "<symbol>",
    "side": Sides(buy="buy", sell="sell"),
    "price": "<price>",
    "qty": "<size>",
    "trade_id": "<numbered_id>",
    "timestamp": "<rfc3339>",
}

KRAKEN_FUTURES = Venue(
    name="krakenfutures",
    segments=(
        Segment(
            # Reported: the demo host has closed.
            environments={"production": Hosts(rest=_HOST, stream=_HOST)},
            path={
                **dict.fromkeys(_CHANNELS, PATH),
                # Reported of Kraken's spot stream: a connection may have one interval of a market.
                **{f"candles:{interval}": f"{PATH}#{interval}" for interval in MINUTES},
            },
            candles=CANDLES,
            why_unserved=why_unserved,
            channels=("book", "trades", "ticker"),
            listings=listings,
            decode_instruments=decode_instruments,
            topics=_topics,
            request_group=_request_group,
            subscribe=partial(_request, "subscribe"),
            unsubscribe=partial(_request, "unsubscribe"),
            decode=_decode,
            layouts=(
                Layout("book", {"channel": "book", "type": "update", "data": [_UPDATE]}),
                Layout("trades", {"channel": "trade", "data": [_TRADE, ...]}),
            ),
            books=Books(
                checksum=Checksum(levels=10, compute=_checksum),
                levels=LevelFormat("price", "qty"),
                depths=_DEPTHS,
                # Observed: a level that is pushed out of the depth gets no delete.
                trim=True,
            ),
            # Documented: the client must ping at least once a minute.
            heartbeat=Heartbeat(
                text='{"method":"ping"}', every_s=15, every_s_min=1, numbered=_ping
            ),
            # What a ticker's time means is not stated, so it does not count.
            timing=Timing(
                channels=("book", "trades"),
                clock=Request(PATH, text='{"method":"ping"}', is_reply=_is_pong),
                decode_clock=_decode_clock,
            ),
            positive_prices=True,
            funding_interval_s=3600,
            notices=NOTICES,
            system_status=SYSTEM_STATUS,
            limits=Limits(topics_per_connection=600, connects=Rate(5, 30)),
        ),
    ),
    # No limit is published for this host, so that of Kraken's spot stream is assumed. Each request
    # costs a connection, so requests may take a third of it, and leave the rest to the streams.
    rest_limit=Rate(10, 110),
    address_limits=AddressLimits(connects=Rate(150, 600)),
)
