"""Gate market data: spot and USDT perpetuals, by API v4.

The two segments share their envelope and their symbols. A perpetual's book starts with a snapshot
on the stream, and a spot book is joined to one fetched over REST.

Its rules: https://www.gate.com/docs/developers/apiv4/ws/en/ for spot, and
https://www.gate.com/docs/developers/futures/ws/en/ for perpetuals.
"""

from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from typing import Literal

import msgspec
from msgspec import Raw, Struct, field

from venuekit import Channel, Instrument, Side
from venuekit.adapter import (
    Accepted,
    AddressLimits,
    BookData,
    Books,
    Closing,
    Heartbeat,
    Hosts,
    IdRange,
    Interest,
    Limits,
    Message,
    Pong,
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
    decimal_or_none,
    level_or_none,
    ms_to_ns,
    read_error,
    s_to_ns,
    write_json,
)

from .candles import CANDLES, decode_candles, decode_liquidations
from .instruments import SegmentName, decode_instruments, listings
from .layouts import LAYOUTS

# REST

# Documented: the labels that say that a request is wrong in itself. Any other may pass.
_BAD_REST_REQUEST = (
    *("INVALID_PARAM_VALUE", "MISSING_REQUIRED_PARAM", "INVALID_CURRENCY"),
    *("INVALID_CURRENCY_PAIR", "CONTRACT_NOT_FOUND"),
)


class _RestError(Struct):
    label: str
    message: str | None = None


class _Snapshot(Struct):
    id: int
    bids: Raw
    asks: Raw
    update: int | None = None


class _Time(Struct):
    server_time: int


def _diagnose(status: int, body: bytes) -> Rejection | None:
    if not (error := read_error(body, _RestError)):
        return None
    detail = f"{error.message or 'an error'} ({error.label})"
    if error.label == "TOO_MANY_REQUESTS":
        # Gate sends no Retry-After. Its budget is renewed every 10 s.
        return Rejection("rate_limited", detail, pause_s=10)
    if status in (403, 429, 451) or status >= 500:
        return None
    return Rejection("refused", detail, retry=error.label not in _BAD_REST_REQUEST)


def _snapshot_request(instrument: Instrument, limit: int) -> Request:
    params: dict[str, str | int] = {"currency_pair": instrument.native, "limit": limit}
    return Request("/api/v4/spot/order_book", params | {"with_id": "true"})


def _decode_snapshot(instrument: Instrument, body: bytes) -> BookData:
    book = msgspec.json.decode(body, type=_Snapshot)
    venue_ns = ms_to_ns(book.update)
    return BookData(instrument.native, book.bids, book.asks, book.id, venue_ns, snapshot=True)


def _decode_clock(body: bytes) -> int:
    return msgspec.json.decode(body, type=_Time).server_time * 10**6


# Requests on the stream

_SPOT_BOOK, _PERPETUAL_BOOK = "spot.order_book_update", "futures.obu"
_PREFIXES = {"spot": "spot", "usdt": "futures"}
_CHANNELS = {
    "trades": "trades",
    "quotes": "book_ticker",
    "ticker": "tickers",
    "liquidations": "public_liquidates",
}
_CANDLES = ("spot.candlesticks", "futures.candlesticks")


def _topics(segment: SegmentName, interest: Interest) -> tuple[str]:
    symbol = interest.instrument.native
    if interest.interval:
        return (f"{_PREFIXES[segment]}.candlesticks:{interest.interval}_{symbol}",)
    if interest.channel != "book":
        return (f"{_PREFIXES[segment]}.{_CHANNELS[interest.channel]}:{symbol}",)
    if segment == "spot":
        return (f"{_SPOT_BOOK}:{symbol}",)
    return (f"{_PERPETUAL_BOOK}:ob.{symbol}.{interest.depth}",)


def _request_group(topic: str) -> str:
    """Documented: a request holds one channel, and for candles and spot books only one market."""
    channel = topic.partition(":")[0]
    return topic if channel in (_SPOT_BOOK, *_CANDLES) else channel


