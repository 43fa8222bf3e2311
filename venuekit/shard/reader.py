"""Reading a sharded feed's books. A read takes no lock and, as a rule, makes no system call."""

import math
import mmap
import os
import time
from collections.abc import Sequence
from time import monotonic
from typing import Self, TypeAlias

import attrs
import msgspec

from venuekit.book.data import LevelFormat
from venuekit.book.ladder import Ladder
from venuekit.feed import options
from venuekit.feed.health import Health, MarketHealth
from venuekit.model.errors import BookNotSynchronized, UnknownMarket, UsageError
from venuekit.model.events import Book, Reason, State
from venuekit.model.names import fold, parse_name
from venuekit.session.evidence import SleepDetector
from venuekit.session.topic import Timestamp
from venuekit.shard import lockfile
from venuekit.shard.shared_books import (
    SILENT_S,
    BookRecord,
    MarketCounters,
    SharedBooks,
    WorkerHeartbeat,
    WorkerReport,
)

POLL_S = 0.001

Doubt: TypeAlias = tuple[State, Reason | None, str | None]

_PAIRS = LevelFormat()
_NONE = msgspec.Raw(b"[]")
_DAMAGED = "its shared memory could not be read whole"
_SLEPT: Doubt = ("synchronizing", "stalled", "its worker has not run since the machine slept")
_decode_record = msgspec.json.Decoder(BookRecord[msgspec.Raw]).decode
_decode_heartbeat = msgspec.json.Decoder(WorkerHeartbeat).decode


@attrs.frozen(kw_only=True)
class WorkerHealth:
    """`alive` means that its heartbeat is fresh. `cpu` is None unless it is pinned."""

    markets: tuple[str, ...]
    alive: bool
    pid: int | None
    cpu: int | None
    restarts: int


@attrs.frozen(kw_only=True)
class ShardedHealth(Health):
    """States are as of now, and counts up to a second old. There are no streams."""

    workers: tuple[WorkerHealth, ...]


