"""OKX v5 market data: spot, swaps, futures and options, all on one kind of connection.

OKX subscribes by objects of a channel and an instrument. A topic here is `channel:instId`.
Liquidations come for all the instruments of a type, so theirs is `channel:instType?instId`.
"""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated, Any, Generic, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Level, Side
from venuekit.adapter import (
    Accepted,
    BookData,
    Books,
    Closing,
    Heartbeat,
    Hosts,
    Interest,
    Limits,
    Message,
    NamesPrevious,
    Pace,
    Pong,
    QuoteData,
    Rate,
    Refused,
    Rejection,
    Request,
    Segment,
    SharedData,
    TickerData,
    Timing,
    TradeData,
    Venue,
    decimal_or_none,
    ms_to_ns,
    read_error,
    write_json,
)

from .._adapters import NS_PER_MS, T
from .candles import (
    BARS,
    CANDLE_INTERVALS,
    CANDLES,
    LIQUIDATIONS,
    decode_candles,
    decode_liquidations,
)
from .instruments import INST_TYPES, decode_instruments, listings
from .layouts import LAYOUTS
from .notices import NOTICES, SYSTEM_STATUS
from .supplements import SHARED_READERS, supplements

_TOO_FREQUENT = ("50011", "50040", "60014")
_SERVER_TROUBLE = ("50001", "50004", "50013", "50026", "64007")
_ADDRESS_BLOCKED = "50121"
# Documented: the codes that say that a request is wrong in itself. Any other may pass.
_BAD_REST_REQUEST = ("50014", "50015", "51000", "51001", "51014")
_BAD_STREAM_REQUEST = ("60008", "60011", "60012", "60013", "60018", *map(str, range(64001, 64005)))
UPGRADE_COMING = "64008"

# REST


class _Outcome(Struct):
    code: str | int
    msg: str = ""


class _Time(Struct):
    ts: str


def _decode_clock(body: bytes) -> int:
    return int(msgspec.json.decode(body, type=_Push[_Time]).data[0].ts) * NS_PER_MS


def _diagnose(status: int, body: bytes) -> Rejection | None:
    # These statuses, with any Retry-After, say more than the body does.
    if status == 429 or status >= 500 or not (outcome := read_error(body, _Outcome)):
        return None
    # Documented: an error, even of the rate limit, can come under HTTP 200.
    code, detail = str(outcome.code), f"{outcome.msg} (code {outcome.code})"
    if code in _TOO_FREQUENT:
        return Rejection("rate_limited", detail, pause_s=2)
    if code == _ADDRESS_BLOCKED or status in (403, 451):
        return Rejection("blocked", detail)
    if code in _SERVER_TROUBLE:
        return Rejection("unreachable", detail)
    if code == "0":
        return None
    return Rejection("refused", detail, retry=code not in _BAD_REST_REQUEST)


# The stream


def _topics(interest: Interest) -> tuple[str, ...]:
    kind, symbol = interest.instrument.kind, interest.instrument.native
    if interest.interval:
        return (f"candle{BARS[interest.interval]}:{symbol}",)
    if interest.channel == "liquidations":
        return (f"{LIQUIDATIONS}:{INST_TYPES[kind]}?{symbol}",)
    ticker = ["tickers"]
    if kind != "spot":
        ticker += ["mark-price", "open-interest"]
    if kind == "perpetual":
        ticker.append("funding-rate")
    channels = {"book": ["books"], "quotes": ["bbo-tbt"], "trades": ["trades"], "ticker": ticker}
    return tuple(f"{name}:{symbol}" for name in channels[interest.channel])


def _why_unserved(interest: Interest) -> str | None:
    return {
        ("liquidations", "spot"): "Only the liquidations of OKX's derivatives are covered.",
        ("candles:1s", "option"): "OKX has no 1s candles of options. The shortest are 1m.",
    }.get((interest.channel, interest.instrument.kind))


def _shared_stream(topic: str) -> str | None:
    """The stream that a topic shares with other markets' topics. It has a request to itself."""
    return topic.partition("?")[0] if topic.startswith(LIQUIDATIONS) else None


def _pace(interest: Interest) -> Pace | None:
    # Documented: a mark price that has not changed is sent again every 10 s.
    has_mark = interest.channel == "ticker" and interest.instrument.kind != "spot"
    return Pace(10, field="mark_price") if has_mark else None