def _request(event: str, request_id: int, topics: Sequence[str]) -> str:
    channel = topics[0].partition(":")[0]
    payload = [topic.partition(":")[2] for topic in topics]
    if channel == _SPOT_BOOK:
        payload.append("100ms")
    elif channel in _CANDLES:
        payload = payload[0].split("_", 1)
    return write_json({"id": request_id, "channel": channel, "event": event, "payload": payload})


def _stamp(text: str, now_ns: int) -> str:
    """Documented: every request has a `time`, which must be within 60 s of the server's."""
    return f'{{"time":{now_ns // 10**9},{text.removeprefix("{")}'


# Messages

_BAD_ARGUMENT = 2
_NO_LEVELS = Raw(b"[]")


class _StreamError(Struct):
    code: int
    message: str = ""


class _Frame(Struct, gc=False):
    channel: str | None = None
    event: str | None = None
    result: Raw = Raw()
    time: int | None = None
    time_ms: int | None = None
    id: int | None = None
    payload: list[str] | None = None
    error: _StreamError | None = None


class _Outcome(Struct):
    status: str


class _System(Struct):
    type: str = ""


class _Book(Struct, gc=False):
    name: str = field(name="s")
    last: int = field(name="u")
    time_ms: int = field(name="t")
    first: int | None = field(name="U", default=None)
    # Observed: most updates of a perpetual only move the id, and have neither side.
    bids: Raw = field(name="b", default=_NO_LEVELS)
    asks: Raw = field(name="a", default=_NO_LEVELS)
    full: bool = False


class _SpotTrade(Struct, gc=False):
    currency_pair: str
    id: int
    price: Decimal
    amount: Decimal
    side: Side
    create_time_ms: Decimal
    id_market: int | None = None


class _PerpetualTrade(Struct, gc=False):
    contract: str
    id: int
    price: Decimal
    size: Decimal
    create_time_ms: Decimal
    is_internal: bool = False


class _Quote(Struct, gc=False):
    symbol: str = field(name="s")
    sequence: int = field(name="u")
    time_ms: int = field(name="t")
    # Documented: an empty side has an empty price. Sizes were JSON numbers once.
    bid_price: str = field(name="b")
    bid_size: str | int = field(name="B")
    ask_price: str = field(name="a")
    ask_size: str | int = field(name="A")


class _SpotTicker(Struct, gc=False):
    currency_pair: str
    last: str
    high_24h: str = ""
    low_24h: str = ""
    base_volume: str = ""


class _PerpetualTicker(Struct, gc=False):
    contract: str
    last: str
    mark_price: str = ""
    index_price: str = ""
    funding_rate: str = ""
    funding_next_apply: int | Literal[""] | None = None
    funding_interval: int | Literal[""] | None = None
    total_size: str = ""
    high_24h: str = ""
    low_24h: str = ""
    volume_24h_base: str = ""


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_book = msgspec.json.Decoder(_Book).decode
_read_quote = msgspec.json.Decoder(_Quote).decode
_read_spot_trade = msgspec.json.Decoder(_SpotTrade).decode
_read_spot_ticker = msgspec.json.Decoder(_SpotTicker).decode
_read_perpetual_trades = msgspec.json.Decoder(list[_PerpetualTrade]).decode
_read_perpetual_tickers = msgspec.json.Decoder(list[_PerpetualTicker]).decode


def _decode(frame: bytes) -> Sequence[Message]:
    envelope = _read_frame(frame)
    if envelope.event != "update":
        return _control(envelope)
    result, messages = envelope.result, list[Message]()
    match envelope.channel:
        case "futures.obu":
            messages.append(_perpetual_book(_read_book(result)))
        case "spot.order_book_update":
            messages.append(_book(book := _read_book(result), book.name))
        case "futures.book_ticker" | "spot.book_ticker":
            messages.append(_quote(_read_quote(result)))
        case "futures.trades":
            # Documented: an internal trade takes over a liquidated position, off the book.
            trades = _read_perpetual_trades(result)
            messages += [_perpetual_trade(each) for each in trades if not each.is_internal]
        case "spot.trades":
            messages.append(_spot_trade(_read_spot_trade(result)))
        case "futures.tickers":
            tickers = _read_perpetual_tickers(result)
            messages += [_perpetual_ticker(each, _sent_ns(envelope)) for each in tickers]
        case "spot.tickers":
            messages.append(_spot_ticker(_read_spot_ticker(result), _sent_ns(envelope)))
        case "futures.candlesticks" | "spot.candlesticks":
            spot = envelope.channel == "spot.candlesticks"
            messages += decode_candles(result, _sent_ns(envelope), spot=spot)
        case "futures.public_liquidates":
            messages += decode_liquidations(result)
        case "futures.system" | "spot.system":
            if msgspec.json.decode(result, type=_System).type == "upgrade":
                messages.append(Closing("the server is about to be upgraded"))
        case None:
            raise ValueError("data without its channel")
    return messages