class ShardReader:
    """What the owner of a sharded feed and those who attach to it have in common."""

    def __init__(self, name: str) -> None:
        self.name = lockfile.normalize_name(name)
        self._shared = self._open()
        self._plan = plan = self._shared.plan
        self._closed = False
        self._indexes = {market: index for index, market in enumerate(plan.markets)}
        # What was last decoded, so that an unchanged book costs two looks at a version.
        self._heartbeats = [(0, WorkerHeartbeat(0, "disconnected", 0, _DAMAGED))] * plan.workers
        self._records = [
            (0, BookRecord(0, market, "synchronizing", "unreadable", _DAMAGED, _NONE, _NONE))
            for market in plan.markets
        ]
        self._books: list[tuple[object, Book] | None] = [None] * len(plan.markets)
        self._seen_versions = [0] * len(plan.markets)
        self._seen_workers: list[object] = [None] * plan.workers
        now = Timestamp(time.time_ns(), monotonic())
        self._sleep, self._awake_since_s = SleepDetector(now), now.clock_s

    @property
    def markets(self) -> tuple[str, ...]:
        """Their canonical names, in the order in which they were given."""
        return self._names(range(len(self._records)))

    def book(self, market: str) -> Book:
        """The best levels as last published. Raises BookNotSynchronized, with the reason."""
        if (index := self._indexes.get(market)) is None:
            index = self._find(market)
        record = self._record(index)
        if doubt := self._doubt(index, record):
            raise BookNotSynchronized(record.market, *doubt)
        if (made := self._books[index]) and made[0] is record:
            return made[1]
        ladder = Ladder(_PAIRS)
        ladder.load(record.bids, record.asks)
        book = Book(
            record.market, record.sequence, ladder.bid, ladder.ask, ladder.copy(),
            record.venue_ns, record.recv_ns, record.clock_s,
        )  # fmt: skip
        self._books[index] = record, book
        return book

    def age_s(self, book: Book) -> float:
        """Seconds since a worker received the book's last update, on the monotonic clock."""
        return monotonic() - book.clock_s

    def lag_s(self, market: str) -> float | None:
        """How many seconds behind the venue the book is, as measured within the last second.

        It is None while that is unknown. Raises BookNotSynchronized if the market is not in this
        feed.
        """
        index = self._find(market)
        return self._lag_s(index, self._report(index % self._plan.workers))

    def health(self) -> ShardedHealth:
        """The state of every market, connection and worker."""
        workers = range(self._plan.workers)
        heartbeats, reports = [*map(self._heartbeat, workers)], [*map(self._report, workers)]
        alive = [self._worker_doubt(heartbeat) is None for heartbeat in heartbeats]
        markets = (
            self._market_health(index, reports[index % len(workers)])
            for index in range(len(self._records))
        )
        return ShardedHealth(
            markets=tuple({each.market: each for each in markets}.values()),
            connections=tuple(each for n in workers if alive[n] for each in reports[n].connections),
            streams=(),
            closed=self._closed,
            workers=tuple(
                WorkerHealth(
                    markets=self._names(self._plan.indexes(n)),
                    alive=alive[n],
                    pid=heartbeat.pid,
                    cpu=heartbeat.cpu,
                    restarts=heartbeat.generation,
                )
                for n, heartbeat in enumerate(heartbeats)
            ),
        )

    def _open(self) -> SharedBooks:
        absent = UsageError(
            f"No feed named {self.name!r} is running for this user. "
            f"Start it with open_sharded_feed(..., name={self.name!r})."
        )
        try:
            self._fd = lockfile.open_private(lockfile.path_of(self.name), os.O_RDONLY)
        except FileNotFoundError:
            raise absent from None
        try:
            if not lockfile.is_held(self._fd) or not (
                shared := SharedBooks.open(self._fd, mmap.ACCESS_READ)
            ):
                raise absent
        except BaseException:
            os.close(self._fd)
            raise
        return shared

    def _close(self) -> None:
        if not self._closed:
            self._closed = True
            self._shared.close()
            os.close(self._fd)

    def _record(self, index: int) -> BookRecord[msgspec.Raw]:
        version, record = self._records[index]
        slot = self._shared.records[index]
        if self._closed or slot.version() == version:
            return record
        if (found := slot.read()) is None:
            return msgspec.structs.replace(
                record, state="synchronizing", reason="unreadable", detail=_DAMAGED
            )
        record = _decode_record(found[1])
        self._records[index] = found[0], record
        return record

    def _heartbeat(self, worker: int) -> WorkerHeartbeat:
        version, heartbeat = self._heartbeats[worker]
        if self._closed:
            return WorkerHeartbeat(heartbeat.generation, "ended", 0, "this feed is closed")
        slot = self._shared.heartbeats[worker]
        # One that cannot be read leaves the last, which soon grows too old.
        if slot.version() != version and (found := slot.read()):
            heartbeat = _decode_heartbeat(found[1])
            self._heartbeats[worker] = found[0], heartbeat
        return heartbeat

    def _report(self, worker: int) -> WorkerReport:
        found = None if self._closed else self._shared.reports[worker].read()
        return msgspec.json.decode(found[1], type=WorkerReport) if found else WorkerReport()

    def _worker_doubt(self, heartbeat: WorkerHeartbeat) -> Doubt | None:
        # A beat from the future is on another clock, as in a container, and proves nothing.
        if (
            heartbeat.state == "connected"
            and -SILENT_S < monotonic() - heartbeat.clock_s < SILENT_S
        ):
            return _SLEPT if self._predates_sleep(heartbeat) else None
        if heartbeat.state == "ended":
            return "ended", "closed", heartbeat.detail
        if not lockfile.is_held(self._fd):
            return "ended", "closed", "the feed's processes are gone"
        if heartbeat.state == "connected":
            return "disconnected", "silent", f"its worker has had no heartbeat for {SILENT_S} s"
        return (
            heartbeat.state,
            "closed" if heartbeat.state == "disconnected" else None,
            heartbeat.detail,
        )

    def _predates_sleep(self, heartbeat: WorkerHeartbeat) -> bool:
        """The monotonic clock stands still during a sleep, so an old heartbeat can look fresh."""
        now_ns = time.time_ns()
        if heartbeat.wall_ns is None or now_ns - heartbeat.wall_ns < SILENT_S * 1e9:
            return False
        if self._sleep.slept_s(now := Timestamp(now_ns, monotonic())):
            self._awake_since_s = now.clock_s
        return heartbeat.clock_s <= self._awake_since_s

    def _lag_s(self, index: int, report: WorkerReport) -> float | None:
        record, heartbeat = self._record(index), self._heartbeat(index % self._plan.workers)
        doubt = self._worker_doubt(heartbeat)
        if record.generation != heartbeat.generation or (doubt and doubt[1] != "silent"):
            return None
        # A quiet book's record is older than the report, and one whose state just changed is newer.
        newer = (
            record
            if record.written_s > report.written_s
            else report.counters_by_index.get(index, MarketCounters())
        )
        return (
            (newer.lag_s or 0) + max(monotonic() - heartbeat.clock_s, 0) if doubt else newer.lag_s
        )

    def _doubt(self, index: int, record: BookRecord[msgspec.Raw]) -> Doubt | None:
        heartbeat = self._heartbeat(index % self._plan.workers)
        if doubt := self._worker_doubt(heartbeat):
            return doubt
        if record.generation != heartbeat.generation:
            return "connecting", None, "its worker has been restarted"
        return (
            None if record.state == "synchronized" else (record.state, record.cause, record.detail)
        )

    def _names(self, indexes: Sequence[int]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._record(index).market for index in indexes))

    def _find(self, market: str) -> int:
        """The number of a market, from any spelling."""
        name = parse_name(market)
        if (index := self._indexes.get(str(name))) is not None:
            return index
        markets = [self._record(index).market for index in range(len(self._records))]
        if str(name) in markets:
            return self._indexes.setdefault(str(name), markets.index(str(name)))
        found = {
            markets[index]: index
            for worker in range(self._plan.workers)
            for index, counters in self._report(worker).counters_by_index.items()
            if markets[index].startswith(f"{name.venue}:")
            and fold(counters.native or "") == name.symbol
        }
        if len(found) > 1:
            choices = " and ".join(map(repr, sorted(found)))
            raise UnknownMarket(f"{str(name)!r} could be {choices}. Use one of those.", [*found])
        if not found:
            detail = "it is not among the markets given to open_sharded_feed"
            raise BookNotSynchronized(str(name), "ended", None, detail)
        return found.popitem()[1]

    def _market_health(self, index: int, report: WorkerReport) -> MarketHealth:
        record, counters = (
            self._record(index),
            report.counters_by_index.get(index, MarketCounters()),
        )
        state, reason, detail = self._doubt(index, record) or ("synchronized", None, None)
        heard_s = max(counters.heard_s or 0, record.clock_s)
        return MarketHealth(
            market=record.market,
            channel="book",
            state=state,
            reason=reason,
            detail=detail,
            age_s=monotonic() - heard_s if heard_s else None,
            messages=counters.messages,
            rate_per_s=counters.rate_per_s,
            gaps=counters.gaps,
            resyncs=counters.resyncs,
            lag_s=self._lag_s(index, report),
        )

    def _unsynchronized(self, markets: Sequence[str]) -> BookNotSynchronized | None:
        """Why one of them is not synchronized, if any. Raises it if that is for good."""
        first = None
        for index in map(self._find, markets) if markets else range(len(self._records)):
            record = self._record(index)
            if doubt := self._doubt(index, record):
                if doubt[0] == "ended":
                    raise BookNotSynchronized(record.market, *doubt)
                first = first or BookNotSynchronized(record.market, *doubt)
        return first

    def _changed(self) -> tuple[str, ...]:
        """The markets that changed since the last call. Raises once the end has been told."""
        heartbeats = map(self._heartbeat, range(self._plan.workers))
        doubts = [(heartbeat.generation, self._worker_doubt(heartbeat)) for heartbeat in heartbeats]
        versions = self._seen_versions if self._closed else self._shared.versions()
        if versions == self._seen_versions and doubts == self._seen_workers:
            if all(doubt and doubt[0] == "ended" for _, doubt in doubts):
                self._unsynchronized(())
            return ()
        turned = [now != seen for now, seen in zip(doubts, self._seen_workers, strict=True)]
        indexes = [
            index
            for index, seen in enumerate(self._seen_versions)
            if versions[index] != seen or turned[index % len(turned)]
        ]
        self._seen_versions, self._seen_workers = versions, [*doubts]
        return self._names(indexes)


