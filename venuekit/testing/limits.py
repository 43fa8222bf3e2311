"""A venue's limits on clients. Rates use a sliding window, which is the strictest reading."""

import math
from collections import deque

import attrs


@attrs.frozen
class Quota:
    """At most `count` of `what` in any `per_s` seconds. Equal quotas share one count.

    With `ban_s`, a client that has been refused `warnings` times in a row and asks again is banned
    for that long. With `per_address`, what a `Client` spends is counted over all connections.
    """

    what: str
    count: int
    per_s: float
    ban_s: float = attrs.field(default=0, kw_only=True)
    warnings: int = attrs.field(default=0, kw_only=True)
    per_address: bool = attrs.field(default=False, kw_only=True)

    def __str__(self) -> str:
        return f"more than {self.count} {self.what} in {self.per_s:g} s"


@attrs.frozen
class Overdraft:
    """The result of exceeding a quota: requests are refused for up to `wait_s` seconds."""

    wait_s: int
    banned: bool


@attrs.frozen(kw_only=True)
class Rules:
    """The rules for WebSocket clients. A violation is recorded, and ends the connection.

    Attributes:
        connects: Attempts, over the whole venue. One too many gets HTTP 429.
        connections_max: Open at once under these rules. One too many gets HTTP 429.
        messages: What one connection sends, counting its pings and pongs.
        message_bytes_max: A longer message closes the connection with code 1009.
        ping_every_s: The server sends ping frames, and wants each echoed in `pong_within_s`.
        idle_s_max: The longest that the server may go without anything to send, replies included.
            It then closes with `idle_code`.
        lifetime_s: The server closes at this age, which is not a violation.
    """

    connects: Quota | None = None
    connections_max: float = math.inf
    messages: Quota | None = None
    message_bytes_max: int = 1 << 20
    ping_every_s: float = math.inf
    pong_within_s: float = math.inf
    idle_s_max: float = math.inf
    idle_code: int = 1000
    lifetime_s: float = math.inf


class QuotaUsage:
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
        # Rounded first, so that a floating-point error does not add a second.
        return Overdraft(max(1, math.ceil(round(self._shut_until_s - now_s, 6))), banned)

    def _room_at_s(self, weight: int, now_s: float) -> float:
        excess = self.used + weight - self._quota.count
        for expiry_s, spent in self._spent:
            if (excess := excess - spent) <= 0:
                return expiry_s
        return now_s + self._quota.per_s
