"""The state machine that keeps one book right, or says that it is not.

Invariants:

- `chain` is the only thing that users see, and only while `synchronized`.
- A chain that breaks is discarded whole. Nothing is ever repaired.
- A REST snapshot is a `candidate` until a stream update is shown to continue it. Meanwhile the
  current `chain`, if any, keeps running, so that refreshing a book does not interrupt it.
"""

from collections import deque
from collections.abc import Iterator
from typing import Final, Literal, TypeAlias

import attrs
import msgspec

from venuekit.book.chain import Chain, ChainBroken, Checks, SavedChain
from venuekit.book.data import BookData, RawLevels
from venuekit.book.ladder import Ladder
from venuekit.book.pieces import cut_levels
from venuekit.model.events import Changes
from venuekit.model.fault import Fault

WAITING_MAX = 20_000
WAITING_BYTES_MAX = 64 * 2**20

Outcome: TypeAlias = Changes | Literal[True] | None
LOOK_AGAIN: Final = True


class SavedUpdate(msgspec.Struct, frozen=True):
    bids: msgspec.Raw
    asks: msgspec.Raw
    sequence: int | None = None
    venue_ns: int | None = None
    previous: int | None = None
    first: int | None = None
    checksum: int | None = None


class SavedBook(msgspec.Struct, frozen=True):
    """All that a BookSync holds, so that another can go on from the same point."""

    chain: SavedChain | None = None
    candidate: SavedChain | None = None
    waiting: list[SavedUpdate] = []


