"""What a stream delivers.

Events are `msgspec.Struct`s because one is made for every message: a frozen attrs class takes
longer to build than the whole update takes to apply. They hold no cycles, so the garbage
collector is told to leave them alone.
"""

from abc import ABCMeta
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias, cast, get_args

import attrs
import msgspec

from venuekit.model.numbers import EXACT, QUOTIENT, check_finite, plain_or_none

StandardChannel: TypeAlias = Literal["book", "trades", "quotes", "ticker"]
# fmt: off
Channel: TypeAlias = Literal[
    StandardChannel, "liquidations",
    "candles:1s", "candles:1m", "candles:3m", "candles:5m", "candles:10m", "candles:15m",
    "candles:30m", "candles:1h", "candles:2h", "candles:3h", "candles:4h", "candles:6h",
    "candles:8h", "candles:12h", "candles:1d", "candles:1w",
]
# fmt: on
Side: TypeAlias = Literal["buy", "sell"]
State: TypeAlias = Literal[
    "disconnected", "connecting", "connected", "synchronizing", "synchronized", "ended"
]
Reason: TypeAlias = Literal[
    "gap",
    "checksum",
    "crossed",
    "unreadable",
    "out_of_range",
    "silent",
    "stalled",
    "closed",
    "unreachable",
    "blocked",
    "rate_limited",
    "refused",
    "delisted",
    "requested",
    "lagging",
    "halted",
]

ALL_CHANNELS: tuple[Channel, ...] = get_args(Channel)
# What a segment offers, and a replay or a publisher gives, unless others are named.
CHANNELS: tuple[Channel, ...] = get_args(StandardChannel)


class Level(NamedTuple):
    """A price, and the size that rests there in the venue's own unit."""

    price: Decimal
    size: Decimal


# An ABC so that the compiled ladder can register a version that makes its Decimals when read.
# It has no slots, which msgspec would encode in alphabetical order, unlike that version.
@attrs.frozen(slots=False)
class Changes(metaclass=ABCMeta):  # noqa: B024
    """Levels to set, in order. Size 0 deletes."""

    bids: tuple[Level, ...] = ()
    asks: tuple[Level, ...] = ()

    def __reduce__(self) -> tuple[type["Changes"], tuple[object, ...]]:
        # The same form as the compiled version's.
        return Changes, (self.bids, self.asks)


class _Stamped(msgspec.Struct, frozen=True, eq=False, gc=False):
    """The base of events. The field `clock_s` is the time of receipt on the monotonic clock.

    `Feed.age_s` uses it. It means nothing outside its own run, so equality ignores it: a replayed
    event equals the live one.
    """

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Stamped) or type(other) is not type(self):
            return NotImplemented
        return self._compared() == other._compared()

    def __ne__(self, other: object) -> bool:
        # Struct has a __ne__ of its own, which would compare identities.
        return not self == other

    def __hash__(self) -> int:
        return hash(self._compared())

    def _compared(self) -> tuple[object, ...]:
        values, at = msgspec.structs.astuple(self), self.__struct_fields__.index("clock_s")
        return values[:at] + values[at + 1 :]


class BookUpdate(_Stamped, frozen=True):
    """One change to a synchronized book. Every field is as of that change.

    If `snapshot` is true, `changes` is the whole book and replaces what came before. `bids` and
    `asks` are the best `depth` levels, or None if the stream asked for no depth.
    """

    market: str
    sequence: int | None
    snapshot: bool
    bid: Level | None
    ask: Level | None
    changes: Changes
    bids: tuple[Level, ...] | None
    asks: tuple[Level, ...] | None
    venue_ns: int | None
    recv_ns: int
    clock_s: float = 0.0


class Trade(_Stamped, frozen=True):
    """One trade. `side` is the taker's."""

    market: str
    id: str
    price: Decimal
    size: Decimal
    side: Side
    venue_ns: int | None
    recv_ns: int
    clock_s: float = 0.0


class Quote(_Stamped, frozen=True):
    """The venue's own best bid and offer."""

    market: str
    sequence: int | None
    bid: Level | None
    ask: Level | None
    venue_ns: int | None
    recv_ns: int
    clock_s: float = 0.0


class Greeks(msgspec.Struct, frozen=True, gc=False):
    """An option's Black-Scholes greeks in dollars, for one coin, whatever the contract's size.

    `vega` is for one point of volatility, `theta` for one day, and `rho` for one point of interest.
    """

    delta: Decimal
    gamma: Decimal
    vega: Decimal
    theta: Decimal
    rho: Decimal | None = None

    def __post_init__(self) -> None:
        for value in msgspec.structs.astuple(self):
            if value is not None:
                check_finite(value)


