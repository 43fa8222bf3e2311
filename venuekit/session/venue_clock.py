"""Where a venue's clock stands against our monotonic one, so that its times can show lag. No I/O.

A message's offset is its time of receipt less its own time. The baseline is the least offset seen,
which is that of a message that came with no more than the usual delay. Lag is the offset less the
baseline, so it does not matter how either machine's clock is set.

A stream that falls behind and a clock that is set back both raise the offset. Only the venue's
server time can tell them apart, so only that ever raises the baseline.
"""

import math

from venuekit.session.evidence import SleepDetector
from venuekit.session.topic import Timestamp

# A change of offset beyond this is not ordinary jitter, and is checked against the server time.
SHIFT_S = 1
# This many samples must agree before the baseline moves without the server time.
SAMPLES_MIN = 3
CHECK_EVERY_S_MIN, CHECK_EVERY_S_MAX = 3, 30


class VenueClock:
    """The baseline of one venue. It outlives connections, and is None until there is evidence."""

    def __init__(self) -> None:
        self.baseline_s: float | None = None
        self._slightly_lower: list[float] = []
        self._far_lower: list[float] = []
        self._higher = 0
        self._suspect = False
        # Whether the baseline has a second witness, and nothing has since cast doubt on it.
        self.is_confirmed = False
        self._sleep: SleepDetector | None = None
        self._woke_s = -math.inf
        self._has_server_time = True
        self._checked_s = -math.inf
        self.answered_s = -math.inf  # When the last check that has had an outcome began.
        self._check_every_s: float = CHECK_EVERY_S_MIN

    def lag_s(self, venue_ns: int, received_s: float) -> float | None:
        """How late a message was. None if there is no baseline, or it is dated in the future."""
        if self.baseline_s is None:
            return None
        lag_s = received_s - venue_ns / 1e9 - self.baseline_s
        return None if lag_s < -SHIFT_S else max(lag_s, 0)

    def venue_ns(self, now: Timestamp) -> int:
        """The time on the venue's clock, or on ours while that is not known."""
        if self.baseline_s is None or not self.is_confirmed:
            return now.ns
        return round((now.clock_s - self.baseline_s) * 1e9)

    def observe(self, offset_s: float, now: Timestamp) -> None:
        """Take the least offset among a connection's latest messages."""
        baseline_s = self.baseline_s
        self._look_for_sleep(now)
        if baseline_s is None and abs(offset_s - _wall_offset_s(now)) <= SHIFT_S:
            # Our own wall clock is a second witness, and bounds what one message can do.
            self.baseline_s = max(offset_s, _wall_offset_s(now))
            self.is_confirmed = True
        elif baseline_s is None or offset_s < baseline_s - SHIFT_S:
            self._suspect, self.is_confirmed = True, False
            self._far_lower = [*self._far_lower, offset_s][-SAMPLES_MIN:]
            unchecked = baseline_s is None or not self._has_server_time
            if unchecked and len(self._far_lower) == SAMPLES_MIN:
                self.baseline_s, self._far_lower = max(self._far_lower), []
        else:
            self._far_lower.clear()
            self._higher = self._higher + 1 if offset_s > baseline_s + SHIFT_S else 0
            self._suspect = self._suspect or self._higher >= SAMPLES_MIN
            if offset_s < baseline_s:
                self._slightly_lower.append(offset_s)
                if len(self._slightly_lower) == SAMPLES_MIN:
                    self.baseline_s = min(max(self._slightly_lower), baseline_s)
                    self._slightly_lower.clear()

    def suspect(self) -> None:
        """Ask for the server time soon, since a step of the venue's clock may explain some lag."""
        self._suspect = True

    def is_check_due(self, now_s: float) -> bool:
        return self._suspect and now_s >= self._checked_s + self._check_every_s

    def begin_check(self, now_s: float) -> None:
        """Checks grow rarer while the suspicion lasts."""
        lasts = now_s - self._checked_s < 2 * CHECK_EVERY_S_MAX
        longer_s = min(2 * self._check_every_s, CHECK_EVERY_S_MAX)
        self._check_every_s = longer_s if lasts else CHECK_EVERY_S_MIN
        self._checked_s, self._suspect = now_s, False

    def would_rise(self, least_s: float, now: Timestamp) -> bool:
        """Whether a reading of the server time would make late messages look less late."""
        return least_s > (_wall_offset_s(now) if self.baseline_s is None else self.baseline_s)

    def correct(self, least_s: float, most_s: float, resolution_s: float, now: Timestamp) -> None:
        """Take the range in which the server time puts the offset of a message with no delay."""
        self._look_for_sleep(now)
        if self._woke_s > self._checked_s:
            return  # The reading may be from before the sleep, so another is needed.
        believed_s = _wall_offset_s(now) if self.baseline_s is None else self.baseline_s
        if not self.is_confirmed or believed_s > most_s:
            # A slow reply is most likely late for the same reason as the stream. To take its
            # delay for a difference between the clocks would hide that much lag.
            most_s = min(most_s, least_s + SHIFT_S)
        if believed_s < least_s:
            # Messages lower a baseline that is too high. One that is too low would stay, as lag.
            believed_s = least_s + resolution_s
        self.baseline_s = min(believed_s, most_s)
        self._has_server_time, self._suspect, self.is_confirmed = True, False, True
        self.answered_s = self._checked_s
        self._slightly_lower.clear()
        self._far_lower.clear()

    def fail_check(self) -> None:
        self._has_server_time, self.answered_s = False, self._checked_s

    def _look_for_sleep(self, now: Timestamp) -> None:
        """A machine's sleep lowers every offset, and would hide as much lag."""
        self._sleep = self._sleep or SleepDetector(now)
        if self._sleep.slept_s(now):
            self._suspect, self.is_confirmed, self._woke_s = True, False, now.clock_s


def _wall_offset_s(now: Timestamp) -> float:
    return now.clock_s - now.ns / 1e9