class BookSync:
    """One book's state machine. Its outputs are `synchronized`, `fault` and `wants_snapshot`."""

    def __init__(self, checks: Checks) -> None:
        self._checks = checks
        self.chain: Chain | None = None
        self.candidate: Chain | None = None
        self.synchronized = False
        self.fault: Fault | None = None
        self._auction = False
        self._preloaded: tuple[RawLevels, Ladder] | None = None
        self._waiting: deque[BookData] = deque()
        self._waiting_bytes = 0
        # Set while a REST snapshot is needed, and so while updates are kept for it to join.
        self._collecting = bool(checks.snapshot_limit)

    @property
    def wants_snapshot(self) -> bool:
        return self.candidate is None and (self.chain is None or self._collecting)

    @property
    def is_settled(self) -> bool:
        """Whether there is a book, with no new snapshot wanted or waiting to join."""
        return self.chain is not None and not self._collecting

    @property
    def in_auction(self) -> bool:
        """Whether the book has been crossed ever since the venue's own snapshot was."""
        return self.chain is not None and self._auction

    @property
    def steady(self) -> Chain | None:
        """The chain, if the fast path may apply its next update without calling `receive`."""
        chain = self.chain
        return chain if chain and self.synchronized and chain.is_plain and self.is_settled else None

    def receive(self, data: BookData) -> Outcome:
        """Take a message of the stream.

        Returns the changes if the book simply moved on, None if nothing happened, and LOOK_AGAIN
        if the state may have changed or the book was replaced. When a refresh becomes due, the
        changes are still returned, and only `wants_snapshot` shows it.
        """
        if data.snapshot:
            self._replace(data)
            return LOOK_AGAIN
        chain, changes = self.chain, None
        if chain is not None:
            try:
                changes = chain.advance(data, trusted=True)
            except ChainBroken as error:
                self._drop_chain(error.fault)
            else:
                if self.synchronized and not (chain.ladder.alarm or self._collecting):
                    return changes
        was_synchronized = self.synchronized
        if self._collecting:
            self._buffer(data)
            self._join()
        self._review()
        if was_synchronized and self.synchronized and self.chain is chain:
            return changes
        return LOOK_AGAIN

    def preload(self, snapshot: BookData) -> Iterator[None]:
        """Read a large snapshot's levels, a piece for each step, to spare `receive` that work."""
        if self._checks.window:  # Which levels a window keeps depends on seeing them all.
            return
        ladder = self._checks.new_ladder()
        try:
            for piece in cut_levels(snapshot.bids):
                ladder.apply(piece, b"[]")
                yield
            for piece in cut_levels(snapshot.asks):
                ladder.apply(b"[]", piece)
                yield
        except ValueError:
            return  # `receive` reads it whole, and so tells a wrong cut from a bad level.
        self._preloaded = snapshot.bids, ladder

    def expect(self, snapshot_limit: int) -> None:
        """Say how deep the REST snapshots are that come from now on."""
        low_water = min(self._checks.low_water, snapshot_limit * 9 // 10)
        self._checks = attrs.evolve(
            self._checks, snapshot_limit=snapshot_limit, low_water=low_water
        )

    def offer(self, snapshot: BookData) -> None:
        """Take a REST snapshot."""
        try:
            self.candidate = Chain(self._checks, snapshot)
        except ChainBroken as error:
            self.fail_snapshot(error.fault)
            return
        self._collecting = True
        if self.chain is not None and self.chain.sequence == snapshot.sequence:
            # Keep the stream's time, which detects restarted ids. A snapshot may have no time.
            self.candidate.venue_ns = self.chain.venue_ns or snapshot.venue_ns
            self._adopt()
        else:
            self._drop_unplaceable(self.candidate)
            self._join()
        self._review()

    def contradicted_by(self, snapshot: BookData) -> bool:
        """Whether a snapshot of the same depth has other levels than the book."""
        try:
            theirs = self._chain_of(snapshot).ladder.dump()
        except ChainBroken:
            return False
        return self.chain is not None and self.chain.ladder.dump() != theirs

    def verify(self, checksum: int) -> Fault | None:
        """The fault, if the book does not give a checksum that came in a message of its own."""
        try:
            if self.chain is not None and self._checks.checksum is not None:
                self.chain.verify(checksum)
        except ChainBroken as error:
            return error.fault
        return None

    def fail_snapshot(self, fault: Fault) -> None:
        """Note why there is no snapshot. A book that only wanted a refresh is still right."""
        if self.chain is None:
            self.fault = fault

    def confirm(self) -> None:
        """Trust the candidate with no update to join it: the market has stood still."""
        if self.candidate is not None:
            self._adopt()
            self._review()

    def lose(self, fault: Fault) -> None:
        """Discard the book because of a fault that the caller found."""
        self.candidate = None
        self._drop_chain(fault)

    def save(self) -> SavedBook:
        return SavedBook(
            self.chain.save() if self.chain else None,
            self.candidate.save() if self.candidate else None,
            [
                SavedUpdate(
                    msgspec.Raw(bytes(u.bids)),
                    msgspec.Raw(bytes(u.asks)),
                    *(u.sequence, u.venue_ns, u.previous, u.first, u.checksum),
                )
                for u in self._waiting
            ],
        )

    def restore(self, saved: SavedBook) -> None:
        """Go on from `saved`. Updates that were already waiting here are applied to it."""
        if saved.chain is not None and self._waiting:
            # They may be older than the book, which only the rule for joining allows.
            unjoined = msgspec.structs.replace(saved.chain, joined=False)
            saved = msgspec.structs.replace(saved, chain=unjoined)
        try:
            chain, candidate = (
                Chain(self._checks, part) if part else None
                for part in (saved.chain, saved.candidate)
            )
        except ChainBroken as error:
            self.lose(error.fault)
            return
        if chain is not None:
            self.candidate = chain
            self._join()
            self.confirm()
        self.candidate = candidate
        for update in saved.waiting:
            self._buffer(BookData("", **msgspec.structs.asdict(update)))
        self._collecting = self._collecting or bool(candidate or saved.waiting)

    def _chain_of(self, snapshot: BookData) -> Chain:
        bids, ladder = self._preloaded or (None, None)
        return Chain(self._checks, snapshot, ladder if bids is snapshot.bids else None)

    def _replace(self, snapshot: BookData) -> None:
        try:
            self.candidate = self._chain_of(snapshot)
        except ChainBroken as error:
            self.lose(error.fault)
        else:
            self.confirm()
        self._preloaded = None

    def _buffer(self, update: BookData) -> None:
        # Dropping the oldest is safe: a snapshot that needed them will fail to join.
        self._waiting.append(update)
        self._waiting_bytes += len(update.bids) + len(update.asks)
        while len(self._waiting) > WAITING_MAX or self._waiting_bytes > WAITING_BYTES_MAX:
            self._pop_buffered()

    def _pop_buffered(self) -> BookData:
        update = self._waiting.popleft()
        self._waiting_bytes -= len(update.bids) + len(update.asks)
        return update

    def _drop_unplaceable(self, candidate: Chain) -> None:
        """Drop the buffered updates before the first one that `candidate` can place.

        An update from before the ids restarted would otherwise make every new snapshot fail.
        """
        places = (n for n, update in enumerate(self._waiting) if candidate.can_place(update))
        for _ in range(next(places, 0)):
            self._pop_buffered()

    def _join(self) -> None:
        candidate, met = self.candidate, False
        if candidate is None:
            return
        while self._waiting:
            update = self._waiting[0]
            try:
                applied = candidate.advance(update, trusted=met) is not None
            except ChainBroken as error:
                # The update stays buffered for the next snapshot.
                self.candidate = None
                self.fail_snapshot(error.fault)
                return
            self._pop_buffered()
            # An update that ends exactly at the snapshot shows as well that the two meet.
            if not met and (applied or update.sequence == candidate.sequence):
                met, candidate.venue_ns = True, update.venue_ns
        if not met:
            return
        if candidate.ladder.out_of_range and self.chain and not self.chain.ladder.out_of_range:
            # The market has swung back since the snapshot, and the old book serves better.
            self.candidate = None
        else:
            self._adopt()

    def _adopt(self) -> None:
        assert self.candidate is not None
        self.chain, self.candidate = self.candidate, None
        self._auction = self._checks.auctions and self.chain.ladder.crossed
        self._collecting = False
        self._waiting.clear()
        self._waiting_bytes = 0

    def _drop_chain(self, fault: Fault) -> None:
        self.chain, self.synchronized, self.fault = None, False, fault
        self._collecting = bool(self._checks.snapshot_limit)

    def _review(self) -> None:
        if self.chain is None:
            return
        ladder = self.chain.ladder
        if ladder.near_edge and not self._checks.snapshot_limit:
            # Only a new subscription brings a snapshot, so the book cannot be renewed unbroken.
            self._drop_chain(Fault("out_of_range", "too few levels are known to be up to date"))
            return
        self._auction = self._auction and ladder.crossed
        self._collecting = self._collecting or ladder.near_edge
        if self._auction:
            # The venue's own snapshot was crossed, so another would be too.
            self.fault = Fault("crossed", "the venue's own book is crossed, as in an auction")
        elif ladder.crossed:
            assert ladder.bid is not None
            assert ladder.ask is not None
            self._drop_chain(
                Fault("crossed", f"bid {ladder.bid.price:f}, ask {ladder.ask.price:f}")
            )
        elif ladder.out_of_range:
            self.fault = Fault("out_of_range", "the best price is beyond the reach of the snapshot")
        else:
            self.fault = None
        self.synchronized = self.fault is None
