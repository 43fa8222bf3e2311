"""Whether one segment of an account can be trusted, from the evidence and the time. No I/O.

There are two grounds for trust:

- The stream has been open since before the last read and is known to be current, and that read is
  younger than `confirmed_s`.
- The stream is down or has missed something, and the last read is younger than `polled_s`.

Times are on the monotonic clock. A read's time is the instant up to which it holds everything.
"""

import math
from typing import NamedTuple

import attrs

from venuekit.inventory.events import Why
from venuekit.session.evidence import LinkEvidence

# Causes that only a person can mend.
HOPELESS = ("unset", "key", "permission")
MISSED: Why = ("silent", "its stream has missed something that REST shows")
STALLED: Why = ("stalled", "this process was paused, or its Trio loop was held up")
_RECONNECTED: Why = ("reconnected", "it has not been read since")
_BEHIND: Why = ("lagging", "its stream has answered no ping in time")


class Lapse(NamedTuple):
    """Trust ends after `at_s` unless more evidence comes, and `why` is then the reason."""

    at_s: float
    why: Why

    def doubt(self, now_s: float) -> Why | None:
        return self.why if now_s > self.at_s else None


@attrs.define(kw_only=True)
class AccountEvidence:
    """What is known of one segment's stream and reads. `lapse` gives the verdict."""

    polled_s: float
    confirmed_s: float
    read_failure: Why | None = None
    # Why the stream cannot be relied on, although it may be open.
    stream_failure: Why | None = None
    # When the stream opened, or None while it is down.
    live_s: float | None = None
    # The stream's pings and pongs, if its adapter says that they can be relied on.
    link: LinkEvidence | None = None
    # Whether the stream has missed something or was late, and has delivered nothing in time since.
    suspect: bool = False
    _broke_s: float = attrs.field(default=-math.inf, init=False)
    _opened_s: float = attrs.field(default=-math.inf, init=False)
    _void: Lapse = attrs.field(default=Lapse(-math.inf, STALLED), init=False)

    @property
    def is_behind(self) -> bool:
        return self.link is not None and self.link.is_in_doubt

    @property
    def read_wanted_from_s(self) -> float:
        """A read with an earlier time than this would be wasted."""
        return max(self._broke_s if self.live_s is None else self.live_s, self._void.at_s)

    def lapse(self, read_s: float | None) -> Lapse:
        """When and why trust ends, given the time of the last read."""
        failure = self.read_failure
        if failure and failure[0] in HOPELESS:
            return Lapse(-math.inf, failure)
        if read_s is None:
            why = failure or self.stream_failure or ("starting", "it has not been read yet")
            return Lapse(-math.inf, why)
        if read_s < self._void.at_s:
            return Lapse(-math.inf, failure or self._void.why)
        if self.link is not None and self.is_behind:
            return Lapse(-math.inf, self.link.fault or _BEHIND)
        if not self.is_followed(read_s):
            why = failure or self.stream_failure or _RECONNECTED
            return Lapse(read_s + self.polled_s if read_s >= self._broke_s else -math.inf, why)
        if self.link is not None and self.link.expires_s < read_s + self.confirmed_s:
            return Lapse(self.link.expires_s, _BEHIND)
        cause = f" ({failure[1]})" if failure else ""
        why = "unconfirmed", f"no read for over {self.confirmed_s:g} s{cause}"
        return Lapse(read_s + self.confirmed_s, why)

    def was_open_for(self, read_s: float | None) -> bool:
        """Whether the stream has been open ever since a read."""
        return read_s is not None and self.live_s is not None and read_s >= self.live_s

    def is_followed(self, read_s: float | None) -> bool:
        """Whether the stream is relied on for all that came after a read."""
        if read_s is None or read_s < self._void.at_s or self.suspect or self.is_behind:
            return False
        return self.was_open_for(read_s)

    def note_open(self, link: LinkEvidence | None, now_s: float, *, seamless: bool) -> None:
        """A connection is live. It is `seamless` if nothing fell between it and the last one."""
        self.link = link
        if not seamless:
            self.live_s = self._opened_s = now_s
            self.stream_failure = MISSED if self.suspect else None

    def note_closed(self, why: Why, read_s: float | None, now_s: float) -> None:
        # A stream that was not being relied on takes nothing from the polls before it closed.
        if self.is_followed(read_s):
            self._broke_s = now_s
        self.live_s, self.link, self.stream_failure = None, None, why

    def note_miss(self, why: Why = MISSED) -> None:
        """A stream can answer pings and deliver nothing, so only polls count until it delivers."""
        self.suspect, self.stream_failure = True, why

    def note_delivery(self, read_s: float | None, now_s: float) -> None:
        """The stream has told of a change in time. It is relied on again after the next read."""
        # Added to a read from before a gap, the change could give a position that never was.
        if read_s is not None and max(read_s, self._void.at_s) < self._opened_s:
            self.require_read(_RECONNECTED, self._opened_s)
        if self.suspect and self.live_s is not None:
            self.suspect, self.live_s, self.stream_failure = False, now_s, None

    def require_read(self, why: Why, at_s: float) -> None:
        """Trust nothing until there is a read from `at_s` or later."""
        self._void = Lapse(at_s, why)
