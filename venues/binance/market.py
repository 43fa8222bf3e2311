"""Binance market data: spot, USD-M and COIN-M.

It always uses combined streams, because only the wrapper's name tells a futures diff from a
whole top-N book. No stream sends a snapshot, so a book is joined to one fetched over REST.

Spot's rules: https://github.com/binance/binance-spot-api-docs/blob/master/web-socket-streams.md
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache, partial
from typing import Generic

import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType, field

from venuekit import Channel, Instrument, Side
from venuekit.adapter import (
    Accepted,
    BookData,
    Books,
    CandleData,
    Closing,
    Heartbeat,
    Hosts,
    IdRange,
    Interest,
    Limits,
    LiquidationData,
    Message,
    NamesPrevious,
    Pace,
    QuoteData,
    Rate,
    Refused,
    Rejection,
    Request,
    RestSnapshots,
    Segment,
    TickerData,
    Timing,
    TradeData,
    Venue,
    level_or_none,
    ms_to_ns,
    read_error,
    write_json,
)

from .._adapters import NS_PER_MS, T
from .candles import candles, decode_candle, decode_liquidation
from .instruments import REST_ROOTS, SegmentName, decode_instruments, listings
from .layouts import layouts
from .notices import FUTURES_NOTICES
from .supplements import supplements

# REST

# Documented: the weight of a snapshot, by the greatest limit that has it.
_SPOT_WEIGHTS = {100: 5, 500: 25, 1000: 50, 5000: 250}
_FUTURES_WEIGHTS = {5: 2, 10: 2, 20: 2, 50: 2, 100: 5, 500: 10, 1000: 20}
_TOO_MANY_REQUESTS = -1003
_SERVER_TROUBLE = (-1000, -1001, -1006, -1007, -1008, -1016)
# Documented: the codes that say that a request is wrong in itself. Any other may pass.
_BAD_REST_REQUEST = (*range(-1199, -1099), -1002, -1021, -1022, -2014, -2015, -4021)
_BAD_STREAM_REQUEST = (0, 1, 2, 3, -1121)


class _Snapshot(Struct):
    bids: Raw
    asks: Raw
    sequence: int = field(name="lastUpdateId")
    time_ms: int | None = field(name="E", default=None)
    symbol: str | None = None


class _Error(Struct):
    code: int
    msg: str = ""

    def __str__(self) -> str:
        return f"{self.msg} (code {self.code})"


class _Time(Struct, rename="camel"):
    server_time: int


def _decode_clock(body: bytes) -> int:
    return msgspec.json.decode(body, type=_Time).server_time * NS_PER_MS


def _snapshot_request(segment: SegmentName, instrument: Instrument, limit: int) -> Request:
    weights = _SPOT_WEIGHTS if segment == "spot" else _FUTURES_WEIGHTS
    tier = min((most for most in weights if most >= limit), default=max(weights))
    # Spot takes any limit, and futures only those listed.
    limit = min(limit, tier) if segment == "spot" else tier
    params: dict[str, str | int] = {"symbol": instrument.native, "limit": limit}
    return Request(f"{REST_ROOTS[segment]}/depth", params, weight=weights[tier])


def _decode_snapshot(instrument: Instrument, body: bytes) -> BookData:
    book = msgspec.json.decode(body, type=_Snapshot)
    if book.symbol not in (None, instrument.native):
        raise ValueError(f"the snapshot of {instrument.native} is for {book.symbol}")
    venue_ns = ms_to_ns(book.time_ms)
    return BookData(instrument.native, book.bids, book.asks, book.sequence, venue_ns, snapshot=True)


def _diagnose(status: int, body: bytes) -> Rejection | None:
    # These statuses, with their Retry-After, say more than the body does.
    if status in (403, 418, 429, 451) or status >= 500 or not (error := read_error(body, _Error)):
        return None
    if error.code == _TOO_MANY_REQUESTS:
        return Rejection("rate_limited", str(error), pause_s=60)
    if error.code in _SERVER_TROUBLE:
        return Rejection("unreachable", str(error))
    return Rejection("refused", str(error), retry=error.code not in _BAD_REST_REQUEST)


# The stream


def _topics(segment: SegmentName, interest: Interest) -> tuple[str, ...]:
    if interest.interval:
        return (f"{interest.instrument.native.lower()}@kline_{interest.interval}",)
    spot = segment == "spot"
    # Documented: a stream's default speed must be left out of its name.
    unnamed = interest.interval_ms == (1000 if spot else 250)
    streams = {
        "book": ["depth" if unnamed else f"depth@{interest.interval_ms or 100}ms"],
        "quotes": ["bookTicker"],
        "trades": ["trade" if spot else "aggTrade"],
        "ticker": ["ticker"] if spot else ["ticker", "markPrice@1s"],
        "liquidations": ["forceOrder"],
    }[interest.channel]
    return tuple(f"{interest.instrument.native.lower()}@{stream}" for stream in streams)


def _pace(interest: Interest) -> Pace | None:
    # Documented: the mark price comes every second. The other streams wait for a change.
    futures_ticker = interest.channel == "ticker" and interest.instrument.kind != "spot"
    return Pace(1, field="mark_price") if futures_ticker else None


def _request(method: str, request_id: int, topics: Sequence[str]) -> str:
    return write_json({"method": method, "params": topics, "id": request_id})


class _Wrapped(Struct, Generic[T], gc=False):
    stream: str
    data: T


class _Event(Struct, gc=False):
    symbol: str = field(name="s")
    time_ms: int = field(name="E")


class _Diff(_Event):
    first: int = field(name="U")
    last: int = field(name="u")
    bids: Raw = field(name="b")
    asks: Raw = field(name="a")
    previous: int | None = field(name="pu", default=None)


class _Trade(Struct, gc=False):
    symbol: str = field(name="s")
    id: int = field(name="t")
    price: Decimal = field(name="p")
    size: Decimal = field(name="q")
    time_ms: int = field(name="T")
    buyer_is_maker: bool = field(name="m")
    origin: str | None = field(name="X", default=None)


class _AggregateTrade(_Trade):
    id: int = field(name="a")


class _Quote(Struct, gc=False):
    symbol: str = field(name="s")
    sequence: int = field(name="u")
    time_ms: int | None = field(name="E", default=None)
    bid_price: Decimal | None = field(name="b", default=None)
    bid_size: Decimal | None = field(name="B", default=None)
    ask_price: Decimal | None = field(name="a", default=None)
    ask_size: Decimal | None = field(name="A", default=None)


class _Ticker(_Event):
    last: Decimal = field(name="c")
    high: Decimal = field(name="h")
    low: Decimal = field(name="l")
    volume: Decimal = field(name="v")
    turnover: Decimal = field(name="q")
    bid_price: Decimal | UnsetType = field(name="b", default=UNSET)
    bid_size: Decimal | UnsetType = field(name="B", default=UNSET)
    ask_price: Decimal | UnsetType = field(name="a", default=UNSET)
    ask_size: Decimal | UnsetType = field(name="A", default=UNSET)


class _Mark(_Event):
    mark: Decimal = field(name="p")
    index: Decimal | UnsetType = field(name="i", default=UNSET)
    funding_rate: str = field(name="r", default="")
    next_funding_ms: int = field(name="T", default=0)


class _Frame(Struct, gc=False):
    stream: str | None = None
    data: Raw = Raw()
    event: str | None = field(name="e", default=None)
    id: object = None
    result: object = UNSET
    error: _Error | None = None
    code: int | None = None
    msg: str = ""


_read_diff = msgspec.json.Decoder(_Wrapped[_Diff]).decode
_read_frame = msgspec.json.Decoder(_Frame).decode
_read_trade = msgspec.json.Decoder(_Trade).decode
_read_aggregate_trade = msgspec.json.Decoder(_AggregateTrade).decode
_read_quote = msgspec.json.Decoder(_Quote).decode
_read_ticker = msgspec.json.Decoder(_Ticker).decode
_read_mark = msgspec.json.Decoder(_Mark).decode

_PASSING = re.compile(r"too many requests|internal|already subscribed", re.I)


@lru_cache(maxsize=8192)
def _split(stream: str) -> tuple[str, str]:
    """A stream's symbol, which is in lower case, and its channel without the speed."""
    symbol, _, channel = stream.partition("@")
    return symbol, re.sub(r"@\d+m?s$", "", channel)


