"""Whether a segment of an account can be trusted, as a function of evidence and the time. No I/O.

There are two grounds for trust:

- The stream has been open since before the last REST snapshot and is known to be current, and that
  snapshot is younger than `confirmed_s`.
- The stream is down or has missed something, and the last snapshot is younger than `polled_s`.

`judge_segment` and `judge_position` give the verdicts. Times in seconds are on the monotonic clock,
and a snapshot's time is the instant up to which it includes everything.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs

from venuekit.adapter.account_data import AccountData, FillData, OrderData
from venuekit.inventory.events import Fill
from venuekit.inventory.ledger import Ledger, LedgerDelta
from venuekit.inventory.reconciler import PositionReconciler
from venuekit.model.fault import Fault
from venuekit.session.evidence import LinkEvidence

# Causes that only a person can mend.
HOPELESS = ("unset", "key", "permission")
MISSED: Fault[str] = Fault("silent", "its stream has missed something that REST shows")
STALLED: Fault[str] = Fault("stalled", "this process was paused, or its Trio loop was held up")
_RECONNECTED: Fault[str] = Fault(
    "reconnected", "it has not been read over REST since its stream opened"
)
_BEHIND: Fault[str] = Fault("lagging", "its stream has answered no ping in time")
_DISPUTED: Fault[str] = Fault("disputed", "REST differs from the stream, and is being read again")
_STALE: Fault[str] = Fault("unconfirmed", "the replies of REST have been older than the stream")
# The time that it takes to read the messages that queued up during a pause of our process.
_BACKLOG_S = 1


class Lapse(NamedTuple):
    """Trust ends after `at_s` unless more evidence comes, and `fault` is then the reason."""

    at_s: float
    fault: Fault[str]

    def fault_at(self, now_s: float) -> Fault[str] | None:
        return self.fault if now_s > self.at_s else None

    def about(self, subject: str) -> "Lapse":
        return Lapse(self.at_s, Fault(self.fault.reason, f"{subject}: {self.fault.detail}"))


@attrs.define(kw_only=True)
class AccountEvidence:
    """What is known of one segment's stream and snapshots, and the bounds that apply."""

    polled_s: float
    confirmed_s: float
    latency_s_max: float
    pessimistic: bool = False
    rest_fault: Fault[str] | None = None
    # Why the stream cannot be relied on, although it may be open.
    stream_fault: Fault[str] | None = None
    # When the stream opened, or None while it is down.
    live_s: float | None = None
    # The stream's pings and pongs, if its adapter says that they can be relied on.
    link: LinkEvidence | None = None
    # Whether the stream has missed something or was late, and has delivered nothing in time since.
    suspect: bool = False
    fill_latency_s: float | None = None
    fill_latency_s_max: float | None = None
    # In the pessimistic mode, since when each position has had a change that REST has not shown.
    unpublished: dict[PositionReconciler, float] = attrs.field(factory=dict)
    _woke_s: float = attrs.field(default=-math.inf, init=False)
    _broke_s: float = attrs.field(default=-math.inf, init=False)
    _opened_s: float = attrs.field(default=-math.inf, init=False)
    _required: Lapse = attrs.field(default=Lapse(-math.inf, STALLED), init=False)

    @property
    def is_behind(self) -> bool:
        return self.link is not None and self.link.is_in_doubt

    @property
    def snapshot_wanted_from_s(self) -> float:
        """The earliest time that a snapshot must have in order to restore trust."""
        return max(self._broke_s if self.live_s is None else self.live_s, self._required.at_s)

    def lapse(self, snapshot_s: float | None) -> Lapse:
        """When and why trust ends, given the time of the last snapshot."""
        failure = self.rest_fault
        if failure and failure.reason in HOPELESS:
            return Lapse(-math.inf, failure)
        if snapshot_s is None:
            fault = failure or self.stream_fault or Fault("starting", "it has not been read yet")
            return Lapse(-math.inf, fault)
        if snapshot_s < self._required.at_s:
            return Lapse(-math.inf, failure or self._required.fault)
        if self.link is not None and self.is_behind:
            return Lapse(-math.inf, self.link.fault or _BEHIND)
        if not self.is_followed(snapshot_s):
            fault = failure or self.stream_fault or _RECONNECTED
            return Lapse(
                snapshot_s + self.polled_s if snapshot_s >= self._broke_s else -math.inf, fault
            )
        if self.link is not None and self.link.expires_s < snapshot_s + self.confirmed_s:
            return Lapse(self.link.expires_s, _BEHIND)
        cause = f" ({failure.detail})" if failure else ""
        fault = Fault("unconfirmed", f"no REST snapshot for over {self.confirmed_s:g} s{cause}")
        return Lapse(snapshot_s + self.confirmed_s, fault)

    def was_open_for(self, snapshot_s: float | None) -> bool:
        """Whether the stream has been open ever since a snapshot."""
        return snapshot_s is not None and self.live_s is not None and snapshot_s >= self.live_s

    def is_followed(self, snapshot_s: float | None) -> bool:
        """Whether the stream is relied on for everything since a snapshot."""
        if snapshot_s is None or snapshot_s < self._required.at_s or self.suspect or self.is_behind:
            return False
        return self.was_open_for(snapshot_s)

    def note_open(self, link: LinkEvidence | None, now_s: float, *, seamless: bool) -> None:
        """A connection is live. It is `seamless` if nothing fell between it and the last one."""
        self.link = link
        if not seamless:
            self.live_s = self._opened_s = now_s
            self.stream_fault = MISSED if self.suspect else None

    def note_closed(self, fault: Fault[str], snapshot_s: float | None, now_s: float) -> None:
        # If the stream was not being relied on, the polls from before it closed stay valid.
        if self.is_followed(snapshot_s):
            self._broke_s = now_s
        self.live_s, self.link, self.stream_fault = None, None, fault

    def note_miss(self, fault: Fault[str] = MISSED) -> None:
        """A stream can answer pings and deliver nothing, so only polls count until it delivers."""
        self.suspect, self.stream_fault = True, fault

    def note_delivery(self, snapshot_s: float | None, now_s: float) -> None:
        """The stream delivered a change in time. It is relied on again after the next snapshot."""
        # Added to a snapshot from before a gap, the change could give a size that never existed.
        if snapshot_s is not None and max(snapshot_s, self._required.at_s) < self._opened_s:
            self.require_snapshot(_RECONNECTED, self._opened_s)
        if self.suspect and self.live_s is not None:
            self.suspect, self.live_s, self.stream_fault = False, now_s, None

    def note_messages(
        self,
        messages: Sequence[AccountData],
        sent_ns: int | None,
        delta: LedgerDelta,
        snapshot_s: float | None,
        now_s: float,
        now_ns: int,
    ) -> None:
        """Judge from a batch of messages whether the stream is late or is delivering in time."""
        bound_s = self.latency_s_max
        what, delay_s = "a message", 0 if sent_ns is None else (now_ns - sent_ns) / 1e9
        for fill in (each for each in delta.events if isinstance(each, Fill)):
            self.fill_latency_s = latency_s = max(0, (now_ns - fill.venue_ns) / 1e9)
            self.fill_latency_s_max = max(latency_s, self.fill_latency_s_max or 0)
            if latency_s > min(delay_s, bound_s):
                what, delay_s = "a fill", latency_s
        recent_ns = now_ns - round(bound_s * 1e9)
        if delay_s > bound_s and now_s - self._woke_s > _BACKLOG_S:
            fault = Fault("late", f"{what} took {delay_s:.1f} s to come, over {bound_s:g} s")
            self.require_snapshot(fault, now_s)
            self.note_miss(fault)
        elif delay_s <= bound_s and (
            # A periodic push of an unchanged row does not show that changes come through.
            any(isinstance(each, FillData | OrderData) for each in messages)
            or any(x.source == "stream" and x.has_moved(recent_ns) for x in delta.positions)
        ):
            self.note_delivery(snapshot_s, now_s)
        self._note_changes(delta, now_s - max(delay_s, 0))

    def note_snapshot(self, ledger: Ledger, delta: LedgerDelta, now_s: float) -> None:
        """The ledger has just reconciled a snapshot."""
        assert ledger.snapshot_s is not None
        self.rest_fault = None
        for position in self.unpublished.keys() - ledger.unconfirmed.keys():
            self.unpublished[position] = max(self.unpublished[position], ledger.snapshot_s)
        self._note_changes(delta, now_s)

    def note_stall(self, now_s: float) -> None:
        """Our process was paused. Messages may be waiting unread, so a new snapshot is needed."""
        self._woke_s = now_s
        self.require_snapshot(STALLED, now_s)

    def require_snapshot(self, fault: Fault[str], at_s: float) -> None:
        """Trust nothing until there is a snapshot from `at_s` or later."""
        self._required = Lapse(at_s, fault)

    def _note_changes(self, delta: LedgerDelta, at_s: float) -> None:
        for position in delta.positions if self.pessimistic else ():
            if position.is_confirmed:
                self.unpublished.pop(position, None)
            else:
                self.unpublished.setdefault(position, at_s)


