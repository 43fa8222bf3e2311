"""Bitget v2 market data: spot and USDT perpetuals.

A pair and its perpetual have the same symbol, so each segment has its own connections. Bitget
subscribes by objects of a product, a channel and a symbol. A topic here is `channel:instId`.
https://www.bitget.com/docs/classic/websocket/intro
"""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated, Generic, Literal, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Instrument, Level, Side
from venuekit.adapter import (
    Accepted,
    AddressLimits,
    BookData,
    Books,
    Heartbeat,
    Hosts,
    Interest,
    Limits,
    MarketName,
    Message,
    NamesPrevious,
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
    decimal_or_none,
    ms_to_ns,
    read_error,
    write_json,
)

from .candles import CANDLE_CHANNELS, candles, decode_candles
from .instruments import (
    SUCCESS,
    decode_contracts,
    decode_pairs,
    list_contracts,
    list_pairs,
    supplements,
)
from .layouts import layouts

T = TypeVar("T")

# The codes that say that a request is wrong in itself. Any other may pass.
_BAD_REST_REQUEST = ("40019", "40034", "40404")
_BAD_STREAM_REQUEST = ("30001", "30016")

# REST


class _Outcome(Struct):
    code: str | int
    msg: str | None = None


class _Time(Struct, rename="camel"):
    server_time: str


class _TimeReply(Struct):
    data: _Time


def _decode_clock(body: bytes) -> int:
    time_ns = ms_to_ns(msgspec.json.decode(body, type=_TimeReply).data.server_time)
    if time_ns is None:
        raise ValueError("the reply has no time")
    return time_ns


def _diagnose(status: int, body: bytes) -> Rejection | None:
    # These statuses, with any Retry-After, say more than the body does.
    if status in (403, 429, 451) or status >= 500 or not (outcome := read_error(body, _Outcome)):
        return None
    # Reported: an error can come under HTTP 200.
    code, detail = str(outcome.code), f"{outcome.msg or 'no reason given'} (code {outcome.code})"
    if code == SUCCESS:
        return None
    if code == "429":
        return Rejection("rate_limited", detail, pause_s=5)
    return Rejection("refused", detail, retry=code not in _BAD_REST_REQUEST)


# The stream

_CHANNELS = {"book": "books", "trades": "trade", "quotes": "books1", "ticker": "ticker"}


def _topics(interest: Interest) -> tuple[str]:
    name = CANDLE_CHANNELS[interest.interval] if interest.interval else _CHANNELS[interest.channel]
    return (f"{name}:{interest.instrument.native}",)


def _request(op: str, product: str, request_id: int, topics: Sequence[str]) -> str:
    # A request has no id. Each answer repeats the argument that it is about.
    parts = (topic.split(":", 1) for topic in topics)
    args = [{"instType": product, "channel": name, "instId": symbol} for name, symbol in parts]
    return write_json({"op": op, "args": args})


class _Arg(Struct, rename="camel", gc=False):
    inst_type: str = ""
    channel: str = ""
    inst_id: str = ""


class _Frame(Struct, gc=False):
    arg: _Arg | None = None
    data: Raw = Raw()
    event: str | None = None
    op: str | None = None
    code: str | int = ""
    msg: str | None = None


class _Push(Struct, Generic[T], gc=False):
    """A message of one row. `ts` is when it was sent; a quiet book's own time can be far older."""

    action: Literal["snapshot", "update"]
    data: Annotated[list[T], Meta(min_length=1, max_length=1)]
    ts: int


class _Book(Struct, gc=False):
    bids: Raw
    asks: Raw
    seq: int
    pseq: int | None = None


class _Quote(Struct, gc=False):
    bids: list[Level]
    asks: list[Level]
    seq: int | None = None


class _Trade(Struct, rename="camel", gc=False):
    trade_id: str
    price: Decimal
    size: Decimal
    side: Side
    ts: str


class _Trades(Struct, gc=False):
    data: list[_Trade]


class _Ticker(Struct, rename="camel", gc=False):
    last_pr: str | None
    inst_id: str | None = None
    bid_pr: str | None = None
    bid_sz: str | None = None
    ask_pr: str | None = None
    ask_sz: str | None = None
    high24h: str | None = None
    low24h: str | None = None
    base_volume: str | None = None
    mark_price: str | None = None
    index_price: str | None = None
    funding_rate: str | None = None
    next_funding_time: str | None = None
    holding_amount: str | None = None


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_book = msgspec.json.Decoder(_Push[_Book]).decode
_read_quote = msgspec.json.Decoder(_Push[_Quote]).decode
_read_trades = msgspec.json.Decoder(_Trades).decode
_read_ticker = msgspec.json.Decoder(_Push[_Ticker]).decode

# Reported: an error can lack `arg`, and then only its text names what was refused.
_CULPRIT = re.compile(r"channel:(\w+),instId:([^\s,]+)")


def _decode(product: str, frame: bytes) -> Sequence[Message]:
    if frame == b"pong":
        return (Pong(),)
    envelope = _read_frame(frame)
    if envelope.event is not None:
        return _control(envelope)
    arg = envelope.arg or _Arg()
    if envelope.data and not arg.channel:
        raise ValueError("data without a channel")
    if (read := _READERS.get(arg.channel)) is None:
        return ()
    if arg.inst_type != product or not arg.inst_id:
        raise ValueError(f"a message of {arg.channel} names no market of {product}")
    return read(arg.inst_id, frame)


