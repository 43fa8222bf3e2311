"""Changes of state and inventory events in words, for the dashboard and the terminal. No I/O."""

import time
from collections import deque
from collections.abc import Iterable
from decimal import localcontext
from typing import Literal, NamedTuple, TypeAlias

import attrs

from venuekit.feed.health import MarketHealth
from venuekit.inventory import AccountStatus, Breach, Drift, Fill, Halt, InventoryEvent, Missed
from venuekit.model.events import Status
from venuekit.model.numbers import EXACT, plain

ENTRIES_KEPT = 2_000

Tone: TypeAlias = Literal["good", "plain", "warn", "bad"]
_TONES: dict[str, Tone] = {"synchronized": "good", "disconnected": "bad", "ended": "bad"}


@attrs.frozen
class TimelineEntry:
    """One line of a timeline. `kind` is the new state, or the type of event."""

    subject: str
    kind: str
    tone: Tone
    detail: str = ""
    time_ms: int = attrs.field(factory=lambda: time.time_ns() // 10**6)

    @property
    def text(self) -> str:
        return f"{self.kind}: {self.detail}" if self.detail else self.kind


def join_reason(reason: str | None, detail: str | None) -> str:
    return ": ".join(part for part in (reason, detail) if part)


def entry_for(event: InventoryEvent) -> TimelineEntry | None:
    """Describe an event, or return None for one that the tables already show."""
    match event:
        case Fill():
            what = f"{event.side} {plain(event.size)} {event.market} at {plain(event.price)}"
            how = "" if event.cause == "trade" else f" ({event.cause})"
            return TimelineEntry(event.account, "fill", "plain", what + how)
        case Drift():
            what = f"{event.market} corrected from {plain(event.believed)} to {plain(event.actual)}"
            tone: Tone = "bad" if event.alert else "warn"
            return TimelineEntry(event.account, "drift", tone, join_reason(what, event.hint))
        case Breach():
            return TimelineEntry(event.asset, "breach", "bad", describe_breach(event))
        case Halt(reason=None):
            return TimelineEntry("gate", "resumed", "good")
        case Halt(reason=str(reason)):
            return TimelineEntry("gate", "halted", "bad", reason)
        case AccountStatus(certain=True):
            how = "" if event.streaming else "by polling, as its stream is down"
            return TimelineEntry(account_name(event), "certain", "good", how)
        case AccountStatus() if event.reason != "starting":
            why = join_reason(event.reason, event.detail)
            return TimelineEntry(account_name(event), "uncertain", "warn", why)
        case Missed():
            detail = f"{event.count:,} events are not shown"
            return TimelineEntry("inventory", "missed", "warn", detail)
    return None


def account_name(status: AccountStatus) -> str:
    return f"{status.account} {status.segment}" if status.segment else status.account


def describe_breach(breach: Breach) -> str:
    where = f" in {place}" if (place := breach.account or breach.market) else ""
    with localcontext(EXACT):  # A format rounds as the context says.
        return f"{breach.value:.12g}{where} is past its {breach.rule} of {plain(breach.limit)}"


class _Sample(NamedTuple):
    status: Status | MarketHealth
    resyncs: int


class Timeline:
    """The markets' changes of state, found by comparing each sample with the one before."""

    def __init__(self) -> None:
        self.entries: deque[TimelineEntry] = deque(maxlen=ENTRIES_KEPT)
        self._samples: dict[tuple[str, str], _Sample] = {}
        # The reason last listed for each channel, until its recovery is listed.
        self._last_reasons: dict[tuple[str, str], str] = {}

    def note(self, statuses: Iterable[tuple[Status | MarketHealth, int]]) -> None:
        """Take a sample: each channel's status and its count of resyncs."""
        earlier = self._samples
        self._samples = {(x.market, x.channel): _Sample(x, resyncs) for x, resyncs in statuses}
        self._last_reasons = {
            key: why for key, why in self._last_reasons.items() if key in self._samples
        }
        for key, sample in self._samples.items():
            if sample.status.state == "synchronized":
                self._note_synchronized(key, sample, earlier.get(key))
            else:
                self._note_unsynchronized(key, sample.status)

    def _note_synchronized(
        self, key: tuple[str, str], sample: _Sample, before: _Sample | None
    ) -> None:
        was_trusted = before is not None and before.status.state == "synchronized"
        if self._last_reasons.pop(key, None) or (not was_trusted and self._book_of(key) is None):
            self._add(sample.status, "")
        elif was_trusted and before is not None and before.resyncs != sample.resyncs:
            self._add(sample.status, "after a break too short to sample")

    def _note_unsynchronized(self, key: tuple[str, str], status: Status | MarketHealth) -> None:
        # Skip the steps of connecting, and a reason that the market's book already shows.
        why = "ended" if status.state == "ended" else status.reason
        book = self._book_of(key)
        shown_by_book = book is not None and book.reason == status.reason
        if why and why != self._last_reasons.get(key) and not shown_by_book:
            self._last_reasons[key] = why
            self._add(status, join_reason(status.reason, status.detail))

    def _book_of(self, key: tuple[str, str]) -> Status | MarketHealth | None:
        """The status of the same market's book, if `key` is another channel."""
        sample = None if key[1] == "book" else self._samples.get((key[0], "book"))
        return sample.status if sample else None

    def _add(self, status: Status | MarketHealth, detail: str) -> None:
        kind = status.state if status.channel == "book" else f"{status.channel} {status.state}"
        self.entries.append(
            TimelineEntry(status.market, kind, _TONES.get(status.state, "warn"), detail)
        )
