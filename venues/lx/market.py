"""A venuekit gateway as a venue, by the channel protocol of docs/gateway-protocol.md.

A market is `lx:` and the gateway's symbol, such as `lx:okx:BTC-USDT-PERP`, so its name does not
depend on what else the gateway serves. Its definition and its sizes are the upstream venue's.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated, Generic, Literal, TypeVar, get_args, get_type_hints

import msgspec
from msgspec import Raw, Struct

from venuekit import (
    Channel,
    Greeks,
    Instrument,
    InstrumentState,
    Kind,
    Side,
    Status,
    VenueUnavailable,
)
from venuekit.adapter import (
    Accepted,
    BookData,
    Books,
    CandleData,
    Candles,
    Closing,
    Heartbeat,
    Hosts,
    Interest,
    Limits,
    LiquidationData,
    MarketName,
    Message,
    NamesPrevious,
    Pong,
    Rate,
    Refused,
    Request,
    Segment,
    StatusData,
    TickerData,
    TradeData,
    Venue,
    ms_to_ns,
    read_rows,
    write_json,
)

ADDRESS = "ws://127.0.0.1:8765"
DEPTH_MAX = 5_000

# Any interval may be asked for. The gateway refuses one that its venue lacks.
_EVERY_CHANNEL = get_args(get_type_hints(Status)["channel"])
CANDLES = {name: name for name in _EVERY_CHANNEL if name.startswith("candles:")}
PLAIN: dict[str, Channel] = {"orderbook": "book", "trades": "trades", "ticker": "ticker"}
CHANNELS: dict[str, Channel] = {**PLAIN, "liquidations": "liquidations", **CANDLES}
STATES: dict[str, InstrumentState] = {"trading": "trading", "ended": "ended"}
# The codes that say that a request is wrong in itself. Any other may pass.
BAD_REQUEST_CODES = {
    "AUTH_REQUIRED",
    "BATCH_LIMIT",
    "INVALID_CHANNEL",
    "INVALID_DEPTH",
    "INVALID_JSON",
    "INVALID_REQUEST",
    "INVALID_SYMBOL",
    "REQUEST_TOO_LARGE",
    "SUBSCRIPTION_LIMIT",
    "UNKNOWN_TYPE",
}
FINAL_CODES = {"CONNECTION_LIMIT", "SLOW_CONSUMER", "PING_TIMEOUT", "IDLE_TIMEOUT"}
REMEDIES = {"INVALID_DEPTH": " Lower book_levels, or raise the gateway's depth_max."}

Data = TypeVar("Data")


class _Head(Struct):
    type: str
    id: int | str | None = None  # A request's is a number, and a ping's is text.
    channel: str | None = None


class _Reply(Struct, Generic[Data]):
    data: Data


class _Snapshot(_Reply[Data]):
    sequence: int


class _Update(_Snapshot[Data]):
    prev_sequence: int


class _Failure(Struct):
    code: str
    message: str
    symbol: str | None = None

    def __str__(self) -> str:
        return f"{self.code}: {self.message}{REMEDIES.get(self.code, '')}"


# Instruments


class _Symbols(Struct):
    symbols: list[Raw]
    unavailable: list[str] = []


class _Symbol(Struct):
    """The fields with defaults are our gateway's additions."""

    symbol: str
    base: str
    quote: str
    status: str
    min_size: Decimal | None
    max_size: Decimal | None
    tick_size: Decimal
    lot_size: Decimal
    kind: Kind | None = None
    settle: str | None = None
    unit_size: Decimal = Decimal(1)
    unit_asset: str | None = None
    expiry: int | None = None
    strike: Decimal | None = None
    right: Literal["call", "put"] | None = None
    price_digits: int | None = None
    tick_size_max: Decimal | None = None


def listings(name: MarketName | None) -> list[Request]:
    # The reply is the same, but a list for each upstream venue lets one fail without the others.
    params = {"origin": name.origin} if name and name.origin else {}
    return [Request("/", params, text='{"type":"get_symbols"}')]


