"""The values that describe a simulated account. Sizes are in the venue's own unit."""

from decimal import Decimal
from typing import Literal, TypeAlias

import attrs

from venuekit.model.events import Side
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import QUOTIENT

FillKind: TypeAlias = Literal["trade", "liquidation", "adl", "delivery", "funding", "unknown"]


@attrs.frozen(kw_only=True)
class TrueOrder:
    """An order. `leg` is "net", or in hedge mode "long" or "short".

    Unless it `is_priced` by the test, its `price` is the best bid of when it was placed.
    """

    instrument: Instrument
    id: int
    client_order_id: str
    side: Side
    leg: str
    size: Decimal
    price: Decimal
    reduce_only: bool
    filled: Decimal = Decimal(0)
    state: Literal["open", "filled", "cancelled"] = "open"
    time_ms: int
    is_priced: bool = False


@attrs.frozen(kw_only=True)
class TrueFill:
    """A record in the account's history. One of kind "funding" moves no position.

    `sequence` increases with each record and is its id. `closed` is how much of a leg it closed.
    """

    instrument: Instrument
    sequence: int
    kind: FillKind
    order: TrueOrder | None
    side: Side
    leg: str
    size: Decimal
    price: Decimal
    closed: Decimal
    time_ms: int


@attrs.frozen(kw_only=True)
class TruePosition:
    """One leg of a position. Its size is negative if it is short.

    `sequence` is that of its last fill, and `trade_sequence` that of its last ordinary trade.
    """

    instrument: Instrument
    leg: str
    size: Decimal = Decimal(0)
    entry_price: Decimal = Decimal(0)
    sequence: int = 0
    trade_sequence: int = 0
    time_ms: int = 0

    def after(self, fill: TrueFill) -> "TruePosition":
        change = fill.size if fill.side == "buy" else -fill.size
        size, entry = self.size + change, self.entry_price
        if size * self.size <= 0:
            entry = fill.price if size else Decimal(0)
        elif not fill.closed and self.instrument.inverse:
            entry = QUOTIENT.divide(size, self.size / entry + change / fill.price)
        elif not fill.closed:
            entry = QUOTIENT.divide(self.size * entry + change * fill.price, size)
        return attrs.evolve(
            self,
            size=size,
            entry_price=round(entry, 12),
            sequence=fill.sequence,
            trade_sequence=fill.sequence if fill.kind == "trade" else self.trade_sequence,
            time_ms=fill.time_ms,
        )


@attrs.frozen(kw_only=True)
class TrueBalance:
    asset: str
    total: Decimal
    time_ms: int


@attrs.frozen(kw_only=True)
class Change:
    """One transaction, with the new state of everything that it changed."""

    time_ms: int
    order: TrueOrder | None = None
    fill: TrueFill | None = None
    position: TruePosition | None = None
    balances: tuple[TrueBalance, ...] = ()

    @property
    def instrument(self) -> Instrument | None:
        """The instrument that was traded, or None for a transfer."""
        part = self.order or self.fill or self.position
        return part.instrument if part else None
