"""Keeping within a venue's rates, and waiting between attempts."""

import math
import random
from collections import deque
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager, nullcontext

import trio

from venuekit.adapter.venue import Rate
from venuekit.model.errors import VenueUnavailable

# Requests sent at an even pace can reach the venue bunched together.
_JITTER_MARGIN_S = 0.25


class Budget:
    """A sliding-window rate limiter. It also satisfies a venue that counts in fixed windows.

    To share it between processes, override `_current`, `_enter` and `_locked`.
    """

    def __init__(self, rate: Rate) -> None:
        self._count = rate.count
        self._window_s = rate.per_s + _JITTER_MARGIN_S
        self._spent: deque[tuple[float, int]] = deque()
        self._total = 0
        self._turns: dict[float, trio.StrictFIFOLock] = {}

    def delay_s(self, weight: int = 1, share: float = 1) -> float:
        """How long until `weight` can be spent without using more than `share` of the window."""
        now = trio.current_time()
        total, entries = self._current()
        excess, free_at = total + weight - max(self._count * share, weight), now
        for expires_s, spent in entries:
            if excess <= 0:
                break
            excess, free_at = excess - spent, expires_s
        return free_at - now

    async def spend(self, weight: int = 1, share: float = 1) -> None:
        """Wait in turn. Each share has its own queue, so a larger one can pass a smaller."""
        async with self._turns.setdefault(share, trio.StrictFIFOLock()):
            while True:
                async with self._locked():
                    if (delay_s := self.delay_s(weight, share)) <= 0:
                        self._enter(weight)
                        return
                await trio.sleep(delay_s + 1e-6)

    def _current(self) -> tuple[int, Iterable[tuple[float, int]]]:
        """Return the unexpired total, and its (expiry, weight) entries with the soonest first."""
        now = trio.current_time()
        while self._spent and self._spent[0][0] <= now:
            self._total -= self._spent.popleft()[1]
        return self._total, self._spent

    def _enter(self, weight: int) -> None:
        self._spent.append((trio.current_time() + self._window_s, weight))
        self._total += weight

    def _locked(self) -> AbstractAsyncContextManager[None]:
        """Keep other spenders out between `_current` and `_enter`. The block must not await."""
        return nullcontext()


class Pause:
    """A venue's demand that we stop, which holds for all of its segments."""

    def __init__(self) -> None:
        self._until_s = -math.inf
        self._cause: VenueUnavailable | None = None

    def begin(self, cause: VenueUnavailable) -> None:
        until_s = trio.current_time() + cause.retry_after_s
        if until_s > self._until_s:
            self._until_s, self._cause = until_s, cause

    def check(self) -> None:
        """Raise the cause, with the time that is left, while the pause lasts."""
        if self._cause and (left_s := self._until_s - trio.current_time()) > 0:
            raise VenueUnavailable(self._cause.reason, self._cause.detail, left_s)


class Allowances:
    """The source of the limits that a venue counts per IP address.

    Here they belong to one feed. A subclass shares those of the same name between processes.
    """

    def budget(self, name: str, rate: Rate) -> Budget:
        return Budget(rate)

    def pause(self, venue: str) -> Pause:
        return Pause()


class Backoff:
    """Doubling delays with jitter, from `first_s` to DELAY_S_MAX."""

    DELAY_S_MAX = 30

    def __init__(self, rng: random.Random, first_s: float) -> None:
        self._rng = rng
        self._first_s = self._floor_s = min(first_s, self.DELAY_S_MAX / 2)

    def next_s(self) -> float:
        floor_s = self._floor_s
        self._floor_s = min(2 * floor_s, self.DELAY_S_MAX / 2)
        return self._rng.uniform(floor_s, 2 * floor_s)

    def reset(self) -> None:
        self._floor_s = self._first_s
