"""Hyperliquid market data: perpetuals, those of further exchanges, and spot.

Every book message is the whole book, with no id and no checksum. It is sent at a fixed pace even
when nothing has changed, so a lost message costs only freshness, and silence is a fault.
"""

from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Level
from venuekit.adapter import (
    Accepted,
    AddressLimits,
    BookData,
    Books,
    Heartbeat,
    Hosts,
    Interest,
    LevelFormat,
    Limits,
    Message,
    Notice,
    Notices,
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
    level_or_none,
    ms_to_ns,
    read_error,
    write_json,
)

from .candles import CANDLES, decode_candles
from .instruments import decode_instruments, listings
from .layouts import LAYOUTS

_FAST_DEPTH, _SLOW_DEPTH = 5, 20

_TimeMs = Annotated[int, Meta(gt=0)]


# REST


class _Clock(Struct):
    time: _TimeMs


def _decode_clock(body: bytes) -> int:
    return msgspec.json.decode(body, type=_Clock).time * 10**6


def _diagnose(status: int, body: bytes) -> Rejection | None:
    # An error has no code, only its status. Reported: `null` is the reply to a name that the
    # server does not know, which may be one that is too new for it.
    if status == 200 and body.strip() == b"null":
        return Rejection("refused", "the venue answered with null", retry=True)
    return None


# Requests. A topic is `channel:coin`, then `?fast` for the fast book or `?1m` for an interval
# of candles. A coin may hold a colon.

_TYPES = {"book": "l2Book", "trades": "trades", "quotes": "bbo", "ticker": "activeAssetCtx"}
_SPOT_TICKER = "activeSpotAssetCtx"


def _topic(kind: str, coin: str, fast: bool | None, interval: str | None) -> str:
    # A spot pair's ticker is asked for as a perpetual's is, and comes under another name.
    if kind == _TYPES["ticker"] and (coin.startswith("@") or "/" in coin):
        kind = _SPOT_TICKER
    option = "fast" if fast else interval
    return f"{kind}:{coin}?{option}" if option else f"{kind}:{coin}"


def _topics(interest: Interest) -> tuple[str]:
    fast = interest.depth == _FAST_DEPTH
    kind = "candle" if interest.interval else _TYPES[interest.channel]
    return (_topic(kind, interest.instrument.native, fast, interest.interval),)


def _request(method: str, request_id: int, topics: Sequence[str]) -> str:
    """Documented: a request holds one subscription, and has no id."""
    (topic,) = topics
    name, _, option = topic.partition("?")
    kind, _, coin = name.partition(":")
    subscription = {
        "type": _TYPES["ticker"] if kind == _SPOT_TICKER else kind,
        "coin": coin,
        **({"fast": True} if option == "fast" else {}),
        **({"interval": option} if kind == "candle" else {}),
    }
    return write_json({"method": method, "subscription": subscription})


def _pace(interest: Interest) -> Pace | None:
    # Observed: the longest wait for a fast book was 0.92 s. The other two figures are reported.
    if interest.channel == "book":
        return Pace(1 if interest.depth == _FAST_DEPTH else 6)
    return Pace(1) if interest.channel == "ticker" else None


# Messages


class _Frame(Struct, gc=False):
    channel: str | None = None
    data: Raw = Raw()


class _Book(Struct, gc=False):
    coin: str
    time: _TimeMs
    levels: tuple[Raw, Raw]
    fast: bool = False


class _Trade(Struct, gc=False):
    coin: str
    tid: int
    px: Decimal
    sz: Decimal
    side: Literal["B", "A"]
    time: int


class _Level(Struct, gc=False):
    px: Decimal
    sz: Decimal


class _Quote(Struct, gc=False):
    coin: str
    time: int
    bbo: tuple[_Level | None, _Level | None]


class _Context(Struct, gc=False, rename="camel"):
    mark_px: Decimal | None = None
    oracle_px: Decimal | None = None
    funding: Decimal | None = None
    open_interest: Decimal | None = None
    day_base_vlm: Decimal | None = None


class _Ticker(Struct, gc=False):
    coin: str
    ctx: _Context


class _Subscription(Struct):
    type: str
    coin: str = ""
    fast: bool | None = None
    interval: str | None = None

    @property
    def topic(self) -> str:
        return _topic(self.type, self.coin, self.fast, self.interval)


class _Echo(Struct):
    method: str
    subscription: _Subscription | None = None


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_book = msgspec.json.Decoder(_Book).decode
_read_trades = msgspec.json.Decoder(list[_Trade]).decode
_read_quote = msgspec.json.Decoder(_Quote).decode
_read_ticker = msgspec.json.Decoder(_Ticker).decode