def judge_segment(
    evidence: AccountEvidence, ledger: Ledger, now_s: float, scrub: Callable[[str], str]
) -> Lapse:
    """When and why trust in the whole segment ends. `scrub` takes secrets out of venue text."""
    lapse = evidence.lapse(ledger.snapshot_s)
    if ledger.fault and now_s <= lapse.at_s:
        return Lapse(-math.inf, Fault(ledger.fault.reason, scrub(ledger.fault.detail)))
    return lapse


def judge_position(
    evidence: AccountEvidence,
    ledger: Ledger,
    position: PositionReconciler,
    now_s: float,
    now_ns: int,
) -> Lapse | None:
    """When and why trust in one position ends, or None if it lasts as long as the segment's."""
    lapses = [Lapse(-math.inf, _DISPUTED)] if position.disputed else []
    if position in ledger.unconfirmed:
        window = ledger.unconfirmed[position]
        lapses.append(Lapse(evidence.lapse(window.start_s if window else None).at_s, _STALE))
    if position in ledger.disagreeing:
        age_s, bound_s = (now_ns - ledger.disagreeing[position]) / 1e9, evidence.latency_s_max
        detail = f"its fills and its position have differed for over {bound_s:g} s"
        lapses.append(Lapse(now_s - age_s + bound_s, Fault("mismatch", detail)))
    if position in evidence.unpublished:
        at_s = evidence.unpublished[position] + evidence.polled_s
        detail = f"REST has not confirmed a change within {evidence.polled_s:g} s"
        lapses.append(Lapse(at_s, Fault("unconfirmed", detail)))
    return min(lapses, default=None)
