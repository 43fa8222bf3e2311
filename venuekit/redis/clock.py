"""Redis's clock, by which publishers and readers measure a message's delay. No I/O.

Neither machine's own clock matters. Each end reads Redis's once a heartbeat, and the reading was
taken at some time between the request and the reply. The publisher assumes the latest such time and
the reader the earliest, so a delay is overstated by at most the two round trips, and never hidden.
"""

import math


class RedisClock:
    """The last reading of Redis's clock, and when it was asked for and answered."""

    def __init__(self) -> None:
        self._redis_ns: int | None = None
        self._asking_s = self._asked_s = self._answered_s = -math.inf

    def note_request(self, now_s: float) -> None:
        self._asking_s = now_s

    def note_reply(self, redis_ns: int | None, now_s: float) -> None:
        """`redis_ns` is None if Redis will not tell this user the time."""
        self._redis_ns, self._asked_s, self._answered_s = redis_ns, self._asking_s, now_s

    def note_sleep(self, slept_s: float) -> None:
        """Our monotonic clock stood still for that long, and Redis's did not."""
        self._asking_s -= slept_s
        self._asked_s -= slept_s
        self._answered_s -= slept_s

    def lag_s(self, now_s: float) -> float | None:
        """The last round trip, or the wait for the one under way if that is longer."""
        if self._asked_s == -math.inf:
            return None
        waited_s = now_s - self._asking_s if self._asking_s > self._asked_s else 0
        return max(self._answered_s - self._asked_s, waited_s)

    def stamp_ns(self, clock_s: float) -> int | None:
        """The earliest time that Redis's clock can have shown at this monotonic time."""
        if self._redis_ns is None:
            return None
        return self._redis_ns + round((clock_s - self._answered_s) * 1e9)

    def sent_s(self, stamp_ns: int | None, now_s: float, heartbeat_s: float) -> float:
        """When a message that has just come was written, on our monotonic clock."""
        if stamp_ns is not None and self._redis_ns is not None:
            return min(self._asked_s + (stamp_ns - self._redis_ns) / 1e9, now_s)
        # Replies queue behind messages, so our own round trip is a lower bound on the delay.
        return min(now_s - (self._answered_s - self._asked_s), self._asked_s + heartbeat_s)
