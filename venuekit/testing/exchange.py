"""One running venue: its markets, its clients, its quotas and what it has seen."""

from collections import deque
from collections.abc import Mapping
from random import Random
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import attrs
import trio

from venuekit.model.errors import AdapterError
from venuekit.model.instruments import Instrument
from venuekit.testing.access import Access
from venuekit.testing.cache import ReplyCache
from venuekit.testing.clock import WorldClock
from venuekit.testing.listing import Listing
from venuekit.testing.market import SimulatedMarket, is_listed
from venuekit.testing.publisher import Publisher
from venuekit.testing.quotas import Meter, Quota
from venuekit.testing.venue import SimulatedVenue

if TYPE_CHECKING:
    from venuekit.testing.websocket import WebSocket

Handler = TypeVar("Handler")
Kind = Literal["connect", "text", "ping", "http"]

_HISTORY_SHARED = 50_000
_REQUESTS_MAX = 10_000
_REQUEST_LENGTH_MAX = 65_536
_VIOLATIONS_MAX = 1_000


@attrs.frozen
class LoggedRequest:
    """Something that a client sent, at `at_s` on Trio's clock.

    `text` is the message, or the path and query for "connect" and "http". Connections count from
    1 on each venue; `connection` is None for "http". `user_agent` is the header of a "connect" or
    an "http", if it had one.
    """

    at_s: float
    kind: Kind
    connection: int | None
    text: str
    user_agent: str | None = None


@attrs.frozen(kw_only=True)
class Settings:
    """What all the venues of one simulator share."""

    seed: int
    updates_per_s: float
    extra_markets: int
    history: int | None
    backlog_bytes_max: int
    clock: WorldClock
    violations: list[str] = attrs.field(factory=list)


class Exchange:
    def __init__(self, venue: SimulatedVenue, settings: Settings) -> None:
        self.venue = venue
        self.settings = settings
        self.publisher = Publisher(settings.updates_per_s, settings.clock)
        self.cache = ReplyCache()
        self.clock_error_ns = 0
        self.websockets: dict[int, WebSocket] = {}
        self.connects = 0
        self.meters: dict[Quota, Meter] = {}
        self.state: dict[str, Any] = {}
        self.snapshot_delays_s: dict[str, float] = {}
        self.stale_snapshots: set[str] = set()
        self.access = Access(self.dice("access"))
        self.requests: deque[LoggedRequest] = deque(maxlen=_REQUESTS_MAX)
        self.listings: dict[str, Listing] = {}
        self.names: dict[tuple[str | None, str], str] = {}
        self._markets: dict[str, SimulatedMarket] = {}
        for listing in venue.listings:
            self.add(listing)
        if venue.extra_listings is not None:
            for number in range(1, settings.extra_markets + 1):
                for listing in venue.extra_listings(f"SIM{number}"):
                    self.add(listing)
        # A move and its trade take most of a kB, so a venue's markets share one allowance.
        share = _HISTORY_SHARED // max(1, len(self.listings))
        self._history = settings.history or max(100, min(2_000, share))

    def add(self, listing: Listing) -> None:
        instrument = listing.instrument
        if instrument.venue != self.venue.name or instrument.market in self.listings:
            raise AdapterError(
                f"The simulated {self.venue.name} lists {instrument.market}, which is another "
                "venue's or is listed twice."
            )
        self.listings[instrument.market] = listing
        self.names[instrument.segment, instrument.native] = instrument.market

    def listed(self, name: str) -> Instrument | None:
        """A market's definition now, or None once it has ended."""
        instrument = (self._markets.get(name) or self.listings[name]).instrument
        return instrument if is_listed(instrument, self.time_ms) else None

    def market(self, name: str) -> SimulatedMarket:
        """A market is made when first asked for, so that unused ones cost nothing."""
        if name not in self._markets:
            self._markets[name] = SimulatedMarket(
                self.listings[name], self.dice(name), self.time_ms, self._history
            )
        return self._markets[name]

    def dice(self, owner: str) -> Random:
        """Each owner has its own, so that one's luck does not depend on who else is there."""
        return Random(f"{self.settings.seed}/{self.venue.name}/{owner}")

    def time_ms(self) -> int:
        return (self.settings.clock.time_ns() + self.clock_error_ns) // 1_000_000

    def log(
        self, kind: Kind, connection: int | None, text: str, user_agent: str | None = None
    ) -> None:
        text = text[:_REQUEST_LENGTH_MAX]
        self.requests.append(LoggedRequest(trio.current_time(), kind, connection, text, user_agent))

    def violation(self, text: str) -> None:
        if len(self.settings.violations) < _VIOLATIONS_MAX:
            self.settings.violations.append(f"{self.venue.name} {text}")


def route(handlers: Mapping[str, Handler], path: str) -> Handler | None:
    return handlers.get(path) or handlers.get(f"{path.rpartition('/')[0]}/*")
