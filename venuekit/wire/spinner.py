"""`busy_poll=True`: waiting for sockets without ever sleeping."""

import select
import sys
from time import perf_counter
from typing import Protocol

import trio
from trio.lowlevel import checkpoint, wait_readable

# How long a reader spins before other tasks get a turn. It is less than a wake-up from sleep takes.
SPIN_S_MAX = 20e-6


class _Poll(Protocol):
    def register(self, fd: int, events: int, /) -> None: ...
    def unregister(self, fd: int, /) -> None: ...
    def poll(self, timeout_ms: int, /) -> list[tuple[int, int]]: ...


class _SelectPoll:
    """`select.poll` for reading, where Python lacks it, as on Windows."""

    def __init__(self) -> None:
        self._fds: set[int] = set()

    def register(self, fd: int, events: int, /) -> None:
        self._fds.add(fd)

    def unregister(self, fd: int, /) -> None:
        self._fds.remove(fd)

    def poll(self, timeout_ms: int, /) -> list[tuple[int, int]]:
        return [(fd, 1) for fd in select.select(self._fds, (), (), timeout_ms / 1000)[0]]


class Spinner:
    """Has one of a feed's readers spin on the sockets of all, while the others wait in Trio.

    The one that spins is the one that read last, since it is the likeliest to read next, and it
    then needs no turn of the loop. Each poll releases the GIL, so other threads run too.
    """

    def __init__(self) -> None:
        self._sockets: _Poll = getattr(select, "poll", _SelectPoll)()
        self._readable: int = getattr(select, "POLLIN", 1)
        self._is_spinning = False

    async def wait_readable(self, fd: int) -> None:
        """As Trio's own, except that the socket must not be closed meanwhile."""
        self._sockets.register(fd, self._readable)
        try:
            if not self._is_spinning:
                self._is_spinning = True
                try:
                    if await self._spin(fd):
                        return
                finally:
                    self._is_spinning = False
            await wait_readable(fd)
        finally:
            self._sockets.unregister(fd)

    async def _spin(self, fd: int) -> bool:
        """Spin until a socket is readable. Returns whether `fd` is."""
        poll = self._sockets.poll
        # The consumer of the last read runs in the next turn, perhaps after this task. So that
        # turn has only one poll.
        spin_s = 0.0
        while True:
            await checkpoint()
            until_s, spin_s = perf_counter() + spin_s, SPIN_S_MAX
            while not (ready := poll(0)) and perf_counter() < until_s:
                pass
            if ready:
                return fd in dict(ready)


def make_spinner() -> Spinner | None:
    """None on a mock clock, which moves only when every task is waiting."""
    testing = sys.modules.get("trio.testing")  # Importing it could import pytest.
    is_mock = testing and isinstance(trio.lowlevel.current_clock(), testing.MockClock)
    return None if is_mock else Spinner()