def _decode(segment: SegmentName, frame: bytes) -> tuple[Message, ...]:
    # Trying a book first spares books, which are the longest messages, a second pass.
    try:
        message = _read_diff(frame)
    except msgspec.ValidationError:
        return _decode_other(segment, frame)
    symbol, channel = _split(message.stream)
    if channel != "depth":
        return ()
    diff = message.data
    if diff.symbol.lower() != symbol:
        raise ValueError(f"{message.stream} sent data of {diff.symbol}")
    previous, venue_ns = diff.previous, diff.time_ms * NS_PER_MS or None
    if previous is None and segment != "spot":
        raise ValueError(f"{message.stream} sent an update without `pu`")
    return (
        BookData(
            diff.symbol, diff.bids, diff.asks, diff.last, venue_ns, False, previous, diff.first
        ),
    )


def _decode_other(segment: SegmentName, frame: bytes) -> tuple[Message, ...]:
    envelope = _read_frame(frame)
    if envelope.stream is None or envelope.stream == "!serverShutdown":
        return _control(envelope)
    symbol, channel = _split(envelope.stream)
    message: QuoteData | TradeData | TickerData | CandleData | LiquidationData | None = None
    match channel:
        case "bookTicker":
            message = _quote(_read_quote(envelope.data))
        case "trade":
            message = _trade(_read_trade(envelope.data))
        case "aggTrade":
            message = _trade(_read_aggregate_trade(envelope.data))
        case "ticker":
            message = _ticker(segment, _read_ticker(envelope.data))
        case "markPrice":
            message = _mark(_read_mark(envelope.data))
        case "forceOrder":
            message = decode_liquidation(envelope.data)
        case _ if channel.startswith("kline_") and "@" not in channel:  # "@" gives a time zone.
            message = decode_candle(segment, envelope.data)
        case "depth":
            _read_diff(frame)  # Raises, and says what this book message lacks.
    if message is None:
        return ()
    if message.symbol.lower() != symbol:
        raise ValueError(f"{envelope.stream} sent data of {message.symbol}")
    return (message,)


