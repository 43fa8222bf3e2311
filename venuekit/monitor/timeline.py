"""Markets' changes of state, found by comparing one look with the last. No I/O."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from venuekit.feed.health import MarketHealth
from venuekit.model.events import Status
from venuekit.monitor.news import NEWS_KEPT, News, Tone, because

_TONES: dict[str, Tone] = {"synchronized": "good", "disconnected": "bad", "ended": "bad"}


class _Look(NamedTuple):
    status: Status | MarketHealth
    resyncs: int


class Timeline:
    """A line for each loss of trust, each new reason, and each recovery."""

    def __init__(self) -> None:
        self.news: deque[News] = deque(maxlen=NEWS_KEPT)
        self._looks: dict[tuple[str, str], _Look] = {}
        # The reason last told of each channel that has not been told to have recovered.
        self._troubles: dict[tuple[str, str], str] = {}

    def note(self, statuses: Iterable[tuple[Status | MarketHealth, int]]) -> None:
        """Take each channel's status, and how often it has resynchronized."""
        earlier = self._looks
        self._looks = {(x.market, x.channel): _Look(x, resyncs) for x, resyncs in statuses}
        self._troubles = {key: why for key, why in self._troubles.items() if key in self._looks}
        for key, look in self._looks.items():
            if look.status.state == "synchronized":
                self._note_trust(key, look, earlier.get(key))
            else:
                self._note_trouble(key, look.status)

    def _note_trust(self, key: tuple[str, str], look: _Look, before: _Look | None) -> None:
        was_trusted = before is not None and before.status.state == "synchronized"
        if self._troubles.pop(key, None) or (not was_trusted and self._book_of(key) is None):
            self._tell(look.status, "")
        elif was_trusted and before is not None and before.resyncs != look.resyncs:
            self._tell(look.status, "after a break too short to sample")

    def _note_trouble(self, key: tuple[str, str], status: Status | MarketHealth) -> None:
        # The steps of connecting would bury the rest, and so would a book's trouble told twice.
        why = "ended" if status.state == "ended" else status.reason
        book = self._book_of(key)
        if why and why != self._troubles.get(key) and not (book and book.reason == status.reason):
            self._troubles[key] = why
            self._tell(status, because(status.reason, status.detail))

    def _book_of(self, key: tuple[str, str]) -> Status | MarketHealth | None:
        """For another channel, its market's book."""
        look = None if key[1] == "book" else self._looks.get((key[0], "book"))
        return look.status if look else None

    def _tell(self, status: Status | MarketHealth, detail: str) -> None:
        kind = status.state if status.channel == "book" else f"{status.channel} {status.state}"
        self.news.append(News(status.market, kind, _TONES.get(status.state, "warn"), detail))
