"""A venue's clock, estimated from its replies against our monotonic clock. No I/O."""

import math
from collections import deque
from typing import NamedTuple

# How fast two clocks can drift apart.
_DRIFT = 1e-4
# A venue's servers differ a little, and some round their time down to a second.
_TOLERANCE_NS = 10**9
_JUMPS_KEPT = 64


class _Range(NamedTuple):
    """The least and the most that the venue's time less ours can be, as known at `at_s`."""

    low_ns: int
    high_ns: int
    at_s: float

    def aged(self, now_s: float) -> "_Range":
        drift_ns = _ns((now_s - self.at_s) * _DRIFT)
        return _Range(self.low_ns - drift_ns, self.high_ns + drift_ns, now_s)


class VenueTimeEstimator:
    """The range in which a venue's time must lie. Each reply about the time narrows it.

    A slow reply therefore never spoils a better estimate. A reply from the past changes nothing,
    unless the next one shows that the venue's clock was set back and is running on from there.
    """

    def __init__(self, wall_ns: int, now_s: float) -> None:
        self._range = _Range(wall_ns - _ns(now_s), wall_ns - _ns(now_s), now_s)
        self._is_set = False
        self._may_have_slept = False
        self._last_ns = -math.inf
        self._earlier: _Range | None = None
        # When the estimate jumped, as after a sleep, and its low end until then.
        self._jumps: deque[tuple[float, int]] = deque(maxlen=_JUMPS_KEPT)

    @property
    def error_s(self) -> float:
        """How far `time_ns` can be behind."""
        return (self._range.high_ns - self._range.low_ns) / 1e9

    def time_ns(self, now_s: float) -> int:
        """The earliest that the venue's time can be. Venues refuse a request from the future."""
        return self._range.low_ns + _ns(now_s)

    def past_ns(self, at_s: float) -> int:
        """The earliest that the venue's time can have been at an instant that has passed."""
        lows = (low_ns for jumped_s, low_ns in self._jumps if jumped_s >= at_s)
        return min([self._range.low_ns, *lows]) + _ns(at_s)

    def note_sleep(self) -> None:
        """Our monotonic clock may have stood still, so the estimate is only a lower bound."""
        self._may_have_slept = True

    def forget(self) -> None:
        """Believe the next reply, whatever it says."""
        self._is_set = False

    def observe(self, venue_ns: int, sent_s: float, received_s: float, age_s: float = 0) -> bool:
        """Take a reply, with the `Age` that a cache gave it. Return False if it is stale."""
        has_advanced, self._last_ns = venue_ns > self._last_ns, venue_ns
        # An age is in whole seconds, which may have been rounded either way.
        least_ns, most_ns = (_ns(age_s - 1), _ns(age_s + 1)) if age_s else (0, 0)
        new = _Range(
            venue_ns + least_ns - _ns(received_s), venue_ns + most_ns - _ns(sent_s), received_s
        )
        old, earlier, self._earlier = self._range.aged(received_s), self._earlier, None
        behind_ns = old.low_ns - new.high_ns
        if self._is_set and not (has_advanced or age_s):
            return behind_ns <= _TOLERANCE_NS and not self._may_have_slept
        if self._is_set and behind_ns > _TOLERANCE_NS:
            if earlier is None or not _overlap(earlier, new, _TOLERANCE_NS // 10):
                self._earlier = new
                return False
        elif self._is_set and _overlap(old, new):
            high_ns = new.high_ns if self._may_have_slept else min(old.high_ns, new.high_ns)
            new = _Range(max(old.low_ns, new.low_ns), high_ns, received_s)
        if self._is_set and (self._may_have_slept or not _overlap(old, new)):
            self._jumps.append((received_s, old.low_ns))
        self._range, self._is_set, self._may_have_slept = new, True, False
        return True


def _overlap(one: _Range, other: _Range, slack_ns: int = 0) -> bool:
    return max(one.low_ns, other.low_ns) <= min(one.high_ns, other.high_ns) + slack_ns


def _ns(seconds: float) -> int:
    return round(seconds * 1e9)
