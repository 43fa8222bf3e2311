"""KuCoin market data: spot, by its Classic API.

Each connection needs a token, which comes with the stream's address. The stream has every change
at any depth but no snapshot, so a book is joined to the best 100 levels, fetched over REST.

Its rules: https://www.kucoin.com/docs-new
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated, Generic, TypeVar
from urllib.parse import quote

import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Instrument, Side
from venuekit.adapter import (
    Accepted,
    AddressLimits,
    Admission,
    BeforeConnect,
    BookData,
    Books,
    Closing,
    Heartbeat,
    Hosts,
    IdRange,
    Interest,
    Limits,
    MarketName,
    Message,
    Notice,
    Notices,
    Pong,
    QuoteData,
    Rate,
    Refused,
    Rejection,
    Request,
    RestSnapshots,
    Segment,
    SystemStatus,
    TickerData,
    Timing,
    TradeData,
    Venue,
    level_or_none,
    ms_to_ns,
    read_error,
    read_rows,
    write_json,
)

from .candles import CANDLE_CHANNEL, CANDLE_TYPES, CANDLES, decode_candle
from .layouts import LAYOUTS

T = TypeVar("T")

# Observed: every whole number but a book update's ids and the times in milliseconds is a string.
_Digits = Annotated[str, Meta(pattern=r"^[0-9]{1,19}$")]

# REST

_SUCCESS, _TOO_MANY_REQUESTS = "200000", "429000"
# Documented: a bad parameter, a path that does not exist, and an unknown symbol.
_BAD_REST_REQUEST = ("400100", "404000", "900001")


class _Reply(Struct, Generic[T]):
    data: T


class _Error(Struct):
    code: str | int
    msg: str | None = None


class _Row(Struct, rename="camel"):
    symbol: str
    base_currency: str
    quote_currency: str
    price_increment: Decimal
    base_increment: Decimal
    enable_trading: bool
    base_min_size: Decimal | None = None
    base_max_size: Decimal | None = None
    callauction_is_enabled: bool | None = None


class _Snapshot(Struct):
    sequence: _Digits
    bids: Raw
    asks: Raw
    time: int | None = None


class _Server(Struct):
    endpoint: str


class _Grant(Struct, rename="camel"):
    token: Annotated[str, Meta(min_length=1)]
    instance_servers: Annotated[list[_Server], Meta(min_length=1)]


class _Service(Struct):
    status: str


def _read_data(body: bytes, shape: type[T]) -> T:
    return msgspec.json.decode(body, type=_Reply[shape]).data  # type: ignore[valid-type]


def _diagnose(status: int, body: bytes) -> Rejection | None:
    error = read_error(body, _Error)
    if error is None or (code := str(error.code)) == _SUCCESS:
        return None
    detail = f"{error.msg or 'an error'} (code {code})"
    if code == _TOO_MANY_REQUESTS:
        # KuCoin sends no Retry-After. Its budget is renewed every 30 s.
        return Rejection("rate_limited", detail, pause_s=30)
    if status in (403, 429, 451) or status >= 500:
        return None
    return Rejection("refused", detail, retry=code not in _BAD_REST_REQUEST)


def _listings(name: MarketName | None) -> tuple[Request, ...]:
    return (Request("/api/v2/symbols", weight=4),) if name is None or name.kind == "spot" else ()


def _decode_instruments(request: Request, body: bytes) -> Iterable[Instrument]:
    return read_rows(_read_data(body, list[Raw]), _Row, _instrument)


def _instrument(row: _Row) -> Instrument:
    # What the book shows during an opening auction is not documented, so that counts as a halt.
    is_trading = row.enable_trading and not row.callauction_is_enabled
    return Instrument(
        venue="kucoin",
        # Documented: the symbol stays as it was when an asset is renamed, so it is never split.
        native=row.symbol,
        kind="spot",
        base=row.base_currency.upper(),
        quote=row.quote_currency.upper(),
        tick_size=row.price_increment,
        lot_size=row.base_increment,
        min_size=row.base_min_size,
        max_size=row.base_max_size,
        state="trading" if is_trading else "halted",
    )


def _snapshot_request(instrument: Instrument, limit: int) -> Request:
    path = f"/api/v1/market/orderbook/level2_{20 if limit <= 20 else 100}"
    return Request(path, {"symbol": instrument.native}, weight=2)


def _decode_snapshot(instrument: Instrument, body: bytes) -> BookData:
    book = _read_data(body, _Snapshot)
    sequence, venue_ns = int(book.sequence), ms_to_ns(book.time)
    return BookData(instrument.native, book.bids, book.asks, sequence, venue_ns, snapshot=True)


def _decode_admission(body: bytes) -> Admission:
    grant = _read_data(body, _Grant)
    # Observed: the host has changed over the years, so it is taken from the reply.
    endpoint, token = grant.instance_servers[0].endpoint, quote(grant.token, safe="")
    return Admission(url=f"{endpoint}?token={token}", secrets=(grant.token, token))


def _decode_clock(body: bytes) -> int:
    return _read_data(body, int) * 10**6


def _decode_status(body: bytes) -> tuple[Notice, ...]:
    # Documented: the other states are `close` and `cancelonly`.
    status = _read_data(body, _Service).status
    return () if status == "open" else (Notice(True, f"the venue's status is {status}"),)


# Requests on the stream

_TOPICS = {
    "book": "/market/level2",
    "trades": "/market/match",
    "quotes": "/market/ticker",
    "ticker": "/market/snapshot",
}


def _topics(interest: Interest) -> tuple[str]:
    symbol = interest.instrument.native
    if interest.interval:
        return (f"{CANDLE_CHANNEL}:{symbol}_{CANDLE_TYPES[interest.interval]}",)
    return (f"{_TOPICS[interest.channel]}:{symbol}",)


def _request_group(topic: str) -> str:
    """Documented: a request holds one channel, and for candles or statistics only one symbol."""
    channel = topic.partition(":")[0]
    return topic if channel in (_TOPICS["ticker"], CANDLE_CHANNEL) else channel


def _request(kind: str, request_id: int, topics: Sequence[str]) -> str:
    channel = topics[0].partition(":")[0]
    topic = f"{channel}:{','.join(each.partition(':')[2] for each in topics)}"
    return write_json({"id": str(request_id), "type": kind, "topic": topic, "response": True})


def _ping(number: int) -> str:
    # The prefix keeps an error about a ping from being taken for one about a request.
    return write_json({"id": f"ping{number}", "type": "ping"})


# Messages

_UNKNOWN_TOPIC, _BAD_TOKEN = "404", "401"


class _Frame(Struct, gc=False):
    type: str | None = None
    topic: str | None = None
    data: Raw = Raw()
    id: str | int | None = None
    code: str | int | None = None


class _Changes(Struct, gc=False):
    bids: Raw
    asks: Raw


class _Update(Struct, rename="camel", gc=False):
    symbol: str
    sequence_start: int
    sequence_end: int
    changes: _Changes
    time: int | None = None


class _Trade(Struct, rename="camel", gc=False):
    symbol: str
    trade_id: str
    price: Decimal
    size: Decimal
    side: Side
    time: _Digits | int


class _Quote(Struct, rename="camel", gc=False):
    sequence: _Digits
    best_bid: Decimal | None
    best_bid_size: Decimal | None
    best_ask: Decimal | None
    best_ask_size: Decimal | None
    time: int | None = None


class _Statistics(Struct, rename="camel", gc=False):
    symbol: str
    datetime: int
    last_traded_price: Decimal | None = None
    buy: Decimal | None = None
    bid_size: Decimal | None = None
    sell: Decimal | None = None
    ask_size: Decimal | None = None
    high: Decimal | None = None
    low: Decimal | None = None
    vol: Decimal | None = None
    trading: bool | None = None


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_update = msgspec.json.Decoder(_Update).decode
_read_trade = msgspec.json.Decoder(_Trade).decode
_read_quote = msgspec.json.Decoder(_Quote).decode
_read_statistics = msgspec.json.Decoder(_Reply[_Statistics]).decode
_read_changes = msgspec.json.Decoder(list[Raw]).decode

_NO_PRICE = re.compile(rb'\[\s*"0"\s*,')


def _decode(frame: bytes) -> tuple[Message, ...]:
    envelope = _read_frame(frame)
    if envelope.topic is None or envelope.type in ("ack", "error"):
        return _control(envelope)
    channel, _, symbol = envelope.topic.partition(":")
    message: BookData | TradeData | QuoteData | TickerData
    match channel:
        case "/market/level2":
            message = _update(_read_update(envelope.data))
        case "/market/match":
            message = _trade(_read_trade(envelope.data))
        case "/market/ticker":
            message = _quote(symbol, _read_quote(envelope.data))
        case "/market/snapshot":
            message = _ticker(_read_statistics(envelope.data).data)
        case "/market/candles":
            return decode_candle(symbol, envelope.data)
        case _:
            return ()
    if message.symbol != symbol:
        raise ValueError(f"{envelope.topic} sent data of {message.symbol}")
    return (message,)


def _control(reply: _Frame) -> tuple[Message, ...]:
    match reply.type:
        case "ack":
            return (Accepted(_number(reply.id)),)
        case "pong":
            return (Pong(_number(reply.id, prefix="ping")),)
        case "error":
            return (_error(reply),)
        case "message":
            raise ValueError("data without its topic")
    return ()


def _number(echoed: str | int | None, prefix: str = "") -> int | None:
    match = re.fullmatch(prefix + "([0-9]{1,18})", str(echoed))
    return int(match[1]) if match else None


def _error(reply: _Frame) -> Refused | Closing:
    text = msgspec.json.decode(reply.data) if reply.data else "an error"
    code, request_id = str(reply.code), _number(reply.id)
    detail = f"{text} (code {code})"
    if code == _BAD_TOKEN:
        return Closing(detail)
    # An error with an id that is not ours may concern any request, so it ends none for good.
    return Refused(request_id, detail, retry=code != _UNKNOWN_TOPIC or request_id is None)


def _update(update: _Update) -> BookData:
    bids, asks = _real_levels(update.changes.bids), _real_levels(update.changes.asks)
    first, last, venue_ns = update.sequence_start, update.sequence_end, ms_to_ns(update.time)
    return BookData(update.symbol, bids, asks, last, venue_ns, first=first)


def _real_levels(changes: Raw) -> Raw | bytes:
    """Documented: a change at price 0 is no level, whatever its size. It only uses up an id."""
    if not _NO_PRICE.search(changes):
        return changes
    return msgspec.json.encode([x for x in _read_changes(changes) if not _NO_PRICE.match(x)])


def _trade(trade: _Trade) -> TradeData:
    # Its `sequence` has holes, so a trade has no number. Its time is already in nanoseconds.
    venue_ns = int(trade.time) or None
    return TradeData(trade.symbol, trade.trade_id, trade.price, trade.size, trade.side, venue_ns)


def _quote(symbol: str, best: _Quote) -> QuoteData:
    bid = level_or_none(best.best_bid, best.best_bid_size)
    ask = level_or_none(best.best_ask, best.best_ask_size)
    return QuoteData(symbol, bid, ask, int(best.sequence), ms_to_ns(best.time))


def _ticker(day: _Statistics) -> TickerData:
    return TickerData(
        day.symbol,
        ms_to_ns(day.datetime),
        last_price=day.last_traded_price or None,
        bid_price=day.buy or None,
        bid_size=day.bid_size or None,
        ask_price=day.sell or None,
        ask_size=day.ask_size or None,
        high_24h=day.high or None,
        low_24h=day.low or None,
        volume_24h=day.vol,
    )


def _decode_notices(frame: bytes) -> tuple[Notice, ...]:
    envelope = _read_frame(frame)
    if envelope.type != "message" or not (envelope.topic or "").startswith("/market/snapshot:"):
        return ()
    day = _read_statistics(envelope.data).data
    if day.trading is None:
        return ()
    return (Notice(not day.trading, "the venue has disabled trading", symbol=day.symbol),)


KUCOIN = Venue(
    name="kucoin",
    segments=(
        Segment(
            environments={
                "production": Hosts(
                    rest="https://api.kucoin.com", stream="wss://ws-api-spot.kucoin.com"
                )
            },
            path="/",
            channels=("book", "trades", "quotes", "ticker"),
            candles=CANDLES,
            before_connect=BeforeConnect(
                request=Request("/api/v1/bullet-public", method="POST", weight=10),
                decode=_decode_admission,
            ),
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
                sequence=IdRange(),
                # Documented: the whole book needs an API key.
                depths=(100,),
                snapshots=RestSnapshots(request=_snapshot_request, decode=_decode_snapshot),
            ),
            # Documented: a ping is due every 18 s, however much data is coming in.
            heartbeat=Heartbeat(text=_ping(0), every_s=15, every_s_min=1, numbered=_ping),
            # A quote's time is that of the last trade, and a ticker's is not explained.
            timing=Timing(
                channels=("book", "trades"),
                clock=Request("/api/v1/timestamp", weight=3),
                decode_clock=_decode_clock,
            ),
            positive_prices=True,
            notices=Notices(decode=_decode_notices),
            system_status=SystemStatus(
                request=Request("/api/v1/status", weight=3), decode=_decode_status, every_s=60
            ),
            limits=Limits(
                topics_per_request=100,
                # Documented as 300 in one place, and reported to be 400.
                topics_per_connection=300,
                # Documented: 100 messages in 10 s. The rest are left for pings.
                requests=Rate(85, 10),
                lifetime_s=24 * 3600,  # That of a token.
            ),
        ),
    ),
    rest_limit=Rate(2000, 30),
    address_limits=AddressLimits(connections=800),
)