class AttachedFeed(ShardReader):
    """What `attach_feed` gives. Use it from one thread, and close it or use it in a `with`."""

    def wait_synchronized(self, *markets: str, timeout_s: float | None = None) -> None:
        """Block until the markets' books, or all, are synchronized.

        Raises BookNotSynchronized if one has ended, or is not synchronized in time.
        """
        deadline_s = _deadline_s(timeout_s)
        while error := self._unsynchronized(markets):
            if monotonic() >= deadline_s:
                raise error
            time.sleep(10 * POLL_S)

    def wait_changed(self, *, timeout_s: float | None = None) -> tuple[str, ...]:
        """The markets whose book or state changed since the last call; at first, all.

        Blocks until there is one, or gives none after `timeout_s`, which may be 0. Once the feed
        has ended, and that has been given as a change, it raises BookNotSynchronized.
        """
        deadline_s = _deadline_s(timeout_s)
        while not (changed := self._changed()) and monotonic() < deadline_s:
            time.sleep(POLL_S)
        return changed

    def close(self) -> None:
        """Let go of the shared memory. The feed itself goes on."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()


def attach_feed(name: str) -> AttachedFeed:
    """Read the sharded feed of that name, from any process of the same user. It needs no Trio.

    Raises UsageError if there is none.
    """
    return AttachedFeed(name)


def _deadline_s(timeout_s: float | None) -> float:
    if timeout_s is None:
        return math.inf
    if timeout_s != 0:
        options.check_positive("timeout_s", timeout_s)
    return monotonic() + timeout_s
