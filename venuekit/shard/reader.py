"""Reads a sharded feed's books. A read takes no lock and normally makes no system call."""

import operator
import os
import time
from collections.abc import Mapping, Sequence
from decimal import Decimal
from mmap import ACCESS_READ
from time import monotonic
from typing import Self

import attrs
import msgspec
from msgspec.structs import replace

from venuekit.book.data import LevelFormat
from venuekit.book.ladder import Ladder
from venuekit.feed import options
from venuekit.feed.health import Health, MarketHealth
from venuekit.feed.sweep import Sweep, SweptBook, sweep_books
from venuekit.model.errors import BookNotSynchronized, UnknownMarket, UsageError
from venuekit.model.events import Book, Reason, Side, State
from venuekit.model.fault import Fault
from venuekit.model.names import fold, parse_name
from venuekit.session.evidence import SleepDetector
from venuekit.session.topic import Timestamp
from venuekit.shard import lockfile
from venuekit.shard.shared_books import (
    SILENT_S,
    BookRecord,
    SharedBooks,
    WorkerHeartbeat,
    WorkerReport,
    decode_terms,
)

POLL_S = 0.001

_PAIRS = LevelFormat()
_NONE = msgspec.Raw(b"[]")
_DAMAGED = "its shared memory could not be read whole"
_SLEPT = "its worker has not run since the machine slept"
_RESTARTED = "its worker has been restarted"
_SILENT = f"its worker has had no heartbeat for {SILENT_S} s"
_decode_record = msgspec.json.Decoder(BookRecord[msgspec.Raw]).decode
_decode_heartbeat = msgspec.json.Decoder(WorkerHeartbeat).decode


@attrs.frozen(kw_only=True)
class WorkerHealth:
    """One worker. It is `alive` while its heartbeat is fresh. `cpu` is None unless it is pinned."""

    markets: tuple[str, ...]
    alive: bool
    pid: int | None
    cpu: int | None
    restarts: int


@attrs.frozen(kw_only=True)
class ShardedHealth(Health):
    """A sharded feed's health. States are current, and counts are up to a second old."""

    workers: tuple[WorkerHealth, ...]


