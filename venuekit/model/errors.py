"""Every error that venuekit raises on purpose."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

from venuekit.model.events import Reason, State


class VenuekitError(Exception):
    """The root of venuekit's errors."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The default calls the constructor with `args`, which subclasses do not take.
        return type(self).__new__, (type(self),), {"args": self.args, **self.__dict__}


class UsageError(VenuekitError, ValueError):
    """The caller's mistake. Trying again unchanged cannot help."""


class UnknownVenue(UsageError):
    """No adapter has that name."""


class UnknownMarket(UsageError):
    """The name fits no instrument, or more than one. `matches` holds the likely ones."""

    def __init__(self, message: str, matches: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.matches = tuple(matches)


class RecordingError(VenuekitError):
    """A recording cannot be read, or could not be written."""


class AdapterError(VenuekitError):
    """A venue's adapter is broken. The message names the plugin."""


class VenueUnavailable(VenuekitError):
    """The venue cannot be used just now. `retry_after_s` is the wait that it asks for, or 0."""

    def __init__(self, reason: Reason, detail: str, retry_after_s: float = 0) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason
        self.detail = detail
        self.retry_after_s = retry_after_s


class MessageTooLarge(VenueUnavailable):
    """A message on a stream is over the size limit, which ends the connection."""

    def __init__(self, detail: str) -> None:
        super().__init__("unreadable", detail)


class BookNotSynchronized(VenuekitError):
    """The book, or the ticker, cannot be trusted just now, so it has no prices to give."""

    def __init__(
        self,
        market: str,
        state: State,
        reason: Reason | None,
        detail: str | None,
        channel: str = "book",
    ) -> None:
        why = ": ".join(part for part in (reason, detail) if part)
        what, remedy = market, " `await feed.wait_synchronized(...)` waits for it."
        if channel == "ticker":
            what, remedy = f"The ticker of {market}", " Ask again after the stream's next Ticker."
        remedy = "" if state == "ended" else remedy
        super().__init__(f"{what} is {state}{f' ({why})' if why else ''}.{remedy}")
        self.market = market
        self.state = state
        self.reason = reason
        self.detail = detail


def suggest(text: str, choices: Iterable[str]) -> str:
    """Say which of a few choices was probably meant, and list them all."""
    choices = sorted(choices)
    near = difflib.get_close_matches(text.lower(), choices, n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}The choices are: {', '.join(choices) or 'none'}."


def excerpt(text: object, length_max: int = 200) -> str:
    """Make untrusted text safe and short enough for one line of a log or a terminal."""
    if isinstance(text, bytes):
        text = text[: 4 * length_max].decode(errors="replace")
    words = " ".join(str(text)[: 4 * length_max].split())
    words = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)
    return words if len(words) <= length_max else words[: length_max - 1] + "…"
