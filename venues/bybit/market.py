"""Bybit v5 market data: spot, linear, inverse and options.

The same symbol can be on two segments, and no message says which, so each has its own connections.
"""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, Literal

import attrs
import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType

from venuekit import Channel, Level, Side
from venuekit.adapter import (
    Accepted,
    BookData,
    Books,
    Consecutive,
    Heartbeat,
    Hosts,
    Interest,
    Limits,
    Message,
    Pace,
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
    read_error,
    write_json,
)

from .._adapters import EXACT, NS_PER_MS
from .candles import CANDLES, INTERVALS, decode_candles, decode_liquidations
from .instruments import Category, decode_instruments, listings
from .layouts import OPTION_LAYOUTS, OPTION_TICKER, layouts
from .notices import system_status
from .replies import RestOutcome


class _Time(Struct):
    time: int


def decode_clock(body: bytes) -> int:
    return msgspec.json.decode(body, type=_Time).time * NS_PER_MS


# REST errors: https://bybit-exchange.github.io/docs/v5/error


# The codes that say that a request is wrong in itself. Any other may pass.
_BAD_REST_REQUEST = (10001, 10002, 10003, 10004, 10005, 10010, 10017, 10029)


def _diagnose(status: int, body: bytes) -> Rejection | None:
    if status == 403:
        # Documented: both a barred country and too many requests, which bans for ten minutes.
        if b"too frequent" in body[:4096].lower():
            return Rejection("rate_limited", "HTTP 403: access too frequent", pause_s=600)
        detail = "HTTP 403: Bybit bars this region, or has had too many requests from this address"
        return Rejection("blocked", detail, pause_s=600)
    if status != 200 or not (outcome := read_error(body, RestOutcome)):
        return None
    detail = f"{outcome.ret_msg} (code {outcome.ret_code})"
    match outcome.ret_code:
        case 0:
            return None
        case 429 | 10006 | 10018 | 10429:
            return Rejection("rate_limited", detail, pause_s=5)
        case 10009 | 10024:
            return Rejection("blocked", detail)
        case 10000 | 10016:
            return Rejection("unreachable", detail)
    return Rejection("refused", detail, retry=outcome.ret_code not in _BAD_REST_REQUEST)


# The stream


def _topics(interest: Interest) -> tuple[str]:
    if interest.interval:
        return (f"kline.{INTERVALS[interest.interval]}.{interest.instrument.native}",)
    if interest.channel == "trades" and interest.instrument.kind == "option":
        # Documented: one topic has the trades of every option on a coin.
        return (f"publicTrade.{interest.instrument.native.partition('-')[0]}",)
    prefix = {
        "book": f"orderbook.{interest.depth}",
        "quotes": "orderbook.1",
        "trades": "publicTrade",
        "ticker": "tickers",
        "liquidations": "allLiquidation",
    }[interest.channel]
    return (f"{prefix}.{interest.instrument.native}",)


def _pace(interest: Interest) -> Pace | None:
    # Documented: depth 1 repeats its snapshot after 3 s without a change.
    return Pace(3) if interest.channel == "quotes" else None


def _ping(number: int) -> str:
    return f'{{"req_id":"{number}","op":"ping"}}'


def _request(op: str, request_id: int, topics: Sequence[str]) -> str:
    return write_json({"req_id": str(request_id), "op": op, "args": topics})


class _Book(Struct, gc=False):
    b: Raw
    a: Raw
    u: int
    s: str | None = None


class _BookFrame(Struct, gc=False):
    topic: str
    type: Literal["snapshot", "delta"]
    ts: int
    data: _Book


class _Frame(Struct, gc=False):
    topic: str | None = None
    data: Raw = Raw()
    op: str | None = None
    success: bool | None = None
    ret_msg: str | None = None
    req_id: object = None
    type: object = None


class _OptionAnswer(Struct, rename="camel"):
    success_topics: list[str] = []
    fail_topics: list[str] = []


class _Trade(Struct, gc=False):
    symbol: str = msgspec.field(name="s")
    id: str = msgspec.field(name="i")
    price: Decimal = msgspec.field(name="p")
    size: Decimal = msgspec.field(name="v")
    side: Literal["Buy", "Sell"] = msgspec.field(name="S")
    time_ms: int = msgspec.field(name="T")


class _TradesFrame(Struct, gc=False):
    data: list[_Trade]


class _TickerFrame(Struct, gc=False):
    ts: int
    data: dict[str, object]


_read_book = msgspec.json.Decoder(_BookFrame).decode
_read_frame = msgspec.json.Decoder(_Frame).decode
_read_trades = msgspec.json.Decoder(_TradesFrame).decode
_read_ticker = msgspec.json.Decoder(_TickerFrame).decode
_read_levels = msgspec.json.Decoder(list[Level]).decode

_OUR_TOPIC = re.compile(
    r"(?:orderbook\.\d+|kline\.\w+|publicTrade|tickers|allLiquidation)\.[^\s,\]\"']+"
)
# The refusals that are known to be final. Any other may pass.
_FINAL = re.compile(r"handler not found|invalid (symbol|topic|op)|args size", re.I)