def decode_instruments(request: Request, body: bytes) -> Iterator[Instrument]:
    if msgspec.json.decode(body, type=_Head).type == "error":
        failure = msgspec.json.decode(body, type=_Reply[_Failure]).data
        raise VenueUnavailable("unreachable", str(failure))
    listed = msgspec.json.decode(body, type=_Reply[_Symbols]).data
    wanted = str(request.params.get("origin", "")).partition(":")[0]
    if missing := [venue for venue in listed.unavailable if wanted in ("", venue)]:
        raise VenueUnavailable(
            "unreachable", f"the gateway cannot get the markets of {', '.join(missing)}"
        )
    found = False
    for each in read_rows(listed.symbols, _Symbol, instrument):
        if wanted in ("", each.native.partition(":")[0]):
            found = True
            yield each
    if wanted and not found:
        raise VenueUnavailable("refused", f"the gateway serves no market of {wanted}")


def instrument(row: _Symbol) -> Instrument:
    if row.kind is None and row.symbol.rpartition(":")[2] != f"{row.base}-{row.quote}":
        raise ValueError("it is not a plain pair, and does not say what its sizes count")
    return Instrument(
        venue="lx",
        market=f"lx:{row.symbol}",
        native=row.symbol,
        kind=row.kind or "spot",
        base=row.base,
        quote=row.quote,
        settle=row.settle,
        tick_size=row.tick_size,
        lot_size=row.lot_size,
        unit_size=row.unit_size,
        unit_asset=row.unit_asset or row.base,
        min_size=row.min_size,
        max_size=row.max_size,
        expiry_ns=ms_to_ns(row.expiry),
        strike=row.strike,
        right=row.right,
        price_digits=row.price_digits,
        tick_size_max=row.tick_size_max,
        state=STATES.get(row.status, "halted"),
    )


# Requests


def topics(interest: Interest) -> list[str]:
    symbol = interest.instrument.native
    if interest.channel == "book":
        least = interest.depth_min
        return [f"orderbook {symbol}?{interest.depth}" + (f",{least}" if least else "")]
    return [f"{interest.channel} {symbol}"]


def request(kind: str, request_id: int, names: Sequence[str]) -> str:
    (name,) = names  # The protocol has no batch for unsubscribing.
    channel, _, symbol = name.partition(" ")
    data: dict[str, str | int] = {"symbol": symbol}
    if channel == "orderbook":
        symbol, _, depths = symbol.rpartition("?")
        numbers = map(int, depths.split(","))
        data = {"symbol": symbol, **dict(zip(("depth", "depth_min"), numbers, strict=False))}
    message = {"id": request_id, "type": kind, "channel": channel, "data": data}
    return write_json(message)


def ping(number: int) -> str:
    # With `lag`, the gateway answers ahead of a slow `subscribe`, and reports its own lag.
    return f'{{"id":"{number}","type":"ping","data":{{"lag":true}}}}'


# Messages


class _Book(Struct):
    symbol: str
    bids: Raw
    asks: Raw
    venue_time: int | None = None


class _Trade(Struct):
    id: str
    price: Decimal
    size: Decimal
    side: Side
    venue_time: int | None


class _Trades(Struct):
    symbol: str
    trades: list[_Trade]


class _Ticker(Struct, rename={"bid_price": "bid", "ask_price": "ask"}):
    symbol: str
    venue_time: int | None
    next_funding_time: int | None
    last_price: Decimal | None
    bid_price: Decimal | None
    bid_size: Decimal | None
    ask_price: Decimal | None
    ask_size: Decimal | None
    mark_price: Decimal | None
    index_price: Decimal | None
    funding_rate: Decimal | None
    open_interest: Decimal | None
    high_24h: Decimal | None
    low_24h: Decimal | None
    volume_24h: Decimal | None
    # An older gateway sends none of these.
    funding_interval_s: int | None = None
    mark_iv: Decimal | None = None
    bid_iv: Decimal | None = None
    ask_iv: Decimal | None = None
    underlying_price: Decimal | None = None
    greeks: Greeks | None = None


