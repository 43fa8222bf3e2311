"""Version 1 of the messages sent through Redis. Fields may be added, but not changed. No I/O."""

from decimal import Decimal
from typing import Annotated, Any, TypeAlias, get_args

import attrs
import msgspec

from venuekit.capture.records import InstrumentRecord
from venuekit.model.errors import excerpt
from venuekit.model.events import (
    ALL_CHANNELS,
    BookUpdate,
    Candle,
    Channel,
    Event,
    Greeks,
    Level,
    Liquidation,
    Quote,
    Reason,
    Side,
    State,
    Status,
    Ticker,
    Trade,
)
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.names import parse_name
from venuekit.model.numbers import check_finite

VERSION = 1
HEARTBEAT_S = 1.0
# After this many heartbeats, a silent channel or a missing reply times out, and a lease expires.
BEATS_MISSED_MAX = 3

encode = msgspec.json.Encoder().encode

_REASONS: dict[str | None, Reason] = {reason: reason for reason in get_args(Reason)}


class _Entry(msgspec.Struct, tag_field="type", omit_defaults=True, gc=False):
    pass


class _Priced(_Entry):
    def __post_init__(self) -> None:
        for value in msgspec.structs.astuple(self):
            for number in value if isinstance(value, Level) else (value,):
                if isinstance(number, Decimal):
                    check_finite(number)


class BookEntry(_Entry, tag="book"):
    """A book snapshot or update. The levels stay as raw JSON, which the ladder parses."""

    bids: msgspec.Raw
    asks: msgspec.Raw
    sequence: int | None = None
    venue_ns: int | None = None
    snapshot: bool = False


class TradeEntry(_Priced, tag="trade"):
    id: str
    price: Decimal
    size: Decimal
    side: Side
    venue_ns: int | None = None


class QuoteEntry(_Priced, tag="quote"):
    sequence: int | None = None
    bid: Level | None = None
    ask: Level | None = None
    venue_ns: int | None = None


class TickerEntry(_Priced, tag="ticker"):
    last_price: Decimal | None = None
    bid: Level | None = None
    ask: Level | None = None
    mark_price: Decimal | None = None
    index_price: Decimal | None = None
    funding_rate: Decimal | None = None
    next_funding_ns: int | None = None
    open_interest: Decimal | None = None
    high_24h: Decimal | None = None
    low_24h: Decimal | None = None
    volume_24h: Decimal | None = None
    venue_ns: int | None = None
    funding_interval_s: int | None = None
    mark_iv: Decimal | None = None
    bid_iv: Decimal | None = None
    ask_iv: Decimal | None = None
    underlying_price: Decimal | None = None
    greeks: Greeks | None = None


class CandleEntry(_Priced, tag="candle"):
    """A candle. Like a liquidation, it says nothing about whether its channel is synchronized."""

    interval: str
    start_ns: Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal
    closed: bool
    venue_ns: int | None = None


class LiquidationEntry(_Priced, tag="liquidation"):
    price: Decimal
    size: Decimal
    side: Side
    venue_ns: int | None = None


class StatusEntry(_Entry, tag="status"):
    """A channel's status, with any `trade` that arrived while the channel was not synchronized.

    Sent as a separate entry, that trade would tell a reader that the channel is synchronized again.
    """

    state: State
    reason: str | None = None
    detail: str | None = None
    trade: TradeEntry | None = None

    @property
    def fault(self) -> Fault[Reason | None]:
        """A reason that only a later release knows is left out, and its detail is kept."""
        return Fault(_REASONS.get(self.reason), excerpt(self.detail or "", 500))


Entry: TypeAlias = (
    BookEntry | TradeEntry | QuoteEntry | TickerEntry | CandleEntry | LiquidationEntry | StatusEntry
)


class Envelope(msgspec.Struct, gc=False):
    """One message on a market's Redis channel. With no events, it is a heartbeat.

    `sequence` counts the channel's events in this `epoch`, and `current` is its whole state as of
    that count. `redis_ns` is when it was written, and `lag_s` is the publisher's lag at the time.
    `shallow_levels` is the depth of a book whose venue gives fewer than `book_levels`.
    """

    version: int
    epoch: int
    sequence: int
    events: tuple[Entry, ...] = ()
    current: tuple[Entry, ...] = ()
    book_levels: int | None = None
    redis_ns: Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)] | None = None
    lag_s: Annotated[float, msgspec.Meta(ge=0)] | None = None
    shallow_levels: int | None = None


class _Versioned(msgspec.Struct):
    version: int


