"""Deribit market data over JSON-RPC: spot, perpetuals, futures and options.

Prices and amounts are JSON numbers, some with exponents. They go from their text straight to
`Decimal`, never through a float.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, Generic, Literal

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, Kind, Side
from venuekit.adapter import (
    Accepted,
    BookData,
    Books,
    Heartbeat,
    Hosts,
    Interest,
    LevelFormat,
    Limits,
    LiquidationData,
    MarketName,
    Message,
    NamesPrevious,
    Pong,
    QuoteData,
    Rate,
    Refused,
    Rejection,
    Reply,
    Request,
    Segment,
    TickerData,
    Timing,
    TradeData,
    Venue,
    level_or_none,
    ms_to_ns,
    read_error,
    read_rows,
    split_rows,
    write_json,
)

from .._adapters import EXACT, NS_PER_MS, T, read_result
from .candles import CANDLES, RESOLUTIONS, decode_candles
from .layouts import LAYOUTS
from .notices import NOTICES, SYSTEM_STATUS

_TOO_MANY_REQUESTS = (10028, 10066)
_SERVER_TROUBLE = (10040, 10041, 11051, 11094, 13028, 13888, -32603)
# Documented: the codes that say that a request is wrong in itself. Any other may pass.
_BAD_REQUEST = (10020, 11050, 13020, 13778, -32600, -32601, -32602, -32700)

# Instruments: https://docs.deribit.com/api-reference/market-data/public-get_instruments


class _Row(Struct):
    instrument_name: str
    kind: str
    base_currency: str
    quote_currency: str
    tick_size: Decimal
    min_trade_amount: Decimal
    settlement_currency: str | None = None
    settlement_period: str | None = None
    instrument_type: str | None = None
    expiration_timestamp: int | None = None
    strike: Decimal | None = None
    option_type: Literal["call", "put"] | None = None
    state: str | None = None
    is_active: bool = True
    is_cbe_routed: bool | None = None
    is_csr: bool | None = None


_KINDS: dict[str, Kind] = {"spot": "spot", "future": "future", "option": "option"}
# Documented: the other states are temporary. https://docs.deribit.com/starbase/market-model
_ENDED = ("delivered", "archivized")


def _listings(name: MarketName | None) -> Iterator[Request]:
    for kind in _KINDS:
        if name is None or kind == ("future" if name.kind == "perpetual" else name.kind):
            params = {"currency": "any", "kind": kind}
            yield Request("/api/v2/public/get_instruments", params, weight=20)


def _decode_instruments(request: Request, body: bytes) -> Iterator[Instrument]:
    rows = split_rows(body, "result", lambda reply: read_result(reply, list[Raw]))
    return read_rows(rows, _Row, _instrument)


def _instrument(row: _Row) -> Instrument | None:
    if row.kind not in _KINDS:
        return None
    perpetual = row.kind == "future" and row.settlement_period == "perpetual"
    kind: Kind = "perpetual" if perpetual else _KINDS[row.kind]
    base = row.base_currency
    # An inverse option is priced in the coin, which is thus its `quote_currency`; its strike and
    # so its name are in USD. Older lists have no `instrument_type`.
    quote = "USD" if row.quote_currency == base else row.quote_currency
    inverse = row.instrument_type == "reversed" if row.instrument_type else quote == "USD"
    expiry_ms = row.expiration_timestamp if kind in ("future", "option") else None
    extra: Any = {"is_cbe_routed": True} if row.is_cbe_routed or row.is_csr else {}
    trading = row.is_active and row.state in ("open", "", None)
    return Instrument(
        venue="deribit",
        native=row.instrument_name,
        kind=kind,
        base=base,
        quote=quote,
        settle=None if kind == "spot" else row.settlement_currency or (base if inverse else quote),
        tick_size=row.tick_size,
        lot_size=row.min_trade_amount,
        # Documented: an amount is in USD or in the coin. It is never a count of contracts.
        unit_asset=quote if inverse and row.kind == "future" else base,
        min_size=row.min_trade_amount,
        expiry_ns=ms_to_ns(expiry_ms),
        strike=row.strike if kind == "option" else None,
        right=row.option_type if kind == "option" else None,
        state="ended" if row.state in _ENDED else "trading" if trading else "halted",
        extra=extra,
    )


def _decode_clock(body: bytes) -> int:
    return read_result(body, int) * NS_PER_MS


# Errors, which have one form over HTTP and on the stream


class RpcError(Struct):
    code: int
    message: str = ""
    data: object = None

    def __str__(self) -> str:
        particulars = f": {write_json(self.data)}" if self.data else ""
        return f"{self.message} (code {self.code}){particulars}"


class RpcOutcome(Struct):
    error: RpcError | None = None


def _diagnose(status: int, body: bytes) -> Rejection | None:
    outcome = read_error(body, RpcOutcome)
    # These statuses, with any Retry-After, say more than the body does.
    if status in (403, 429, 451) or status >= 500 or not outcome or not (error := outcome.error):
        return None
    if error.code in _TOO_MANY_REQUESTS:
        return Rejection("rate_limited", str(error), pause_s=5)
    if error.code in _SERVER_TROUBLE:
        return Rejection("unreachable", str(error))
    return Rejection("refused", str(error), retry=error.code not in _BAD_REQUEST)


# The stream


def rpc_call(request_id: int, method: str, **params: object) -> str:
    call = {"jsonrpc": "2.0", "id": request_id, "method": method, "params": params}
    return write_json(call)


# Far above the ids of subscribe requests, which count from 1 on each connection.
_GREETING_ID, _TEST_ID = 2_000_000_001, 2_000_000_002
_TEST = rpc_call(_TEST_ID, "public/test")


def _ping(number: int) -> str:
    return rpc_call(_TEST_ID + number, "public/test")


def _request(method: str, request_id: int, topics: Sequence[str]) -> str:
    return rpc_call(request_id, f"public/{method}", channels=topics)


def _topics(interest: Interest) -> tuple[str]:
    if interest.interval:
        return (f"chart.trades.{interest.instrument.native}.{RESOLUTIONS[interest.interval]}",)
    # Documented: the faster `.raw` channels need a login.
    if interest.channel == "quotes":
        return (f"quote.{interest.instrument.native}",)
    speed = "agg2" if interest.interval_ms == 2000 else "100ms"
    channel = "trades" if interest.channel == "liquidations" else interest.channel
    return (f"{channel}.{interest.instrument.native}.{speed}",)


def _why_unserved(interest: Interest) -> str | None:
    if interest.channel == "liquidations" and interest.instrument.kind == "spot":
        return "A spot pair has no positions to liquidate."
    # Documented: https://docs.deribit.com/articles/coinbase-routed-spot
    if interest.channel == "trades" and interest.instrument.extra.get("is_cbe_routed"):
        return (
            "Deribit serves no trades for this pair, whose orders are routed to Coinbase Exchange. "
            "Its ticker has the last price."
        )
    return None


class _Data(Struct, gc=False, kw_only=True):
    instrument_name: str | None = None


class _Book(_Data):
    type: Literal["snapshot", "change"]
    timestamp: int
    change_id: int
    bids: Raw
    asks: Raw
    prev_change_id: int | None = None


class _Params(Struct, Generic[T], gc=False):
    channel: str
    data: T


class _Push(Struct, Generic[T], gc=False):
    params: _Params[T]


class _Subject(Struct, gc=False):
    channel: str = ""
    type: object = None


class _Frame(Struct, gc=False):
    method: str | None = None
    params: _Subject | None = None
    id: object = None
    result: object = None
    error: RpcError | None = None


class _Trade(_Data):
    trade_id: str
    timestamp: int
    price: Decimal
    amount: Decimal
    direction: Side
    trade_seq: int | None = None
    liquidation: str | None = None


class _Quote(_Data):
    timestamp: int
    best_bid_price: Decimal | None = None
    best_bid_amount: Decimal | None = None
    best_ask_price: Decimal | None = None
    best_ask_amount: Decimal | None = None


class _Stats(Struct, gc=False):
    high: Decimal | None = None
    low: Decimal | None = None
    volume: Decimal | None = None


class _Greeks(Struct, gc=False):
    delta: Decimal | None = None
    gamma: Decimal | None = None
    vega: Decimal | None = None
    theta: Decimal | None = None
    rho: Decimal | None = None


class _Ticker(_Quote):
    last_price: Decimal | None = None
    mark_price: Decimal | None = None
    index_price: Decimal | None = None
    current_funding: Decimal | None = None
    open_interest: Decimal | None = None
    stats: _Stats = msgspec.field(default_factory=_Stats)
    underlying_price: Decimal | None = None
    mark_iv: Decimal | None = None
    bid_iv: Decimal | None = None
    ask_iv: Decimal | None = None
    greeks: _Greeks | None = None


_read_book = msgspec.json.Decoder(_Push[_Book]).decode
_read_frame = msgspec.json.Decoder(_Frame).decode
_read_trades = msgspec.json.Decoder(_Push[list[_Trade]]).decode
_read_quote = msgspec.json.Decoder(_Push[_Quote]).decode
_read_ticker = msgspec.json.Decoder(_Push[_Ticker]).decode


@lru_cache(maxsize=8192)
def _channel(name: str) -> tuple[str, str]:
    """The kind of a channel and its symbol, or two empty strings if it is not one of ours."""
    # No symbol has a dot: a strike of 1.5 is written 1d5. More parts make another channel.
    match name.split("."):
        case ["book" | "trades" | "ticker" as kind, symbol, _] | ["quote" as kind, symbol]:
            return kind, symbol
    return "", ""


def _decode(frame: bytes) -> tuple[Message, ...]:
    # Trying a book first spares books, which are most of the traffic, a second pass.
    try:
        params = _read_book(frame).params
    except msgspec.ValidationError:
        return _decode_other(frame)
    kind, symbol = _channel(params.channel)
    if kind != "book":
        return _decode_other(frame)
    book = params.data
    _check_symbol(symbol, book)
    previous = book.prev_change_id
    # Reported: a book that starts over can come as a change that follows id 0.
    snapshot = book.type == "snapshot" or previous == 0
    if previous is None and not snapshot:
        raise ValueError(f"{params.channel} sent a change without prev_change_id")
    venue_ns = book.timestamp * NS_PER_MS or None
    return (BookData(symbol, book.bids, book.asks, book.change_id, venue_ns, snapshot, previous),)


def _decode_other(frame: bytes) -> tuple[Message, ...]:
    envelope = _read_frame(frame)
    if envelope.method == "subscription" and not (envelope.params and envelope.params.channel):
        raise ValueError("data without a channel")
    if envelope.params is None:
        return _answer(envelope)
    if envelope.method == "heartbeat":
        # Documented: the server hangs up unless its probe is answered by a call of public/test.
        return (Reply(_TEST),) if envelope.params.type == "test_request" else ()
    kind, symbol = _channel(envelope.params.channel)
    match kind:
        case "quote":
            return (_quote(symbol, _read_quote(frame).params.data),)
        case "trades":
            rows = _read_trades(frame).params.data
            forced = (each for row in rows for each in _liquidations(symbol, row))
            return (*(_trade(symbol, row) for row in rows), *forced)
        case "ticker":
            return (_ticker(symbol, _read_ticker(frame).params.data),)
        case "book":
            _read_book(frame)  # Raises, and says what this book message lacks.
    return decode_candles(envelope.params.channel, frame)


def _answer(reply: _Frame) -> tuple[Message, ...]:
    if type(reply.id) is int and reply.id >= _TEST_ID:
        # Number 0 is our answer to the server's own probe, and so matches no ping of ours.
        return (Pong(reply.id - _TEST_ID),)
    if reply.id == _GREETING_ID:
        return ()
    request_id = reply.id if type(reply.id) is int and reply.id > 0 else None
    if reply.error is not None:
        retry = reply.error.code not in _BAD_REQUEST
        return (Refused(request_id, str(reply.error), retry=retry),)
    if isinstance(reply.result, list):
        # Documented for unsubscribe, and assumed here: a bad channel is only left out.
        return (Accepted(request_id, msgspec.convert(reply.result, tuple[str, ...]), only=True),)
    return ()


def _check_symbol(symbol: str, data: _Data) -> None:
    if data.instrument_name != symbol and data.instrument_name is not None:
        raise ValueError(f"a channel of {symbol} sent data of {data.instrument_name}")


def _quote(symbol: str, quote: _Quote) -> QuoteData:
    _check_symbol(symbol, quote)
    bid = level_or_none(quote.best_bid_price, quote.best_bid_amount)
    ask = level_or_none(quote.best_ask_price, quote.best_ask_amount)
    return QuoteData(symbol, bid, ask, None, quote.timestamp * NS_PER_MS or None)


def _trade(symbol: str, trade: _Trade) -> TradeData:
    _check_symbol(symbol, trade)
    # Documented: `trade_seq` counts within the instrument, and `trade_id` within its currency.
    side, venue_ns, number = trade.direction, trade.timestamp * NS_PER_MS or None, trade.trade_seq
    return TradeData(symbol, trade.trade_id, trade.price, trade.amount, side, venue_ns, number)


def _liquidations(symbol: str, trade: _Trade) -> Iterator[LiquidationData]:
    """Documented: the mark is T if the taker was liquidated, M if the maker, and MT if both."""
    sides: dict[str, Side] = {
        "T": trade.direction,
        "M": "sell" if trade.direction == "buy" else "buy",
    }
    for party, side in sides.items():
        if party in (trade.liquidation or ""):
            values = trade.price, trade.amount, side, ms_to_ns(trade.timestamp)
            yield LiquidationData(symbol, *values, id=f"{trade.trade_id}-{party}")


def _ticker(symbol: str, ticker: _Ticker) -> TickerData:
    _check_symbol(symbol, ticker)
    return TickerData(
        symbol,
        ticker.timestamp * NS_PER_MS or None,
        last_price=ticker.last_price or None,
        bid_price=ticker.best_bid_price or None,
        bid_size=ticker.best_bid_amount or None,
        ask_price=ticker.best_ask_price or None,
        ask_size=ticker.best_ask_amount or None,
        mark_price=ticker.mark_price or None,
        index_price=ticker.index_price or None,
        # Funding accrues all the time, so there is no next funding time.
        funding_rate=ticker.current_funding,
        open_interest=ticker.open_interest,
        high_24h=ticker.stats.high or None,
        low_24h=ticker.stats.low or None,
        volume_24h=ticker.stats.volume,
        underlying_price=ticker.underlying_price or None,
        mark_iv=_fraction(ticker.mark_iv),
        bid_iv=_fraction(ticker.bid_iv),
        ask_iv=_fraction(ticker.ask_iv),
        **msgspec.structs.asdict(ticker.greeks or _Greeks()),
    )


def _fraction(percent: Decimal | None) -> Decimal | None:
    return EXACT.scaleb(percent, -2) if percent else None


DERIBIT = Venue(
    name="deribit",
    # Documented: 20 queries a second in bursts of 100, and get_instruments costs as much as 20.
    rest_limit=Rate(100, 5),
    segments=(
        Segment(
            environments={
                "production": Hosts(rest="https://www.deribit.com", stream="wss://www.deribit.com"),
                "testnet": Hosts(rest="https://test.deribit.com", stream="wss://test.deribit.com"),
            },
            # Liquidations are marks on trades. On one connection, the two channels would share a
            # topic, and leaving either would end the other.
            path={
                **dict.fromkeys(("book", "trades", "quotes", "ticker", "candles"), "/ws/api/v2"),
                "liquidations": "/ws/api/v2#liquidations",
            },
            channels=("book", "trades", "quotes", "ticker", "liquidations"),
            candles=CANDLES,
            listings=_listings,
            decode_instruments=_decode_instruments,
            diagnose=_diagnose,
            topics=_topics,
            subscribe=partial(_request, "subscribe"),
            unsubscribe=partial(_request, "unsubscribe"),
            decode=_decode,
            layouts=LAYOUTS,
            # Documented: a level is [action, price, amount], and a snapshot has every level.
            books=Books(
                sequence=NamesPrevious(),
                levels=LevelFormat(price=1, size=2),
                intervals_ms=(100, 2000),
            ),
            greeting=(rpc_call(_GREETING_ID, "public/set_heartbeat", interval=10),),
            heartbeat=Heartbeat(
                text=_TEST, every_s=15, only_when_idle=True, every_s_min=1, numbered=_ping
            ),
            timing=Timing(
                channels=("book", "trades", "quotes", "ticker"),
                clock=Request("/api/v2/public/get_time"),
                decode_clock=_decode_clock,
            ),
            positive_prices=True,
            why_unserved=_why_unserved,
            # Documented: funding accrues all the time, and its rate is quoted for eight hours.
            funding_interval_s=8 * 3600,
            notices=NOTICES,
            system_status=SYSTEM_STATUS,
            limits=Limits(
                topics_per_request=500,
                request_bytes_max=32_000,
                # Documented: an address may have only 32 connections, so each must carry much.
                topics_per_connection=1000,
                books_per_connection=500,
                # Documented: about 3.3 a second, and running out of credit ends the session.
                requests=Rate(3, 1),
            ),
        ),
    ),
    accounts=f"{__package__}.account:ACCOUNTS",
)
