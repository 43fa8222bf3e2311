"""Weighs one market's fills against the venue's position reports and REST snapshots. No I/O.

A *row* is the venue's report of the size of one leg, pushed on the stream or listed in a snapshot.
Its *ordering key*, if it has one, is the sequence number or the time of the last fill in it. Any
message can be late, repeated or lost, so the position is estimated twice, as a cross-check:

- `live` starts from the newest row from either source. The optimistic mode publishes it.
- `confirmed` starts from REST's rows only. The pessimistic mode publishes those rows.

Invariants:

1. A fill is added to a row only if it certainly came after it, so no fill counts twice.
2. A fill that cannot be placed before or after its row widens `bounds`, which the gate uses.
3. A row never replaces a newer one.
4. A snapshot's row with no ordering key, such as a position that is simply not listed, is believed
   only if it is the first, the fills or pushed rows lead to it, or the next snapshot repeats it.
5. With nothing lost or in flight the two estimates agree, so a lasting difference means a loss.

docs/positions.md works through an example, under "How the ledger decides".
"""

from collections import defaultdict, deque
from collections.abc import Mapping
from decimal import Decimal

import attrs

from venuekit.adapter.account_data import NET, FillData, PositionData
from venuekit.adapter.ordering import FillRule
from venuekit.inventory.estimate import (
    ZERO,
    FillKey,
    Lot,
    PositionEstimate,
    PositionReport,
    SnapshotWindow,
    key_of,
    signed,
    trade,
)
from venuekit.inventory.events import DataSource
from venuekit.model.instruments import Instrument

RECENT_MAX = 256
# A snapshot's positions are assumed never to be this far behind its list of fills.
STALE_NS_MAX = 60 * 10**9


