"""A book kept as the strings that clients are sent, so that each number is formatted once."""

from bisect import bisect_left
from collections.abc import Iterable
from decimal import Decimal
from typing import TypeAlias

from venuekit.model.events import Level
from venuekit.model.numbers import plain

Row: TypeAlias = tuple[str, str]


class MirrorSide:
    """One side of a book. `rows` are best first, and `changed` is what the last `apply` did."""

    def __init__(self, *, descending: bool, depth_max: int) -> None:
        self.rows: list[Row] = []
        self.changed: list[Row] = []
        self._keys: list[Decimal] = []
        self._descending = descending
        self._depth_max = depth_max
        self._before: list[Row] = []
        self._first_changed = 0

    def clear(self) -> None:
        self.rows, self._keys = [], []

    def apply(self, levels: Iterable[Level]) -> None:
        rows, keys = self.rows, self._keys
        self._before, self.changed = rows[: self._depth_max], []
        first = self._depth_max
        for price, size in levels:
            # A minus sign would round to the precision of the user's context.
            key = price.copy_negate() if self._descending else price
            at = bisect_left(keys, key)
            if at < len(keys) and keys[at] == key:
                row = rows[at][0], plain(size)
                if size:
                    rows[at] = row
                else:
                    del rows[at], keys[at]
            elif size:
                row = plain(price), plain(size)
                rows.insert(at, row)
                keys.insert(at, key)
            else:
                continue
            self.changed.append(row)
            first = min(first, at)
        self._first_changed = first

    def changed_within(self, depth: int) -> list[Row]:
        """Return the changes that the last `apply` made to the best `depth` rows."""
        if (first := self._first_changed) >= depth:
            return []
        held = dict(self._before[first:depth])
        new = [row for row in self.rows[first:depth] if held.pop(row[0], None) != row[1]]
        return [(price, "0") for price in held] + new