def _control(reply: _Frame) -> Sequence[Message]:
    named = (f"{reply.arg.channel}:{reply.arg.inst_id}",) if reply.arg else ()
    if reply.event == "subscribe" and named:
        return (Accepted(None, named),)
    if reply.event != "error" or reply.op == "unsubscribe":
        return ()
    detail = f"{reply.msg or 'no reason given'} (code {reply.code})"
    culprits = named or tuple(map(":".join, _CULPRIT.findall(detail)))
    # With no request id, an error that names no topic could be blamed on the wrong one.
    final = bool(culprits) and str(reply.code) in _BAD_STREAM_REQUEST
    return (Refused(None, detail, culprits, retry=not final),)


def _book(symbol: str, frame: bytes) -> Sequence[Message]:
    push = _read_book(frame)
    (book,), snapshot = push.data, push.action == "snapshot"
    if not snapshot and book.pseq is None:
        # Bitget does not document `pseq` on spot, and has sent updates without it.
        raise ValueError("an update has no pseq, so a lost message could not be noticed")
    previous = None if snapshot else book.pseq
    if previous is not None and book.seq < previous:
        # Documented: ids can fall during maintenance. Nothing promises that the book survives
        # it, so the update follows nothing, as after a restart, and is reported as a gap.
        previous = 0
    return (
        BookData(symbol, book.bids, book.asks, book.seq, ms_to_ns(push.ts), snapshot, previous),
    )


def _best(levels: list[Level]) -> Level | None:
    return levels[0] if levels and levels[0].size else None


def _quote(symbol: str, frame: bytes) -> Sequence[Message]:
    push = _read_quote(frame)
    if push.action != "snapshot":
        raise ValueError("books1 sent an update, which is not a whole quote")
    (quote,) = push.data
    return (QuoteData(symbol, _best(quote.bids), _best(quote.asks), quote.seq, ms_to_ns(push.ts)),)


def _trades(symbol: str, frame: bytes) -> Sequence[Message]:
    # The first message has up to 50 earlier trades, which make up for a short disconnection.
    return [
        TradeData(symbol, trade.trade_id, trade.price, trade.size, trade.side, ms_to_ns(trade.ts))
        for trade in reversed(_read_trades(frame).data)  # The newest comes first.
    ]


def _nonzero(text: str | None) -> Decimal | None:
    return decimal_or_none(text) or None


def _ticker(symbol: str, frame: bytes) -> Sequence[Message]:
    push = _read_ticker(frame)
    (row,) = push.data
    if push.action != "snapshot":
        raise ValueError("ticker sent an update, which is not a whole ticker")
    if row.inst_id not in (symbol, None):
        raise ValueError(f"the ticker of {symbol} sent data of {row.inst_id}")
    ticker = TickerData(
        symbol,
        ms_to_ns(push.ts),
        last_price=_nonzero(row.last_pr),
        bid_price=_nonzero(row.bid_pr),
        bid_size=_nonzero(row.bid_sz),
        ask_price=_nonzero(row.ask_pr),
        ask_size=_nonzero(row.ask_sz),
        mark_price=_nonzero(row.mark_price),
        index_price=_nonzero(row.index_price),
        funding_rate=decimal_or_none(row.funding_rate),
        next_funding_ns=ms_to_ns(row.next_funding_time),
        open_interest=decimal_or_none(row.holding_amount),
        high_24h=_nonzero(row.high24h),
        low_24h=_nonzero(row.low24h),
        volume_24h=decimal_or_none(row.base_volume),
    )
    return (ticker,)


_READERS: dict[str, Callable[[str, bytes], Sequence[Message]]] = {
    "books": _book,
    "books1": _quote,
    "trade": _trades,
    "ticker": _ticker,
    **{name: partial(decode_candles, interval) for interval, name in CANDLE_CHANNELS.items()},
}


# The declaration

_ENVIRONMENTS = {
    "production": Hosts(rest="https://api.bitget.com", stream="wss://ws.bitget.com"),
    "demo": Hosts(
        rest="https://api.bitget.com", stream="wss://wspap.bitget.com", headers={"paptrading": "1"}
    ),
}


def _segment(
    name: str,
    product: str,
    listings: Callable[[MarketName | None], Sequence[Request]],
    decode_instruments: Callable[[Request, bytes], Iterator[Instrument]],
) -> Segment:
    return Segment(
        name=name,
        environments=_ENVIRONMENTS,
        path="/v2/ws/public",
        channels=("book", "trades", "quotes", "ticker"),
        candles=candles(name),
        listings=listings,
        decode_instruments=decode_instruments,
        diagnose=_diagnose,
        topics=_topics,
        subscribe=partial(_request, "subscribe", product),
        unsubscribe=partial(_request, "unsubscribe", product),
        decode=partial(_decode, product),
        layouts=layouts(product),
        # Reported: a book has 200 levels a side on many markets and 500 on the rest, and nothing
        # says which, or whether a level that is pushed out is deleted.
        books=Books(sequence=NamesPrevious(), depths=(200,), possible_windows=(200, 500)),
        # Documented: two minutes without a ping close the connection, even while data flows.
        heartbeat=Heartbeat(text="ping", every_s=15, every_s_min=1),
        timing=Timing(
            channels=("book", "trades", "quotes", "ticker"),
            clock=Request("/api/v2/public/time"),
            decode_clock=_decode_clock,
        ),
        positive_prices=True,
        supplements=supplements,
        limits=Limits(
            request_bytes_max=4096,
            # Documented: 1,000 channels are allowed, but fewer than 50 are advised.
            books_per_connection=49,
            # Documented: 10 messages a second, among which our pings count.
            requests=(Rate(8, 1), Rate(240, 3600)),
        ),
    )


BITGET = Venue(
    name="bitget",
    segments=(
        _segment("spot", "SPOT", list_pairs, decode_pairs),
        _segment("usdt", "USDT-FUTURES", list_contracts, decode_contracts),
    ),
    rest_limit=Rate(20, 1),
    address_limits=AddressLimits(connects=Rate(300, 300), connections=100),
)
