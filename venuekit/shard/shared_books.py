"""The shared file, version 1: a plan, then cells. docs/sharding.md describes it.

Each worker has a heartbeat and a report, each market a record. A worker writes its own; the owner
writes them only while that worker has no process. Times in seconds are `time.monotonic()`, which
all processes of a machine share.
"""

import mmap
import os
import struct
from typing import Generic, TypeVar

import msgspec

from venuekit.feed.health import ConnectionHealth
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.events import Reason, State, Status
from venuekit.shard.seqlock import SeqlockSlot, slot_bytes, whole_lines

FORMAT_VERSION = 1
BEAT_EVERY_S = 0.1
SILENT_S = 1
HUNG_S = 5
DETAIL_LENGTH_MAX = 400

_MAGIC = b"venuekit-shard\0\0"
_HEADER = struct.Struct("=16sII")  # The magic, the format's version, the length of the plan.
_TEXT_BYTES_MAX = 3072
# Two numbers of up to 100 digits, with their sign, quotes and commas.
_LEVEL_BYTES_MAX = 212
_REPORT_BYTES_PER_MARKET = 1024
# The first readers of version 1 fail on a reason that they do not know. They are given these.
_FALLBACK_REASONS: dict[Reason | None, Reason | None] = {"lagging": "stalled", "halted": None}

Levels = TypeVar("Levels")
encode = msgspec.json.Encoder().encode


class ShardPlan(msgspec.Struct, frozen=True):
    """`markets` are as they were typed, tidied. Market `n` belongs to worker `n % workers`."""

    markets: tuple[str, ...]
    workers: int
    depth: int

    def indexes(self, worker: int) -> range:
        return range(worker, len(self.markets), self.workers)


class WorkerHeartbeat(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """`generation` counts restarts. `state` is "connected" while the worker runs, as of `clock_s`.

    `wall_ns` is the same instant on the wall clock, which goes on while the machine sleeps.
    """

    generation: int
    state: State
    clock_s: float
    detail: str | None = None
    pid: int | None = None
    cpu: int | None = None
    wall_ns: int | None = None


class BookRecord(msgspec.Struct, Generic[Levels], frozen=True, array_like=True, gc=False):
    """A market's state and best levels. It counts only during the `generation` that wrote it.

    `exact_reason` is set where `reason` only stands in for it. `lag_s` is as of `written_s`.
    """

    generation: int
    market: str
    state: State
    reason: Reason | None
    detail: str | None
    bids: Levels
    asks: Levels
    sequence: int | None = None
    venue_ns: int | None = None
    recv_ns: int = 0
    clock_s: float = 0.0
    exact_reason: str | None = None
    lag_s: float | None = None
    written_s: float = 0.0

    @property
    def cause(self) -> Reason | None:
        return next(
            (each for each in _FALLBACK_REASONS if each and each == self.exact_reason), self.reason
        )


def encode_status(generation: int, status: Status, lag_s: float | None, now_s: float) -> bytes:
    """The record of a market that has no book to show."""
    state = "synchronizing" if status.state == "synchronized" else status.state
    detail = status.detail and excerpt(status.detail, DETAIL_LENGTH_MAX)
    reason = _FALLBACK_REASONS.get(status.reason, status.reason)
    exact = None if reason == status.reason else status.reason
    record = BookRecord(generation, status.market, state, reason, detail, (), ())
    return encode(msgspec.structs.replace(record, exact_reason=exact, lag_s=lag_s, written_s=now_s))


class MarketCounters(msgspec.Struct, frozen=True, array_like=True):
    native: str | None = None
    heard_s: float | None = None
    messages: int = 0
    rate_per_s: float = 0.0
    gaps: int = 0
    resyncs: int = 0
    lag_s: float | None = None


class WorkerReport(msgspec.Struct, frozen=True, array_like=True):
    """A worker's counts, by the number of the market."""

    counters_by_index: dict[int, MarketCounters] = {}
    connections: tuple[ConnectionHealth, ...] = ()
    written_s: float = 0.0


def _layout(plan: ShardPlan, plan_bytes: int) -> list[range]:
    """Where the heartbeats, the reports and the records start. Each one's step is its size."""
    start, parts = whole_lines(_HEADER.size + plan_bytes), []
    for count, value_bytes in (
        (plan.workers, _TEXT_BYTES_MAX),
        (plan.workers, _TEXT_BYTES_MAX + len(plan.indexes(0)) * _REPORT_BYTES_PER_MARKET),
        (len(plan.markets), _TEXT_BYTES_MAX + 2 * plan.depth * _LEVEL_BYTES_MAX),
    ):
        size = slot_bytes(value_bytes)
        parts.append(range(start, start := start + count * size, size))
    return parts


def reserve(fd: int, size: int) -> None:
    """Take the memory now. A full file system would otherwise kill a writer with SIGBUS."""
    try:
        os.ftruncate(fd, size)
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(fd, 0, size)
    except OSError as error:
        raise UsageError(
            f"There is no room for {size:,} bytes of shared memory ({error.strerror}). "
            "Lower `depth`, or enlarge /dev/shm."
        ) from None


class SharedBooks:
    """A mapping of the file."""

    def __init__(self, fd: int, plan: ShardPlan, plan_bytes: int, access: int) -> None:
        self.plan = plan
        layout = _layout(plan, plan_bytes)
        self._records = layout[-1]
        self._map = mmap.mmap(fd, self._records.stop, access=access)
        self._memory = memoryview(self._map)
        self._words = self._memory.cast("Q")
        self.heartbeats, self.reports, self.records = (
            [SeqlockSlot(self._memory, self._words, start, part.step) for start in part]
            for part in layout
        )

    @classmethod
    def create(cls, fd: int, plan: ShardPlan, now_s: float) -> "SharedBooks":
        text = encode(plan)
        reserve(fd, _layout(plan, len(text))[-1].stop)
        shared = cls(fd, plan, len(text), mmap.ACCESS_WRITE)
        for heartbeat in shared.heartbeats:
            heartbeat.write(
                encode(WorkerHeartbeat(0, "connecting", now_s, "its worker is starting"))
            )
        for market, record in zip(plan.markets, shared.records, strict=True):
            record.write(encode(BookRecord(0, market, "connecting", None, None, (), ())))
        # The header goes last, so that a file with one is complete.
        os.pwrite(fd, text, _HEADER.size)
        os.pwrite(fd, _HEADER.pack(_MAGIC, FORMAT_VERSION, len(text)), 0)
        return shared

    @classmethod
    def open(cls, fd: int, access: int) -> "SharedBooks | None":
        """None if the file is not, or not yet, a shared. Raises UsageError for another version."""
        header = os.pread(fd, _HEADER.size, 0).ljust(_HEADER.size, b"\0")
        magic, version, length = _HEADER.unpack(header)
        if magic != _MAGIC:
            return None
        if version != FORMAT_VERSION:
            raise UsageError(
                f"That feed is in format {version}, and this venuekit reads {FORMAT_VERSION}. "
                "Use the same release of venuekit in both processes."
            )
        try:
            plan = msgspec.json.decode(os.pread(fd, length, _HEADER.size), type=ShardPlan)
            return cls(fd, plan, length, access)
        except ValueError:
            return None

    def versions(self) -> list[int]:
        """Of every record, in one pass."""
        records, size = self._records, self._words.itemsize
        return self._words[records.start // size :: records.step // size].tolist()

    def close(self) -> None:
        self._words.release()
        self._memory.release()
        self._map.close()
