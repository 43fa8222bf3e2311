"""Rate limits and venue pauses that all the workers of a feed share.

They are kept in an unnamed file that the owner holds open, so they outlive any worker. Each worker
writes one slot and reads them all. The owner takes no part, since its loop may be busy.
"""

import math
import mmap
import os
import sys
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import attrs
import msgspec
import trio

from venuekit.adapter.limits import Rate
from venuekit.model.errors import VenueUnavailable
from venuekit.model.events import Reason
from venuekit.shard.seqlock import SeqlockSlot, slot_bytes
from venuekit.shard.shared_books import encode
from venuekit.wire.pacing import Allowances, Budget, Capacity, Pause, RateBudget

if sys.platform != "win32":
    import fcntl

USAGE_BYTES = slot_bytes(2**18)
# Expiry times are rounded up to this many steps of a window, which bounds the size of a slot.
_EXPIRY_STEPS = 100
_RETRY_S = 0.002


class _WorkerUsage(msgspec.Struct):
    """One worker's spent weights by budget and expiry time, its pauses, and what it holds."""

    spent: dict[str, dict[float, int]] = {}
    pauses: dict[str, tuple[float, Reason, str]] = {}
    held: dict[str, int] = {}


class SharedRateLimits(Allowances):
    """One worker's view of the shared limits. All workers must use the same Trio clock."""

    def __init__(self, fd: int, worker: int) -> None:
        self._fd = fd
        memory = memoryview(mmap.mmap(fd, os.fstat(fd).st_size))
        self._slots = [
            SeqlockSlot(memory, memory.cast("Q"), start, USAGE_BYTES)
            for start in range(0, len(memory), USAGE_BYTES)
        ]
        self._own_slot = self._slots.pop(worker)
        self.own = _read(self._own_slot)
        if self.own.held:  # The connections of the worker that this one replaces died with it.
            self.own.held.clear()
            self.save()

    def budget(self, name: str, rate: Rate) -> Budget:
        return _SharedBudget(rate, self, name)

    def capacity(self, name: str, most: int | None) -> Capacity:
        return Capacity(None) if most is None else _SharedCapacity(most, self, name)

    def pause(self, venue: str) -> Pause:
        return _SharedPause(self, venue)

    def usages(self) -> list[_WorkerUsage]:
        return [self.own, *map(_read, self._slots)]

    def save(self) -> None:
        self._own_slot.write(encode(self.own))

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[None]:
        """Lock out other processes. This does not lock out tasks, so the block must not await.

        The kernel frees the lock if its holder dies. It is polled so that a holder that hangs does
        not freeze the other workers' books.
        """
        while True:
            try:
                fcntl.lockf(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except (BlockingIOError, PermissionError):
                await trio.sleep(_RETRY_S)
        try:
            yield
        finally:
            fcntl.lockf(self._fd, fcntl.LOCK_UN)


def _read(slot: SeqlockSlot) -> _WorkerUsage:
    found = slot.read()
    return msgspec.json.decode(found[1], type=_WorkerUsage) if found else _WorkerUsage()


class _SharedBudget(RateBudget):
    def __init__(self, rate: Rate, limits: SharedRateLimits, name: str) -> None:
        super().__init__(rate)
        self._limits = limits
        self._name = name

    def _current(self) -> tuple[int, Iterable[tuple[float, int]]]:
        now_s = trio.current_time()
        parts = (usage.spent.get(self._name, {}) for usage in self._limits.usages())
        entries = sorted(entry for part in parts for entry in part.items() if entry[0] > now_s)
        return sum(spent for _, spent in entries), entries

    def enter(self, weight: int) -> None:
        now_s, own = trio.current_time(), self._limits.own.spent
        step_s = self._window_s / _EXPIRY_STEPS
        spent = {at_s: each for at_s, each in own.get(self._name, {}).items() if at_s > now_s}
        expires_s = math.ceil((now_s + self._window_s) / step_s) * step_s
        own[self._name] = spent | {expires_s: spent.get(expires_s, 0) + weight}
        self._limits.save()

    def lock(self) -> AbstractAsyncContextManager[None]:
        return self._limits.locked()


class _SharedCapacity(Capacity):
    most: int

    def __init__(self, most: int, limits: SharedRateLimits, name: str) -> None:
        super().__init__(most)
        self._limits = limits
        self._name = name

    async def take(self, count: int) -> bool:
        async with self._limits.locked():
            held = sum(usage.held.get(self._name, 0) for usage in self._limits.usages())
            if fits := held + count <= self.most:
                self._add(count)
            return fits

    def give_back(self, count: int) -> None:
        self._add(-count)

    def _add(self, count: int) -> None:
        own = self._limits.own.held
        own[self._name] = own.get(self._name, 0) + count
        self._limits.save()


@attrs.define(eq=False)
class _SharedPause(Pause):
    _limits: SharedRateLimits
    _venue: str

    def begin(self, cause: VenueUnavailable) -> None:
        pause = (trio.current_time() + cause.retry_after_s, cause.reason, cause.detail)
        own = self._limits.own.pauses
        own[self._venue] = max(pause, own.get(self._venue, pause))
        self._limits.save()

    def check(self) -> None:
        pauses = (usage.pauses.get(self._venue) for usage in self._limits.usages())
        longest = max(filter(None, pauses), default=None)
        if longest and (left_s := longest[0] - trio.current_time()) > 0:
            raise VenueUnavailable(longest[1], longest[2], left_s)
