"""Measuring how far behind a consumer is, and warning about it once."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence

import trio

from venuekit.feed.consumer_core import WINDOW_S_MAX, StatsCore
from venuekit.feed.health import StreamState
from venuekit.model.events import Event
from venuekit.model.log import log

AGE_BUDGET_S = 0.005
OVERRUN_RATE_MAX = 0.001
BEHIND_S, STOPPED_S = 1, 5
RECENT_S = 5
HANDLER_SHARE_MAX = 0.5
_WINDOW_S_MIN = 1
_LATE_EVENTS_MIN = 10
_BATCH_SAMPLES = 16
_REMEDY = (
    "Do less for each event, conflate with overflow='latest', take a slower channel with "
    "book_intervals_ms, or split the markets with open_sharded_feed."
)


class HandlerTime:
    """The time spent in a handler, estimated from sampled calls.

    The recent sums decay exponentially over RECENT_S, so they need no timer and no history.
    """

    def __init__(self, budget_s: float) -> None:
        self.total_s = 0.0
        self._budget_s = budget_s
        self._recent_s = self._recent_calls = self._recent_overlong = 0.0
        self._as_of_s = -math.inf

    def add(self, took_s: float, calls: int, now_s: float) -> None:
        """Count one timed call, which stands for `calls` of them."""
        kept = math.exp((self._as_of_s - now_s) / RECENT_S)
        self._as_of_s = now_s
        self.total_s += took_s * calls
        self._recent_s = self._recent_s * kept + took_s * calls
        self._recent_calls = self._recent_calls * kept + calls
        self._recent_overlong = self._recent_overlong * kept + (took_s > self._budget_s)

    def share(self, now_s: float) -> float:
        return min(self._recent_s * self._kept(now_s) / RECENT_S, 1.0)

    def is_slow(self, now_s: float) -> bool:
        # One long call may be a garbage collection, so it takes a second soon after.
        is_repeated = self._recent_overlong * self._kept(now_s) > 1.2
        is_overlong = is_repeated and self._recent_s > self._budget_s * self._recent_calls
        return is_overlong or self.share(now_s) > HANDLER_SHARE_MAX

    def _kept(self, now_s: float) -> float:
        return math.exp((self._as_of_s - now_s) / RECENT_S)


class ConsumerStats(StatsCore):
    """The counts of one stream's events, and their ages when they were consumed.

    Each sampled age stands for all events since the previous sample. A replay has no `age_budget_s`
    and keeps no ages. `cached_until_s` dates the newest cached event sent on subscribing.
    """

    def __init__(
        self,
        age_budget_s: float | None,
        markets: Callable[[], Sequence[str]],
        name: str | None,
        neighbours: Callable[[], Iterable["ConsumerStats"]],
    ) -> None:
        super().__init__(age_budget_s)
        self._neighbours = neighbours
        self.name = name
        self.handler: HandlerTime | None = None
        self.now = trio.lowlevel.current_clock().current_time
        self.is_live = age_budget_s is not None
        self._lost_s = -math.inf
        self.dropped = 0
        self._markets = markets
        self._age_words, self._remedy = f"age_budget_s={age_budget_s or 0:g}", _REMEDY
        self._warned_of_age = self._warned_of_loss = False

    def advise(self, remedy: str) -> None:
        """Word the warnings for someone who cannot change the arguments of `subscribe`."""
        self._age_words, self._remedy = f"{self._budget_s or 0:g} s", remedy

    def sample_batch(self, events: Sequence[Event], now_s: float) -> None:
        stride = len(events) // _BATCH_SAMPLES + 1
        for at in range(0, len(events), stride):
            self.sample(events[at], now_s, min(stride, len(events) - at))

    def count_loss(self, count: int, waiting: int) -> None:
        self.dropped += count
        self._lost_s = self.now()
        if not self._warned_of_loss and self.overrun_rate(waiting) > OVERRUN_RATE_MAX:
            self._warned_of_loss = True
            log(
                logging.WARNING,
                "Over %g%% of the events of %s were dropped, as the consumer is behind. %s",
                *(100 * OVERRUN_RATE_MAX, self.describe(), self._remedy),
            )

    def time_handler(self) -> HandlerTime:
        self.handler = HandlerTime(self._budget_s or math.inf)
        return self.handler

    def state(self, waiting_s: float | None, now_s: float) -> StreamState:
        """Judge the consumer, given how long its oldest event has waited."""
        # A consumer that reads seldom on purpose says so with its budget.
        waiting_s, budget_s = waiting_s or 0, self._budget_s or 0
        if min(waiting_s, now_s - self._taken_s) > max(STOPPED_S, budget_s):
            return "stopped"
        # A replay waits for its handlers, so they make nothing late.
        if self.is_live and self.handler is not None and self.handler.is_slow(now_s):
            return "slow_handler"
        if now_s - self._lost_s < RECENT_S:
            return "dropping"
        return "behind" if waiting_s > max(BEHIND_S, budget_s) else "keeping_up"

    def overrun_rate(self, waiting: int) -> float:
        return self.dropped / max(self.dropped + self.consumed + waiting, 1)

    def age_s(self, share: float) -> float | None:
        """The quantile of recent ages, for a `share` from 0 to 1."""
        samples = sorted(self._samples.copy())  # The consumer may be on another thread.
        left = share * sum(count for _, count in samples)
        for age_s, count in samples:
            if (left := left - count) <= 0:
                return age_s
        return None

    def describe(self) -> str:
        first, *others = self._markets() or ["no market"]
        name = "" if self.name is None else f" {self.name!r}"
        return f"the stream{name} of {first}" + (f" and {len(others)} more" if others else "")

    def _note_late(self, age_s: float, now_s: float) -> None:
        if self._warned_of_age:
            return
        settled = now_s - self._window_began_s >= _WINDOW_S_MIN or age_s > WINDOW_S_MAX
        if settled and self._window_late >= max(self._window_events / 100, _LATE_EVENTS_MIN):
            self._warned_of_age = True
            log(
                logging.WARNING,
                "Over 1%% of the events of %s are older than %s when consumed. %s",
                *(self.describe(), self._age_words, self._remedy_for_age(now_s)),
            )

    def _remedy_for_age(self, now_s: float) -> str:
        for other in self._neighbours():
            if other is not self and other.handler is not None and other.handler.is_slow(now_s):
                return f"The handler of {other.describe()} is slow, and delays it. Do less in that."
        return self._remedy