class _Status(Struct):
    symbol: str
    state: str
    reason: str | None = None
    detail: str | None = None
    trades: list[_Trade] = []


class _Candle(Struct):
    interval: str
    start_time: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal
    closed: bool
    venue_time: int | None


class _Liquidation(Struct):
    price: Decimal
    size: Decimal
    side: Side
    venue_time: int | None


class _Series(Struct):
    symbol: str
    candles: list[_Candle] = []
    liquidations: list[_Liquidation] = []


class _Lag(Struct):
    channel: str
    symbol: str | None
    lag_ms: Annotated[int, msgspec.Meta(ge=0)]


class _Lags(Struct):
    lags: list[_Lag] | None = None


class _PongReply(Struct):
    data: _Lags = msgspec.field(default_factory=_Lags)


read_head = msgspec.json.Decoder(_Head).decode
read_book_snapshot = msgspec.json.Decoder(_Snapshot[_Book]).decode
read_book_update = msgspec.json.Decoder(_Update[_Book]).decode
read_trades = msgspec.json.Decoder(_Snapshot[_Trades]).decode
read_ticker = msgspec.json.Decoder(_Reply[_Ticker]).decode


def decode(frame: bytes) -> Sequence[Message]:
    head = read_head(frame)
    match head.type:
        case "orderbook_update":
            update = read_book_update(frame)
            return [book(update, update.prev_sequence)]
        case "orderbook_snapshot":
            return [book(read_book_snapshot(frame), None)]
        case "trades_update":
            latest = read_trades(frame)
            # Numbered by their message, so that a lost one shows as a gap.
            return trades(latest.data, latest.sequence)
        case "trades_snapshot":
            recent = read_trades(frame).data
            return [StatusData(recent.symbol, "trades", "synchronized"), *trades(recent, None)]
        case "ticker_snapshot" | "ticker_update":
            return [ticker(read_ticker(frame).data)]
        case "orderbook_status" | "trades_status" | "ticker_status":
            channel = CHANNELS[head.type.removesuffix("_status")]
            told = msgspec.json.decode(frame, type=_Reply[_Status]).data
            return [status(channel, told), *trades(told, None, late=True)]
        case "subscribed":
            # This says nothing about the venue behind the gateway. For trades or a ticker, Accepted
            # would mean `synchronized`, so they wait for their snapshot instead.
            return [Accepted(request_id(head))] if head.channel == "orderbook" else []
        case "subscribe_error" | "error":
            return refusal(head, msgspec.json.decode(frame, type=_Reply[_Failure]).data)
        case "pong":
            return [pong(head, msgspec.json.decode(frame, type=_PongReply).data)]
    channel_name, _, kind = head.type.rpartition("_")
    return series(CHANNELS[channel_name], kind, frame) if channel_name in CHANNELS else []


def series(channel: Channel, kind: str, frame: bytes) -> list[Message]:
    """Read candles or liquidations. Those that came late are inside a status."""
    data = msgspec.json.decode(frame, type=_Reply[_Series]).data
    found: list[Message] = []
    if kind == "status":
        found.append(status(channel, msgspec.json.decode(frame, type=_Reply[_Status]).data))
    elif kind == "snapshot":
        found.append(StatusData(data.symbol, channel, "synchronized"))
    for row in data.candles:
        values = row.start_time * 10**6, row.open, row.high, row.low, row.close, row.volume
        venue_ns, past = ms_to_ns(row.venue_time), row.closed and kind != "update"
        found.append(CandleData(data.symbol, row.interval, *values, row.closed, venue_ns, past))
    for each in data.liquidations:
        deal = each.price, each.size, each.side, ms_to_ns(each.venue_time)
        found.append(LiquidationData(data.symbol, *deal, late=kind == "status"))
    return found


