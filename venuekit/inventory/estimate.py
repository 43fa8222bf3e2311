"""One market's position, as the venue's rows plus the fills that came after them. No I/O.

Like the rest of the ledger, this computes in the caller's decimal context, which must be EXACT.
Only `size` and `gross` may be read under any context.
"""

from collections.abc import Iterable
from decimal import Decimal
from functools import reduce
from typing import NamedTuple, TypeAlias

import attrs

from venuekit.adapter.account_data import FillData, PositionData
from venuekit.adapter.ordering import FillRule
from venuekit.model.numbers import EXACT, QUOTIENT

ZERO = Decimal(0)
FillKey: TypeAlias = tuple[str | None, str, str, str]


class SnapshotWindow(NamedTuple):
    """The interval in which a REST snapshot was taken, on the venue's clock.

    The snapshot includes everything before `start_ns` and nothing after `end_ns`. `start_s` is the
    start on our monotonic clock.
    """

    start_ns: int
    end_ns: int
    start_s: float = 0


class Lot(NamedTuple):
    size: Decimal = ZERO
    entry_price: Decimal | None = None


@attrs.frozen
class PositionReport:
    """The row of one leg. If it has no ordering key, a snapshot's `window` dates it instead."""

    row: PositionData
    window: SnapshotWindow | None = None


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
    """Return the lot after a fill, and the profit that the fill realises."""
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


class PositionEstimate:
    """The latest report of each leg, plus the fills that certainly came after it, as `lots`.

    A fill that may or may not be in its leg's report is in no lot. It widens `low` or `high`.
    """

    def __init__(
        self, rule: FillRule, *, adds: bool, inverse: bool, window: SnapshotWindow | None
    ) -> None:
        self.reports: dict[str, PositionReport] = {}
        self.lots: dict[str, Lot] = {}
        # Each fill that no row is known to include, and whether it certainly came after its row.
        self.pending: dict[FillKey, tuple[FillData, bool]] = {}
        # The window of the snapshot that showed every leg without a report to be flat.
        self.window = window
        self._rule = rule
        self._adds = adds
        self._inverse = inverse
        self._ambiguous = {"buy": ZERO, "sell": ZERO}

    @property
    def size(self) -> Decimal:
        return reduce(EXACT.add, (lot.size for lot in self.lots.values()), ZERO)

    @property
    def gross(self) -> Decimal:
        return reduce(EXACT.add, (lot.size.copy_abs() for lot in self.lots.values()), ZERO)

    @property
    def low(self) -> Decimal:
        return self.size - self._ambiguous["sell"]

    @property
    def high(self) -> Decimal:
        return self.size + self._ambiguous["buy"]

    def size_of(self, leg: str) -> Decimal:
        return self.lots.get(leg, Lot()).size

    def leg_of(self, fill: FillData) -> str:
        """Guess a fill's leg from those in use. A wrong guess does not change the net."""

        def use(leg: str) -> tuple[bool, bool]:
            report = self.reports.get(leg)
            return bool(self.size_of(leg)), report is not None and report.window is None

        return max(fill.legs, key=use)

    def add(self, fill: FillData) -> None:
        """Take a fill that has not been seen before."""
        if not (included := self._is_included(fill)):
            self._keep(fill, follows=included is not None)

    def put(self, report: PositionReport, included: Iterable[FillKey] | None = None) -> None:
        """Replace a leg's report. If its `included` fills are given, all others came after it."""
        leg = report.row.leg
        known = set()
        if included is not None:
            for key in included:
                self.pending.pop(key, None)
            known = {key for key, (fill, _) in self.pending.items() if self.leg_of(fill) == leg}
        self.reports[leg] = report
        self._recount(leg, known)

    def move(self, fills: Iterable[FillData], leg: str) -> None:
        """Reassign fills whose leg was guessed to this leg."""
        moved = [fill for fill in fills if self.pending.pop(key_of(fill), None)]
        self._recount(None, set())
        for fill in moved:
            self.add(attrs.evolve(fill, legs=(leg,)))

    def settle(self, window: SnapshotWindow) -> None:
        """Drop the ambiguous fills from before a snapshot that has confirmed every leg."""
        self.window = window
        for key, (fill, follows) in list(self.pending.items()):
            if not follows and fill.venue_ns < window.start_ns:
                self._ambiguous[fill.side] -= fill.size
                del self.pending[key]

    def _recount(self, leg: str | None, known: set[FillKey]) -> None:
        """Rebuild the lots, judging the fills of `leg` again. The `known` ones follow its row."""
        self.lots = {
            name: Lot(each.row.size, each.row.entry_price if each.row.size else None)
            for name, each in self.reports.items()
        }
        waiting, self.pending = self.pending, {}
        self._ambiguous = {"buy": ZERO, "sell": ZERO}
        for key, (fill, follows) in waiting.items():
            if key in known or leg not in fill.legs:
                self._keep(fill, follows=follows or key in known)
            else:
                self.add(fill)

    def _keep(self, fill: FillData, *, follows: bool) -> None:
        follows = follows and self._adds
        self.pending[key_of(fill)] = fill, follows
        if not follows:
            self._ambiguous[fill.side] += fill.size
            return
        leg = self.leg_of(fill)
        self.lots[leg], _ = trade(
            self.lots.get(leg, Lot()), signed(fill), fill.price, self._inverse
        )

    def _is_included(self, fill: FillData) -> bool | None:
        """Whether the reports include a fill, or None if neither keys nor windows can tell."""
        rows = (self.reports[leg].row for leg in fill.legs if leg in self.reports)
        if any(self._rule.holds(row, fill) for row in rows):
            return True
        report = self.reports.get(self.leg_of(fill))
        if report and report.window is None and self._rule.holds(report.row, fill) is False:
            return False
        window = report.window if report and report.window else self.window
        if window is not None and fill.venue_ns < window.start_ns:
            return True
        by_window = report is None or report.window is not None
        return False if by_window and window is not None and fill.venue_ns > window.end_ns else None
