"""Evidence that a connection is current, and when that evidence lapses. No I/O.

A connection is current as of some instant if everything that the venue sent before that instant has
been read. Two things can show this: a message that carries the venue's time, and the pong to a
ping that we sent at that instant. Other bytes show nothing, since they may have been on their way
for any length of time. Trust lapses when the newest such instant is too long ago.
"""

import math
from collections import deque

from venuekit.adapter.venue import Heartbeat
from venuekit.model.events import Reason
from venuekit.model.fault import Fault
from venuekit.session.topic import Timestamp

# Evidence may be this much older than the bound on lag, to leave time for the next ping.
GRACE_S = 0.75
# Lag must be under half the bound for SETTLE_S, or under the bound for SETTLE_SLOWLY_S.
SETTLE_S = 1
SETTLE_SLOWLY_S = 15
UNANSWERED_PINGS_MAX = 64
# For this long after our own pause, any lateness is put down to the pause.
_AFTER_PAUSE_S = 2
# The time in which a reader empties its socket after a pause.
_DRAIN_S = 0.25
_CLOCK_JITTER_S = 0.25


class SleepDetector:
    """Notices that the wall clock has run ahead of the monotonic one.

    The monotonic clock stands still while a machine sleeps. A step of the wall clock looks the
    same, so both are treated as time in which nothing was read.
    """

    def __init__(self, now: Timestamp) -> None:
        self._offset_s = now.ns / 1e9 - now.clock_s

    def slept_s(self, now: Timestamp) -> float:
        """How long the machine may have slept since the last call."""
        before_s, self._offset_s = self._offset_s, now.ns / 1e9 - now.clock_s
        ahead_s = self._offset_s - before_s
        return ahead_s if ahead_s > _CLOCK_JITTER_S else 0


class LagFilter:
    """Turns readings of lag into a verdict that does not flap around the bound."""

    def __init__(self, lag_s_max: float) -> None:
        self.late = False
        self._lag_s_max = lag_s_max
        self._within_since_s = self._calm_since_s = math.inf

    def trip(self) -> None:
        self.late = True
        self._within_since_s = self._calm_since_s = math.inf

    def observe(self, lag_s: float, now_s: float, settle_s: float = SETTLE_S) -> None:
        if lag_s > self._lag_s_max:
            self.trip()
        elif self.late:
            is_calm = lag_s <= self._lag_s_max / 2
            self._calm_since_s = min(self._calm_since_s, now_s) if is_calm else math.inf
            self._within_since_s = min(self._within_since_s, now_s)
            self.late = (
                now_s - self._calm_since_s < settle_s
                and now_s - self._within_since_s < SETTLE_SLOWLY_S
            )