def plain_greeks(greeks: Greeks) -> dict[str, str | None]:
    """Greeks for JSON, each written with no exponent."""
    return {name: plain_or_none(value) for name, value in msgspec.structs.asdict(greeks).items()}


class Ticker(_Stamped, frozen=True):
    """The venue's summary of a market. A figure that is not known is None.

    Volume is in the base asset, and open interest in the market's own unit of size. `funding_rate`
    is for a period of `funding_interval_s`. Implied volatilities are fractions, so 0.55 is 55%.
    """

    market: str
    last_price: Decimal | None
    bid: Level | None
    ask: Level | None
    mark_price: Decimal | None
    index_price: Decimal | None
    funding_rate: Decimal | None
    next_funding_ns: int | None
    open_interest: Decimal | None
    high_24h: Decimal | None
    low_24h: Decimal | None
    volume_24h: Decimal | None
    venue_ns: int | None
    recv_ns: int
    clock_s: float = 0.0
    funding_interval_s: int | None = None
    mark_iv: Decimal | None = None
    bid_iv: Decimal | None = None
    ask_iv: Decimal | None = None
    underlying_price: Decimal | None = None
    greeks: Greeks | None = None


class Candle(_Stamped, frozen=True):
    """The trades of one interval, which is aligned to UTC. `volume` is in the base asset.

    Each interval is `closed` exactly once, in order. Until then its values may change.
    """

    market: str
    interval: str
    start_ns: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal
    closed: bool
    venue_ns: int | None
    recv_ns: int
    clock_s: float = 0.0

    @property
    def channel(self) -> Channel:
        """The channel that carries it, such as "candles:1m"."""
        return cast(Channel, f"candles:{self.interval}")


class Liquidation(_Stamped, frozen=True):
    """A position was closed by force. `side` is the closing order's, so "sell" closed a long."""

    market: str
    price: Decimal
    size: Decimal
    side: Side
    venue_ns: int | None
    recv_ns: int
    clock_s: float = 0.0


class Status(_Stamped, frozen=True):
    """A channel of a market changed state. Only `synchronized` can be trusted."""

    market: str
    channel: Channel
    state: State
    reason: Reason | None
    detail: str | None
    recv_ns: int
    clock_s: float = 0.0


class Overrun(_Stamped, frozen=True):
    """The consumer fell behind, and `dropped` events of this channel were lost to it."""

    market: str
    channel: Channel
    dropped: int
    recv_ns: int
    clock_s: float = 0.0


Event: TypeAlias = BookUpdate | Trade | Quote | Ticker | Candle | Liquidation | Status | Overrun
# The other events have a `channel` field instead.
CHANNEL_OF: dict[type, Channel] = {
    BookUpdate: "book",
    Trade: "trades",
    Quote: "quotes",
    Ticker: "ticker",
    Liquidation: "liquidations",
}


def is_lasting(event: Event) -> bool:
    """Whether it tells of something that has happened, so that no later event replaces it."""
    return isinstance(event, Trade | Liquidation) or (isinstance(event, Candle) and event.closed)


def channel_of(event: Event) -> Channel:
    if isinstance(event, Candle | Status | Overrun):
        return event.channel
    return CHANNEL_OF[type(event)]


class Book(_Stamped, frozen=True):
    """A copy of a synchronized book, with the times of its last update."""

    market: str
    sequence: int | None
    bid: Level | None
    ask: Level | None
    levels: Changes
    venue_ns: int | None
    recv_ns: int
    clock_s: float = 0.0

    @property
    def bids(self) -> tuple[Level, ...]:
        """Every known bid, best first."""
        return self.levels.bids

    @property
    def asks(self) -> tuple[Level, ...]:
        """Every known ask, best first."""
        return self.levels.asks

    @property
    def mid(self) -> Decimal | None:
        """Halfway between the best prices, or None if a side is empty."""
        if self.bid is None or self.ask is None:
            return None
        return EXACT.multiply(EXACT.add(self.bid.price, self.ask.price), Decimal("0.5"))

    @property
    def microprice(self) -> Decimal | None:
        """The best prices, each weighted by the size opposite it, or None if a side is empty."""
        bid, ask = self.bid, self.ask
        if bid is None or ask is None:
            return None
        weighted = EXACT.fma(bid.price, ask.size, EXACT.multiply(ask.price, bid.size))
        return QUOTIENT.divide(weighted, EXACT.add(bid.size, ask.size))

    @property
    def spread(self) -> Decimal | None:
        """The best ask less the best bid, or None if a side is empty."""
        if self.bid is None or self.ask is None:
            return None
        return EXACT.subtract(self.ask.price, self.bid.price)
