"""Sequence rules: how a venue lets a client tell that no update was missed."""

from collections.abc import Callable, Sequence
from typing import Literal, Protocol, TypeAlias

import attrs

from venuekit.book.data import BookData
from venuekit.model.events import Level
from venuekit.model.instruments import Instrument

Verdict: TypeAlias = Literal["apply", "skip", "gap"]


class SequenceRule(Protocol):
    """Judges each update: `apply` it, `skip` it as already in the book, or declare a `gap`.

    A rule holds no state. It is asked only when both the book and the update have an id.
    """

    def join(self, snapshot_id: int, update: BookData, /) -> Verdict:
        """Judge an update that comes after a snapshot, until one has been applied."""

    def follow(self, last_id: int, update: BookData, /) -> Verdict:
        """Judge each later update against the id of the last one applied."""


@attrs.frozen
class IdRange:
    """Each update covers the ids `first` to `sequence`, which must hold the book's id plus one."""

    def follow(self, last_id: int, update: BookData) -> Verdict:
        if update.first is None or update.sequence is None or update.first > last_id + 1:
            return "gap"
        return "apply" if update.sequence > last_id else "skip"

    join = follow


@attrs.frozen
class NamesPrevious:
    """Each update names the id before it in `previous`. Ids may jump, stand still or fall.

    A REST snapshot can be taken in the middle of an update. Where updates carry `first`, the one
    whose range holds the snapshot's id joins it.
    """

    def join(self, snapshot_id: int, update: BookData) -> Verdict:
        if update.first is None or update.sequence is None or update.previous == snapshot_id:
            return self.follow(snapshot_id, update)
        if update.sequence < snapshot_id:
            return "skip"
        return "apply" if update.first <= snapshot_id else "gap"

    def follow(self, last_id: int, update: BookData) -> Verdict:
        if update.previous == last_id:
            return "apply"
        return "skip" if update.sequence == last_id else "gap"


@attrs.frozen
class Consecutive:
    """Each update's `sequence` is one above the last."""

    def follow(self, last_id: int, update: BookData) -> Verdict:
        if update.sequence == last_id + 1:
            return "apply"
        return "skip" if update.sequence is not None and update.sequence <= last_id else "gap"

    join = follow


@attrs.frozen(kw_only=True)
class Checksum:
    """After each message, `compute(instrument, bids, asks)` must equal its `checksum`.

    It is given the best `levels` of each side, and so cannot see an error below them. A checksum
    that is `separate` comes in a message of its own, as `ChecksumData`, and only then is compared.
    """

    levels: int
    compute: Callable[[Instrument, Sequence[Level], Sequence[Level]], int]
    separate: bool = False