_ENTRIES: dict[type, type[_Entry]] = {
    Trade: TradeEntry,
    Quote: QuoteEntry,
    Ticker: TickerEntry,
    Candle: CandleEntry,
    Liquidation: LiquidationEntry,
}
_decode = msgspec.json.Decoder(Envelope).decode


def write_event(event: Event, status: Status | None = None) -> bytes:
    """Encode an event. `status` is the current status of its channel."""
    if type(event) is BookUpdate:
        changes = event.changes
        bids, asks = msgspec.Raw(encode(changes.bids)), msgspec.Raw(encode(changes.asks))
        return encode(BookEntry(bids, asks, event.sequence, event.venue_ns, event.snapshot))
    if type(event) is Status:
        return encode(StatusEntry(event.state, event.reason, event.detail))
    kind = _ENTRIES[type(event)]
    entry = kind(*[getattr(event, name) for name in kind.__struct_fields__])
    if type(entry) is TradeEntry and status is not None and status.state != "synchronized":
        return encode(StatusEntry(status.state, status.reason, status.detail, entry))
    return encode(entry)


def write_envelope(
    epoch: int,
    sequence: int,
    events: list[bytes],
    current: list[bytes],
    book_levels: int = 0,
    redis_ns: int | None = None,
    lag_s: float | None = None,
    shallow_levels: int | None = None,
) -> bytes:
    return b'{"version":%d,"epoch":%d,"sequence":%d%b%b%b%b%b%b}' % (
        VERSION,
        epoch,
        sequence,
        b',"events":[%b]' % b",".join(events) if events else b"",
        b',"current":[%b]' % b",".join(current) if current else b"",
        b',"book_levels":%d' % book_levels if current and book_levels else b"",
        b"" if redis_ns is None else b',"redis_ns":%d' % redis_ns,
        b"" if lag_s is None else b',"lag_s":%.3f' % lag_s,
        b',"shallow_levels":%d' % shallow_levels if current and shallow_levels else b"",
    )


def read_envelope(data: bytes) -> Envelope:
    """Raises ValueError."""
    try:
        envelope = _decode(data)
    except (ValueError, RecursionError) as error:
        _check_version(data)
        raise ValueError(excerpt(error)) from None
    if envelope.version != VERSION:
        _check_version(data)
    return envelope


def _check_version(data: bytes) -> None:
    try:
        version = msgspec.json.decode(data, type=_Versioned).version
    except (ValueError, RecursionError):
        return
    if version != VERSION:
        raise ValueError(f"it is in version {version} and we read {VERSION}; upgrade the older end")


@attrs.frozen
class PublishedMarket:
    """One market, as a publisher lists it."""

    instrument: Instrument
    channels: tuple[Channel, ...]
    book_levels: int
    shallow_levels: int | None = None


class _Listing(msgspec.Struct, omit_defaults=True):
    version: int
    channels: list[str]
    book_levels: int
    instruments: list[dict[str, Any]]
    shallow_levels: dict[str, int] = {}
    # The channels that a market of a pattern does not have.
    lacking: dict[str, list[str]] = {}


def write_listing(
    instruments: list[Instrument],
    channels: tuple[Channel, ...],
    book_levels: int,
    shallow_levels: dict[str, int] | None = None,
    lacking: dict[str, list[str]] | None = None,
) -> bytes:
    # `extra` belongs to the adapter, and may not be serializable.
    records = [InstrumentRecord.of(attrs.evolve(each, extra={})) for each in instruments]
    rows = msgspec.to_builtins(records)
    return encode(
        _Listing(VERSION, [*channels], book_levels, rows, shallow_levels or {}, lacking or {})
    )


def read_listing(data: bytes) -> list[PublishedMarket]:
    """Raises ValueError."""
    _check_version(data)
    try:
        listing = msgspec.json.decode(data, type=_Listing)
        channels = tuple(channel for channel in ALL_CHANNELS if channel in listing.channels)
        return [
            PublishedMarket(
                each,
                tuple(x for x in channels if x not in listing.lacking.get(each.market, ())),
                listing.book_levels,
                listing.shallow_levels.get(each.market),
            )
            for each in map(_read_instrument, listing.instruments)
        ]
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(excerpt(error)) from None


def _read_instrument(fields: dict[str, Any]) -> Instrument:
    known = {name: fields[name] for name in InstrumentRecord.__struct_fields__ if name in fields}
    record = msgspec.convert(known, InstrumentRecord)
    if str(parse_name(record.market)) != record.market or not record.market.isprintable():
        raise ValueError(f"{record.market!r} is not a canonical name")
    return record.instrument()
