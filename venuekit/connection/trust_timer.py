"""The timer that lets trust lapse, on every connection of a feed at the same moment."""

import math
from collections.abc import Callable
from typing import Protocol

import trio

from venuekit.session.evidence import SleepDetector
from venuekit.session.topic import Timestamp
from venuekit.wire.tasks import Signal

WATCH_EVERY_S = 1
# A whole number, since comparing a time in nanoseconds with a float is slow.
NEVER_NS = 2**80
# A review that comes this much later than it was due shows that the process was held up.
_PAUSE_S = 0.5


class Watched(Protocol):
    """A connection, as the timer sees it."""

    def judge(self, now: Timestamp, paused: bool, slept_s: float) -> float:
        """Withdraw from every call what has lapsed. Returns when something next could."""

    def publish(self, now: Timestamp) -> None:
        """Tell the streams what `judge` found."""


class TrustTimer:
    """The feed's timer. It reviews every connection each second, and when evidence is due to lapse.

    After a pause, any task can run before the timer's own. So whatever hands out a price calls
    `check` first. That has work from `alarm_ns` on the wall clock, or `alarm_s` on Trio's.
    """

    def __init__(self, now: Callable[[], Timestamp]) -> None:
        self.alarm_ns = NEVER_NS
        self.alarm_s = math.inf
        self._due_s = math.inf
        self._now = now
        self._sleep = SleepDetector(now())
        self._watched: dict[Watched, None] = {}
        self.reviewing = self._again = False
        self._signal = Signal()

    def add(self, watched: Watched) -> None:
        self.check()
        if not self._watched:
            self._sleep, self._due_s = SleepDetector(self._now()), math.inf
        self._watched[watched] = None
        self.review()
        self._signal.notify()

    def remove(self, watched: Watched) -> None:
        self._watched.pop(watched, None)

    def check(self, now: tuple[int, float] | None = None) -> None:
        """Review at once if some evidence may have lapsed. Otherwise this costs next to nothing."""
        ns, clock_s = now or self._now()
        if ns >= self.alarm_ns or clock_s >= self.alarm_s:
            self.review()

    def review(self, only: Watched | None = None) -> None:
        """Judge all the connections, or just one that has new evidence."""
        if self.reviewing:  # A handler has called the feed, or changed what is to be judged.
            self._again = self._again or only is not None
            return
        self.reviewing = self._again = True
        try:
            while self._again:
                self._again = False
                self._review(only)
                only = None
        finally:
            self.reviewing = False

    async def run(self) -> None:
        while True:
            await self._signal.wait_for(lambda: self._watched)
            await trio.sleep_until(min(self._due_s, self.alarm_s))
            self.review()

    def _review(self, only: Watched | None) -> None:
        now = self._now()
        slept_s = self._sleep.slept_s(now)
        paused = bool(slept_s) or now.clock_s > self._due_s + _PAUSE_S
        if only is None or paused or now.clock_s >= self.alarm_s:
            watched = list(self._watched)
            self.alarm_s, self._due_s = math.inf, next_watch_s(now.clock_s)
        else:
            watched = [only] if only in self._watched else []
        # Everything is judged before anyone is told, so that a handler that hears of one book
        # cannot read another that has lapsed at the same moment.
        for each in watched:
            self.alarm_s = min(self.alarm_s, each.judge(now, paused, slept_s))
        self.alarm_ns = now.ns + int(min((self.alarm_s - now.clock_s) * 1e9, NEVER_NS))
        for each in watched:
            each.publish(now)


def next_watch_s(now_s: float) -> float:
    """The next whole second, so that all the periodic checks wake the loop only once."""
    return math.floor(now_s / WATCH_EVERY_S + 1) * WATCH_EVERY_S
