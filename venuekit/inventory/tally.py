"""One market's position as rows, plus the fills that those rows do not hold. No I/O.

Like the rest of the ledger, this computes in the caller's decimal context, which must be EXACT.
"""

from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple, TypeAlias

import attrs

from venuekit.adapter.account_data import FillData, PositionData
from venuekit.adapter.ordering import FillRule
from venuekit.model.numbers import QUOTIENT

ZERO = Decimal(0)
FillKey: TypeAlias = tuple[str | None, str, str, str]


class Span(NamedTuple):
    """A read, on the venue's clock: it holds all before `floor_ns` and none after `ceiling_ns`.

    `floor_s` is the floor on the monotonic clock.
    """

    floor_ns: int
    ceiling_ns: int
    floor_s: float = 0


class Lot(NamedTuple):
    size: Decimal = ZERO
    entry_price: Decimal | None = None


@attrs.frozen
class Held:
    """A row. It has a `span` if it came from a read with no mark, or was missing from one."""

    row: PositionData
    span: Span | None = None


def key_of(fill: FillData) -> FillKey:
    # With the order's id, both sides of a self-trade survive.
    return fill.segment, fill.symbol, fill.id, fill.order_id


def signed(fill: FillData) -> Decimal:
    return fill.size if fill.side == "buy" else -fill.size


def profit(size: Decimal, entry: Decimal | None, price: Decimal, inverse: bool) -> Decimal | None:
    """What a signed size gains from `entry` to `price`, for a unit size of one."""
    if entry is None or (inverse and not (entry and price)):
        return None
    gain = size * (price - entry)
    return QUOTIENT.divide(gain, entry * price) if inverse else gain


def trade(lot: Lot, change: Decimal, price: Decimal, inverse: bool) -> tuple[Lot, Decimal]:
    """The lot after a fill, and the profit that the fill realises."""
    size, entry = lot.size + change, lot.entry_price
    if not lot.size:
        return Lot(size, price), ZERO
    if (lot.size > 0) != (change > 0):
        flips = abs(change) > abs(lot.size)
        gain = profit(lot.size if flips else -change, entry, price, inverse)
        return Lot(size, price if flips else entry if size else None), gain or ZERO
    if entry is None or (inverse and not (entry and price)):
        return Lot(size), ZERO
    if inverse:
        average = QUOTIENT.divide(size * entry * price, lot.size * price + change * entry)
    else:
        average = QUOTIENT.divide(lot.size * entry + change * price, size)
    return Lot(size, average), ZERO


class Tally:
    """`lots` are the rows plus the fills known to follow them.

    A fill that may or may not be in its row is in no lot. It widens `low` or `high` instead.
    """

    def __init__(self, rule: FillRule, *, adds: bool, inverse: bool, span: Span | None) -> None:
        self.rows: dict[str, Held] = {}
        self.lots: dict[str, Lot] = {}
        # Each fill that no row is known to hold, and whether it surely follows its row.
        self.pending: dict[FillKey, tuple[FillData, bool]] = {}
        # The read that showed every leg without a row to be flat.
        self.span = span
        self._rule = rule
        self._adds = adds
        self._inverse = inverse
        self._maybe = {"buy": ZERO, "sell": ZERO}

    @property
    def size(self) -> Decimal:
        return sum((lot.size for lot in self.lots.values()), ZERO)

    @property
    def gross(self) -> Decimal:
        return sum((abs(lot.size) for lot in self.lots.values()), ZERO)

    @property
    def low(self) -> Decimal:
        return self.size - self._maybe["sell"]

    @property
    def high(self) -> Decimal:
        return self.size + self._maybe["buy"]

    def size_of(self, leg: str) -> Decimal:
        return self.lots.get(leg, Lot()).size

    def leg_of(self, fill: FillData) -> str:
        """Of a fill's possible legs, the one most in use. The net is the same whichever it is."""

        def use(leg: str) -> tuple[bool, bool]:
            held = self.rows.get(leg)
            return bool(self.size_of(leg)), held is not None and held.span is None

        return max(fill.legs, key=use)

    def add(self, fill: FillData) -> None:
        """Take a fill that has not been seen before."""
        if not (held := self._holds(fill)):
            self._keep(fill, follows=held is not None)

    def put(self, held: Held, settled: Iterable[FillKey] | None = None) -> None:
        """Replace a leg's row.

        `settled` are fills that it is known to hold, and then the leg's others follow it.
        """
        leg = held.row.leg
        known = set()
        if settled is not None:
            for key in settled:
                self.pending.pop(key, None)
            known = {key for key, (fill, _) in self.pending.items() if self.leg_of(fill) == leg}
        self.rows[leg] = held
        self._recount(leg, known)

    def move(self, fills: Iterable[FillData], leg: str) -> None:
        """Count fills that could have been of several legs as this one's."""
        moved = [fill for fill in fills if self.pending.pop(key_of(fill), None)]
        self._recount(None, set())
        for fill in moved:
            self.add(attrs.evolve(fill, legs=(leg,)))

    def settle(self, span: Span) -> None:
        """A read has confirmed every leg, so what was in doubt before it is in the rows."""
        self.span = span
        for key, (fill, follows) in list(self.pending.items()):
            if not follows and fill.venue_ns < span.floor_ns:
                self._maybe[fill.side] -= fill.size
                del self.pending[key]

    def _recount(self, leg: str | None, known: set[FillKey]) -> None:
        """Only the fills that may be of `leg` are judged afresh. Those `known` follow its row."""
        self.lots = {
            name: Lot(each.row.size, each.row.entry_price if each.row.size else None)
            for name, each in self.rows.items()
        }
        waiting, self.pending = self.pending, {}
        self._maybe = {"buy": ZERO, "sell": ZERO}
        for key, (fill, follows) in waiting.items():
            if key in known or leg not in fill.legs:
                self._keep(fill, follows=follows or key in known)
            else:
                self.add(fill)

    def _keep(self, fill: FillData, *, follows: bool) -> None:
        follows = follows and self._adds
        self.pending[key_of(fill)] = fill, follows
        if not follows:
            self._maybe[fill.side] += fill.size
            return
        leg = self.leg_of(fill)
        self.lots[leg], _ = trade(
            self.lots.get(leg, Lot()), signed(fill), fill.price, self._inverse
        )

    def _holds(self, fill: FillData) -> bool | None:
        rows = (self.rows[leg].row for leg in fill.legs if leg in self.rows)
        if any(self._rule.holds(row, fill) for row in rows):
            return True
        held = self.rows.get(self.leg_of(fill))
        if held and held.span is None and self._rule.holds(held.row, fill) is False:
            return False
        span = held.span if held and held.span else self.span
        if span is not None and fill.venue_ns < span.floor_ns:
            return True
        by_span = held is None or held.span is not None
        return False if by_span and span is not None and fill.venue_ns > span.ceiling_ns else None
