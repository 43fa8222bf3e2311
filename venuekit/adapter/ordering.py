"""Rules that order position reports (`row` below) against each other, and against fills."""

from typing import Protocol

import attrs

from venuekit.adapter.account_data import FillData, PositionData


class FillRule(Protocol):
    """What a venue's sequence numbers and timestamps say about the order of reports and fills.

    Where they say nothing, the ledger goes by the time of the REST snapshot.
    """

    @property
    def adds(self) -> bool:
        """Whether a fill that a streamed report does not include may be added to that report."""

    def rank(self, row: PositionData) -> tuple[int, ...] | None:
        """Return a key that is higher for a newer report of a leg, or None if it has none."""

    def holds(self, row: PositionData, fill: FillData) -> bool | None:
        """Return whether the report already includes the fill, or None if that is unknown."""


@attrs.frozen(kw_only=True)
class BySequence:
    """A report has the `sequence` of its last fill, and includes every fill up to that.

    `time_first` is for a venue on which a position can change while its sequence does not. Reports
    are then ordered by time first, and a report also includes any fill without a sequence that
    happened at or before the report's last change.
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
    """A report has the time of its last fill, and includes every fill up to that time.

    A fill at the same time counts as included. If it is not, its own report follows.
    """

    adds = True

    def rank(self, row: PositionData) -> tuple[int, ...] | None:
        return (row.venue_ns,) if row.venue_ns else None

    def holds(self, row: PositionData, fill: FillData) -> bool | None:
        return fill.venue_ns <= row.venue_ns if row.venue_ns else None


@attrs.frozen
class RowsOnly(ByTime):
    """Size comes from position reports alone. Fills serve as a record and a cross-check.

    A report that arrives together with fills takes the time of the latest. Any other has no time.
    """

    adds = False
