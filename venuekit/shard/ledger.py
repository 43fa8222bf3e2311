"""The workers' common account of what they have spent at each venue, and of its pauses.

It is a file with no name, which the owner keeps open, so it outlives any worker. Each worker
writes one cell and reads them all. The owner takes no part: its loop may be busy with a strategy.
"""

import math
import mmap
import os
import sys
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import msgspec
import trio

from venuekit.adapter.venue import Rate
from venuekit.model.errors import VenueUnavailable
from venuekit.model.events import Reason
from venuekit.shard.board import encode
from venuekit.shard.cell import Cell, cell_bytes
from venuekit.wire.allowances import Allowances
from venuekit.wire.pacing import Budget, Tally
from venuekit.wire.rest import Pause

if sys.platform != "win32":
    import fcntl

ACCOUNT_BYTES = cell_bytes(2**18)
# Spending is rounded up to a step of its window, which bounds the size of an account.
_STEPS = 100
_RETRY_S = 0.002


class Account(msgspec.Struct):
    """Weights by when they expire, for each budget; and when each venue's pause ends, and why."""

    spent: dict[str, dict[float, int]] = {}
    pauses: dict[str, tuple[float, Reason, str]] = {}


class Ledger(Allowances):
    """One worker's view. All who share it must have the same Trio clock."""

    def __init__(self, fd: int, worker: int) -> None:
        self._fd = fd
        memory = memoryview(mmap.mmap(fd, os.fstat(fd).st_size))
        self._cells = [
            Cell(memory, memory.cast("Q"), start, ACCOUNT_BYTES)
            for start in range(0, len(memory), ACCOUNT_BYTES)
        ]
        self._own_cell = self._cells.pop(worker)
        self.own = _read(self._own_cell)

    def budget(self, name: str, rate: Rate) -> Budget:
        return Budget(rate, _SharedTally(self, name))

    def pause(self, venue: str) -> Pause:
        return _SharedPause(self, venue)

    def accounts(self) -> list[Account]:
        return [self.own, *map(_read, self._cells)]

    def save(self) -> None:
        self._own_cell.write(encode(self.own))

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[None]:
        """Keeps out other processes, not other tasks, so the block must not await.

        The kernel frees the lock of a worker that dies. One that hangs with it must not stop the
        others' books, so they do not block on it.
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


def _read(cell: Cell) -> Account:
    found = cell.read()
    return msgspec.json.decode(found[1], type=Account) if found else Account()


class _SharedTally(Tally):
    def __init__(self, ledger: Ledger, name: str) -> None:
        super().__init__()
        self._ledger = ledger
        self._name = name

    def current(self) -> tuple[int, Iterable[tuple[float, int]]]:
        now_s = trio.current_time()
        parts = (account.spent.get(self._name, {}) for account in self._ledger.accounts())
        entries = sorted(entry for part in parts for entry in part.items() if entry[0] > now_s)
        return sum(spent for _, spent in entries), entries

    def enter(self, weight: int, window_s: float) -> None:
        now_s, step_s, own = trio.current_time(), window_s / _STEPS, self._ledger.own.spent
        spent = {at_s: each for at_s, each in own.get(self._name, {}).items() if at_s > now_s}
        expires_s = math.ceil((now_s + window_s) / step_s) * step_s
        own[self._name] = spent | {expires_s: spent.get(expires_s, 0) + weight}
        self._ledger.save()

    def locked(self) -> AbstractAsyncContextManager[None]:
        return self._ledger.locked()


class _SharedPause(Pause):
    def __init__(self, ledger: Ledger, venue: str) -> None:
        super().__init__()
        self._ledger = ledger
        self._venue = venue

    def begin(self, cause: VenueUnavailable) -> None:
        pause = (trio.current_time() + cause.retry_after_s, cause.reason, cause.detail)
        own = self._ledger.own.pauses
        own[self._venue] = max(pause, own.get(self._venue, pause))
        self._ledger.save()

    def check(self) -> None:
        pauses = (account.pauses.get(self._venue) for account in self._ledger.accounts())
        longest = max(filter(None, pauses), default=None)
        if longest and (left_s := longest[0] - trio.current_time()) > 0:
            raise VenueUnavailable(longest[1], longest[2], left_s)
