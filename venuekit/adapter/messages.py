"""The values that a decoder returns. `symbol` is always the venue's own, `Instrument.native`."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Literal, TypeAlias

import msgspec
from msgspec import UNSET, UnsetType

from venuekit.book.data import BookData
from venuekit.model.events import ALL_CHANNELS, Channel, Level, Reason, Side
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import check_finite


class TradeData(msgspec.Struct, frozen=True, gc=False):
    """One trade, with the taker's side. A trade with a recently seen `id` is dropped.

    Give `number` only if the venue numbers each market's trades with no holes: a hole is reported
    as a gap. A trade that merges `count` trades has the last one's number. A `late` trade is
    delivered without making the channel synchronized again after a `StatusData`.

    With an `id` of None, one is made from the trade's values, which must include `venue_ns`.
    """

    symbol: str
    id: str | None
    price: Decimal
    size: Decimal
    side: Side
    venue_ns: int | None = None
    number: int | None = None
    count: int = 1
    late: bool = False

    def __post_init__(self) -> None:
        check_finite(self.price)
        check_finite(self.size)
        if self.side not in ("buy", "sell") or self.size < 0:
            raise ValueError(f"a trade cannot {self.side} {self.size}")
        if self.id is None and not self.venue_ns:
            raise ValueError("a trade with no id needs the venue's time")


class QuoteData(msgspec.Struct, frozen=True, gc=False):
    """The whole best bid and offer. An empty side is None."""

    symbol: str
    bid: Level | None
    ask: Level | None
    sequence: int | None = None
    venue_ns: int | None = None

    def __post_init__(self) -> None:
        for level in (self.bid, self.ask):
            if level is not None:
                check_finite(level.price)
                check_finite(level.size)


class TickerData(msgspec.Struct, frozen=True, gc=False):
    """Some fields of a ticker. One left out keeps its value until a reconnect; None clears it."""

    symbol: str
    venue_ns: int | None = None
    last_price: Decimal | UnsetType | None = UNSET
    bid_price: Decimal | UnsetType | None = UNSET
    bid_size: Decimal | UnsetType | None = UNSET
    ask_price: Decimal | UnsetType | None = UNSET
    ask_size: Decimal | UnsetType | None = UNSET
    mark_price: Decimal | UnsetType | None = UNSET
    index_price: Decimal | UnsetType | None = UNSET
    funding_rate: Decimal | UnsetType | None = UNSET
    next_funding_ns: int | UnsetType | None = UNSET
    open_interest: Decimal | UnsetType | None = UNSET
    high_24h: Decimal | UnsetType | None = UNSET
    low_24h: Decimal | UnsetType | None = UNSET
    volume_24h: Decimal | UnsetType | None = UNSET
    underlying_price: Decimal | UnsetType | None = UNSET
    mark_iv: Decimal | UnsetType | None = UNSET
    bid_iv: Decimal | UnsetType | None = UNSET
    ask_iv: Decimal | UnsetType | None = UNSET
    delta: Decimal | UnsetType | None = UNSET
    gamma: Decimal | UnsetType | None = UNSET
    vega: Decimal | UnsetType | None = UNSET
    theta: Decimal | UnsetType | None = UNSET
    rho: Decimal | UnsetType | None = UNSET
    funding_interval_s: int | UnsetType | None = UNSET

    def __post_init__(self) -> None:
        for value in msgspec.structs.astuple(self):
            if isinstance(value, Decimal):
                check_finite(value)


class CandleData(msgspec.Struct, frozen=True, gc=False):
    """The whole of one candle so far. `interval` is venuekit's name for it, such as "1m".

    `closed` is the venue's own flag. `volume` is in the base asset or, with `in_contracts`, in the
    venue's unit of size. `past` marks the rows before the newest in a subscription's first message.
    They are final, and are used only to fill what a break has missed.
    """

    symbol: str
    interval: str
    start_ns: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal
    closed: bool = False
    venue_ns: int | None = None
    past: bool = False
    in_contracts: bool = False

    def __post_init__(self) -> None:
        for value in (self.open, self.high, self.low, self.close, self.volume):
            check_finite(value)
        if self.volume < 0 or not 0 < self.start_ns < 2**63:
            raise ValueError(f"a candle cannot start at {self.start_ns} with volume {self.volume}")


class LiquidationData(msgspec.Struct, frozen=True, gc=False):
    """One liquidation, with the closing order's side, and a size in the venue's unit.

    It is told from others by its `id` if it has one, and otherwise by its values. `late` is as in
    `TradeData`.
    """

    symbol: str
    price: Decimal
    size: Decimal
    side: Side
    venue_ns: int | None
    id: str | None = None
    late: bool = False

    def __post_init__(self) -> None:
        self.as_trade()

    def as_trade(self) -> TradeData:
        values = self.price, self.size, self.side, self.venue_ns
        return TradeData(self.symbol, self.id, *values, late=self.late)


class SharedData(msgspec.Struct, frozen=True):
    """A message of the `SharedStream` with this `topic`.

    A row whose symbol is "" is for every market that uses the stream and has no row of its own.
    """

    topic: str
    rows: Sequence[TickerData]


class StatusData(msgspec.Struct, frozen=True):
    """The venue's own report of whether one channel of a market can be trusted.

    After `synchronizing`, the venue is expected to resume by itself: a book with a snapshot, and
    any other channel with data or with `synchronized`. A `reason` that `Status` does not have
    becomes `unreachable`.
    """

    symbol: str
    channel: Channel
    state: Literal["synchronizing", "synchronized", "ended"]
    reason: str | None = None
    detail: str = ""


class ChecksumData(msgspec.Struct, frozen=True, gc=False):
    """The venue's checksum of a book as it stands now, for a `Checksum` that is `separate`."""

    symbol: str
    checksum: int


