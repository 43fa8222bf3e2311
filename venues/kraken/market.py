"""Kraken spot market data, over WebSocket v2.

Books have no ids. Their only check is a CRC32 of the best ten levels, written at the pair's
precision, so prices and sizes must never pass through a float.
"""

import re
import zlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import lru_cache, partial
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Instrument, InstrumentState, Level, Side
from venuekit.adapter import (
    Accepted,
    BookData,
    Books,
    Checksum,
    Heartbeat,
    Hosts,
    Interest,
    LevelFormat,
    Limits,
    MarketName,
    Message,
    Pong,
    QuoteData,
    Rate,
    Refused,
    Rejection,
    Request,
    Segment,
    TickerData,
    Timing,
    TradeData,
    Venue,
    decimal_step,
    level_or_none,
    read_error,
    read_rows,
    rfc3339_to_ns,
    write_json,
)

from .._adapters import read_result
from .candles import CANDLES, MINUTES, REST_CODES, decode_candles
from .layouts import LAYOUTS
from .notices import NOTICES, SYSTEM_STATUS, TAKING_ORDERS

_DEPTHS = (10, 25, 100, 500, 1000)


# Instruments

_Decimals = Annotated[int, Meta(ge=0, le=30)]


class _Pair(Struct):
    wsname: str
    pair_decimals: _Decimals
    lot_decimals: _Decimals
    tick_size: Decimal
    status: Annotated[str, Meta(min_length=1)]
    ordermin: Decimal | None = None


_CODES = {old: new for new, old in REST_CODES.items()}
_STATES: dict[str, InstrumentState] = {
    **dict.fromkeys(TAKING_ORDERS, "trading"),
    "delisted": "ended",
}


def _listings(name: MarketName | None) -> tuple[Request, ...]:
    # Tokenized shares are left out: they are listed only under `aclass_base=tokenized_asset`.
    return (Request("/0/public/AssetPairs"),) if name is None or name.kind == "spot" else ()


def _decode_instruments(request: Request, body: bytes) -> Iterator[Instrument]:
    if errors := msgspec.json.decode(body, type=_Outcome).errors:
        raise ValueError(errors[0])
    return read_rows(read_result(body, dict[str, Raw]).values(), _Pair, _instrument)


def _instrument(pair: _Pair) -> Instrument:
    base, quote = (_CODES.get(code, code) for code in pair.wsname.split("/"))
    extra: Any = {"price_precision": pair.pair_decimals, "qty_precision": pair.lot_decimals}
    return Instrument(
        venue="kraken",
        native=f"{base}/{quote}",
        kind="spot",
        base=base,
        quote=quote,
        tick_size=pair.tick_size,
        lot_size=decimal_step(pair.lot_decimals),
        min_size=pair.ordermin,
        state=_STATES.get(pair.status, "halted"),
        extra=extra,
    )


class _Clock(Struct):
    unixtime: int


def _decode_clock(body: bytes) -> int:
    return read_result(body, _Clock).unixtime * 10**9


# REST errors


class _Outcome(Struct):
    error: list[str]

    @property
    def errors(self) -> list[str]:
        """Without the warnings, which begin with W and come beside a good result."""
        return [text for text in self.error if not text.startswith("W")]


# The errors, of REST and of the stream, that are known to be final. Any other may pass.
_FINAL = re.compile(
    r"not supported|unsupported field|not in iso|invalid (argument|param)|unknown (asset|method)"
    r"|no such|method(\(s\))? not found",
    re.I,
)
_THROTTLED = re.compile(r"rate limit|too many requests|throttled", re.I)


def _diagnose(status: int, body: bytes) -> Rejection | None:
    # Reported: a failure comes under HTTP 200.
    outcome = read_error(body, _Outcome) if status == 200 else None
    if not outcome or not (detail := "; ".join(outcome.errors)):
        return None
    if _THROTTLED.search(detail):
        return Rejection("rate_limited", detail, pause_s=30)
    if detail.startswith(("EService:", "EGeneral:Internal")):
        return Rejection("unreachable", detail)
    return Rejection("refused", detail, retry=not _FINAL.search(detail))


# The checksum


def _checksum(instrument: Instrument, bids: Sequence[Level], asks: Sequence[Level]) -> int:
    # Documented: asks, then bids. Padding is needed since trailing zeros are not always sent.
    decimals = instrument.extra["price_precision"], instrument.extra["qty_precision"]
    return zlib.crc32(b"".join([_spell(level, decimals) for level in (*asks, *bids)]))