def _control(reply: _Frame) -> tuple[Message, ...]:
    if reply.channel in ("spot.pong", "futures.pong"):
        return (Pong(),)
    if reply.event == "unsubscribe":
        return ()
    if error := reply.error:
        detail = f"{error.message} (code {error.code})"
        return (Refused(reply.id, detail, retry=not _is_final(reply, error)),)
    if reply.event == "subscribe":
        status = msgspec.json.decode(reply.result, type=_Outcome).status
        if status != "success":
            return (Refused(reply.id, f"the venue answered {status}", retry=True),)
        return (Accepted(reply.id, None if reply.id is not None else _echoed_topics(reply)),)
    if reply.event is None and reply.result:
        raise ValueError("data without its event")
    return ()


def _is_final(reply: _Frame, error: _StreamError) -> bool:
    # Documented: for a perpetual's book this code means that it is subscribed already. A request's
    # time is an argument too, and a wrong one is no fault of the market.
    may_pass = reply.channel == _PERPETUAL_BOOK or "time" in error.message.lower().split()
    return error.code == _BAD_ARGUMENT and reply.id is not None and not may_pass


def _echoed_topics(reply: _Frame) -> tuple[str, ...] | None:
    names = (reply.payload or [])[: 1 if reply.channel == _SPOT_BOOK else None]
    if names and reply.channel in _CANDLES:
        names = ["_".join(names)]
    return tuple(f"{reply.channel}:{name}" for name in names) or None


def _sent_ns(envelope: _Frame) -> int | None:
    return ms_to_ns(envelope.time_ms) or s_to_ns(envelope.time)


def _perpetual_book(book: _Book) -> BookData:
    symbol, _, depth = book.name.removeprefix("ob.").rpartition(".")
    return _book(book, symbol, int(depth))


def _book(book: _Book, symbol: str, depth: int | None = None) -> BookData:
    if book.first is None and not book.full:
        raise ValueError(f"an update of {symbol} has no `U`")
    first, venue_ns = None if book.full else book.first, ms_to_ns(book.time_ms)
    return BookData(
        symbol, book.bids, book.asks, book.last, venue_ns, book.full, first=first, depth=depth
    )


def _quote(best: _Quote) -> QuoteData:
    bid = level_or_none(decimal_or_none(best.bid_price), Decimal(best.bid_size or 0))
    ask = level_or_none(decimal_or_none(best.ask_price), Decimal(best.ask_size or 0))
    return QuoteData(best.symbol, bid, ask, best.sequence, ms_to_ns(best.time_ms))


def _spot_trade(trade: _SpotTrade) -> TradeData:
    # Documented: `id` counts the trades of all markets, and `id_market` those of this one.
    symbol, venue_ns = trade.currency_pair, ms_to_ns(trade.create_time_ms)
    return TradeData(
        symbol, str(trade.id), trade.price, trade.amount, trade.side, venue_ns, trade.id_market
    )


def _perpetual_trade(trade: _PerpetualTrade) -> TradeData:
    # Gate does not promise that these ids have no holes, so a trade has no number.
    side: Side = "sell" if trade.size.is_signed() else "buy"
    size, venue_ns = trade.size.copy_abs(), ms_to_ns(trade.create_time_ms)
    return TradeData(trade.contract, str(trade.id), trade.price, size, side, venue_ns)


def _price(text: str) -> Decimal | None:
    return decimal_or_none(text) or None