@lru_cache(maxsize=8192)
def _book_topic(topic: str) -> tuple[str, int]:
    """The symbol and the depth, which is 0 for anything but a book of plain levels."""
    match = re.fullmatch(r"orderbook\.([0-9]+)\.(.+)", topic)
    return (match[2], int(match[1])) if match else ("", 0)


def _decode(category: Category, frame: bytes) -> tuple[Message, ...]:
    # Trying a book first spares books, which are most of the traffic, a second pass.
    try:
        message = _read_book(frame)
    except msgspec.ValidationError:
        return _decode_other(category, frame)
    symbol, depth = _book_topic(message.topic)
    book = message.data
    if depth == 0:
        return ()
    if book.s != symbol and book.s is not None:
        raise ValueError(f"{message.topic} sent data of {book.s}")
    # Documented: an id of 1 is a snapshot, sent after a restart.
    # https://bybit-exchange.github.io/docs/v5/websocket/public/orderbook
    snapshot = message.type == "snapshot" or book.u == 1
    venue_ns = message.ts * NS_PER_MS or None
    if depth > 1:
        return (BookData(symbol, book.b, book.a, book.u, venue_ns, snapshot, None, None, depth),)
    if not snapshot:
        raise ValueError(f"{message.topic} sent a delta, which is not a whole quote")
    return (QuoteData(symbol, _best(book.b), _best(book.a), book.u, venue_ns),)


def _decode_other(category: Category, frame: bytes) -> tuple[Message, ...]:
    envelope = _read_frame(frame)
    if envelope.topic is None:
        if envelope.type == "COMMAND_RESP" and envelope.data:
            return tuple(_option_answers(msgspec.json.decode(envelope.data, type=_OptionAnswer)))
        if envelope.data and envelope.op is None:
            raise ValueError("data without a topic")
        return _control(envelope)
    channel, _, symbol = envelope.topic.partition(".")
    if channel == "publicTrade":
        return tuple(_trade(category, symbol, trade) for trade in _read_trades(frame).data)
    if channel == "tickers":
        return (_ticker(category, symbol, _read_ticker(frame)),)
    if channel == "kline":
        return tuple(decode_candles(symbol, frame, inverse=category == "inverse"))
    if channel == "allLiquidation":
        return tuple(decode_liquidations(symbol, frame))
    if _book_topic(envelope.topic)[1]:
        _read_book(frame)  # Raises, and says what this book message lacks.
    return ()


def _control(reply: _Frame) -> tuple[Message, ...]:
    echo = reply.req_id
    request_id = int(echo) if isinstance(echo, str) and echo.isdecimal() else None
    if reply.op in ("ping", "pong"):
        return (Pong(request_id),)
    if reply.op == "unsubscribe" or reply.success is None:
        return ()
    if reply.success:
        return (Accepted(request_id),) if reply.op == "subscribe" else ()
    # Observed: a refusal has no code. Reported: one bad topic fails the whole request.
    detail = reply.ret_msg or "no reason given"
    culprits = tuple(_OUR_TOPIC.findall(detail))
    return (Refused(request_id, detail, culprits, retry=not _FINAL.search(detail)),)


def _option_answers(answer: _OptionAnswer) -> Iterator[Message]:
    # Documented: it names neither its request nor a reason, so no refusal is known to be final.
    if answer.success_topics:
        yield Accepted(None, tuple(answer.success_topics))
    if answer.fail_topics:
        topics = tuple(answer.fail_topics)
        yield Refused(None, f"the venue failed {', '.join(topics[:3])}", topics, retry=True)


def _best(levels: Raw) -> Level | None:
    for level in _read_levels(levels):
        if level.size:
            return level
    return None


def _trade(category: Category, subject: str, trade: _Trade) -> TradeData:
    if subject != (trade.symbol.partition("-")[0] if category == "option" else trade.symbol):
        raise ValueError(f"publicTrade.{subject} sent a trade of {trade.symbol}")
    side: Side = "buy" if trade.side == "Buy" else "sell"
    venue_ns = trade.time_ms * NS_PER_MS or None
    return TradeData(trade.symbol, trade.id, trade.price, trade.size, side, venue_ns)


_NONE_IF_ZERO = [
    name for name in OPTION_TICKER.values() if re.search("_price|_size|_iv|high|low", name)
]


