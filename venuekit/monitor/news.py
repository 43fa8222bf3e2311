"""An inventory's events in words, for the dashboard and the terminal alike. No I/O."""

import time
from typing import Literal, TypeAlias

import attrs

from venuekit.inventory import AccountStatus, Breach, Drift, Fill, Halt, InventoryEvent, Missed
from venuekit.model.numbers import plain

NEWS_KEPT = 2_000

Tone: TypeAlias = Literal["good", "plain", "warn", "bad"]


@attrs.frozen
class News:
    """One line of a timeline. `kind` is its state, or the sort of event."""

    subject: str
    kind: str
    tone: Tone
    detail: str = ""
    time_ms: int = attrs.field(factory=lambda: time.time_ns() // 10**6)

    @property
    def text(self) -> str:
        return f"{self.kind}: {self.detail}" if self.detail else self.kind


def because(reason: str | None, detail: str | None) -> str:
    return ": ".join(part for part in (reason, detail) if part)


def news_of(event: InventoryEvent) -> News | None:
    """None for what a table shows better."""
    match event:
        case Fill():
            what = f"{event.side} {plain(event.size)} {event.market} at {plain(event.price)}"
            how = "" if event.cause == "trade" else f" ({event.cause})"
            return News(event.account, "fill", "plain", what + how)
        case Drift():
            what = f"{event.market} corrected from {plain(event.believed)} to {plain(event.actual)}"
            tone: Tone = "bad" if event.alert else "warn"
            return News(event.account, "drift", tone, because(what, event.hint))
        case Breach():
            return News(event.asset, "breach", "bad", describe_breach(event))
        case Halt(reason=None):
            return News("gate", "resumed", "good")
        case Halt(reason=str(reason)):
            return News("gate", "halted", "bad", reason)
        case AccountStatus(certain=True):
            how = "" if event.streaming else "by polling, as its stream is down"
            return News(account_name(event), "certain", "good", how)
        case AccountStatus() if event.reason != "starting":
            why = because(event.reason, event.detail)
            return News(account_name(event), "uncertain", "warn", why)
        case Missed():
            return News("inventory", "missed", "warn", f"{event.count:,} events are not shown")
    return None


def account_name(status: AccountStatus) -> str:
    return f"{status.account} {status.segment}" if status.segment else status.account


def describe_breach(breach: Breach) -> str:
    where = f" in {place}" if (place := breach.account or breach.market) else ""
    return f"{breach.value:.12g}{where} is past its {breach.rule} of {plain(breach.limit)}"