# Of the twenty levels, most are the same from one message to the next.
@lru_cache(maxsize=32_768)
def _spell(level: Level, decimals: tuple[object, object]) -> bytes:
    return "".join(map(_digits, level, map(_precision, decimals))).encode()


@lru_cache
def _precision(value: object) -> int:
    """It may come from a recording that was saved with its numbers in quotes."""
    precision: int = msgspec.convert(value, _Decimals, strict=False)
    return precision


def _digits(number: Decimal, decimals: int) -> str:
    """Never rounded: a number that is finer than the precision has to spoil the checksum."""
    whole, _, fraction = f"{number:f}".partition(".")
    return (whole + fraction.rstrip("0").ljust(decimals, "0")).lstrip("0")


# Requests. A topic is `channel:symbol`, then `?option=value` if it has one.


def _topic(channel: str, symbol: str, depth: int | None = None) -> str:
    return {
        "book": f"book:{symbol}?depth={depth}",
        "trades": f"trade:{symbol}",
        "quotes": f"ticker:{symbol}?event_trigger=bbo",
        "ticker": f"ticker:{symbol}?event_trigger=trades",
    }[channel]


def _candle_topic(interval: str, symbol: str) -> str:
    return f"ohlc:{symbol}?interval={MINUTES[interval]}"


def _topics(interest: Interest) -> tuple[str]:
    if interest.interval:
        return (_candle_topic(interest.interval, interest.instrument.native),)
    return (_topic(interest.channel, interest.instrument.native, interest.depth),)


def _symbol(topic: str) -> str:
    return topic.partition("?")[0].partition(":")[2]


def _request_group(topic: str) -> tuple[str, str]:
    """Documented: a request holds one channel, with one set of options."""
    return topic.partition(":")[0], topic.partition("?")[2]


def _request(method: str, request_id: int, topics: Sequence[str]) -> str:
    ((channel, option),) = set(map(_request_group, topics))
    params: dict[str, object] = {"channel": channel, "symbol": [*map(_symbol, topics)]}
    if option:
        key, _, value = option.partition("=")
        params[key] = int(value) if value.isdecimal() else value
    return write_json({"method": method, "params": params, "req_id": request_id})


def _ping(number: int) -> str:
    return f'{{"method":"ping","req_id":{number}}}'


# Messages


class _Result(Struct, gc=False):
    symbol: str | None = None


class _Frame(Struct, gc=False):
    channel: str | None = None
    type: str | None = None
    data: Raw = Raw()
    method: str | None = None
    success: bool | None = None
    error: str | None = None
    symbol: str | None = None
    result: _Result | None = None
    req_id: int | None = None


class _Book(Struct, gc=False):
    symbol: str
    bids: Raw
    asks: Raw
    checksum: int
    timestamp: str | None = None


class _Trade(Struct, gc=False):
    symbol: str
    trade_id: int
    price: Decimal
    qty: Decimal
    side: Side
    timestamp: str


class _Ticker(Struct, gc=False):
    symbol: str
    bid: Decimal | None
    bid_qty: Decimal | None
    ask: Decimal | None
    ask_qty: Decimal | None
    last: Decimal | None = None
    high: Decimal | None = None
    low: Decimal | None = None
    volume: Decimal | None = None
    timestamp: str | None = None


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_books = msgspec.json.Decoder(tuple[_Book]).decode
_read_trades = msgspec.json.Decoder(list[_Trade]).decode
_read_tickers = msgspec.json.Decoder(list[_Ticker]).decode


def _decode(frame: bytes) -> Sequence[Message]:
    message = _read_frame(frame)
    match message.channel:
        case "book":
            return (_book(message.type, *_read_books(message.data)),)
        case "trade":
            return [*map(_trade, _read_trades(message.data))]
        case "ticker":
            return [each for row in _read_tickers(message.data) for each in _quote_and_ticker(row)]
        case "ohlc":
            return [*decode_candles(frame)]
        case None if message.data and message.method is None:
            raise ValueError("data without a channel")
        case None:
            return _control(message)
    return ()


def _book(kind: str | None, book: _Book) -> BookData:
    if kind not in ("snapshot", "update"):
        raise ValueError(f"a book message cannot be of type {kind!r}")
    venue_ns, whole = rfc3339_to_ns(book.timestamp), kind == "snapshot"
    return BookData(
        book.symbol, book.bids, book.asks, None, venue_ns, whole, checksum=book.checksum
    )