def _argument(channel: str, subject: str) -> dict[str, str]:
    keys = {"instruments": "instType", LIQUIDATIONS: "instType", "opt-summary": "instFamily"}
    key = keys.get(channel, "instId")
    return {"channel": channel, key: subject} if subject else {"channel": channel}


def _request(op: str, request_id: int, topics: Sequence[str]) -> str:
    streams = dict.fromkeys(_shared_stream(topic) or topic for topic in topics)
    args = [_argument(*stream.split(":", 1)) for stream in streams]
    return write_json({"id": str(request_id), "op": op, "args": args})


def _unsubscribe(request_id: int, topics: Sequence[str]) -> str | None:
    # Other markets may need a shared stream. It ends with its connection, when the last one leaves.
    return None if _shared_stream(topics[0]) else _request("unsubscribe", request_id, topics)


class _Arg(Struct, rename="camel", gc=False):
    channel: str
    inst_id: str = ""
    inst_family: str = ""
    uly: str = ""  # What older messages have in place of the family.

    @property
    def topic(self) -> str:
        return f"{self.channel}:{self.inst_id or self.inst_family or self.uly}"


class _Book(Struct, rename="camel", gc=False):
    bids: Raw
    asks: Raw
    ts: str
    seq_id: int
    prev_seq_id: int


class _BookFrame(Struct, gc=False):
    arg: _Arg
    action: Literal["snapshot", "update"]
    data: Annotated[list[_Book], Meta(min_length=1)]


class _Frame(Struct, gc=False):
    arg: _Arg | None = None
    data: Raw = Raw()
    event: str | None = None
    id: object = None
    code: str | int = ""
    msg: str = ""


class _Push(Struct, Generic[T], gc=False):
    data: list[T]


class _Row(Struct, rename="camel", gc=False, kw_only=True):
    inst_id: str | None = None


class _Trade(_Row):
    trade_id: str
    px: Decimal
    sz: Decimal
    side: Side
    ts: str
    count: str = ""


class _Level(Struct, array_like=True, gc=False):
    price: str
    size: str


class _Quote(_Row):
    ts: str
    seq_id: int | None = None
    bids: list[_Level] | None = None
    asks: list[_Level] | None = None


class _Ticker(_Row):
    ts: str
    last: str
    high24h: str = ""
    low24h: str = ""
    vol24h: str = ""
    vol_ccy24h: str = msgspec.field(name="volCcy24h", default="")
    bid_px: str | None = None
    bid_sz: str | None = None
    ask_px: str | None = None
    ask_sz: str | None = None


class _Mark(_Row):
    ts: str
    mark_px: str


class _Funding(_Row):
    funding_rate: str
    funding_time: str
    next_funding_time: str = ""
    ts: str = ""


class _OpenInterest(_Row):
    ts: str
    oi: str


_read_book = msgspec.json.Decoder(_BookFrame).decode
_read_frame = msgspec.json.Decoder(_Frame).decode

# Reported: an error has no `arg`, and only its text names what was refused.
_CULPRIT = re.compile(r"channel:\s*([\w-]+),\s*inst(?:Id|Family):\s*([\w-]+(?:\.[\w-]+)*)")


def _decode(frame: bytes) -> tuple[Message, ...]:
    # Trying a book first spares books, which are the longest messages, a second pass.
    try:
        message = _read_book(frame)
    except msgspec.DecodeError:
        return (Pong(),) if frame == b"pong" else _decode_other(frame)
    if message.arg.channel != "books":
        return ()
    symbol, snapshot = _symbol(message.arg), message.action == "snapshot"
    books: tuple[BookData, ...] = ()
    for book in message.data:
        # Documented: since June 2026 `checksum` is always 0, and must not be checked.
        previous = None if snapshot else book.prev_seq_id
        venue_ns = int(book.ts) * NS_PER_MS or None
        books += (
            BookData(symbol, book.bids, book.asks, book.seq_id, venue_ns, snapshot, previous),
        )
    return books