def _control(reply: _Frame) -> tuple[Message, ...]:
    if reply.stream == "!serverShutdown" or reply.event == "serverShutdown":
        return (Closing("the server is shutting down"),)
    if reply.data or reply.event == "depthUpdate":
        raise ValueError("data without the name of its stream")
    request_id = reply.id if type(reply.id) is int else None
    # The flat form of an error is documented, and the nested one reported. Neither names a stream.
    error = reply.error if reply.code is None else _Error(reply.code, reply.msg)
    if error is not None:
        retry = error.code not in _BAD_STREAM_REQUEST or _PASSING.search(error.msg)
        return (Refused(request_id, str(error), retry=bool(retry)),)
    # Reported: a stream that does not exist is accepted too, and then stays silent.
    return (Accepted(request_id),) if reply.result is None else ()


def _quote(quote: _Quote) -> QuoteData:
    bid = level_or_none(quote.bid_price, quote.bid_size)
    ask = level_or_none(quote.ask_price, quote.ask_size)
    return QuoteData(quote.symbol, bid, ask, quote.sequence, ms_to_ns(quote.time_ms))


def _trade(trade: _Trade) -> TradeData | None:
    # Reported: on futures, `@trade` also has records of zero and transfers made off the book.
    # A record of zero that has a number is passed on, so that its number leaves no hole.
    if trade.origin and not (trade.size and trade.origin in ("MARKET", "RPI")):
        return None
    side: Side = "sell" if trade.buyer_is_maker else "buy"
    # Observed: ids have no holes. Leaving out those records would make some.
    number, venue_ns = None if trade.origin else trade.id, ms_to_ns(trade.time_ms)
    return TradeData(trade.symbol, str(trade.id), trade.price, trade.size, side, venue_ns, number)


def _nonzero(value: Decimal | UnsetType) -> Decimal | UnsetType | None:
    return None if value == 0 else value


def _ticker(segment: SegmentName, ticker: _Ticker) -> TickerData:
    return TickerData(
        ticker.symbol,
        ms_to_ns(ticker.time_ms),
        last_price=_nonzero(ticker.last),
        bid_price=_nonzero(ticker.bid_price),
        bid_size=_nonzero(ticker.bid_size),
        ask_price=_nonzero(ticker.ask_price),
        ask_size=_nonzero(ticker.ask_size),
        high_24h=_nonzero(ticker.high),
        low_24h=_nonzero(ticker.low),
        # Documented: COIN-M counts its volume in contracts and its turnover in the coin.
        volume_24h=ticker.turnover if segment == "coinm" else ticker.volume,
    )


