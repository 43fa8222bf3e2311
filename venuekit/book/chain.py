"""One snapshot, and the unbroken run of updates that has been applied to it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal

import attrs
import msgspec

from venuekit.book.data import LEVELS_MAX, BookData, LevelFormat
from venuekit.book.ladder import BookHead, Ladder
from venuekit.book.rules import SequenceRule, Verdict
from venuekit.model.events import Changes, Level, Reason
from venuekit.model.fault import Fault

SKIPS_MAX = 1000


@attrs.frozen(kw_only=True)
class Checks:
    """How one book is read and verified.

    `snapshot_limit` is the depth of its REST snapshot, or 0 if snapshots come in the stream. A
    new snapshot is wanted once a side that was cut off at that depth has under `low_water` levels.
    `possible_windows` are as in `Books`.
    """

    rule: SequenceRule | None
    level_format: LevelFormat = LevelFormat()
    checksum: Callable[[Sequence[Level], Sequence[Level]], int] | None = None
    checksum_levels: int = 0
    checksum_is_separate: bool = False
    window: int = 0
    snapshot_limit: int = 0
    low_water: int = 1
    auctions: bool = False
    positive_prices: bool = False
    possible_windows: tuple[int, ...] = ()

    def new_ladder(self) -> Ladder:
        return Ladder(self.level_format, self.window, self.low_water, self.positive_prices)


class ChainBroken(Exception):
    """The chain can no longer be trusted."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(reason, detail)
        self.fault = Fault(reason, detail)


class SavedChain(msgspec.Struct, frozen=True):
    """A chain as a recording holds it."""

    sequence: int | None
    bids: msgspec.Raw
    asks: msgspec.Raw
    edges: tuple[Decimal | None, Decimal | None] = (None, None)
    venue_ns: int | None = None
    joined: bool = True
    window: int = 0


