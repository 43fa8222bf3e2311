"""The parts of a stream, a handler's sink and their statistics that run for every event.

Each is a base class with a compiled equivalent, and leaves what is rare to its subclass.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from venuekit.book.compiled import prefer_compiled
from venuekit.feed.queue_core import QueueCore
from venuekit.model.events import BookUpdate, Event, Quote, Status, Ticker

# A turn is a run of events that `async for` takes without a checkpoint. A checkpoint for each event
# would cost more than everything else that is done to it.
TURN_S_MAX = 0.001
TURN_EVENTS_MAX = 1024
# A stride is a run of events between two readings of the clock. Each reading samples an age.
STRIDE_MAX = 16
SAMPLES_KEPT = 1024
# Late events are counted over a window, which begins again after this long.
WINDOW_S_MAX = 10


class TrustAlarm(Protocol):
    """When some evidence may next lapse, on the wall clock and on Trio's."""

    alarm_ns: int
    alarm_s: float


class Reviewed(Protocol):
    """A feed's source. It must be reviewed before an event is handed out past its alarm."""

    @property
    def trust_timer(self) -> TrustAlarm: ...

    @property
    def time_ns(self) -> Callable[[], int]: ...

    def review(self) -> None: ...


class PlainStatsCore:
    """The count of a stream's events, and samples of their ages. With no budget it keeps none."""

    def __init__(self, age_budget_s: float | None) -> None:
        self.consumed = 0
        self.cached_until_s = -math.inf
        self._budget_s = age_budget_s
        self._taken_s = -math.inf
        self._samples: deque[tuple[float, int]] = deque(maxlen=SAMPLES_KEPT)
        self._window_began_s = -math.inf
        self._window_events = self._window_late = 0

    def sample(self, event: Event, now_s: float, count: int, /) -> None:
        """Count `count` events as consumed, all at the age of this one."""
        self.consumed += count
        self._taken_s = now_s
        # Statuses, snapshots and cached events can be old without the consumer being slow.
        if self._budget_s is None or type(event) is Status:
            return
        if type(event) is BookUpdate and event.snapshot:
            return
        if event.clock_s <= self.cached_until_s and type(event) in (Quote, Ticker):
            return
        age_s = now_s - event.clock_s
        self._samples.append((age_s, count))
        is_late = age_s > self._budget_s
        if now_s - self._window_began_s > WINDOW_S_MAX:
            # Lateness carries over, or the slowest consumer would never fill a window.
            self._window_began_s = now_s
            self._window_events = self._window_late = self._window_late * is_late
        self._window_events += count
        if is_late:
            self._window_late += count
            self._note_late(age_s, now_s)

    def _note_late(self, age_s: float, now_s: float) -> None:
        raise NotImplementedError


class PlainHandlerCore:
    """A sink that calls a handler, and has its subclass time one call in each stride."""

    def __init__(
        self, handler: Callable[[Event], object], depth: int | None, source: Reviewed
    ) -> None:
        self.depth = depth
        self._call = handler
        self._until_sample = 1
        self._time_ns, self._alarm = source.time_ns, source.trust_timer

    def push(self, event: Event, /) -> None:
        if self._time_ns() >= self._alarm.alarm_ns and not self._survives_review(event):
            return
        self._until_sample -= 1
        try:
            if self._until_sample > 0:
                self._call(event)
            else:
                self._call_timed(event)
        except Exception as error:
            self._fail(error)

    def _survives_review(self, event: Event) -> bool:
        raise NotImplementedError

    def _call_timed(self, event: Event) -> None:
        """Call the handler, and set `_until_sample` again."""
        raise NotImplementedError

    def _fail(self, error: Exception) -> None:
        raise NotImplementedError


class PlainStreamCore:
    """Takes a queue's events in turns. Its subclass does the waiting between them.

    A subclass whose `__anext__` begins with `_take_in_turn` says so by naming it `_next` too. The
    compiled version then gives `async for` a cheaper stand-in for that coroutine within a turn.
    """

    def __init__(
        self, source: Reviewed, queue: QueueCore, stats: "StatsCore", now: Callable[[], float]
    ) -> None:
        self._time_ns, self._alarm, self._review = source.time_ns, source.trust_timer, source.review
        self._waiting, self._pop, self._counts, self._now = queue, queue.pop, stats, now
        self._turn_ends_s = -math.inf
        self._turn_left = self._until_sample = self._stride = 0

    def _take_in_turn(self) -> Event | None:
        """The next event of this turn, or None if the consumer must pass a checkpoint first."""
        if self._time_ns() >= self._alarm.alarm_ns:
            self._review()
        if self._until_sample and (event := self._pop()) is not None:
            self._until_sample -= 1
            return event
        # The stride grows only while the consumer is quick, so a slow one yields after each event.
        taken = self._stride - self._until_sample
        self._until_sample = self._stride = 0
        self._turn_left -= taken + 1
        if (
            self._turn_left > 0
            and len(self._waiting)
            and (now_s := self._now()) < self._turn_ends_s
            and (event := self._pop()) is not None
        ):
            self._counts.sample(event, now_s, taken + 1)
            self._until_sample = self._stride = min(2 * taken + 1, STRIDE_MAX)
            return event
        self._counts.consumed += taken
        return None

    def _take_on_waking(self) -> Event | None:
        """The first event of a turn, or None if there is none or the queue has been closed."""
        now_s = self._now()
        if self._time_ns() >= self._alarm.alarm_ns or now_s >= self._alarm.alarm_s:
            self._review()
        if self._waiting.closed or (event := self._pop()) is None:
            return None
        self._counts.sample(event, now_s, 1)
        self._begin_turn(now_s)
        return event

    def _begin_turn(self, now_s: float, /) -> None:
        self._turn_ends_s, self._turn_left = now_s + TURN_S_MAX, TURN_EVENTS_MAX


if TYPE_CHECKING:  # A type checker needs plain aliases, since these are base classes.
    StatsCore = PlainStatsCore
    HandlerCore = PlainHandlerCore
    StreamCore = PlainStreamCore
else:
    StatsCore = prefer_compiled("venuekit.feed._cores", "StatsCore", PlainStatsCore)
    HandlerCore = prefer_compiled("venuekit.feed._cores", "HandlerCore", PlainHandlerCore)
    StreamCore = prefer_compiled("venuekit.feed._cores", "StreamCore", PlainStreamCore)