class PositionReconciler:
    """One account's position in one market.

    A spot holding has no `instrument`, and its `market` is "venue:ASSET".
    """

    def __init__(
        self,
        market: str,
        instrument: Instrument | None,
        rule: FillRule,
        window: SnapshotWindow | None,
    ) -> None:
        inverse = instrument is not None and instrument.inverse
        self.market = market
        self.instrument = instrument
        self.live = PositionEstimate(rule, adds=rule.adds, inverse=inverse, window=window)
        self.confirmed = PositionEstimate(rule, adds=True, inverse=inverse, window=window)
        self.realised = ZERO
        self.source: DataSource = "rest"
        self.venue_ns: int | None = None
        self.recent_fills: deque[FillData] = deque(maxlen=RECENT_MAX)
        # The size of each leg that only one snapshot supports. A second snapshot must repeat it.
        self.disputed: dict[str, Decimal] = {}
        self._rule = rule
        self._legs: set[str] = set()
        # The cost basis for realised profit: the last snapshot, plus every fill that it lacks.
        self._cost: dict[str, Lot] | None = {} if window else None
        self._pushed: deque[tuple[int, str, Decimal]] = deque(maxlen=RECENT_MAX)
        self._pushed_ns = self._filled_ns = 0

    @property
    def one_way(self) -> bool:
        """Whether it is known that an order against the position reduces it."""
        return self.instrument is None or self._legs == {NET}

    @property
    def agrees(self) -> bool:
        """Whether both estimates are exact and equal."""
        if self.instrument is None and not (self.confirmed.pending or self.live.pending):
            return True  # A balance also moves by transfers, fees and funding.
        return self.live.low == self.live.high == self.confirmed.low == self.confirmed.high

    @property
    def is_confirmed(self) -> bool:
        return not self.confirmed.pending and self.live.size == self.confirmed.size

    def is_active(self, since_ns: int) -> bool:
        return bool(self.live.gross) or self.has_moved(since_ns)

    def has_moved(self, since_ns: int) -> bool:
        return max(self._pushed_ns, self._filled_ns) >= since_ns

    def lots(self, pessimistic: bool) -> dict[str, Lot]:
        if not pessimistic:
            return {leg: lot for leg, lot in self.live.lots.items() if lot.size}
        rows = (report.row for report in self.confirmed.reports.values())
        return {row.leg: Lot(row.size, row.entry_price) for row in rows if row.size}

    def bounds(self, pessimistic: bool) -> tuple[Decimal, Decimal, Decimal]:
        """The least and the most that the position can be, and the most that its gross can be."""
        estimates = [self.live]
        if self.instrument is not None or self.confirmed.pending:
            estimates.append(self.confirmed)
        cases = [(each.low, each.high, each.gross + each.high - each.low) for each in estimates]
        sizes = [lot.size for lot in self.lots(pessimistic).values()]
        cases.append((sum(sizes, ZERO), sum(sizes, ZERO), sum(map(abs, sizes), ZERO)))
        lows, highs, grosses = zip(*cases, strict=True)
        return min(lows), max(highs), max(grosses)

    def take_fill(self, fill: FillData, source: DataSource) -> None:
        self.live.add(fill)
        self.confirmed.add(fill)
        if self.instrument and self._cost is not None and key_of(fill) in self.confirmed.pending:
            leg = next(
                (x for x in fill.legs if self._cost.get(x, Lot()).size), self.live.leg_of(fill)
            )
            lot = self._cost.get(leg, Lot())
            self._cost[leg], gain = trade(lot, signed(fill), fill.price, self.instrument.inverse)
            self.realised += gain * self.instrument.unit_size
        self.recent_fills.append(fill)
        self._filled_ns = max(self._filled_ns, fill.venue_ns)
        self.source, self.venue_ns = source, max(self.venue_ns or 0, fill.venue_ns)

    def take_row(self, row: PositionData, now_ns: int) -> None:
        """Take a row from the stream, unless it is older than the current one."""
        report, at_ns = self.live.reports.get(row.leg), row.venue_ns or now_ns
        window = report.window if report else self.live.window
        if (window and at_ns < window.start_ns) or (report and self._compare(row, report.row) < 0):
            return
        if row.size != (report.row.size if report else 0):
            self._pushed_ns = max(self._pushed_ns, at_ns)
            self._pushed.append((at_ns, row.leg, report.row.size if report else ZERO))
        self._legs.add(row.leg)
        # A row with no ordering key includes at least what the previous row did.
        unkeyed = self._rule.rank(row) is None
        self._put_live(
            PositionReport(_inherit_key(row, report), window if unkeyed else None), "stream"
        )

    def take_snapshot(
        self, rows: Mapping[str, PositionData], window: SnapshotWindow, *, first: bool
    ) -> bool:
        """Take a snapshot, in which a missing leg is flat. Return whether it confirms all legs."""
        self._legs.update(rows)
        self._correct_guesses()
        keyed = {leg: row for leg, row in rows.items() if self._rule.rank(row) is not None}
        disputed, self.disputed = self.disputed, {}
        verdicts = [self._take_keyed(row, window) for row in keyed.values()]
        if all(verdicts):
            self._reassign_old_fills(keyed, window)
        legs = {*rows, *self.live.reports, *self.live.lots, *self.confirmed.lots}
        legs.update(self.confirmed.leg_of(fill) for fill, _ in self.confirmed.pending.values())
        for leg in sorted(legs - set(keyed)):
            row = rows.get(leg) or PositionData(symbol=self.market, leg=leg, size=ZERO)
            believed = first or disputed.get(leg) == row.size or self._is_new_balance(row)
            verdicts.append(self._take_unkeyed(row, window, believed=believed))
        if not all(verdicts):
            return False
        self.live.settle(window)
        self.confirmed.settle(window)
        if self.confirmed.low == self.confirmed.high:
            self._cost = dict(self.confirmed.lots)
        # The snapshot is stale if a fill from before its window is missing from its rows.
        return all(fill.venue_ns >= window.start_ns for fill, _ in self.confirmed.pending.values())

    def _correct_guesses(self) -> None:
        """Move each fill from a leg that the venue never reported to the one that it has pushed.

        If the estimates had the fill in different legs, each leg would be flat in one of them.
        That would seem to support a snapshot that wrongly omits the position.
        """
        moved = defaultdict[str, list[FillData]](list)
        for fill, _ in self.confirmed.pending.values():
            leg = self.live.leg_of(fill)
            if leg in self._legs and self.confirmed.leg_of(fill) not in self._legs:
                moved[leg].append(fill)
        for leg, fills in moved.items():
            self.confirmed.move(fills, leg)

    def _take_keyed(self, row: PositionData, window: SnapshotWindow) -> bool:
        """Take a snapshot's row that has an ordering key. Return False if the row is stale."""
        old, report = self.confirmed.reports.get(row.leg), self.live.reports.get(row.leg)
        order = 1 if report is None else self._compare(row, report.row)
        same = report is not None and report.row.size == row.size
        quiet = self._pushed_ns < window.start_ns
        if not same and ((order < 0 and quiet) or (old and self._compare(row, old.row) < 0)):
            return False
        if order > 0 or (order == 0 and (quiet or same)):
            self._put_live(PositionReport(row), "rest")
        if report is not None and same and order < 0 and quiet:
            row = report.row  # The same position, with the newer ordering key.
        if row.sequence is None and row.venue_ns and row.venue_ns >= window.start_ns:
            self._confirm_recent(row, row.venue_ns, window)
        else:
            self.confirmed.put(PositionReport(row))
        return True

    def _confirm_recent(self, row: PositionData, at_ns: int, window: SnapshotWindow) -> None:
        """Use sizes to tell which fills a row includes, since fills can share its timestamp."""
        estimate = self.confirmed
        of_leg = {
            key: each
            for key, each in estimate.pending.items()
            if estimate.leg_of(each[0]) == row.leg and each[0].venue_ns <= at_ns
        }
        base = report.row.size if (report := estimate.reports.get(row.leg)) else ZERO
        least = base + sum(signed(fill) for fill, follows in of_leg.values() if follows)
        whole = base + sum(signed(fill) for fill, _ in of_leg.values())
        earlier = attrs.evolve(row, venue_ns=at_ns - 1)
        estimate.put(
            PositionReport(earlier, window), of_leg if row.size in (least, whole) else None
        )

    def _is_new_balance(self, row: PositionData) -> bool:
        """Whether a balance is new, as after a fee. A stale snapshot repeats an old value."""
        if self.instrument is not None or self.confirmed.pending:
            return False
        former = {ZERO, self.confirmed.size, *(size for _, _, size in self._pushed)}
        return row.size not in former

    def _reassign_old_fills(
        self, keyed: Mapping[str, PositionData], window: SnapshotWindow
    ) -> None:
        """Reassign fills older than the snapshot that their guessed hedge leg does not include.

        Either the snapshot is stale, or they are of another leg, which has closed and has no row.
        """
        estimate, strays = self.confirmed, defaultdict[str, list[tuple[FillData, bool]]](list)
        for fill, follows in estimate.pending.values():
            others = [leg for leg in fill.legs if leg not in keyed]
            if others and fill.venue_ns < window.start_ns and estimate.leg_of(fill) in keyed:
                strays[others[0]].append((fill, follows))
        for leg, found in strays.items():
            if not (fills := [fill for fill, follows in found if follows]):
                continue
            pushed = self.live.reports.get(leg)
            changes = sum(map(signed, fills)), sum(signed(fill) for fill, _ in found)
            if -estimate.size_of(leg) in changes or all(
                (pushed and self._rule.holds(pushed.row, fill))
                or fill.venue_ns < window.start_ns - STALE_NS_MAX
                for fill in fills
            ):
                self.live.move(fills, leg)
                estimate.move(fills, leg)
            elif any(key_of(fill) in self.live.pending for fill in fills):
                guessed = estimate.leg_of(fills[0])
                self.disputed[guessed] = keyed[guessed].size

    def _take_unkeyed(self, row: PositionData, window: SnapshotWindow, *, believed: bool) -> bool:
        """Take a snapshot's row that has no ordering key. Return False if nothing supports it."""
        included = self._find_included(row, window)
        if included is None:
            if self.has_moved(window.start_ns):
                passed = {
                    (leg, size) for at_ns, leg, size in self._pushed if at_ns >= window.start_ns
                }
                if (row.leg, row.size) not in passed:
                    return False
            elif not believed:
                self.disputed[row.leg] = row.size
                return False
        self.confirmed.put(
            PositionReport(self._add_key(row, self.confirmed, included), window), included
        )
        if self._pushed_ns < window.start_ns:
            if included is not None:  # Add the fills that only `confirmed` had settled before.
                included = [
                    key
                    for key, (fill, _) in self.live.pending.items()
                    if key not in self.confirmed.pending and self.live.leg_of(fill) == row.leg
                ]
            self._put_live(
                PositionReport(self._add_key(row, self.live, included), window), "rest", included
            )
        return True

    def _find_included(self, row: PositionData, window: SnapshotWindow) -> list[FillKey] | None:
        """The fills that a row includes, if undoing the latest fills leads to its size."""
        estimate = self.confirmed
        of_leg = [each for each in estimate.pending.values() if estimate.leg_of(each[0]) == row.leg]
        counted = estimate.size_of(row.leg) + sum(signed(fill) for fill, sure in of_leg if not sure)
        pushed = self.live.size_of(row.leg)
        # Add the fills that the pushed row lacks, or it would support a snapshot that lacks them.
        lacking = [fill for fill, added in self.live.pending.values() if not added]
        if self.instrument is None:  # A balance with no timestamp includes all earlier fills.
            lacking = [fill for fill in lacking if fill.venue_ns > self._pushed_ns]
        pushed += sum(signed(fill) for fill in lacking if self.live.leg_of(fill) == row.leg)
        for size in (counted, pushed):
            fills = sorted((fill for fill, _ in of_leg), key=lambda fill: fill.venue_ns)
            while fills and fills[-1].venue_ns >= window.start_ns:
                if size == row.size and fills[-1].venue_ns <= window.end_ns:
                    break
                size -= signed(fills.pop())
            if size == row.size:
                return [*map(key_of, fills)]
        return None

    def _add_key(
        self, row: PositionData, estimate: PositionEstimate, included: list[FillKey] | None
    ) -> PositionData:
        """Give a row the ordering key of its fills, so that no older row can replace it."""
        row = _inherit_key(row, estimate.reports.get(row.leg))
        fills = [estimate.pending[key][0] for key in included or () if key in estimate.pending]
        sequences = [x for x in (row.sequence, *(fill.sequence for fill in fills)) if x is not None]
        # Fills can share a sequence, so the row may lack some fills of the newest one.
        newest = max(sequences, default=None)
        is_new = newest is not None and newest != row.sequence
        return attrs.evolve(row, sequence=newest - 1) if newest and is_new else row

    def _put_live(
        self, report: PositionReport, source: DataSource, included: list[FillKey] | None = None
    ) -> None:
        before = self.live.size
        self.live.put(report, included)
        if self.live.size != before or self.venue_ns is None:
            self.source = source
            self.venue_ns = report.window.start_ns if report.window else report.row.venue_ns

    def _compare(self, new: PositionData, old: PositionData) -> int:
        ours, theirs = self._rule.rank(new), self._rule.rank(old)
        return 1 if ours is None or theirs is None else (ours > theirs) - (ours < theirs)


def _inherit_key(row: PositionData, report: PositionReport | None) -> PositionData:
    """Carry the previous ordering key over, since a leg's key never decreases."""
    if report is None:
        return row
    sequences = [each for each in (row.sequence, report.row.sequence) if each is not None]
    venue_ns = row.venue_ns or report.row.venue_ns
    return attrs.evolve(row, sequence=max(sequences, default=None), venue_ns=venue_ns)
