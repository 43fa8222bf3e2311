"""Rate limits, counted over a sliding window: the strictest reading of a venue's figure."""

import math
from collections import deque

import attrs


@attrs.frozen
class Quota:
    """At most `count` of `what` in any `per_s` seconds. Equal quotas share one count.

    With `ban_s`, a client that has been refused `warnings` times running and asks again is banned
    for that long.
    """

    what: str
    count: int
    per_s: float
    ban_s: float = attrs.field(default=0, kw_only=True)
    warnings: int = attrs.field(default=0, kw_only=True)

    def __str__(self) -> str:
        return f"more than {self.count} {self.what} in {self.per_s:g} s"


@attrs.frozen
class Overdraft:
    """A quota was exceeded, and refuses everything for `wait_s` whole seconds at most."""

    wait_s: int
    banned: bool


class Meter:
    """The use of one quota."""

    def __init__(self, quota: Quota) -> None:
        self.used = 0
        self._quota = quota
        self._spent: deque[tuple[float, int]] = deque()
        self._refusals = 0
        self._shut_until_s = -math.inf

    def spend(self, weight: int, now_s: float) -> Overdraft | None:
        quota = self._quota
        while self._spent and self._spent[0][0] <= now_s:
            self.used -= self._spent.popleft()[1]
        if now_s >= self._shut_until_s:
            self._refusals = 0
            if self.used + weight <= quota.count:
                self._spent.append((now_s + quota.per_s, weight))
                self.used += weight
                return None
            self._shut_until_s = self._room_at_s(weight, now_s)
        if quota.ban_s and self._refusals == quota.warnings:
            self._shut_until_s = max(self._shut_until_s, now_s + quota.ban_s)
        self._refusals += 1
        banned = quota.ban_s > 0 and self._refusals > quota.warnings
        # Rounded first, so that float dust does not add a second.
        return Overdraft(max(1, math.ceil(round(self._shut_until_s - now_s, 6))), banned)

    def _room_at_s(self, weight: int, now_s: float) -> float:
        excess = self.used + weight - self._quota.count
        for expiry_s, spent in self._spent:
            if (excess := excess - spent) <= 0:
                return expiry_s
        return now_s + self._quota.per_s