def _trade(trade: _Trade) -> TradeData:
    # Documented: the id is a sequence for each pair.
    number, venue_ns = trade.trade_id, rfc3339_to_ns(trade.timestamp)
    return TradeData(
        trade.symbol, str(number), trade.price, trade.qty, trade.side, venue_ns, number
    )


def _quote_and_ticker(row: _Ticker) -> tuple[QuoteData, TickerData]:
    """Return both, since a message does not name its trigger. A connection uses only one."""
    venue_ns = rfc3339_to_ns(row.timestamp)
    bid = level_or_none(row.bid, row.bid_qty)
    ask = level_or_none(row.ask, row.ask_qty)
    return QuoteData(row.symbol, bid, ask, None, venue_ns), TickerData(
        row.symbol,
        venue_ns,
        last_price=row.last or None,
        bid_price=bid.price if bid else None,
        bid_size=bid.size if bid else None,
        ask_price=ask.price if ask else None,
        ask_size=ask.size if ask else None,
        high_24h=row.high or None,
        low_24h=row.low or None,
        volume_24h=row.volume,
    )


def _control(reply: _Frame) -> tuple[Message, ...]:
    if reply.method == "pong":
        return (Pong(reply.req_id),)
    if reply.method in ("unsubscribe", "ping"):
        return ()
    # Documented: each symbol has its own answer. A refusal does not name the channel, so all the
    # symbol's topics are given, and the request's id says which was meant.
    symbol = reply.symbol or (reply.result.symbol if reply.result else None)
    topics = _every_topic(symbol) if symbol else ()
    if reply.error is not None or reply.success is False:
        detail = reply.error or "no reason given"
        return (Refused(reply.req_id, detail, topics, retry=not _FINAL.search(detail)),)
    return (Accepted(reply.req_id, topics),) if reply.success and topics else ()


def _every_topic(symbol: str) -> tuple[str, ...]:
    books = (_topic("book", symbol, depth) for depth in _DEPTHS)
    candles = (_candle_topic(interval, symbol) for interval in MINUTES)
    others = (_topic(channel, symbol) for channel in ("trades", "quotes", "ticker"))
    return (*books, *candles, *others)


# The declaration

_PATHS = {
    **dict.fromkeys(("book", "trades", "quotes"), "/v2"),
    # Quotes and tickers are one channel with two triggers, and its messages name neither.
    # On one connection they could not be told apart.
    "ticker": "/v2#ticker",
    # Reported: a connection may have only one interval of a pair's candles.
    **{f"candles:{interval}": f"/v2#{interval}" for interval in MINUTES},
}

KRAKEN = Venue(
    name="kraken",
    segments=(
        Segment(
            environments={
                "production": Hosts(rest="https://api.kraken.com", stream="wss://ws.kraken.com"),
                # Documented: newer software on production's markets. Spot has no open testnet.
                "beta": Hosts(rest="https://api.kraken.com", stream="wss://beta-ws.kraken.com"),
            },
            path=_PATHS,
            candles=CANDLES,
            listings=_listings,
            decode_instruments=_decode_instruments,
            diagnose=_diagnose,
            topics=_topics,
            request_group=_request_group,
            subscribe=partial(_request, "subscribe"),
            unsubscribe=partial(_request, "unsubscribe"),
            decode=_decode,
            layouts=LAYOUTS,
            books=Books(
                checksum=Checksum(levels=10, compute=_checksum),
                levels=LevelFormat("price", "qty"),
                depths=_DEPTHS,
                # Documented: a level that is pushed out of the depth gets no delete.
                trim=True,
            ),
            # Documented: a minute of inactivity closes a connection, and any request prevents it.
            heartbeat=Heartbeat(
                text='{"method":"ping"}', every_s=15, every_s_min=1, numbered=_ping
            ),
            # What a ticker's time means is not stated, so it does not count.
            timing=Timing(
                channels=("book", "trades"),
                clock=Request("/0/public/Time"),
                decode_clock=_decode_clock,
                clock_resolution_s=1,
            ),
            positive_prices=True,
            notices=NOTICES,
            system_status=SYSTEM_STATUS,
            # Documented: 150 attempts in ten minutes, and one in 5 s after maintenance. Kraken
            # publishes no figure for messages or symbols, so the cautious defaults stand.
            limits=Limits(topics_per_connection=600, connects=Rate(5, 25)),
        ),
    ),
    # Reported: about one public call a second is safe.
    rest_limit=Rate(1, 1),
)