def _ticker(category: Category, symbol: str, message: _TickerFrame) -> TickerData:
    # Documented: a delta leaves out what has not changed, and "" stands for no value.
    # https://bybit-exchange.github.io/docs/v5/websocket/public/ticker
    def number(key: str) -> Decimal | UnsetType | None:
        if key not in message.data:
            return UNSET
        value = message.data[key]
        return None if value in ("", None) else Decimal(str(value))

    def nonzero(key: str) -> Decimal | UnsetType | None:
        value = number(key)
        return None if value == 0 else value

    def scaled(key: str, factor: int) -> int | UnsetType | None:
        value = nonzero(key)
        return int(EXACT.multiply(value, factor)) if isinstance(value, Decimal) else value

    if (named := message.data.get("symbol", symbol)) != symbol:
        raise ValueError(f"tickers.{symbol} sent data of {named}")
    if category == "option":
        figures: dict[str, Any] = {name: number(key) for key, name in OPTION_TICKER.items()}
        figures |= {name: None for name in _NONE_IF_ZERO if figures[name] == 0}
        return TickerData(symbol, message.ts * NS_PER_MS or None, **figures)
    # Documented: `openInterest` adds longs and shorts. Messages before June 2026 have only that.
    open_interest = number("singleOpenInterest")
    if not isinstance(open_interest, Decimal) and (both := number("openInterest")) is not UNSET:
        open_interest = None if both is None else EXACT.divide(both, 2)
    return TickerData(
        symbol,
        message.ts * NS_PER_MS or None,
        last_price=nonzero("lastPrice"),
        bid_price=nonzero("bid1Price"),
        bid_size=nonzero("bid1Size"),
        ask_price=nonzero("ask1Price"),
        ask_size=nonzero("ask1Size"),
        mark_price=nonzero("markPrice"),
        index_price=nonzero("indexPrice"),
        funding_rate=number("fundingRate"),
        next_funding_ns=scaled("nextFundingTime", NS_PER_MS),
        funding_interval_s=scaled("fundingIntervalHour", 3600),
        open_interest=open_interest,
        high_24h=nonzero("highPrice24h"),
        low_24h=nonzero("lowPrice24h"),
        # An inverse contract counts its volume in USD and its turnover in the coin.
        volume_24h=number("turnover24h" if category == "inverse" else "volume24h"),
    )


# The declaration

_REGIONS = {
    "production": "bybit.com",
    "ge": "bybitgeorgia.ge",
    "id": "bybit.id",
    "jp": "manepa.jp",
    "kz": "bybit.kz",
    "tr": "bybit.tr",
}
_ENVIRONMENTS = {
    **{
        name: Hosts(rest=f"https://api.{domain}", stream=f"wss://stream.{domain}")
        for name, domain in _REGIONS.items()
    },
    "testnet": Hosts(rest="https://api-testnet.bybit.com", stream="wss://stream-testnet.bybit.com"),
    # Documented: demo accounts trade on production's prices, and have no public stream.
    "demo": Hosts(rest="https://api-demo.bybit.com", stream="wss://stream.bybit.com"),
}
_CHANNELS: tuple[Channel, ...] = ("book", "trades", "quotes", "ticker")


def _segment(category: Category) -> Segment:
    return Segment(
        name=category,
        environments=_ENVIRONMENTS,
        path=f"/v5/public/{category}",
        channels=(*_CHANNELS, "liquidations") if category in ("linear", "inverse") else _CHANNELS,
        candles=CANDLES,
        listings=partial(listings, category),
        decode_instruments=partial(decode_instruments, category),
        diagnose=_diagnose,
        topics=_topics,
        subscribe=partial(_request, "subscribe"),
        unsubscribe=partial(_request, "unsubscribe"),
        decode=partial(_decode, category),
        layouts=layouts(inverse=category == "inverse"),
        books=Books(
            # Observed, not promised for these topics: `u` rises by one. `seq` jumps.
            sequence=Consecutive(),
            depths=(50, 200, 1000),
            intervals_ms={50: 20, 200: 100, 1000: 200},
        ),
        # Documented: the client should ping every 20 s.
        heartbeat=Heartbeat(text='{"op":"ping"}', every_s=15, every_s_min=1, numbered=_ping),
        timing=Timing(
            channels=("book", "trades", "quotes", "ticker"),
            clock=Request("/v5/market/time"),
            decode_clock=decode_clock,
            # Observed: a book starts up to 3.2 s in the past, and is current half a second later.
            catch_up_s=4,
        ),
        pace=_pace,
        system_status=system_status(category),
        positive_prices=True,
        limits=Limits(
            topics_per_request=10 if category == "spot" else 100,
            # Documented: the topics of a connection may total 21,000 characters.
            topics_per_connection=400,
            requests=Rate(10, 1),
            # Documented: 500 in five minutes from one address, shared here among the segments.
            connects=Rate(500 // 3, 300),
        ),
    )


def _option_segment() -> Segment:
    # Reported: depths 1 and 50, and candles, are acknowledged and then never delivered.
    usual = _segment("option")
    return attrs.evolve(
        usual,
        channels=("book", "trades", "ticker"),
        candles=None,
        layouts=OPTION_LAYOUTS,
        books=attrs.evolve(usual.books, depths=(25, 100), intervals_ms={25: 20, 100: 100}),
    )


BYBIT = Venue(
    name="bybit",
    segments=(_segment("spot"), _segment("linear"), _segment("inverse"), _option_segment()),
    rest_limit=Rate(600, 5),
    accounts=f"{__package__}.account:ACCOUNTS",
)
