"""Copies a worker's books into shared memory, once for each batch of messages."""

import math
from time import monotonic

import msgspec
import trio

from venuekit.feed.feed import Feed, view_of
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.events import BookUpdate, Event
from venuekit.model.instruments import Instrument
from venuekit.model.names import parse_name
from venuekit.shard.messages import WorkerJob
from venuekit.shard.shared_books import (
    DETAIL_LENGTH_MAX,
    BookRecord,
    MarketCounters,
    SharedBooks,
    WorkerReport,
    encode,
    encode_status,
    encode_terms,
)


class BookWriter:
    """Writes one worker's records and report. `mark_changed` is the handler of its stream."""

    def __init__(self, feed: Feed, shared: SharedBooks, job: WorkerJob) -> None:
        self._view = view_of(feed)
        self._shared = shared
        self._job = job
        self._typed = dict(job.markets)
        # Two spellings of one market have a record each.
        self._indexes: dict[str, list[int]] = {}
        self._terms: dict[str, tuple[Instrument | None, msgspec.Raw]] = {}
        self._dirty: set[str] = set()
        self._lot = trio.lowlevel.ParkingLot()
        self._reported_s = -math.inf

    def mark_changed(self, event: Event) -> None:
        if not self._dirty:
            self._lot.unpark_all()
        self._dirty.add(event.market)

    async def run(self) -> None:
        while True:
            self.flush()
            await self._lot.park()

    def flush(self) -> None:
        """Publish what has changed, including books that went stale while we were paused."""
        self._view.review()
        if not self._dirty <= self._indexes.keys():
            self._learn_names()
        for market in self._dirty & self._indexes.keys():
            record = self._encode(market)
            for index in self._indexes[market]:
                self._shared.records[index].write(record)
        self._dirty.clear()

    def refuse(self, index: int, error: UsageError) -> None:
        market = str(parse_name(self._typed.pop(index)))
        detail = excerpt(error, DETAIL_LENGTH_MAX)
        record = BookRecord(self._job.generation, market, "ended", "refused", detail, (), ())
        self._shared.records[index].write(encode(record))

    def report(self, age_s_min: float) -> None:
        """Publish the counters, unless the last report is newer than `age_s_min`."""
        if (now_s := monotonic()) - self._reported_s < age_s_min:
            return
        self._reported_s, health = now_s, self._view.health()
        by_index: dict[int, MarketCounters] = {}
        for each in health.markets:
            topic = self._view.topic(each.market, "book")
            counters = MarketCounters(
                topic.instrument.native if topic and topic.instrument else None,
                None if each.age_s is None else now_s - each.age_s,
                *(each.messages, each.rate_per_s, each.gaps, each.resyncs, each.lag_s),
            )
            by_index |= dict.fromkeys(self._indexes.get(each.market, ()), counters)
        report = WorkerReport(by_index, health.connections, now_s)
        self._shared.reports[self._job.worker].write(encode(report))

    def _learn_names(self) -> None:
        """A market gets its canonical name only when its venue's list has been read."""
        known, self._indexes = self._indexes, {}
        for index, typed in self._typed.items():
            if self._view.topic(market := self._view.canonical(typed), "book"):
                self._indexes.setdefault(market, []).append(index)
        self._dirty.update(name for name, now in self._indexes.items() if known.get(name) != now)

    def _terms_of(self, market: str, instrument: Instrument | None) -> msgspec.Raw:
        if (known := self._terms.get(market)) is None or known[0] is not instrument:
            known = self._terms[market] = instrument, encode_terms(instrument)
        return known[1]

    def _encode(self, market: str) -> bytes:
        generation, topic = self._job.generation, self._view.topic(market, "book")
        if topic is None:
            return encode(BookRecord(generation, market, "connecting", None, None, (), ()))
        if isinstance(now := topic.current(self._shared.plan.depth), BookUpdate):
            return encode(
                BookRecord(
                    generation, market, "synchronized", None, None, now.bids, now.asks,
                    now.sequence, now.venue_ns, now.recv_ns, now.clock_s,
                    None, topic.lag_s, monotonic(), self._terms_of(market, topic.instrument),
                )
            )  # fmt: skip
        return encode_status(generation, topic.status, topic.lag_s, monotonic())
