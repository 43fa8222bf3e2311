"""A naive venue for testing sequence rules. Its book is two dicts, and its ids are given."""

import json
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from random import Random
from typing import TypeAlias

import attrs

from venuekit.book.data import BookData
from venuekit.model.events import Level

Side: TypeAlias = dict[int, int]
Sides: TypeAlias = tuple[Side, Side]
Compute: TypeAlias = Callable[[Sequence[Level], Sequence[Level]], int]

_DEPTH = 12
_MOVES = (0, 0, 0, 0, 1, -1, 2, -2, 6, -6)


@attrs.frozen
class Ids:
    """The ids of one message of a valid history, named as in `BookData`.

    With `snapshot`, the venue sends its whole book unasked, as after a restart. An update whose
    `sequence` is the same as the one before it changes no level.
    """

    sequence: int | None
    previous: int | None = attrs.field(default=None, kw_only=True)
    first: int | None = attrs.field(default=None, kw_only=True)
    snapshot: bool = attrs.field(default=False, kw_only=True)


@attrs.frozen
class BookState:
    """The true book at one moment. A new `era` begins whenever ids go back."""

    sequence: int | None
    sides: Sides
    era: int
    venue_ns: int


def best_first(sides: Sides, depth: int | None = None) -> Sides:
    bids, asks = sorted(sides[0].items(), reverse=True), sorted(sides[1].items())
    return dict(bids[:depth]), dict(asks[:depth])


class TrueVenue:
    """The true history of one book. `states[n]` is the book after the message stamped n."""

    def __init__(
        self, history: Iterable[Ids], rng: Random, window: int, checksum: Compute | None
    ) -> None:
        self.future = deque(history)
        self._rng = rng
        self._window = window or None
        self._checksum = checksum
        self._centre = 1000
        self._size = 0
        self._whole: Sides = ({}, {})
        self._move()
        self.states = [BookState(self.future.popleft().sequence, self._visible(), 0, 0)]
        self._ids = [Ids(None)]
        self._halfway: list[BookState] = []

    @property
    def head(self) -> int:
        return len(self.states) - 1

    def publish(self, ids: Ids) -> BookData:
        last = self.states[-1]
        if ids.snapshot or ids.sequence is None or ids.sequence != last.sequence:
            self._move()
        fell = ids.sequence is not None and ids.sequence < (last.sequence or 0) + ids.snapshot
        state = BookState(ids.sequence, self._visible(), last.era + fell, len(self.states))
        self.states.append(state)
        self._ids.append(ids)
        if ids.snapshot:
            return self.snapshot(state)
        changes = [
            # A level that is only pushed out of the window gets no delete.
            {price: 0 for price in old if price not in whole}
            | {price: size for price, size in new.items() if old.get(price) != size}
            for old, new, whole in zip(last.sides, state.sides, self._whole, strict=True)
        ]
        return self._message(state, changes, ids)

    def snapshot(self, state: BookState, limit: int | None = None) -> BookData:
        sides = best_first(state.sides, limit)
        return self._message(state, sides, Ids(state.sequence, snapshot=True))

    def inside(self, position: int) -> BookState:
        """A book from the middle of an update that covers several ids, or else from its end."""
        ids, before, after = self._ids[position], self.states[position - 1], self.states[position]
        if ids.first is None or ids.sequence is None or before.sequence is None:
            return after
        choices = range(max(ids.first, before.sequence + 1), ids.sequence)
        if not choices:
            return after
        # Each level in the update gets a temporary size, which only applying the update corrects.
        bids, asks = (
            {price: size + 10**6 * (new.get(price) != size) for price, size in old.items()}
            for old, new in zip(before.sides, after.sides, strict=True)
        )
        state = BookState(self._rng.choice(choices), (bids, asks), after.era, position)
        self._halfway.append(state)
        return state

    def states_at(self, sequence: int | None) -> list[BookState]:
        return [state for state in self.states + self._halfway if state.sequence == sequence]

    def chains_by_chance(self, last_id: int, update: BookData) -> bool:
        """Whether an update follows `last_id` only because a restart has reused that id."""
        assert update.venue_ns is not None
        before = self.states[update.venue_ns - 1]
        assert before.sequence is not None
        assert update.sequence is not None
        return (last_id == before.sequence or before.sequence < last_id <= update.sequence) and any(
            state.era != before.era for state in self.states_at(last_id)
        )

    def _message(self, state: BookState, sides: Iterable[Side], ids: Ids) -> BookData:
        bids, asks = (json.dumps(list(side.items())).encode() for side in sides)
        checksum = self._checksum(*map(_levels, state.sides)) if self._checksum else None
        return BookData(
            "", bids, asks, venue_ns=state.venue_ns, checksum=checksum, **attrs.asdict(ids)
        )

    def _visible(self) -> Sides:
        return best_first(self._whole, self._window)

    def _move(self) -> None:
        self._centre += self._rng.choice(_MOVES)
        for side, away in zip(self._whole, (-1, 1), strict=True):
            near = [self._centre + away * ticks for ticks in range(1, _DEPTH + 1)]
            for price in [price for price in side if (price - self._centre) * away <= 0]:
                del side[price]
            for price in near:
                if price not in side and self._rng.random() < 0.7:
                    side[price] = self._new_size()
            side.pop(self._rng.choice(near), None)
            side[self._rng.choice(near)] = self._new_size()
            if self._rng.random() < 0.02:
                side.clear()

    def _new_size(self) -> int:
        # No size comes twice, so that a book which missed a change is not right by luck.
        self._size += 1
        return self._size


def _levels(side: Side) -> list[Level]:
    return [Level(Decimal(price), Decimal(size)) for price, size in side.items()]
