"""One account's stake in one market, kept twice so that each count checks the other. No I/O.

`live` takes every row, pushed or read. `confirmed` takes only the rows that REST gave, and adds
the fills since. The optimistic mode publishes the first, the pessimistic mode the rows of the
second, and the gate counts whichever is worse. When they differ for long, something was lost.
"""

from collections import defaultdict, deque
from collections.abc import Mapping
from decimal import Decimal

import attrs

from venuekit.adapter.account_data import NET, FillData, PositionData
from venuekit.adapter.ordering import FillRule
from venuekit.inventory.events import Source
from venuekit.inventory.tally import ZERO, FillKey, Held, Lot, Span, Tally, key_of, signed, trade
from venuekit.model.instruments import Instrument

RECENT_MAX = 256
# No read is thought to be so far behind the history that comes with it.
STALE_NS_MAX = 60 * 10**9


class Stake:
    """With no `instrument` it is a spot holding, and `market` is "venue:ASSET"."""

    def __init__(
        self, market: str, instrument: Instrument | None, rule: FillRule, span: Span | None
    ) -> None:
        inverse = instrument is not None and instrument.inverse
        self.market = market
        self.instrument = instrument
        self.live = Tally(rule, adds=rule.adds, inverse=inverse, span=span)
        self.confirmed = Tally(rule, adds=True, inverse=inverse, span=span)
        self.realised = ZERO
        self.source: Source = "rest"
        self.venue_ns: int | None = None
        self.recent_fills: deque[FillData] = deque(maxlen=RECENT_MAX)
        # What REST says of a leg, with nothing to bear it out. It needs a second read.
        self.disputed: dict[str, Decimal] = {}
        self._rule = rule
        self._legs: set[str] = set()
        # What each leg cost, for realising profit: the last read, and every fill that it lacks.
        self._cost: dict[str, Lot] | None = {} if span else None
        self._pushed: deque[tuple[int, str, Decimal]] = deque(maxlen=RECENT_MAX)
        self._pushed_ns = self._filled_ns = 0

    @property
    def one_way(self) -> bool:
        """Whether it is known that an order against the position reduces it."""
        return self.instrument is None or self._legs == {NET}

    @property
    def agrees(self) -> bool:
        """Whether the rows and the fills tell the same story."""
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
        rows = (held.row for held in self.confirmed.rows.values())
        return {row.leg: Lot(row.size, row.entry_price) for row in rows if row.size}

    def bounds(self, pessimistic: bool) -> tuple[Decimal, Decimal, Decimal]:
        """The least and the most that the position can be, and the most that its gross can be."""
        tallies = [self.live]
        if self.instrument is not None or self.confirmed.pending:
            tallies.append(self.confirmed)
        cases = [(each.low, each.high, each.gross + each.high - each.low) for each in tallies]
        sizes = [lot.size for lot in self.lots(pessimistic).values()]
        cases.append((sum(sizes, ZERO), sum(sizes, ZERO), sum(map(abs, sizes), ZERO)))
        lows, highs, grosses = zip(*cases, strict=True)
        return min(lows), max(highs), max(grosses)

    def fill(self, fill: FillData, source: Source) -> None:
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

    def push(self, row: PositionData, now_ns: int) -> None:
        """Take a row from the stream, unless it is older than the one held."""
        held, at_ns = self.live.rows.get(row.leg), row.venue_ns or now_ns
        span = held.span if held else self.live.span
        if (span and at_ns < span.floor_ns) or (held and self._compare(row, held.row) < 0):
            return
        if row.size != (held.row.size if held else 0):
            self._pushed_ns = max(self._pushed_ns, at_ns)
            self._pushed.append((at_ns, row.leg, held.row.size if held else ZERO))
        self._legs.add(row.leg)
        # A row with no mark holds at least what the one before it did.
        unmarked = self._rule.rank(row) is None
        self._show(Held(_inherit(row, held), span if unmarked else None), "stream")

    def read(self, rows: Mapping[str, PositionData], span: Span, *, first: bool) -> bool:
        """Take a whole read, in which a missing leg is flat. False if it settles too little."""
        self._legs.update(rows)
        self._correct_guesses()
        marked = {leg: row for leg, row in rows.items() if self._rule.rank(row) is not None}
        disputed, self.disputed = self.disputed, {}
        verdicts = [self._read_marked(row, span) for row in marked.values()]
        if all(verdicts):
            self._place_strays(marked, span)
        legs = {*rows, *self.live.rows, *self.live.lots, *self.confirmed.lots}
        legs.update(self.confirmed.leg_of(fill) for fill, _ in self.confirmed.pending.values())
        for leg in sorted(legs - set(marked)):
            row = rows.get(leg) or PositionData(symbol=self.market, leg=leg, size=ZERO)
            believed = first or disputed.get(leg) == row.size or self._is_new_balance(row)
            verdicts.append(self._read_unmarked(row, span, believed=believed))
        if not all(verdicts):
            return False
        self.live.settle(span)
        self.confirmed.settle(span)
        if self.confirmed.low == self.confirmed.high:
            self._cost = dict(self.confirmed.lots)
        # A fill from well before the read that still follows its row shows the read to be stale.
        return all(fill.venue_ns >= span.floor_ns for fill, _ in self.confirmed.pending.values())

    def _correct_guesses(self) -> None:
        """Move each fill from a leg that the venue has never shown to the one that it has pushed.

        If the two counts had it in different legs, each leg would be flat in one of them, and a
        read that lacked the position would seem to be borne out.
        """
        moved = defaultdict[str, list[FillData]](list)
        for fill, _ in self.confirmed.pending.values():
            leg = self.live.leg_of(fill)
            if leg in self._legs and self.confirmed.leg_of(fill) not in self._legs:
                moved[leg].append(fill)
        for leg, fills in moved.items():
            self.confirmed.move(fills, leg)

    def _read_marked(self, row: PositionData, span: Span) -> bool:
        old, held = self.confirmed.rows.get(row.leg), self.live.rows.get(row.leg)
        order = 1 if held is None else self._compare(row, held.row)
        same = held is not None and held.row.size == row.size
        quiet = self._pushed_ns < span.floor_ns
        if not same and ((order < 0 and quiet) or (old and self._compare(row, old.row) < 0)):
            return False
        if order > 0 or (order == 0 and (quiet or same)):
            self._show(Held(row), "rest")
        if held is not None and same and order < 0 and quiet:
            row = held.row  # The same position, under its newer mark.
        if row.sequence is None and row.venue_ns and row.venue_ns >= span.floor_ns:
            self._confirm_fresh(row, row.venue_ns, span)
        else:
            self.confirmed.put(Held(row))
        return True

    def _confirm_fresh(self, row: PositionData, at_ns: int, span: Span) -> None:
        """A read can fall between two fills of one time, so only a sum shows which a row holds."""
        tally = self.confirmed
        mine = {
            key: each
            for key, each in tally.pending.items()
            if tally.leg_of(each[0]) == row.leg and each[0].venue_ns <= at_ns
        }
        base = held.row.size if (held := tally.rows.get(row.leg)) else ZERO
        least = base + sum(signed(fill) for fill, follows in mine.values() if follows)
        whole = base + sum(signed(fill) for fill, _ in mine.values())
        earlier = attrs.evolve(row, venue_ns=at_ns - 1)
        tally.put(Held(earlier, span), mine if row.size in (least, whole) else None)

    def _is_new_balance(self, row: PositionData) -> bool:
        """Fees and funding move a balance unannounced. A partial or stale read shows an old one."""
        if self.instrument is not None or self.confirmed.pending:
            return False
        former = {ZERO, self.confirmed.size, *(size for _, _, size in self._pushed)}
        return row.size not in former

    def _place_strays(self, marked: Mapping[str, PositionData], span: Span) -> None:
        """Judge each fill from before the read that the row of its guessed leg does not hold.

        Either the read is stale, or the fill is of another leg, which has closed and has no row.
        """
        tally, strays = self.confirmed, defaultdict[str, list[tuple[FillData, bool]]](list)
        for fill, follows in tally.pending.values():
            others = [leg for leg in fill.legs if leg not in marked]
            if others and fill.venue_ns < span.floor_ns and tally.leg_of(fill) in marked:
                strays[others[0]].append((fill, follows))
        for leg, found in strays.items():
            if not (fills := [fill for fill, follows in found if follows]):
                continue
            pushed = self.live.rows.get(leg)
            changes = sum(map(signed, fills)), sum(signed(fill) for fill, _ in found)
            if -tally.size_of(leg) in changes or all(
                (pushed and self._rule.holds(pushed.row, fill))
                or fill.venue_ns < span.floor_ns - STALE_NS_MAX
                for fill in fills
            ):
                self.live.move(fills, leg)
                tally.move(fills, leg)
            elif any(key_of(fill) in self.live.pending for fill in fills):
                guessed = tally.leg_of(fills[0])
                self.disputed[guessed] = marked[guessed].size

    def _read_unmarked(self, row: PositionData, span: Span, *, believed: bool) -> bool:
        """Such a row is believed if the fills or the pushes lead to it, or if it is read twice."""
        settled = self._explain(row, span)
        if settled is None:
            if self.has_moved(span.floor_ns):
                passed = {
                    (leg, size) for at_ns, leg, size in self._pushed if at_ns >= span.floor_ns
                }
                if (row.leg, row.size) not in passed:
                    return False
            elif not believed:
                self.disputed[row.leg] = row.size
                return False
        self.confirmed.put(Held(self._stamp(row, self.confirmed, settled), span), settled)
        if self._pushed_ns < span.floor_ns:
            if settled is not None:  # With those that an earlier read settled for `confirmed` only.
                settled = [
                    key
                    for key, (fill, _) in self.live.pending.items()
                    if key not in self.confirmed.pending and self.live.leg_of(fill) == row.leg
                ]
            self._show(Held(self._stamp(row, self.live, settled), span), "rest", settled)
        return True

    def _explain(self, row: PositionData, span: Span) -> list[FillKey] | None:
        """The fills that the row holds, if undoing the latest ones leads from a tally to it."""
        tally = self.confirmed
        mine = [each for each in tally.pending.values() if tally.leg_of(each[0]) == row.leg]
        counted = tally.size_of(row.leg) + sum(signed(fill) for fill, sure in mine if not sure)
        pushed = self.live.size_of(row.leg)
        # Without its fills, a row that missed some would bear out a read that misses them too.
        lacking = [fill for fill, added in self.live.pending.values() if not added]
        if self.instrument is None:  # A balance with no time of its own holds what came before it.
            lacking = [fill for fill in lacking if fill.venue_ns > self._pushed_ns]
        pushed += sum(signed(fill) for fill in lacking if self.live.leg_of(fill) == row.leg)
        for size in (counted, pushed):
            fills = sorted((fill for fill, _ in mine), key=lambda fill: fill.venue_ns)
            while fills and fills[-1].venue_ns >= span.floor_ns:
                if size == row.size and fills[-1].venue_ns <= span.ceiling_ns:
                    break
                size -= signed(fills.pop())
            if size == row.size:
                return [*map(key_of, fills)]
        return None

    def _stamp(
        self, row: PositionData, tally: Tally, settled: list[FillKey] | None
    ) -> PositionData:
        """Give a row the marks of what it holds, so that no older one can replace it."""
        row = _inherit(row, tally.rows.get(row.leg))
        fills = [tally.pending[key][0] for key in settled or () if key in tally.pending]
        sequences = [x for x in (row.sequence, *(fill.sequence for fill in fills)) if x is not None]
        # Fills can share a sequence, so the last of them is not claimed whole.
        newest = max(sequences, default=None)
        is_new = newest is not None and newest != row.sequence
        return attrs.evolve(row, sequence=newest - 1) if newest and is_new else row

    def _show(self, held: Held, source: Source, settled: list[FillKey] | None = None) -> None:
        before = self.live.size
        self.live.put(held, settled)
        if self.live.size != before or self.venue_ns is None:
            self.source = source
            self.venue_ns = held.span.floor_ns if held.span else held.row.venue_ns

    def _compare(self, new: PositionData, old: PositionData) -> int:
        ours, theirs = self._rule.rank(new), self._rule.rank(old)
        return 1 if ours is None or theirs is None else (ours > theirs) - (ours < theirs)


def _inherit(row: PositionData, held: Held | None) -> PositionData:
    """A leg's marks never fall."""
    if held is None:
        return row
    sequences = [each for each in (row.sequence, held.row.sequence) if each is not None]
    venue_ns = row.venue_ns or held.row.venue_ns
    return attrs.evolve(row, sequence=max(sequences, default=None), venue_ns=venue_ns)