def _mark(mark: _Mark) -> TickerData:
    # A dated future has no funding, and says so with an empty rate or a time of 0.
    funded = mark.funding_rate and mark.next_funding_ms
    return TickerData(
        mark.symbol,
        ms_to_ns(mark.time_ms),
        mark_price=_nonzero(mark.mark),
        index_price=_nonzero(mark.index),
        funding_rate=Decimal(mark.funding_rate) if funded else None,
        next_funding_ns=ms_to_ns(mark.next_funding_ms),
    )


# The declaration

_HOSTS = {
    "spot": {
        "production": ("api.binance.com", "stream.binance.com"),
        "data": ("data-api.binance.vision", "data-stream.binance.vision"),
        "us": ("api.binance.us", "stream.binance.us:9443"),
        "testnet": ("testnet.binance.vision", "stream.testnet.binance.vision"),
        "demo": ("demo-api.binance.com", "demo-stream.binance.com"),
    },
    "usdm": {
        "production": ("fapi.binance.com", "fstream.binance.com"),
        "testnet": ("testnet.binancefuture.com", "fstream.binancefuture.com"),
        "demo": ("demo-fapi.binance.com", "demo-fstream.binance.com"),
    },
    "coinm": {
        "production": ("dapi.binance.com", "dstream.binance.com"),
        "testnet": ("testnet.binancefuture.com", "dstream.binancefuture.com"),
        "demo": ("demo-dapi.binance.com", "demo-dstream.binance.com"),
    },
}

# Documented: on USD-M, a stream asked for on the wrong path stays silent.
_USDM_PATHS = {
    "book": "/public/stream",
    "quotes": "/public/stream",
    "trades": "/market/stream",
    "ticker": "/market/stream",
    "candles": "/market/stream",
    "liquidations": "/market/stream",
}
_CHANNELS: tuple[Channel, ...] = ("book", "trades", "quotes", "ticker")


def _segment(name: SegmentName) -> Segment:
    spot = name == "spot"
    return Segment(
        name=name,
        environments={
            environment: Hosts(rest=f"https://{rest}", stream=f"wss://{stream}")
            for environment, (rest, stream) in _HOSTS[name].items()
        },
        path=_USDM_PATHS if name == "usdm" else "/stream",
        channels=_CHANNELS if spot else (*_CHANNELS, "liquidations"),
        candles=candles(name),
        listings=partial(listings, name),
        decode_instruments=partial(decode_instruments, name),
        diagnose=_diagnose,
        topics=partial(_topics, name),
        subscribe=partial(_request, "SUBSCRIBE"),
        unsubscribe=partial(_request, "UNSUBSCRIBE"),
        decode=partial(_decode, name),
        layouts=layouts(name),
        books=Books(
            # Documented: futures ids jump between updates, so there only `pu` chains them.
            sequence=IdRange() if spot else NamesPrevious(),
            depths=(1000, 5000) if spot else (1000,),
            intervals_ms=(100, 1000) if spot else (100, 250, 500),
            snapshots=RestSnapshots(
                request=partial(_snapshot_request, name), decode=_decode_snapshot
            ),
        ),
        heartbeat=Heartbeat(only_when_idle=True, every_s_min=1),
        timing=Timing(
            channels=_CHANNELS,
            clock=Request(f"{REST_ROOTS[name]}/time"),
            decode_clock=_decode_clock,
        ),
        pace=_pace,
        supplements=None if spot else partial(supplements, name),
        notices=None if spot else FUTURES_NOTICES,
        positive_prices=True,
        limits=Limits(
            topics_per_request=200,
            request_bytes_max=4000,
            # Documented: 1,024. Futures keep one for their notices.
            topics_per_connection=1024 if spot else 1023,
            # Documented: 5 a second on spot and 10 on futures. Two are left for a ping and a pong.
            requests=Rate(3 if spot else 8, 1),
            connects=Rate(300, 300),
            rest=Rate(6000, 60) if spot else None,
            lifetime_s=24 * 3600,
        ),
    )


BINANCE = Venue(
    name="binance",
    segments=(_segment("spot"), _segment("usdm"), _segment("coinm")),
    # Binance is merging its two futures segments, so to be safe they share one budget.
    rest_limit=Rate(2400, 60),
    poll_limit=Rate(12, 1),
    accounts=f"{__package__}.account:ACCOUNTS",
)