class ShardReader:
    """The methods that `ShardedFeed` and `AttachedFeed` share."""

    def __init__(self, name: str) -> None:
        self.name = lockfile.normalize_name(name)
        self._shared = self._open()
        self._plan = plan = self._shared.plan
        self._closed = False
        self._indexes = {market: index for index, market in enumerate(plan.markets)}
        # The last decoded values and their versions. An unchanged book costs two version checks.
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
        """The markets' canonical names, in the order in which they were given."""
        return self._names(range(len(self._records)))

    def book(self, market: str) -> Book:
        """The best levels as last published. Raises BookNotSynchronized, with the reason."""
        if (index := self._indexes.get(market)) is None:
            index = self._find(market)
        record = self._checked_record(index)
        if record.state != "synchronized":
            raise _not_synchronized(record)
        if (cached := self._books[index]) and cached[0] is record:
            return cached[1]
        ladder = Ladder(_PAIRS)
        ladder.load(record.bids, record.asks)
        book = Book(
            record.market, record.sequence, ladder.bid, ladder.ask, ladder.copy(),
            record.venue_ns, record.recv_ns, record.clock_s,
        )  # fmt: skip
        self._books[index] = record, book
        return book

    def sweep(
        self,
        side: Side,
        quantity: Decimal | int | str,
        *markets: str,
        aliases: Mapping[str, str] | None = None,
    ) -> Sweep:
        """`Feed.sweep`, over the `depth` levels that are published."""
        return sweep_books(side, quantity, [*map(self._swept, markets)], aliases)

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
        alive = [self._worker_fault(beat) is None for beat in heartbeats]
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
                    pid=beat.pid,
                    cpu=beat.cpu,
                    restarts=beat.generation,
                )
                for n, beat in enumerate(heartbeats)
            ),
        )

    def _swept(self, market: str) -> SweptBook:
        index = self._indexes[market] if market in self._indexes else self._find(market)
        try:
            book = self.book(market)
        except BookNotSynchronized as error:
            return SweptBook(error.market, None, None)
        # The record that the book was just read from.
        instrument = decode_terms(bytes(self._records[index][1].terms))
        if instrument is None:
            raise UsageError(
                f"The feed {self.name!r} publishes no contract sizes, so it cannot be swept. "
                "Restart its owner with this version of venuekit."
            )
        return SweptBook(
            book.market, instrument, lambda side: iter(book.asks if side == "buy" else book.bids)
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
            if lockfile.is_held(self._fd) and (found := SharedBooks.open(self._fd, ACCESS_READ)):
                return found
            raise absent
        except BaseException:
            os.close(self._fd)
            raise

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
            return replace(record, state="synchronizing", reason="unreadable", detail=_DAMAGED)
        record = _decode_record(found[1])
        self._records[index] = found[0], record
        return record

    def _heartbeat(self, worker: int) -> WorkerHeartbeat:
        version, beat = self._heartbeats[worker]
        if self._closed:
            return WorkerHeartbeat(beat.generation, "ended", 0, "this feed is closed")
        slot = self._shared.heartbeats[worker]
        # If it cannot be read, the last one is kept, and will soon be too old to trust.
        if slot.version() != version and (found := slot.read()):
            beat = _decode_heartbeat(found[1])
            self._heartbeats[worker] = found[0], beat
        return beat

    def _report(self, worker: int) -> WorkerReport:
        found = None if self._closed else self._shared.reports[worker].read()
        return msgspec.json.decode(found[1], type=WorkerReport) if found else WorkerReport()

    def _worker_fault(self, beat: WorkerHeartbeat) -> tuple[State, Fault[Reason | None]] | None:
        """Return the state of all of a worker's books, and why, if the worker cannot be trusted."""
        # A heartbeat from the future is on another clock, as in a container, and proves nothing.
        if beat.state == "connected" and -SILENT_S < monotonic() - beat.clock_s < SILENT_S:
            slept = self._predates_sleep(beat)
            return ("synchronizing", Fault("stalled", _SLEPT)) if slept else None
        if beat.state != "ended" and not lockfile.is_held(self._fd):
            return "ended", Fault("closed", "the feed's processes are gone")
        if beat.state == "connected":
            return "disconnected", Fault("silent", _SILENT)
        is_closed = beat.state in ("disconnected", "ended")
        return beat.state, Fault("closed" if is_closed else None, beat.detail or "")

    def _predates_sleep(self, beat: WorkerHeartbeat) -> bool:
        """Detect a heartbeat that looks fresh only because the clock stopped in a system sleep."""
        now_ns = time.time_ns()
        if beat.wall_ns is None or now_ns - beat.wall_ns < SILENT_S * 1e9:
            return False
        if self._sleep.slept_s(now := Timestamp(now_ns, monotonic())):
            self._awake_since_s = now.clock_s
        return beat.clock_s <= self._awake_since_s

    def _lag_s(self, index: int, report: WorkerReport) -> float | None:
        record, beat = self._record(index), self._heartbeat(index % self._plan.workers)
        _, fault = self._worker_fault(beat) or (None, None)
        if record.generation != beat.generation or (fault and fault.reason != "silent"):
            return None
        # A quiet book's record is older than the report, and one whose state just changed is newer.
        lag_s = (record if record.written_s > report.written_s else report.of(index)).lag_s
        return (lag_s or 0) + max(monotonic() - beat.clock_s, 0) if fault else lag_s

    def _checked_record(self, index: int) -> BookRecord[msgspec.Raw]:
        """Return a market's record, with its state overridden if its worker cannot vouch for it."""
        record, beat = self._record(index), self._heartbeat(index % self._plan.workers)
        if (failure := self._worker_fault(beat)) is None and record.generation == beat.generation:
            return record
        state, (reason, detail) = failure or ("connecting", Fault(None, _RESTARTED))
        return replace(record, state=state, reason=reason, detail=detail, exact_reason=None)

    def _names(self, indexes: Sequence[int]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._record(index).market for index in indexes))

    def _find(self, market: str) -> int:
        """Return a market's index in the plan, from any spelling of its name."""
        name = parse_name(market)
        if (index := self._indexes.get(str(name))) is not None:
            return index
        markets = [self._record(index).market for index in range(len(self._records))]
        if str(name) in markets:
            return self._indexes.setdefault(str(name), markets.index(str(name)))
        found = {
            markets[index]: index
            for worker in range(self._plan.workers)
            for index, counters in self._report(worker).counters.items()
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
        record, counters = self._checked_record(index), report.of(index)
        heard_s = max(counters.heard_s or 0, record.clock_s)
        return MarketHealth(
            market=record.market,
            channel="book",
            state=record.state,
            reason=record.cause,
            detail=record.detail,
            age_s=monotonic() - heard_s if heard_s else None,
            messages=counters.messages,
            rate_per_s=counters.rate_per_s,
            gaps=counters.gaps,
            resyncs=counters.resyncs,
            lag_s=self._lag_s(index, report),
        )

    def _unsynchronized(self, markets: Sequence[str]) -> BookNotSynchronized | None:
        """Return the error of the first unsynchronized market. Raise it if one has ended."""
        first = None
        for index in map(self._find, markets) if markets else range(len(self._records)):
            if (record := self._checked_record(index)).state == "ended":
                raise _not_synchronized(record)
            if record.state != "synchronized":
                first = first or _not_synchronized(record)
        return first

    def _changed(self) -> tuple[str, ...]:
        """Return the markets changed since the last call. Raises after reporting the end."""
        heartbeats = map(self._heartbeat, range(self._plan.workers))
        workers = [(x.generation, *(self._worker_fault(x) or (None, None))) for x in heartbeats]
        versions = self._seen_versions if self._closed else self._shared.versions()
        if versions == self._seen_versions and workers == self._seen_workers:
            if all(state == "ended" for _, state, _ in workers):
                self._unsynchronized(())
            return ()
        worker_changed = [*map(operator.ne, workers, self._seen_workers)]
        indexes = [
            index
            for index, seen in enumerate(self._seen_versions)
            if versions[index] != seen or worker_changed[index % len(worker_changed)]
        ]
        self._seen_versions, self._seen_workers = versions, [*workers]
        return self._names(indexes)


class AttachedFeed(ShardReader):
    """A reader of another process's sharded feed. Use it from one thread, and close it."""

    def wait_synchronized(self, *markets: str, timeout_s: float | None = None) -> None:
        """Block until the markets' books, or all, are synchronized.

        Raises BookNotSynchronized if one has ended, or is not synchronized in time.
        """
        deadline_s = monotonic() + options.read_timeout_s(timeout_s)
        while error := self._unsynchronized(markets):
            if monotonic() >= deadline_s:
                raise error
            time.sleep(10 * POLL_S)

    def wait_changed(self, *, timeout_s: float | None = None) -> tuple[str, ...]:
        """Block until a book or its state changes, and return the markets changed since last time.

        The first call returns every market. After `timeout_s`, which may be 0, it returns none. The
        end of the feed is returned as a change, and later calls raise BookNotSynchronized.
        """
        deadline_s = monotonic() + options.read_timeout_s(timeout_s)
        while not (changed := self._changed()) and monotonic() < deadline_s:
            time.sleep(POLL_S)
        return changed

    def close(self) -> None:
        """Detach from the shared memory. The feed itself keeps running."""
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


def _not_synchronized(record: BookRecord[msgspec.Raw]) -> BookNotSynchronized:
    return BookNotSynchronized(record.market, record.state, record.cause, record.detail)