def _spot_ticker(ticker: _SpotTicker, venue_ns: int | None) -> TickerData:
    # Its best prices come without their sizes, and so make no bid or ask.
    return TickerData(
        ticker.currency_pair,
        venue_ns,
        last_price=_price(ticker.last),
        high_24h=_price(ticker.high_24h),
        low_24h=_price(ticker.low_24h),
        volume_24h=decimal_or_none(ticker.base_volume),
    )


def _perpetual_ticker(ticker: _PerpetualTicker, venue_ns: int | None) -> TickerData:
    return TickerData(
        ticker.contract,
        venue_ns,
        last_price=_price(ticker.last),
        mark_price=_price(ticker.mark_price),
        index_price=_price(ticker.index_price),
        funding_rate=decimal_or_none(ticker.funding_rate),
        next_funding_ns=s_to_ns(ticker.funding_next_apply),
        funding_interval_s=ticker.funding_interval or None,
        open_interest=decimal_or_none(ticker.total_size),
        high_24h=_price(ticker.high_24h),
        low_24h=_price(ticker.low_24h),
        volume_24h=decimal_or_none(ticker.volume_24h_base),
    )


# The declaration

# Documented: without this header, the sizes of a perpetual are rounded down to whole contracts.
_EXACT_SIZES = {"X-Gate-Size-Decimal": "1"}
_REST = {"production": "https://api.gateio.ws", "testnet": "https://api-testnet.gateapi.io"}
# The paths are given here, since they differ between environments.
_STREAMS = {
    "spot": {
        "production": "wss://api.gateio.ws/ws/v4/",
        "testnet": "wss://ws-testnet.gate.com/v4/ws/spot",
    },
    "usdt": {
        "production": "wss://fx-ws.gateio.ws/v4/ws/usdt",
        "testnet": "wss://ws-testnet.gate.com/v4/ws/futures/usdt",
    },
}
_BOOKS = {
    "spot": Books(
        sequence=IdRange(),
        depths=(100,),
        intervals_ms=(100,),
        snapshots=RestSnapshots(request=_snapshot_request, decode=_decode_snapshot),
        # The stream deletes the levels that it has shown and that leave its best 100. A snapshot
        # taken between two updates can hold one that it never showed, and so never deletes.
        trim=True,
    ),
    "usdt": Books(sequence=IdRange(), depths=(50, 400), intervals_ms={50: 20, 400: 100}),
}


def _segment(name: SegmentName) -> Segment:
    ping = write_json({"channel": f"{_PREFIXES[name]}.ping"})
    headers = {} if name == "spot" else _EXACT_SIZES
    channels: tuple[Channel, ...] = ("book", "trades", "quotes", "ticker")
    return Segment(
        name=name,
        environments={
            environment: Hosts(
                rest=_REST[environment], stream=stream, headers=headers, stream_headers=headers
            )
            for environment, stream in _STREAMS[name].items()
        },
        path="",
        channels=channels if name == "spot" else (*channels, "liquidations"),
        candles=CANDLES,
        listings=partial(listings, name),
        decode_instruments=partial(decode_instruments, name),
        diagnose=_diagnose,
        topics=partial(_topics, name),
        request_group=_request_group,
        subscribe=partial(_request, "subscribe"),
        unsubscribe=partial(_request, "unsubscribe"),
        stamp=_stamp,
        decode=_decode,
        layouts=LAYOUTS[name],
        books=_BOOKS[name],
        # Reported: an idle connection is closed after 30 s.
        heartbeat=Heartbeat(text=ping, every_s=10, every_s_min=1),
        timing=Timing(
            channels=("book", "trades", "quotes"),
            clock=Request("/api/v4/spot/time"),
            decode_clock=_decode_clock,
        ),
        positive_prices=True,
        # Gate publishes no limit on topics or requests. Reported: 150 books on a connection work.
        limits=Limits(topics_per_connection=600, books_per_connection=150, requests=Rate(20, 1)),
    )


GATE = Venue(
    name="gate",
    segments=(_segment("spot"), _segment("usdt")),
    rest_limit=Rate(200, 10),
    address_limits=AddressLimits(connections=300),
)