def _decode_other(frame: bytes) -> tuple[Message, ...]:
    envelope = _read_frame(frame)
    if envelope.event is not None:
        return _control(envelope)
    if envelope.arg is None and envelope.data:
        raise ValueError("data without a channel")
    if envelope.arg is not None and envelope.arg.channel in SHARED_READERS:
        return (
            SharedData(envelope.arg.topic, SHARED_READERS[envelope.arg.channel](envelope.data)),
        )
    if envelope.arg is not None and envelope.arg.channel == LIQUIDATIONS:
        return tuple(decode_liquidations(envelope.data))
    if envelope.arg is not None and (interval := CANDLE_INTERVALS.get(envelope.arg.channel)):
        return tuple(decode_candles(_symbol(envelope.arg), interval, envelope.data))
    if envelope.arg is None or envelope.arg.channel not in _READERS:
        return ()
    read, convert = _READERS[envelope.arg.channel]
    symbol, messages = _symbol(envelope.arg), []
    for row in read(frame).data:
        if row.inst_id != symbol and row.inst_id is not None:
            raise ValueError(f"a channel of {symbol} sent data of {row.inst_id}")
        messages.append(convert(symbol, row))
    return tuple(messages)


def _control(reply: _Frame) -> tuple[Message, ...]:
    request_id = int(reply.id) if isinstance(reply.id, str) and reply.id.isdecimal() else None
    code, detail = str(reply.code), f"{reply.msg} (code {reply.code})"
    named = (reply.arg.topic,) if reply.arg else ()
    if reply.event == "subscribe" and reply.arg and reply.arg.channel == LIQUIDATIONS:
        return (Accepted(request_id),)
    if reply.event == "subscribe" and named:
        # Observed: each topic of a request is acknowledged alone.
        return (Accepted(request_id, named),)
    if reply.event == "error":
        culprits = tuple(map(":".join, _CULPRIT.findall(reply.msg))) or named
        retry = code not in _BAD_STREAM_REQUEST or "already subscribed" in detail.lower()
        return (Refused(request_id, detail, culprits, retry),)
    # Documented: other notices leave the connection open.
    return (Closing(detail),) if reply.event == "notice" and code == UPGRADE_COMING else ()


def _symbol(arg: _Arg) -> str:
    if not arg.inst_id:
        raise ValueError(f"a message of {arg.channel} has no instId")
    return arg.inst_id


def _nonzero(text: str | None) -> Decimal | None:
    return decimal_or_none(text) or None


def _best(levels: list[_Level] | None) -> Level | None:
    if not levels:
        return None
    price, size = decimal_or_none(levels[0].price), decimal_or_none(levels[0].size)
    return Level(price, size) if price is not None and size else None


def _quote(symbol: str, quote: _Quote) -> QuoteData:
    bid, ask = _best(quote.bids), _best(quote.asks)
    return QuoteData(symbol, bid, ask, quote.seq_id, ms_to_ns(quote.ts))


def _trade(symbol: str, trade: _Trade) -> TradeData:
    # Documented: a trade merges `count` fills, and has the id of the last.
    numbered = trade.trade_id.isdecimal() and trade.count.isdecimal()
    numbers = (int(trade.trade_id), int(trade.count)) if numbered else (None, 1)
    venue_ns = ms_to_ns(trade.ts)
    return TradeData(symbol, trade.trade_id, trade.px, trade.sz, trade.side, venue_ns, *numbers)


def _ticker(symbol: str, ticker: _Ticker) -> TickerData:
    spot = symbol.count("-") == 1
    return TickerData(
        symbol,
        ms_to_ns(ticker.ts),
        last_price=_nonzero(ticker.last),
        bid_price=_nonzero(ticker.bid_px),
        bid_size=_nonzero(ticker.bid_sz),
        ask_price=_nonzero(ticker.ask_px),
        ask_size=_nonzero(ticker.ask_sz),
        high_24h=_nonzero(ticker.high24h),
        low_24h=_nonzero(ticker.low24h),
        # Documented: `volCcy24h` is in the quote on spot, but in the base on derivatives.
        volume_24h=decimal_or_none(ticker.vol24h if spot else ticker.vol_ccy24h),
    )


def _mark(symbol: str, mark: _Mark) -> TickerData:
    return TickerData(symbol, ms_to_ns(mark.ts), mark_price=_nonzero(mark.mark_px))


