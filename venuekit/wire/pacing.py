"""Keeping within a venue's rates, and waiting between attempts."""

import math
import random
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext

import trio

from venuekit.adapter.limits import Rate, Rates, each_rate
from venuekit.model.errors import VenueUnavailable

# Requests sent at an even pace can reach the venue bunched together.
_JITTER_MARGIN_S = 0.25


class Budget(ABC):
    """Something to spend weight from, which makes the spender wait when it has run out."""

    def __init__(self) -> None:
        self._turns: dict[float, trio.StrictFIFOLock] = {}

    async def spend(self, weight: int = 1, share: float = 1) -> None:
        """Wait in turn. Each share has its own queue, so a larger one can pass a smaller."""
        async with self._turns.setdefault(share, trio.StrictFIFOLock()):
            while True:
                async with self.lock() or nullcontext():
                    if (delay_s := self.delay_s(weight, share)) <= 0:
                        self.enter(weight)
                        return
                await trio.sleep(delay_s + 1e-6)

    @abstractmethod
    def delay_s(self, weight: int = 1, share: float = 1) -> float:
        """How long until `weight` can be spent without using more than `share` of the budget."""

    @abstractmethod
    def enter(self, weight: int) -> None:
        """Count `weight` as spent now."""

    def lock(self) -> AbstractAsyncContextManager[None] | None:
        """What keeps other processes out between `delay_s` and `enter`. No await may be inside."""
        return None


class RateBudget(Budget):
    """A sliding-window rate limiter. It also satisfies a venue that counts in fixed windows.

    To share it between processes, override `_current`, `enter` and `lock`.
    """

    def __init__(self, rate: Rate) -> None:
        super().__init__()
        self._count = rate.count
        self._window_s = rate.per_s + _JITTER_MARGIN_S
        self._spent: deque[tuple[float, int]] = deque()
        self._total = 0

    def delay_s(self, weight: int = 1, share: float = 1) -> float:
        now = trio.current_time()
        total, entries = self._current()
        excess, free_at = total + weight - max(self._count * share, weight), now
        for expires_s, spent in entries:
            if excess <= 0:
                break
            excess, free_at = excess - spent, expires_s
        return free_at - now

    def _current(self) -> tuple[int, Iterable[tuple[float, int]]]:
        """Return the unexpired total, and its (expiry, weight) entries with the soonest first."""
        now = trio.current_time()
        while self._spent and self._spent[0][0] <= now:
            self._total -= self._spent.popleft()[1]
        return self._total, self._spent

    def enter(self, weight: int) -> None:
        self._spent.append((trio.current_time() + self._window_s, weight))
        self._total += weight


class JointBudget(Budget):
    """Several budgets that are spent at the same instant, each up to its own share."""

    def __init__(self, parts: Sequence[tuple[Budget, float]] = ()) -> None:
        super().__init__()
        self._parts = parts

    def __bool__(self) -> bool:
        """Whether it limits anything."""
        return any(part for part, _ in self._parts)

    @classmethod
    def of(cls, rates: Rates) -> "JointBudget":
        return cls([(RateBudget(rate), 1) for rate in each_rate(rates)])

    def joined(self, other: Budget, share: float = 1) -> "JointBudget":
        return JointBudget([*self._parts, (other, share)])

    def delay_s(self, weight: int = 1, share: float = 1) -> float:
        return max((part.delay_s(weight, share * own) for part, own in self._parts), default=0)

    def enter(self, weight: int) -> None:
        for part, _ in self._parts:
            part.enter(weight)

    def lock(self) -> AbstractAsyncContextManager[None] | None:
        # All that a process shares is behind one lock, so the first will do.
        return next(filter(None, (part.lock() for part, _ in self._parts)), None)


class Capacity:
    """A count of things held at once, up to `most`. None is no limit."""

    def __init__(self, most: int | None) -> None:
        self.most = most
        self._held = 0

    async def take(self, count: int) -> bool:
        """Hold `count` more if they fit. It does not wait for room, and need not checkpoint."""
        fits = self.most is None or self._held + count <= self.most
        self._held += count * fits
        return fits

    def give_back(self, count: int) -> None:
        self._held -= count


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
        return RateBudget(rate)

    def budgets(self, name: str, rates: Rates) -> JointBudget:
        named = enumerate(each_rate(rates))
        return JointBudget([(self.budget(f"{name} {n}", rate), 1) for n, rate in named])

    def capacity(self, name: str, most: int | None) -> Capacity:
        return Capacity(most)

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