def book(message: _Snapshot[_Book], previous: int | None) -> BookData:
    data, whole = message.data, previous is None
    venue_ns = ms_to_ns(data.venue_time)
    return BookData(data.symbol, data.bids, data.asks, message.sequence, venue_ns, whole, previous)


def request_id(head: _Head) -> int | None:
    return head.id if isinstance(head.id, int) else None


def pong(head: _Head, data: _Lags) -> Pong:
    number = None if head.id is None else int(head.id)
    if data.lags is None:
        return Pong(number)
    ours = (each for each in data.lags if each.channel in CHANNELS)
    return Pong(number, {(x.symbol or "", CHANNELS[x.channel]): x.lag_ms / 1000 for x in ours})


def trades(data: _Trades | _Status, number: int | None, *, late: bool = False) -> list[TradeData]:
    return [
        TradeData(
            data.symbol, t.id, t.price, t.size, t.side, ms_to_ns(t.venue_time), number, late=late
        )
        for t in data.trades
    ]


def ticker(data: _Ticker) -> TickerData:
    fields = msgspec.structs.asdict(data)
    fields["venue_ns"] = ms_to_ns(fields.pop("venue_time"))
    fields["next_funding_ns"] = ms_to_ns(fields.pop("next_funding_time"))
    greeks = fields.pop("greeks")
    fields |= {name: getattr(greeks, name, None) for name in Greeks.__struct_fields__}
    return TickerData(**fields)


def status(channel: Channel, data: _Status) -> StatusData:
    # Whatever its state, a status withdraws the data until the next snapshot.
    detail = f"at the gateway: {data.detail or data.state}"
    if data.state == "ended":
        return StatusData(data.symbol, channel, "ended", data.reason, detail)
    return StatusData(data.symbol, channel, "synchronizing", data.reason, detail)


def refusal(head: _Head, failure: _Failure) -> list[Message]:
    if failure.code in FINAL_CODES:
        return [Closing(str(failure))]
    if not isinstance(head.id, int):  # It answers a ping, and is no news about any subscription.
        return []
    culprit = f"{head.channel} {failure.symbol}"
    return [Refused(head.id, str(failure), [culprit], retry=failure.code not in BAD_REQUEST_CODES)]


UPDATE = (
    '{"type":"orderbook_update","channel":"orderbook","sequence":<sequence>,'
    '"prev_sequence":<previous>,"timestamp":<digits>,"data":{"symbol":"<symbol>",'
    '"bids":<bids>,"asks":<asks>,"venue_sequence":%s,"venue_time":<ms>}}'
)

LX = Venue(
    name="lx",
    segments=(
        Segment(
            environments={"production": Hosts(rest=ADDRESS, stream=ADDRESS)},
            path="/",
            lines=True,
            channels=(*PLAIN.values(), "liquidations"),
            candles=Candles(
                intervals=tuple(name.removeprefix("candles:") for name in CANDLES), closed_by="flag"
            ),
            listings=listings,
            decode_instruments=decode_instruments,
            # A gateway lists what it can serve now. It says so itself when a market has ended.
            lists_all=False,
            topics=topics,
            subscribe=partial(request, "subscribe"),
            unsubscribe=partial(request, "unsubscribe"),
            decode=decode,
            books=Books(
                sequence=NamesPrevious(),
                # Exactly `book_levels`, since each gateway has a depth_max of its own.
                depths=tuple(range(1, DEPTH_MAX + 1)),
                templates=(UPDATE % "<digits>", UPDATE % "null"),
            ),
            # An older gateway answers a ping only after a `subscribe`, which may take up to 10 s.
            heartbeat=Heartbeat(
                text='{"type":"ping"}', every_s=5, reply_s=10, every_s_min=0.5, numbered=ping
            ),
            # A gateway's defaults, less room for pings.
            limits=Limits(
                topics_per_request=1,
                topics_per_connection=50,
                books_per_connection=50,
                requests=Rate(180, 4),
                connects=Rate(20, 1),
            ),
        ),
    ),
    rest_limit=Rate(10, 1),
)
