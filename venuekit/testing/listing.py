"""What a simulated venue lists, and the values in which its markets are described."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import TypeAlias

import attrs
import msgspec

from venuekit.model.errors import AdapterError
from venuekit.model.events import Greeks, Level, Side
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT

# Plain pairs, because creating a `Level` would cost more than encoding and sending it.
Levels: TypeAlias = Sequence[tuple[Decimal, Decimal]]


@attrs.frozen
class Listing:
    """An instrument, and how its market behaves.

    The market wanders around `price` with about `levels` levels a side, of about `size` each.
    Each move raises its id by one of `sequence_steps`. `trade_id` formats a trade's number.
    """

    instrument: Instrument
    price: Decimal = attrs.field(kw_only=True, converter=Decimal)
    size: Decimal = attrs.field(kw_only=True, converter=Decimal)
    levels: int = attrs.field(default=100, kw_only=True)
    sequence_steps: range = attrs.field(default=range(1, 2), kw_only=True)
    trade_id: Callable[[int], str] = attrs.field(default=str, kw_only=True)

    def __attrs_post_init__(self) -> None:
        market = self.instrument.market
        price_min = EXACT.multiply(4 * self.levels, self.instrument.tick_at(self.price))
        if self.levels < 3 or self.price < price_min:
            raise AdapterError(
                f"{market} needs at least 3 levels, and a price of at least 4 ticks for each."
            )
        if self.size < self.instrument.lot_size:
            raise AdapterError(f"{market} needs a size of at least one lot.")
        if not self.sequence_steps or min(self.sequence_steps[0], self.sequence_steps[-1]) < 1:
            raise AdapterError(f"{market} needs sequence_steps of 1 or more, such as range(1, 9).")


@attrs.frozen
class TrueBook:
    """A simulated book as of one id, best levels first."""

    sequence: int
    bids: tuple[Level, ...]
    asks: tuple[Level, ...]


class TrueTrade(msgspec.Struct, frozen=True, gc=False):
    """One trade, with the taker's side. `sequence` is the id of the move that it was part of."""

    id: str
    number: int
    price: Decimal
    size: Decimal
    side: Side
    sequence: int
    time_ms: int

    @property
    def is_liquidation(self) -> bool:
        """Every tenth trade closes a position by force, where the market has positions."""
        return self.number % 10 == 0


class BookMessage(msgspec.Struct, frozen=True, gc=False):
    """Levels to put on the wire, best first: a whole book if `previous` is None, else changes.

    Size 0 deletes. `first` is the id of the earliest move that the changes cover, and `added`
    holds the prices that are new to the receiver.
    """

    sequence: int
    time_ms: int
    bids: Levels = ()
    asks: Levels = ()
    previous: int | None = None
    first: int = 0
    added: Sequence[Decimal] = ()


class OptionSummary(msgspec.Struct, frozen=True, gc=False, kw_only=True):
    """An option's further figures. They are plausible, and come from no pricing model."""

    underlying: Decimal
    mark_iv: Decimal
    bid_iv: Decimal
    ask_iv: Decimal
    greeks: Greeks


class Summary(msgspec.Struct, frozen=True, gc=False, kw_only=True):
    """The figures of a ticker. `volume` is in the venue's unit, and `change` is a fraction."""

    sequence: int
    time_ms: int
    bid: Level
    ask: Level
    last: Level
    open: Decimal
    high: Decimal
    low: Decimal
    change: Decimal
    volume: Decimal
    base_volume: Decimal
    quote_volume: Decimal
    mark: Decimal
    index: Decimal
    open_interest: Decimal
    funding_rate: Decimal
    next_funding_ms: int
    option: OptionSummary | None = None
