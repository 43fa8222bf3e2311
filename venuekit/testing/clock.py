"""The true time of a simulation, and delays that change with it."""

import trio


class WorldClock:
    """The true time. It follows Trio's clock, and also counts the time that the machine slept."""

    def __init__(self, start_ns: int) -> None:
        self.slept_s = 0.0
        self._start_ns = start_ns
        # Bound here, since the gate reads the wall clock from any thread.
        self._monotonic_s = trio.lowlevel.current_clock().current_time
        self._start_s = trio.current_time()

    def now_s(self) -> float:
        return self._monotonic_s() + self.slept_s

    def time_ns(self) -> int:
        return self._start_ns + round((self.now_s() - self._start_s) * 1e6) * 1000


class Ramp:
    """A delay that changes linearly until it reaches its target, and then stays there."""

    def __init__(self) -> None:
        self._from_s = self._to_s = self._began_s = self._over_s = 0.0

    def at(self, now_s: float) -> float:
        if now_s >= self._began_s + self._over_s or self._from_s == self._to_s:
            return self._to_s
        return self._from_s + (self._to_s - self._from_s) * (now_s - self._began_s) / self._over_s

    def move(self, to_s: float, over_s: float, now_s: float) -> None:
        self._from_s = self.at(now_s)
        self._to_s, self._began_s, self._over_s = to_s, now_s, over_s