class Chain(BookHead):
    """A book built from one snapshot and every update since.

    If a check fails, even in the constructor, it raises ChainBroken and must be discarded.
    `loaded` is a ladder that already holds the snapshot's levels.
    """

    __slots__ = ("_checks", "_judge", "_skips", "_window", "edges", "joined")

    def __init__(
        self, checks: Checks, source: BookData | SavedChain, loaded: Ladder | None = None
    ) -> None:
        self._checks = checks
        self._judge: Callable[[int, BookData], Verdict] | None = None
        self._skips = 0
        self.joined = False
        self.checksummed = checks.checksum is not None and not checks.checksum_is_separate
        self.sequence = source.sequence
        self.venue_ns = source.venue_ns
        self.ladder = loaded or checks.new_ladder()
        self.edges: tuple[Decimal | None, Decimal | None] = (None, None)
        if checks.rule is not None:
            self._judge = checks.rule.join
            if source.sequence is None:
                raise ChainBroken("unreadable", "a snapshot has no id")
        try:
            if isinstance(source, SavedChain):
                self.ladder.load(source.bids, source.asks)
                self.edges = source.edges
            else:
                if loaded is None:
                    self.ladder.apply(source.bids, source.asks)
                if checks.snapshot_limit:
                    self.edges = self.ladder.full_edges(checks.snapshot_limit)
            self.ladder.bound(*self.edges)
        except ValueError as error:
            raise ChainBroken("unreadable", str(error)) from None
        self._window = source.window if isinstance(source, SavedChain) else self._least_window()
        self.ladder.expect_at_most(self._window)
        if isinstance(source, SavedChain):
            if source.joined:
                self._follow()
        elif checks.checksum is not None and source.checksum is not None:
            self.verify(source.checksum)

    def advance(self, update: BookData, trusted: bool) -> Changes | None:
        """Apply an update, or return None if it is already in the book.

        A `trusted` chain is one that users can see, and is stricter about what it skips.
        """
        if self._judge is not None:
            if update.sequence is None or self.sequence is None:
                raise ChainBroken("unreadable", "an update has no id")
            verdict = self._judge(self.sequence, update)
            if verdict != "apply":
                if verdict != "skip":
                    raise ChainBroken("gap", self._describe_gap(update))
                if trusted:
                    self._check_skip(update)
                return None
        try:
            changes = self.ladder.apply(update.bids, update.asks)
        except ValueError as error:
            raise ChainBroken("unreadable", str(error)) from None
        if self.ladder.overfull:
            changes = self._cut_to_window(changes)
        self.sequence = update.sequence
        self.venue_ns = update.venue_ns
        if not self.joined or self._skips:
            self._follow()
        if self.checksummed:
            self.verify(update.checksum)
        return changes

    @property
    def is_plain(self) -> bool:
        """Whether the next update needs only the rule's `follow`, the ladder and any checksum."""
        # Near an edge the fast path gives up an update that it has applied, and the deletes that
        # the window made of it could not be made again.
        checks = self._checks
        return self.joined and not (self._skips or (checks.window and checks.snapshot_limit))

    def has_checksum(self, checksum: int) -> bool:
        """Whether the book as it stands gives the venue's checksum."""
        try:
            return self._compute_checksum() == checksum
        except ChainBroken:  # A plugin's function has failed, which `advance` will report.
            return False

    def verify(self, checksum: int | None) -> None:
        """Raise ChainBroken unless the book as it stands gives the venue's checksum."""
        if (ours := self._compute_checksum()) != checksum:
            raise ChainBroken("checksum", f"the venue has {checksum}, our book gives {ours}")

    def can_place(self, update: BookData) -> bool:
        """Whether an update is the next one, or one that is already in the book."""
        if self._judge is None or self.sequence is None or update.sequence is None:
            return False
        with suppress(ChainBroken):  # A plugin's rule has failed, which `advance` will report.
            return self._judge(self.sequence, update) != "gap"
        return False

    def save(self) -> SavedChain:
        bids, asks = map(msgspec.Raw, self.ladder.dump())
        return SavedChain(
            self.sequence, bids, asks, self.edges, self.venue_ns, self.joined, self._window
        )

    def _least_window(self) -> int:
        """The smallest window that the venue can have cut the snapshot to, or 0 if none applies."""
        if not (windows := self._checks.possible_windows):
            return 0
        levels = max(map(len, self.ladder.top(LEVELS_MAX)))
        return min((window for window in windows if window >= levels), default=levels)

    def _cut_to_window(self, changes: Changes) -> Changes:
        """Give up the levels beyond the window, and add their deletes to `changes`.

        The venue may have stopped updating them, and may not send them again when they come back.
        So nothing beyond the worst price that is kept is believed until the next snapshot.
        """
        window, sides = self._window, self.ladder.top(LEVELS_MAX)
        bids, asks = (tuple(Level(x.price, Decimal(0)) for x in side[window:]) for side in sides)
        self.ladder.load(msgspec.json.encode(bids), msgspec.json.encode(asks))
        bid_edge, ask_edge = (
            side[window - 1].price if len(side) > window else edge
            for side, edge in zip(sides, self.edges, strict=True)
        )
        self.edges = bid_edge, ask_edge
        self.ladder.bound(*self.edges)
        return Changes((*changes.bids, *bids), (*changes.asks, *asks))

    def _follow(self) -> None:
        self._judge = self._checks.rule.follow if self._checks.rule else None
        self._skips = 0
        self.joined = True

    def _check_skip(self, update: BookData) -> None:
        # A rule cannot tell a duplicate from ids that have restarted, and skipping those would
        # freeze the book. Duplicates are never newer than the book, and do not keep coming.
        self._skips += 1
        newer = self.venue_ns is not None and (update.venue_ns or 0) > self.venue_ns
        if (newer and update.sequence != self.sequence) or self._skips > SKIPS_MAX:
            raise ChainBroken("gap", f"ids went back from {self.sequence} to {update.sequence}")

    def _compute_checksum(self) -> int:
        assert self._checks.checksum is not None
        return self._checks.checksum(*self.ladder.top(self._checks.checksum_levels))

    def _describe_gap(self, update: BookData) -> str:
        if update.previous is not None:
            return f"follows {update.previous}, not {self.sequence}"
        first = update.sequence if update.first is None else update.first
        return f"{first} came after {self.sequence}"
