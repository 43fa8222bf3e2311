"""The one place where an exception from a plugin's code is caught.

`guard` wraps every function that an adapter declares. Whatever one raises becomes an error that
names the plugin and costs as little as it can: one message, one reply or one book.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import attrs

from venuekit.adapter.venue import Segment, Venue
from venuekit.book.chain import ChainBroken
from venuekit.book.data import BookData
from venuekit.book.rules import SequenceRule, Verdict
from venuekit.model.errors import AdapterError, VenueUnavailable, excerpt

_Part = TypeVar("_Part")

# Like any unreadable reply or message, it is dropped and asked for again.
_UNREADABLE = partial(VenueUnavailable, "unreadable")
# The book is discarded and built afresh.
_BROKEN_BOOK = partial(ChainBroken, "unreadable")


@attrs.frozen
class GuardedRule:
    """A sequence rule whose errors break only the book that it was judging."""

    declared: SequenceRule
    join: Callable[[int, BookData], Verdict]
    follow: Callable[[int, BookData], Verdict]


@attrs.frozen
class _Call:
    """What a declared function does, and the error that its failure becomes.

    `shape` checks the result and reads a lazy one to its end. With `is_secret`, the exception's own
    text may quote a token, and is left out.
    """

    what: str
    error: Callable[[str], Exception]
    shape: Callable[[Any], Any] | None = None
    is_secret: bool = False

    def blame(self, venue: str, error: Exception) -> Exception:
        cause = type(error).__name__ + ("" if self.is_secret else f": {error}")
        return self.error(f"the {venue} adapter cannot {self.what} ({excerpt(cause)})")

    def wrap(self, venue: str, function: Callable[..., Any]) -> Callable[..., Any]:
        shape = self.shape

        def guarded(*arguments: Any) -> Any:
            try:
                return function(*arguments) if shape is None else shape(function(*arguments))
            except Exception as error:
                raise self.blame(venue, error) from (None if self.is_secret else error)

        return guarded


_READ_MESSAGE = _Call("read a message", _UNREADABLE, list)
_WRITE_REQUEST = _Call("write a request", AdapterError)
_JUDGE_UPDATE = _Call("judge an update", _BROKEN_BOOK)

# Each declared function, by the names of the fields that lead to it from a Segment.
_CALLS: dict[str, Any] = {
    "listings": _Call("name its instrument lists", AdapterError, list),
    "topics": _Call("name its topics", AdapterError, tuple),
    "why_unserved": _Call("say whether a channel is served", AdapterError),
    "pace": _Call("give a channel's pace", AdapterError),
    "supplements": _Call("name what completes a ticker", AdapterError, tuple),
    "request_group": _WRITE_REQUEST,
    "subscribe": _WRITE_REQUEST,
    "unsubscribe": _WRITE_REQUEST,
    "stamp": _WRITE_REQUEST,
    "decode": _READ_MESSAGE,
    "unwrap": attrs.evolve(_READ_MESSAGE, shape=None),
    "diagnose": _Call("diagnose a reply", _UNREADABLE, is_secret=True),
    "before_connect": {
        "decode": _Call("read the reply that comes before connecting", _UNREADABLE, is_secret=True)
    },
    "heartbeat": {"numbered": _Call("write a ping", _UNREADABLE)},
    "timing": {"decode_clock": _Call("read the venue's time", _UNREADABLE, int)},
    "system_status": {"decode": _Call("read the system status", _UNREADABLE, list)},
    "notices": {
        "decode": _Call("read a notice", AdapterError, list, is_secret=True),
        "topics": _Call("name the topics of its notices", AdapterError, list),
    },
    "candles": {
        "history": {
            "request": _Call("ask for candles", AdapterError),
            "decode": _Call("read a history of candles", _UNREADABLE, list),
        }
    },
    "books": {
        "checksum": {"compute": _Call("compute a checksum", _BROKEN_BOOK)},
        "snapshots": {
            "request": _Call("ask for a snapshot", AdapterError),
            "decode": _Call("read a snapshot", _UNREADABLE),
        },
    },
}


def guard(venue: Venue) -> Venue:
    """The same adapter, with its functions guarded. Read its lists inside `blaming`."""
    segments = tuple(guard_segment(venue.name, segment) for segment in venue.segments)
    return attrs.evolve(venue, segments=segments)


def guard_segment(venue: str, segment: Segment) -> Segment:
    guarded = attrs.evolve(_guard_fields(venue, segment, _CALLS), layouts=segment.layouts)
    if (rule := segment.books.sequence) is None:
        return guarded
    join, follow = (_JUDGE_UPDATE.wrap(venue, each) for each in (rule.join, rule.follow))
    books = attrs.evolve(guarded.books, sequence=GuardedRule(rule, join, follow))
    return attrs.evolve(guarded, books=books)


@contextmanager
def blaming(venue: str, what: str, scrub: Callable[[str], str] = str) -> Iterator[None]:
    """Guard a block, for plugin code that is lazy or that holds an account's secrets.

    Raises VenueUnavailable, and lets through one that the plugin raises on purpose.
    """
    try:
        yield
    except VenueUnavailable as error:
        if (detail := excerpt(scrub(error.detail), 500)) == error.detail:
            raise
        raise VenueUnavailable(error.reason, detail, error.retry_after_s) from None
    except Exception as error:
        cause = excerpt(scrub(f"{type(error).__name__}: {error}"), 500)
        raise _UNREADABLE(f"the {venue} adapter cannot {what} ({cause})") from None


def _guard_fields(venue: str, part: _Part, calls: dict[str, Any]) -> _Part:
    changes = {
        name: call.wrap(venue, old) if isinstance(call, _Call) else _guard_fields(venue, old, call)
        for name, call in calls.items()
        if (old := getattr(part, name)) is not None
    }
    return attrs.evolve(part, **changes)  # type: ignore[misc]
