"""How a fill is ordered against a position row, and one row against another."""

from typing import Protocol

import attrs

from venuekit.adapter.account_data import FillData, PositionData


class FillRule(Protocol):
    """What a venue's marks can tell. Where they tell nothing, the ledger goes by a read's time."""

    @property
    def adds(self) -> bool:
        """Whether a fill that a pushed row does not hold may be added to that row."""

    def rank(self, row: PositionData) -> tuple[int, ...] | None:
        """Higher for a newer row of the same leg. None if the row has no mark."""

    def holds(self, row: PositionData, fill: FillData) -> bool | None:
        """Whether the fill is already in the row. None if the marks cannot say."""


@attrs.frozen(kw_only=True)
class BySequence:
    """A row names the `sequence` of its last fill, and holds every fill up to that.

    With `time_first`, rows are ordered by time and then by sequence, for a venue on which a
    position can change while its sequence does not. A row then also holds a fill that has no
    sequence, if it changed at or after that fill's time.
    """

    time_first: bool = False
    adds = True

    def rank(self, row: PositionData) -> tuple[int, ...] | None:
        if row.sequence is None:
            return None
        rank = row.sequence, row.venue_ns or 0
        return rank[::-1] if self.time_first else rank

    def holds(self, row: PositionData, fill: FillData) -> bool | None:
        if self.time_first and fill.sequence is None and fill.venue_ns <= (row.venue_ns or -1):
            return True
        if row.sequence is None or fill.sequence is None:
            return None
        return fill.sequence <= row.sequence


@attrs.frozen
class ByTime:
    """A row has the time of its last fill. A tie counts as held: that fill's own row follows."""

    adds = True

    def rank(self, row: PositionData) -> tuple[int, ...] | None:
        return (row.venue_ns,) if row.venue_ns else None

    def holds(self, row: PositionData, fill: FillData) -> bool | None:
        return fill.venue_ns <= row.venue_ns if row.venue_ns else None


@attrs.frozen
class RowsOnly(ByTime):
    """Size comes from rows alone, and fills are a record and a cross-check.

    A row that is pushed together with fills takes the time of the latest. Any other has none.
    """

    adds = False