def _decode(frame: bytes) -> Sequence[Message]:
    message = _read_frame(frame)
    match message.channel:
        case "l2Book":
            return (_book(_read_book(message.data)),)
        case "trades":
            return [*map(_trade, _read_trades(message.data))]
        case "bbo":
            quote = _read_quote(message.data)
            bid, ask = map(_level, quote.bbo)
            return (QuoteData(quote.coin, bid, ask, None, ms_to_ns(quote.time)),)
        case "activeAssetCtx" | "activeSpotAssetCtx":
            return (_ticker(_read_ticker(message.data)),)
        case "candle":
            return decode_candles(message.data)
        case "pong":
            return (Pong(),)
        case "subscriptionResponse":
            return _acceptance(msgspec.json.decode(message.data, type=_Echo))
        case "error":
            return _refusal(msgspec.json.decode(message.data, type=str))
        case None if message.data:
            raise ValueError("data without a channel")
    return ()


def _book(book: _Book) -> BookData:
    # Observed: only the key `fast` tells the two books apart, since either may be short.
    depth, (bids, asks) = _FAST_DEPTH if book.fast else _SLOW_DEPTH, book.levels
    return BookData(book.coin, bids, asks, None, ms_to_ns(book.time), True, depth=depth)


def _trade(trade: _Trade) -> TradeData:
    # Documented: `tid` is a hash of the two orders' ids, so it cannot show a lost trade.
    side: Literal["buy", "sell"] = "buy" if trade.side == "B" else "sell"
    return TradeData(trade.coin, str(trade.tid), trade.px, trade.sz, side, ms_to_ns(trade.time))


def _level(level: _Level | None) -> Level | None:
    return level_or_none(level.px, level.sz) if level else None


def _ticker(ticker: _Ticker) -> TickerData:
    context = ticker.ctx
    return TickerData(
        ticker.coin,
        None,
        mark_price=context.mark_px or None,
        index_price=context.oracle_px or None,
        funding_rate=context.funding,
        open_interest=context.open_interest,
        volume_24h=context.day_base_vlm,
    )


def _acceptance(echo: _Echo) -> tuple[Message, ...]:
    if echo.method != "subscribe" or echo.subscription is None:
        return ()
    return (Accepted(None, (echo.subscription.topic,)),)


def _refusal(text: str) -> tuple[Message, ...]:
    """An error is a sentence that ends with the request, or with the request's subscription."""
    quoted = "".join(text.partition("{")[1:]).encode()
    echo = read_error(quoted, _Echo)
    if text.startswith("Already unsubscribed") or (echo and echo.method != "subscribe"):
        return ()
    subscription = echo.subscription if echo else read_error(quoted, _Subscription)
    topics = (subscription.topic,) if subscription else ()
    # A retry unsubscribes first, which also cures "Already subscribed".
    is_final = bool(topics) and text.startswith("Error parsing JSON")
    return (Refused(None, text, topics, retry=not is_final),)


def _decode_notices(frame: bytes) -> Sequence[Notice]:
    """Reported: a delisted coin's book goes on coming, empty. Only its list can say why."""
    message = _read_frame(frame)
    if message.channel != "l2Book":
        return ()
    return (Notice(halted=False, symbol=_read_book(message.data).coin, redefined=True),)


# The declaration


def _hosts(host: str) -> Hosts:
    return Hosts(rest=f"https://{host}", stream=f"wss://{host}")


HYPERLIQUID = Venue(
    name="hyperliquid",
    segments=(
        Segment(
            environments={
                "production": _hosts("api.hyperliquid.xyz"),
                "testnet": _hosts("api.hyperliquid-testnet.xyz"),
            },
            path="/ws",
            channels=("book", "trades", "quotes", "ticker"),
            candles=CANDLES,
            listings=listings,
            decode_instruments=decode_instruments,
            diagnose=_diagnose,
            topics=_topics,
            subscribe=partial(_request, "subscribe"),
            unsubscribe=partial(_request, "unsubscribe"),
            decode=_decode,
            layouts=LAYOUTS,
            books=Books(
                whole=True,
                levels=LevelFormat("px", "sz"),
                depths=(_FAST_DEPTH, _SLOW_DEPTH),
                intervals_ms={_FAST_DEPTH: 540, _SLOW_DEPTH: 5400},
            ),
            # Documented: a connection is closed once the server has sent nothing for a minute.
            heartbeat=Heartbeat(text='{"method":"ping"}', every_s=15, every_s_min=1),
            timing=Timing(
                channels=("book", "trades", "quotes"),
                clock=Request("/info", weight=2, method="POST", body='{"type":"exchangeStatus"}'),
                decode_clock=_decode_clock,
            ),
            pace=_pace,
            positive_prices=True,
            funding_interval_s=3600,
            notices=Notices(decode=_decode_notices),
            # The venue limits only the address. These spread its 1,000 topics over four
            # connections, which leaves room for their replacements.
            limits=Limits(
                topics_per_request=1,
                topics_per_connection=250,
                books_per_connection=250,
                requests=Rate(100, 1),
                connects=Rate(5, 1),
            ),
        ),
    ),
    rest_limit=Rate(1200, 60),
    address_limits=AddressLimits(
        connects=Rate(30, 60), messages=Rate(2000, 60), connections=10, topics=1000
    ),
)