class FrameNumber(msgspec.Struct, frozen=True, gc=False):
    """A frame's place in the count of its whole connection, for books with `numbered_frames`.

    It comes first among the frame's messages, and is given even for a frame of no other interest.
    """

    number: int


class Interruption(msgspec.Struct, frozen=True):
    """None of these `channels` can be trusted any longer, on any market of this connection.

    They are subscribed to afresh, unless the venue `resumes` them by itself.
    """

    detail: str
    reason: Reason = "gap"
    channels: tuple[Channel, ...] = ALL_CHANNELS
    resumes: bool = False


class Accepted(msgspec.Struct, frozen=True):
    """A subscribe request succeeded: for `topics`, or for all of it if they are None.

    With `only`, the topics of the request that are left out were refused.
    """

    request_id: int | None
    topics: Sequence[str] | None = None
    only: bool = False


class Refused(msgspec.Struct, frozen=True):
    """A request failed. `topics` are the ones at fault, if the venue names them.

    The request's other topics are sent again, one at a time if none was named. With `retry`, the
    named topics are retried too. Leave it false only for an error that is known to be permanent,
    because that can end a subscription.
    """

    request_id: int | None
    detail: str
    topics: Sequence[str] = ()
    retry: bool = False


class Pong(msgspec.Struct, frozen=True):
    """The answer to our heartbeat. With no `number`, it answers the oldest unanswered ping.

    A venue that relays another can give its own lag in `lags_s`, by symbol and channel.
    """

    number: int | None = None
    lags_s: Mapping[tuple[str, Channel], float] | None = None


class Reply(msgspec.Struct, frozen=True):
    """The venue asks for an answer, and `text` is sent at once."""

    text: str


class Closing(msgspec.Struct, frozen=True):
    """The venue will soon close this connection."""

    detail: str


class Notice(msgspec.Struct, frozen=True):
    """An announcement that trading has stopped, or has resumed. `Notices.decode` gives it.

    It covers the market with this `symbol`, or the markets of one `pair` of base and quote. With
    neither, it covers the whole segment. Give none for maintenance that is only scheduled.

    Attributes:
        halted: Whether all new orders are refused. It is false while some kinds are taken.
        detail: What the venue said, in words for a `Status`.
        cause: Tells overlapping halts apart. A notice ends only the halt with the same cause.
        redefined: Whether the market's definition may have changed, so that its list is read again.
    """

    halted: bool
    detail: str = ""
    symbol: str | None = None
    pair: tuple[str, str] | None = None
    cause: str = ""
    redefined: bool = False

    def covers(self, instrument: Instrument) -> bool:
        pair = instrument.base, instrument.quote
        return self.symbol in (None, instrument.native) and self.pair in (None, pair)


Control: TypeAlias = Accepted | Refused | Pong | Reply | Closing
Message: TypeAlias = (
    BookData
    | TradeData
    | QuoteData
    | TickerData
    | CandleData
    | LiquidationData
    | SharedData
    | StatusData
    | ChecksumData
    | FrameNumber
    | Interruption
    | Control
)
