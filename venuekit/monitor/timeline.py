"""Changes of state and inventory events in words, for the dashboard and the terminal. No I/O."""

import time
from collections import deque
from collections.abc import Iterable
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias

import attrs

from venuekit.feed.health import MarketHealth
from venuekit.inventory import (
    AccountStatus,
    Breach,
    Drift,
    Fill,
    Halt,
    Inventory,
    InventoryEvent,
    Missed,
)
from venuekit.inventory.inventory import runtime_of
from venuekit.model.events import Status
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, plain, readable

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


def entry_for(event: InventoryEvent, inventory: Inventory) -> TimelineEntry | None:
    """Describe an event, or return None for one that the tables already show."""
    match event:
        case Fill():
            instrument = held_instrument(inventory, event.account, event.market)
            size = _describe_size(event.size, event.market, instrument)
            price = " ".join([plain(event.price), *name_parts(event.market)[1:2]])
            what = f"{event.side} {size} on {event.market} at {price}"
            how = "" if event.cause == "trade" else f" ({event.cause})"
            return TimelineEntry(event.account, "fill", "plain", what + how)
        case Drift():
            instrument = held_instrument(inventory, event.account, event.market)
            believed = _describe_size(event.believed, event.market, instrument)
            actual = _describe_size(event.actual, event.market, instrument)
            what = f"{event.market} corrected from {believed} to {actual}"
            if instrument and instrument.inverse and event.quantity is not None:
                what += f", a change of {readable(event.quantity)} {event.asset}"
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


def name_parts(market: str) -> list[str]:
    """The base, the quote and any further terms. A spot holding has only its asset."""
    return market.partition(":")[2].split("-")


def held_instrument(inventory: Inventory, account: str, market: str) -> Instrument | None:
    """The instrument of an account's position, or None for spot and for an unlisted market."""
    exposure = runtime_of(inventory).exposures.markets.get((account, market))
    return exposure.instrument if exposure else None


def describe_breach(breach: Breach) -> str:
    where = f" in {place}" if (place := breach.account or breach.market) else ""
    return f"{readable(breach.value)}{where} is past its {breach.rule} of {plain(breach.limit)}"


def _describe_size(size: Decimal, market: str, instrument: Instrument | None) -> str:
    """Label a size that is in the venue's unit, and say what its contracts amount to."""
    contracts = f"{plain(size)} contract{'' if size.copy_abs() == 1 else 's'}"
    if instrument is None:
        base, *terms = name_parts(market)
        return contracts if len(terms) > 1 else f"{plain(size)} {base}"
    amount = f"{plain(EXACT.multiply(size, instrument.unit_size))} {instrument.unit_asset}"
    return amount if instrument.unit_size == 1 else f"{contracts} ({amount})"


class ChannelSample(NamedTuple):
    """A channel's status, with the cause of its current or last break if that is known."""

    status: Status | MarketHealth
    resyncs: int
    last_fault: Status | MarketHealth | None


class Timeline:
    """The markets' changes of state, found by comparing each sample with the one before."""

    def __init__(self) -> None:
        self.entries: deque[TimelineEntry] = deque(maxlen=ENTRIES_KEPT)
        self._samples: dict[tuple[str, str], ChannelSample] = {}
        # The reason last listed for each channel, until its recovery is listed.
        self._last_reasons: dict[tuple[str, str], str] = {}

    def note(self, samples: Iterable[ChannelSample]) -> None:
        earlier = self._samples
        self._samples = {(x.status.market, x.status.channel): x for x in samples}
        self._last_reasons = {
            key: why for key, why in self._last_reasons.items() if key in self._samples
        }
        for key, sample in self._samples.items():
            if sample.status.state == "synchronized":
                self._note_synchronized(key, sample, earlier.get(key))
            else:
                self._note_unsynchronized(key, sample.status)

    def _note_synchronized(
        self, key: tuple[str, str], sample: ChannelSample, before: ChannelSample | None
    ) -> None:
        was_trusted = before is not None and before.status.state == "synchronized"
        if self._last_reasons.pop(key, None) or (not was_trusted and self._book_of(key) is None):
            self._add(sample.status, "")
        elif was_trusted and before is not None and before.resyncs != sample.resyncs:
            # Some losses, such as missed trades, are found only as the channel recovers.
            fault = sample.last_fault
            cause = join_reason(fault.reason, fault.detail) if fault else "a break"
            self._add(sample.status, f"after {cause}")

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