class LinkEvidence:
    """What shows that one connection is current: its pings and pongs, and its timed messages.

    `as_of_s` is the newest instant as of which it is known to be current. It starts at `opened_s`,
    when the handshake was sent. If the heartbeat declares no `every_s_min`, pings cannot be relied
    on, and the connection is taken to be current unless our own process was paused. With no
    `lag_s_max`, lag is measured and trust never lapses.
    """

    def __init__(self, heartbeat: Heartbeat, lag_s_max: float | None, opened_s: float) -> None:
        self.as_of_s = opened_s
        self.round_trip_s: float | None = None
        self.fault: Fault | None = None
        self._lag_s_max = math.inf if lag_s_max is None else lag_s_max
        self._ping_gap_s = heartbeat.every_s_min
        self._lapse_s = max(self._lag_s_max, heartbeat.every_s_min or 1) + GRACE_S
        self._filter = LagFilter(self._lag_s_max)
        self._delay_s: float | None = None
        self._pings = 0
        self._echoes_numbers = False
        self._pinged_s = -math.inf
        # Without the promise of a pong for each ping, a pong is taken to answer the last one.
        kept = 1 if heartbeat.every_s_min is None else UNANSWERED_PINGS_MAX
        self._unanswered: deque[tuple[int, float]] = deque(maxlen=kept)
        self._paused_s = -math.inf
        self._woke_s: float | None = None

    @property
    def expires_s(self) -> float:
        """When trust lapses unless more evidence comes. Infinite once it has lapsed."""
        return math.inf if self._filter.late else self.as_of_s + self._lapse_s

    @property
    def is_in_doubt(self) -> bool:
        """Whether it is untrusted, or a pong has shown since the last `judge` that it should be."""
        return self._filter.late or self.fault is not None

    @property
    def next_ping_allowed_s(self) -> float:
        return self._pinged_s + (self._ping_gap_s or 0)

    @property
    def ping_due_s(self) -> float:
        """When a ping is needed for evidence, apart from the venue's own heartbeat."""
        if self._ping_gap_s is None:
            needed = self._filter.late and self._pinged_s < self._paused_s
            return self._pinged_s + 1 if needed else math.inf
        if len(self._unanswered) == UNANSWERED_PINGS_MAX or self._lag_s_max == math.inf:
            return math.inf
        if self._filter.late or self._woke_s is not None:
            return self.next_ping_allowed_s
        return max(self.as_of_s + self._lag_s_max / 3, self.next_ping_allowed_s)

    def lag_s(self, now_s: float) -> float | None:
        """The delay of the newest evidence, or its age once that is past the bound."""
        if self._ping_gap_s is None and not self._filter.late:
            return self._delay_s
        if (age_s := now_s - self.as_of_s) > self._lapse_s:
            return age_s
        waits_s = (now_s - sent_s for _, sent_s in self._unanswered if sent_s > self.as_of_s)
        return max(next(waits_s, 0), self._delay_s or 0) or self._delay_s

    def note_ping(self, now_s: float) -> int:
        """Returns the number of the ping that is about to be sent."""
        self._pings, self._pinged_s = self._pings + 1, now_s
        self._unanswered.append((self._pings, now_s))
        return self._pings

    def note_pong(self, number: int | None, now_s: float) -> None:
        """Match a pong to its ping. One with an unknown number is ignored.

        A pong with no number answers the oldest ping, unless the venue is known to echo numbers.
        """
        unanswered = self._unanswered
        if not unanswered or (number is None and self._echoes_numbers):
            return
        if number is not None:
            if not unanswered[0][0] <= number <= self._pings:
                return
            self._echoes_numbers = True
        while number is not None and unanswered[0][0] < number:
            unanswered.popleft()
        sent_s = unanswered.popleft()[1]
        self.round_trip_s = now_s - sent_s
        if self._woke_s is not None and sent_s >= self._woke_s:
            self._woke_s = None
        if self._ping_gap_s is None:
            self._delay_s = self.round_trip_s
        elif sent_s > self.as_of_s:
            self.as_of_s, self._delay_s = sent_s, self.round_trip_s
            self._observe(self.round_trip_s, now_s)
            if self._is_stalled and self.round_trip_s <= self._lag_s_max:
                self._filter.late = False

    def note_message(self, received_s: float, lag_s: float, now_s: float) -> None:
        """Take a message whose own time shows that it was `lag_s` late when it was received."""
        # After a sleep, what waited in the socket looks fresh by the monotonic clock.
        if self._woke_s is not None:
            return
        if self._ping_gap_s is None:
            self._delay_s = lag_s
        elif received_s - lag_s > self.as_of_s:
            self.as_of_s, self._delay_s = received_s - lag_s, lag_s
            if self._filter.late:
                self._observe(min(now_s - self.as_of_s, self._lag_s_max), now_s)

    def note_pause(self, now_s: float, slept_s: float = 0) -> None:
        """Our own process has not been reading. `slept_s` is missing from the monotonic clock."""
        self._paused_s = now_s
        if slept_s:
            self.as_of_s -= slept_s
            self._woke_s = None if self._ping_gap_s is None else now_s
            earlier = [(number, sent_s - slept_s) for number, sent_s in self._unanswered]
            self._unanswered = deque(earlier, self._unanswered.maxlen)

    def judge(self, now_s: float, heard_s: float, *, backlog: bool = False) -> Fault | None:
        """Why the connection cannot be trusted at `now_s`, if it cannot. This is kept in `fault`.

        `heard_s` is when bytes last came, and `backlog` whether that read left more behind.
        """
        if now_s >= self.expires_s:
            self._filter.trip()
            if self._ping_gap_s is None:
                self._paused_s = now_s
        elif self._ping_gap_s is None:
            drained = heard_s >= self._paused_s and now_s >= self._paused_s + _DRAIN_S
            if not self._filter.late or (drained and not backlog):
                self._filter.late, self.as_of_s = False, now_s
        elif now_s - self.as_of_s >= self._lapse_s:
            self._filter.trip()
        if not self._filter.late:
            self.fault = None
        elif (reason := self._cause(now_s, heard_s)) != (self.fault and self.fault.reason):
            self.fault = Fault(reason, self._describe(reason, now_s))
        return self.fault

    @property
    def _is_stalled(self) -> bool:
        """Our own pause says nothing against the link, so one good reading ends that doubt."""
        return self.fault is not None and self.fault.reason == "stalled"

    def _observe(self, delay_s: float, now_s: float) -> None:
        self._filter.observe(delay_s, now_s, 0 if self._is_stalled else SETTLE_S)

    def _cause(self, now_s: float, heard_s: float) -> Reason:
        if self._ping_gap_s is None or now_s - self._paused_s < _AFTER_PAUSE_S:
            return "stalled"
        was_lagging = self.fault is not None and self.fault.reason == "lagging"
        is_heard = heard_s > self._paused_s and now_s - heard_s < self._lapse_s * 0.6
        return "lagging" if was_lagging or is_heard else "silent"

    def _describe(self, reason: Reason, now_s: float) -> str:
        age_s = now_s - self.as_of_s
        if reason == "stalled":
            return f"this process was paused or held up, and may be {age_s:.1f} s behind the venue"
        if reason == "silent":
            return f"the connection has answered no ping for {age_s:.1f} s"
        return f"the connection is up to {age_s:.1f} s behind the venue"
