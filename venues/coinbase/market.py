"""Coinbase spot market data, over the Advanced Trade API.

Books have no ids and no checksum. Their only check is `sequence_num`, which counts every message of
a connection, so each frame must give its number even if nothing else in it is of use. Coinbase's
other feed, Exchange, does not number book messages at all.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Instrument, InstrumentState, Side
from venuekit.adapter import (
    Accepted,
    AddressLimits,
    BookData,
    Books,
    FrameNumber,
    Heartbeat,
    Hosts,
    Interest,
    LevelFormat,
    Limits,
    MarketName,
    Message,
    Notice,
    Notices,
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
    level_or_none,
    read_error,
    read_rows,
    rfc3339_to_ns,
    split_rows,
    write_json,
)

from .candles import CANDLES, decode_candles
from .layouts import LAYOUTS

_PRODUCTS = "/api/v3/brokerage/market/products"
_SPOT = {"product_type": "SPOT"}

_Status = Annotated[str, Meta(min_length=1)]


# Instruments


class _Product(Struct):
    product_id: str
    product_type: str
    base_currency_id: str
    quote_currency_id: str
    price_increment: Decimal
    base_increment: Decimal
    status: _Status
    base_min_size: str = ""
    base_max_size: str = ""
    alias: str = ""
    trading_disabled: bool = False
    is_disabled: bool = False
    cancel_only: bool = False
    view_only: bool = False
    auction_mode: bool = False

    @property
    def state(self) -> InstrumentState:
        if self.status == "delisted":
            return "ended"
        is_closed = self.trading_disabled or self.is_disabled or self.cancel_only or self.view_only
        # An auction takes orders, but matches none at the prices that its book shows.
        return "halted" if self.status != "online" or is_closed or self.auction_mode else "trading"


class _Pagination(Struct):
    has_next: bool = False
    next_cursor: str = ""


class _Page(Struct):
    products: list[Raw]
    pagination: _Pagination | None = None


def _listings(name: MarketName | None) -> tuple[Request, ...]:
    return (Request(_PRODUCTS, _SPOT),) if name is None or name.kind == "spot" else ()


def _decode_instruments(request: Request, body: bytes) -> Iterator[Instrument | Request]:
    pagination = _Pagination()

    def read_page(text: bytes) -> list[Raw]:
        nonlocal pagination
        page = msgspec.json.decode(text, type=_Page)
        pagination = page.pagination or pagination
        return page.products

    yield from read_rows(split_rows(body, "products", read_page), _Product, _instrument)
    if pagination.has_next:
        if not pagination.next_cursor:
            raise ValueError("the list has a further page, and gives no cursor for it")
        yield Request(_PRODUCTS, {**_SPOT, "cursor": pagination.next_cursor})


def _instrument(product: _Product) -> Instrument | None:
    # Documented: an alias, such as BTC-USDC, has no data of its own and gives that of BTC-USD.
    if product.alias or product.product_type != "SPOT":
        return None
    return Instrument(
        venue="coinbase",
        native=product.product_id,
        kind="spot",
        base=product.base_currency_id,
        quote=product.quote_currency_id,
        tick_size=product.price_increment,
        lot_size=product.base_increment,
        min_size=decimal_or_none(product.base_min_size),
        max_size=decimal_or_none(product.base_max_size),
        state=product.state,
    )


# The clock, and REST errors


class _Clock(Struct, rename="camel"):
    epoch_millis: int


def _decode_clock(body: bytes) -> int:
    return msgspec.json.decode(body, type=_Clock, strict=False).epoch_millis * 1_000_000


class _Error(Struct):
    error: str
    message: str = ""


_FINAL_ERRORS = ("INVALID_ARGUMENT", "NOT_FOUND")


def _diagnose(status: int, body: bytes) -> Rejection | None:
    # A block, a rate limit and an outage are told by their HTTP status.
    error = read_error(body, _Error) if status in (200, 400, 401, 404) else None
    if error is None or not error.error:
        return None
    detail = ": ".join(filter(None, (error.error, error.message)))
    return Rejection("refused", detail, retry=error.error not in _FINAL_ERRORS)


# Requests. A topic is `channel:product`, with the channel as its messages name it.

_CHANNELS = {"book": "l2_data", "trades": "market_trades", "ticker": "ticker"}


def _topics(interest: Interest) -> tuple[str]:
    channel = "candles" if interest.interval else _CHANNELS[interest.channel]
    return (f"{channel}:{interest.instrument.native}",)


def _channel(topic: str) -> str:
    """The channel of a topic, as requests name it. Documented: a request holds only one."""
    channel = topic.partition(":")[0]
    return "level2" if channel == "l2_data" else channel


def _request(kind: str, request_id: int, topics: Sequence[str]) -> str:
    (channel,) = set(map(_channel, topics))
    products = [topic.partition(":")[2] for topic in topics]
    return write_json({"type": kind, "channel": channel, "product_ids": products})


# Messages


class _Event(Struct, gc=False):
    """An event of any channel. One type serves all, so that a 5 MB snapshot is scanned once."""

    type: str | None = None
    product_id: str | None = None
    updates: Raw = Raw()
    trades: Raw = Raw()
    tickers: Raw = Raw()
    candles: Raw = Raw()
    subscriptions: Raw = Raw()
    products: Raw = Raw()


class _Frame(Struct, gc=False):
    channel: str | None = None
    sequence_num: int | None = None
    timestamp: str | None = None
    events: list[_Event] | None = None
    type: str | None = None
    message: str | None = None


class _Trade(Struct, gc=False):
    product_id: str
    trade_id: str
    price: Decimal
    size: Decimal
    side: Literal["BUY", "SELL"]
    time: str


class _Ticker(Struct, gc=False):
    product_id: str
    price: str
    best_bid: str = ""
    best_bid_quantity: str = ""
    best_ask: str = ""
    best_ask_quantity: str = ""
    high_24_h: str = ""
    low_24_h: str = ""
    volume_24_h: str = ""


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_trades = msgspec.json.Decoder(list[_Trade]).decode
_read_tickers = msgspec.json.Decoder(list[_Ticker]).decode
_read_subscriptions = msgspec.json.Decoder(dict[str, list[str] | None]).decode

# Observed: a trade's `side` is the maker's.
_TAKER_SIDES: dict[str, Side] = {"BUY": "sell", "SELL": "buy"}


def _decode(frame: bytes) -> Sequence[Message]:
    message = _read_frame(frame)
    if message.type == "error":
        # An error has no number, and names no product. None is known to be permanent.
        return (Refused(None, message.message or "no reason given", retry=True),)
    if message.sequence_num is None and message.events is None:
        return ()
    if message.sequence_num is None or message.events is None or message.channel is None:
        raise ValueError("a message lacks its channel, its sequence_num or its events")
    messages: list[Message] = [FrameNumber(message.sequence_num)]
    for event in message.events:
        match message.channel:
            case "l2_data":
                messages.append(_book(message, event))
            case "market_trades":
                # Observed: the newest comes first.
                messages += map(_trade, reversed(_read_trades(event.trades)))
            case "ticker":
                venue_ns = rfc3339_to_ns(message.timestamp)
                messages += (_ticker(row, venue_ns) for row in _read_tickers(event.tickers))
            case "candles":
                venue_ns, is_first = rfc3339_to_ns(message.timestamp), event.type == "snapshot"
                messages += decode_candles(event.candles, venue_ns, snapshot=is_first)
            case "subscriptions":
                messages += _acceptances(event)
    return messages


def _book(message: _Frame, event: _Event) -> BookData:
    if event.type not in ("snapshot", "update") or not (event.product_id and event.updates):
        raise ValueError("a book's event needs a known type, a product_id and updates")
    venue_ns, whole = rfc3339_to_ns(message.timestamp), event.type == "snapshot"
    return BookData(event.product_id, event.updates, b"[]", message.sequence_num, venue_ns, whole)


def _trade(trade: _Trade) -> TradeData:
    # Observed: the id rises by one for each product.
    side, venue_ns, number = _TAKER_SIDES[trade.side], rfc3339_to_ns(trade.time), trade.trade_id
    return TradeData(trade.product_id, number, trade.price, trade.size, side, venue_ns, int(number))


def _ticker(row: _Ticker, venue_ns: int | None) -> TickerData:
    bid = level_or_none(decimal_or_none(row.best_bid), decimal_or_none(row.best_bid_quantity))
    ask = level_or_none(decimal_or_none(row.best_ask), decimal_or_none(row.best_ask_quantity))
    return TickerData(
        row.product_id,
        venue_ns,
        last_price=decimal_or_none(row.price) or None,
        bid_price=bid.price if bid else None,
        bid_size=bid.size if bid else None,
        ask_price=ask.price if ask else None,
        ask_size=ask.size if ask else None,
        high_24h=decimal_or_none(row.high_24_h) or None,
        low_24h=decimal_or_none(row.low_24_h) or None,
        volume_24h=decimal_or_none(row.volume_24_h),
    )


def _acceptances(event: _Event) -> Iterator[Accepted]:
    """Accept each topic apart, since an answer lists those of every request so far."""
    for channel, products in _read_subscriptions(event.subscriptions).items():
        name = "l2_data" if channel == "level2" else channel
        if name != "heartbeats":
            yield from (Accepted(None, (f"{name}:{product}",)) for product in products or ())


# Notices


class _ProductStatus(Struct):
    id: str
    status: _Status


def _notice_topics(interest: Interest) -> tuple[str]:
    return (f"status:{interest.instrument.native}",)


def _decode_notices(frame: bytes) -> Iterator[Notice]:
    if b'"products"' in frame and (message := _read_frame(frame)).channel == "status":
        for event in message.events or ():
            rows = msgspec.json.decode(event.products, type=list[Raw])
            yield from read_rows(rows, _ProductStatus, _halt)


def _halt(product: _ProductStatus) -> Notice | None:
    # A product that is cancel-only is `online` too, so only the list can end a halt.
    if product.status == "online":
        return None
    return Notice(True, f"the product's status is {product.status}", product.id)


# The declaration

COINBASE = Venue(
    name="coinbase",
    segments=(
        Segment(
            environments={
                "production": Hosts(
                    rest="https://api.coinbase.com", stream="wss://advanced-trade-ws.coinbase.com"
                )
            },
            path="/",
            # The ticker comes only with a trade, so it cannot stand in for quotes.
            channels=("book", "trades", "ticker"),
            candles=CANDLES,
            listings=_listings,
            decode_instruments=_decode_instruments,
            diagnose=_diagnose,
            topics=_topics,
            request_group=_channel,
            subscribe=partial(_request, "subscribe"),
            unsubscribe=partial(_request, "unsubscribe"),
            decode=_decode,
            layouts=LAYOUTS,
            books=Books(
                numbered_frames=True,
                levels=LevelFormat(
                    "price_level", "new_quantity", side="side", side_names=("bid", "offer")
                ),
            ),
            # Documented: without heartbeats, a quiet channel is closed after 60 to 90 s. They are
            # numbered too, so they show within a second that the last message was lost.
            greeting=('{"type":"subscribe","channel":"heartbeats"}',),
            heartbeat=Heartbeat(only_when_idle=True, every_s_min=1),
            timing=Timing(
                channels=("book", "trades", "ticker"),
                clock=Request("/api/v3/brokerage/time"),
                decode_clock=_decode_clock,
            ),
            positive_prices=True,
            notices=Notices(decode=_decode_notices, topics=_notice_topics),
            # Reported: a 31st book is refused. Coinbase allows 8 connections a second, but each
            # new one uses up to five of the 8 messages that an address may send in a second.
            limits=Limits(books_per_connection=30, requests=Rate(8, 1), connects=Rate(2, 1)),
        ),
    ),
    # Reported: about 10 public calls a second.
    rest_limit=Rate(10, 1),
    address_limits=AddressLimits(messages=Rate(8, 1)),
)
