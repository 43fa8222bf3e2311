"""Reading a list again when the venue's stream names a market that the list does not have."""

from collections.abc import Callable, Iterable

import trio

from venuekit.adapter.messages import Notice
from venuekit.feed.halts import REST_LAG_S_MAX
from venuekit.feed.listings import Listing
from venuekit.model.names import TypedName, fold

READ_GAP_S_MIN = 3
SYMBOLS_MAX = 10_000


class NewListings:
    """One venue's announced symbols. `followed` gives the lists of a segment that patterns use."""

    def __init__(self, venue: str, followed: Callable[[str | None], Iterable[Listing]]) -> None:
        self._venue = venue
        self._followed = followed
        # A market may be announced as halted long before it opens, so each state counts once.
        self._heard: set[tuple[str | None, str, bool]] = set()
        self._awaited_since_s: dict[tuple[str | None, str], float] = {}

    def take_notice(self, segment: str | None, notice: Notice) -> None:
        """Take a notice about a market that is not subscribed."""
        assert notice.symbol is not None
        if (key := (segment, notice.symbol, notice.halted)) in self._heard:
            return
        if len(self._heard) >= SYMBOLS_MAX:
            self._heard.clear()
            self._awaited_since_s.clear()
        self._heard.add(key)
        self._heard.discard((segment, notice.symbol, not notice.halted))
        self._awaited_since_s[segment, notice.symbol] = trio.current_time()
        self._seek(segment, notice.symbol)

    def take_list(self) -> None:
        """A list can be behind the stream, so go on asking for a while, ever less often."""
        for segment, symbol in list(self._awaited_since_s):
            self._seek(segment, symbol)

    def _seek(self, segment: str | None, symbol: str) -> None:
        waited_s = trio.current_time() - self._awaited_since_s[segment, symbol]
        lists, name = list(self._followed(segment)), TypedName(self._venue, fold(symbol), None)
        known = (each for x in lists if x.catalog for each in x.catalog.by_symbol(name))
        if not lists or waited_s > REST_LAG_S_MAX or any(x.state != "ended" for x in known):
            del self._awaited_since_s[segment, symbol]
            return
        for listing in lists:
            listing.reload(max(READ_GAP_S_MIN, waited_s))