def _funding(symbol: str, funding: _Funding) -> TickerData:
    # Documented: the rate settles at `fundingTime`. `nextFundingTime` is the settlement after it.
    due_ns, following_ns = ms_to_ns(funding.funding_time), ms_to_ns(funding.next_funding_time)
    return TickerData(
        symbol,
        ms_to_ns(funding.ts),
        funding_rate=decimal_or_none(funding.funding_rate),
        next_funding_ns=due_ns,
        funding_interval_s=(following_ns - due_ns) // 10**9 if due_ns and following_ns else None,
    )


def _open_interest(symbol: str, row: _OpenInterest) -> TickerData:
    return TickerData(symbol, ms_to_ns(row.ts), open_interest=decimal_or_none(row.oi))


# Each channel's decoder, and what converts one of its rows.
_READERS: dict[str, tuple[Callable[[bytes], Any], Any]] = {
    # A book gets here only if it is malformed, so its decoder raises and says what it lacks.
    "books": (_read_book, None),
    "bbo-tbt": (msgspec.json.Decoder(_Push[_Quote]).decode, _quote),
    "trades": (msgspec.json.Decoder(_Push[_Trade]).decode, _trade),
    "tickers": (msgspec.json.Decoder(_Push[_Ticker]).decode, _ticker),
    "mark-price": (msgspec.json.Decoder(_Push[_Mark]).decode, _mark),
    "funding-rate": (msgspec.json.Decoder(_Push[_Funding]).decode, _funding),
    "open-interest": (msgspec.json.Decoder(_Push[_OpenInterest]).decode, _open_interest),
}


# The declaration


def _hosts(rest: str, stream: str, *, demo: bool = False) -> Hosts:
    headers = {"x-simulated-trading": "1"} if demo else {}
    return Hosts(rest=f"https://{rest}.okx.com", stream=f"wss://{stream}.okx.com", headers=headers)


OKX = Venue(
    name="okx",
    rest_limit=Rate(20, 2),
    accounts=f"{__package__}.account:ACCOUNTS",
    segments=(
        Segment(
            environments={
                "production": _hosts("openapi", "ws"),
                "eea": _hosts("eea", "wseea"),
                "us": _hosts("us", "wsus"),
                "demo": _hosts("openapi", "wspap", demo=True),
                "testnet": _hosts("openapi", "wspap", demo=True),
                "eea-demo": _hosts("eea", "wseeapap", demo=True),
                "us-demo": _hosts("us", "wsuspap", demo=True),
            },
            path={
                **dict.fromkeys(("book", "trades", "quotes", "ticker"), "/ws/v5/public"),
                "liquidations": "/ws/v5/public#liquidations",
                "candles": "/ws/v5/business",
            },
            channels=("book", "trades", "quotes", "ticker", "liquidations"),
            candles=CANDLES,
            listings=listings,
            decode_instruments=decode_instruments,
            diagnose=_diagnose,
            topics=_topics,
            subscribe=partial(_request, "subscribe"),
            unsubscribe=_unsubscribe,
            request_group=_shared_stream,
            why_unserved=_why_unserved,
            decode=_decode,
            layouts=LAYOUTS,
            # Documented: ids can stand still or fall, a book can be crossed before the open, and
            # an idle one gets an empty update after about 60 s.
            books=Books(
                sequence=NamesPrevious(),
                depths=(400,),
                auctions=True,
                quiet_s_max=70,
            ),
            # Documented: a connection on which nothing is sent for 30 s is closed.
            heartbeat=Heartbeat(text="ping", only_when_idle=True, every_s_min=1),
            timing=Timing(
                channels=("book", "trades", "quotes", "ticker"),
                # Documented: it allows half as many requests as the other public endpoints.
                clock=Request("/api/v5/public/time", weight=2),
                decode_clock=_decode_clock,
            ),
            pace=_pace,
            supplements=supplements,
            notices=NOTICES,
            system_status=SYSTEM_STATUS,
            positive_prices=True,
            limits=Limits(
                topics_per_request=200,
                request_bytes_max=64_000,
                # Documented as advice: fewer than 30 deep books on a connection.
                books_per_connection=29,
                requests=Rate(480, 3600),
                connects=Rate(3, 1),
            ),
        ),
    ),
)
