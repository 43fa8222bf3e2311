"""A book on one connection: it publishes what the sync state machine allows. No I/O."""

import logging
from collections.abc import Sequence
from typing import Any

from venuekit.adapter.venue import Books, Interest
from venuekit.book.chain import Chain, Checks
from venuekit.book.data import BookData
from venuekit.book.sync import LOOK_AGAIN, BookSync
from venuekit.capture.records import Checkpoint, Step
from venuekit.model.events import BookUpdate, Level
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.state import PROBING, Trigger
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp, Topic

_WAS_DEAD: Fault = Fault("silent", "the book changed while its subscription sent nothing")


def checks_for(
    books: Books, topic: Topic, interest: Interest, book_levels: int, positive_prices: bool
) -> Checks:
    def checksum(bids: Sequence[Level], asks: Sequence[Level]) -> int:
        assert books.checksum is not None
        # The latest definition, since a venue can change a market's precision while running.
        return books.checksum.compute(topic.instrument or interest.instrument, bids, asks)

    depth = interest.depth or (books.depths[0] if books.depths else 0)
    limit = depth if books.snapshots else 0
    reach = depth if books.possible_windows else limit
    return Checks(
        rule=books.sequence,
        level_format=books.levels,
        checksum=checksum if books.checksum else None,
        checksum_levels=books.checksum.levels if books.checksum else 0,
        checksum_is_separate=books.checksum is not None and books.checksum.separate,
        window=depth if books.trim else 0,
        snapshot_limit=limit,
        # Early enough to keep the levels asked for, late enough not to fetch without pause.
        low_water=min(max(reach // 4, book_levels + reach // 10), reach * 9 // 10),
        auctions=books.auctions,
        positive_prices=positive_prices,
        possible_windows=books.possible_windows,
    )


class BookSubscription(Subscription):
    """A subscription to a book. Its state follows `sync`, which checks each message.

    While `steady` is set, most updates skip `receive`: book/_fast_path.pxi applies and pushes them.
    """

    data_type = BookData

    def __init__(
        self,
        topic: Topic,
        interest: Interest,
        venue_topics: tuple[str, ...],
        books: Books,
        levels: int,
        **options: Any,
    ) -> None:
        super().__init__(topic, interest, venue_topics, **options)
        self.book_levels = levels
        self.by_rest = books.snapshots is not None
        # Whether only the venue's time can compare this book with one on another connection.
        self._by_time = books.sequence is None and (books.numbered_frames or books.whole)
        positive = self.value_rules.positive_prices
        self.sync = BookSync(checks_for(books, topic, interest, levels, positive))
        self.depth = None if self.by_rest else interest.depth
        self.steady = None
        self.applied = (0, 0.0)
        self._shown: Chain | None = None  # The chain that the topic's sinks are following.

    @property
    def position(self) -> int | None:
        """How far the book has come, in terms that hold on any connection: its id, or its time."""
        if (chain := self.sync.chain) is None:
            return None
        return chain.venue_ns if self._by_time else chain.sequence or 0

    def is_behind(self, other: "BookSubscription") -> bool:
        """Whether to show this book in place of the other would go back in time."""
        ours, theirs = self.sync.chain, other.sync.chain
        if not (ours and theirs) or self.position is None or self.position >= (other.position or 0):
            return False
        # Each connection may be sent the same update with a time of its own.
        levels = self.book_levels
        return not self._by_time or ours.ladder.top(levels) != theirs.ladder.top(levels)

    def is_news(self, data: BookData) -> bool:
        last_id = self.sync.chain.sequence if self.sync.chain else None
        return not (
            data.snapshot
            or data.venue_ns == self.timed_ns
            or max(len(data.bids), len(data.asks)) <= len(b"[ ]")
            or (last_id is not None and data.sequence is not None and data.sequence <= last_id)
        )

    def receive(self, data: BookData, ns: int, clock_s: float) -> None:
        if self._is_for_another_depth(data):
            return
        self.messages += 1
        self.heard_s = clock_s
        sync = self.sync
        if data.snapshot and self.state is PROBING and self._shows_missed_updates(data):
            self.step("lose", _WAS_DEAD, Timestamp(ns, clock_s))
        candidate, changes = sync.candidate, sync.receive(data)
        self.steady = sync.steady if sync.chain is self._shown else None
        if changes is None:
            return
        self.applied = ns, clock_s
        if changes is LOOK_AGAIN:
            if data.snapshot or not sync.synchronized:
                self._follow_sync()
            self.report(Timestamp(ns, clock_s))
        elif (chain := self._shown) is not None:
            ladder = chain.ladder
            if ladder.alarm or sync.candidate is not candidate:
                self.on_change(self)
            bid, ask = ladder.bid, ladder.ask
            for sink in self.topic.sinks:
                if self._shown is not chain:  # A handler asked for a resync.
                    break
                bids, asks = ladder.top(sink.depth) if sink.depth else (None, None)
                sink.push(
                    BookUpdate(
                        self.market, data.sequence, False, bid, ask, changes, bids, asks,
                        data.venue_ns, ns, clock_s,
                    )
                )  # fmt: skip

    def verify(self, checksum: int, moment: Timestamp) -> None:
        """Take a checksum that came in a message of its own."""
        if fault := self.sync.verify(checksum):
            self.step("lose", fault, moment)

    def offer(self, snapshot: BookData, moment: Timestamp) -> None:
        """Take a REST snapshot."""
        self.sync.offer(snapshot)
        self.report(moment)

    def step(self, step: Step, fault: Fault | None, moment: Timestamp) -> None:
        if step == "confirm":
            self.sync.confirm()
        elif step == "no_snapshot" and fault:
            self.sync.fail_snapshot(fault)
        super().step(step, fault, moment)

    def report(self, moment: Timestamp) -> None:
        sync = self.sync
        if sync.synchronized != self.state.is_whole:
            self._follow_sync()
        self.fault = sync.fault
        if self._shown and (fault := self._shown_fault()) and fault.reason != "stalled":
            fields = self.topic.log_fields(fault.reason)
            log(logging.WARNING, "%s is not synchronized (%s: %s)", self.market, *fault, **fields)
        shown = sync.chain if self.trusted and self.topic.source is self else None
        self.steady = shown and sync.steady
        if shown is self._shown:
            super().report(moment)
            return
        self._shown = shown
        self.applied = moment
        super().report(moment)
        for sink in self.topic.sinks:
            if event := self.snapshot(sink.depth):
                sink.push(event)

    def retire(self) -> None:
        """Stop publishing, even halfway through the sinks of one update."""
        self.steady = self._shown = None

    def best(self) -> tuple[Level | None, Level | None]:
        return (self._shown.ladder.bid, self._shown.ladder.ask) if self._shown else (None, None)

    def snapshot(self, depth: int | None) -> BookUpdate | None:
        if (chain := self._shown) is None:
            return None
        ladder = chain.ladder
        bids, asks = ladder.top(depth) if depth else (None, None)
        whole = ladder.copy()
        return BookUpdate(
            self.market, chain.sequence, True, ladder.bid, ladder.ask, whole, bids, asks,
            chain.venue_ns, *self.applied,
        )  # fmt: skip

    def save(self, into: Checkpoint) -> None:
        into.book = self.sync.save()
        into.reason, into.detail = self.sync.fault or (None, None)

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        if saved.reason:
            self.sync.fail_snapshot(Fault(saved.reason, saved.detail or ""))
        if saved.book:
            self.sync.restore(saved.book)
        self.report(moment)

    def _follow_sync(self) -> None:
        if self.sync.synchronized:
            self._advance(Trigger.SYNCHRONIZED)
        else:
            self._advance(Trigger.INTERRUPTED if self._mends_itself() else Trigger.LOST)

    def _mends_itself(self) -> bool:
        # A book in an auction will uncross, and a REST snapshot needs no new subscription.
        return self.by_rest or self.sync.chain is not None

    def _is_for_another_depth(self, data: BookData) -> bool:
        return data.depth != self.depth and data.depth is not None and self.depth is not None

    def _shows_missed_updates(self, snapshot: BookData) -> bool:
        return self.sync.contradicted_by(snapshot)

    def _accept(self, moment: Timestamp) -> None:
        if self.by_rest:  # Otherwise the answer that counts is the snapshot.
            self._advance(Trigger.ACKNOWLEDGED)

    def _lose(self, fault: Fault | None, trigger: Trigger) -> None:
        if fault is not None:
            self.sync.lose(fault)
            super()._lose(fault, trigger)

    def _shown_fault(self) -> Fault | None:
        return self.withheld or self.fault
