"""The shared file, version 1: a header, a plan, then seqlock slots. See docs/sharding.md.

Each worker has a heartbeat and a report, and each market has a record. The owner writes a worker's
slots only while it has no process. Times in seconds are from the machine-wide `time.monotonic()`.
"""

import mmap
import os
import struct
from decimal import Decimal
from functools import lru_cache
from typing import Generic, Self, TypeVar, cast

import msgspec

from venuekit.feed.health import ConnectionHealth
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.events import Reason, State, Status
from venuekit.model.instruments import Instrument
from venuekit.shard.seqlock import SeqlockSlot, slot_bytes, whole_lines

FORMAT_VERSION = 1
HEARTBEAT_EVERY_S = 0.1
SILENT_S = 1
HUNG_S = 5
DETAIL_LENGTH_MAX = 400

_MAGIC = b"venuekit-shard\0\0"
_HEADER = struct.Struct("=16sII")  # The magic, the format's version, the length of the plan.
_TEXT_BYTES_MAX = 3072
# A level is two numbers of up to 100 digits, with their sign, quotes and commas.
_LEVEL_BYTES_MAX = 212
_REPORT_BYTES_PER_MARKET = 1024
# Readers from the first release fail on a reason that they do not know, so they get a fallback.
_FALLBACK_REASONS: dict[Reason | None, Reason | None] = {"lagging": "stalled", "halted": None}

# The fields of an instrument that a reader needs to compare markets and to count in coins.
_TERMS = (
    "market", "venue", "native", "kind", "base", "quote", "settle", "tick_size", "lot_size",
    "unit_size", "unit_asset", "expiry_ns", "strike", "right",
)  # fmt: skip
NO_TERMS = msgspec.Raw(b"null")

Levels = TypeVar("Levels")
encode = msgspec.json.Encoder().encode


class ShardPlan(msgspec.Struct, frozen=True):
    """The markets as the user named them, normalized. Market `n` goes to worker `n % workers`."""

    markets: tuple[str, ...]
    workers: int
    depth: int

    def indexes(self, worker: int) -> range:
        return range(worker, len(self.markets), self.workers)


class WorkerHeartbeat(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A worker's state at `clock_s`: "connected" while it runs. `generation` counts restarts.

    `wall_ns` is the same instant on the wall clock, which keeps running while the machine sleeps.
    """

    generation: int
    state: State
    clock_s: float
    detail: str | None = None
    pid: int | None = None
    cpu: int | None = None
    wall_ns: int | None = None


class BookRecord(msgspec.Struct, Generic[Levels], frozen=True, array_like=True, gc=False):
    """A market's state and best levels. It is valid only for the `generation` that wrote it.

    `exact_reason` is set when `reason` is a fallback. `lag_s` was measured at `written_s`.
    `terms` comes with a synchronized book, from `encode_terms`.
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
    terms: msgspec.Raw = NO_TERMS

    @property
    def cause(self) -> Reason | None:
        is_known = self.exact_reason in _FALLBACK_REASONS
        return cast(Reason, self.exact_reason) if is_known else self.reason


def encode_terms(instrument: Instrument | None) -> msgspec.Raw:
    if instrument is None:
        return NO_TERMS
    return msgspec.Raw(encode([getattr(instrument, name) for name in _TERMS]))


@lru_cache(maxsize=4096)
def decode_terms(terms: bytes) -> Instrument | None:
    if (values := msgspec.json.decode(terms)) is None:
        return None
    fields = dict(zip(_TERMS, values, strict=False))
    for name in ("tick_size", "lot_size", "unit_size", "strike"):
        fields[name] = fields[name] and Decimal(fields[name])
    return Instrument(**fields)


def encode_status(generation: int, status: Status, lag_s: float | None, now_s: float) -> bytes:
    """Encode the record of a market that has no book to show."""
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
    """A worker's connections, and its counters by market index."""

    counters: dict[int, MarketCounters] = {}
    connections: tuple[ConnectionHealth, ...] = ()
    written_s: float = 0.0

    def of(self, index: int) -> MarketCounters:
        return self.counters.get(index, MarketCounters())


def _layout(plan: ShardPlan, plan_bytes: int) -> list[range]:
    """Return the slot offsets of the heartbeats, reports and records. A step is a slot's size."""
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
    """Allocate the file now. A full file system would otherwise kill a writer with SIGBUS."""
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
    """A memory mapping of the shared file."""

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
    def create(cls, fd: int, plan: ShardPlan, now_s: float) -> Self:
        text = encode(plan)
        reserve(fd, _layout(plan, len(text))[-1].stop)
        shared = cls(fd, plan, len(text), mmap.ACCESS_WRITE)
        for slot in shared.heartbeats:
            slot.write(encode(WorkerHeartbeat(0, "connecting", now_s, "its worker is starting")))
        for market, record in zip(plan.markets, shared.records, strict=True):
            record.write(encode(BookRecord(0, market, "connecting", None, None, (), ())))
        # The header goes last, so that a file with one is complete.
        os.pwrite(fd, text, _HEADER.size)
        os.pwrite(fd, _HEADER.pack(_MAGIC, FORMAT_VERSION, len(text)), 0)
        return shared

    @classmethod
    def open(cls, fd: int, access: int) -> Self | None:
        """Map a file, or return None if it is incomplete. Raises UsageError for other versions."""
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
        """Return the version of every record, in one pass."""
        records, size = self._records, self._words.itemsize
        return self._words[records.start // size :: records.step // size].tolist()

    def close(self) -> None:
        self._words.release()
        self._memory.release()
        self._map.close()
