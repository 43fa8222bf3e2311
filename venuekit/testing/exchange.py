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
        # When the latest maintenance began, and when it ends, in the venue's milliseconds.
        self.maintenance_ms: tuple[int, int] | None = None
        self._maintenance_timer = trio.CancelScope()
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
        if self.publisher.in_maintenance and not self.venue.has_system_status:
            state = "halted" if instrument.state == "trading" else instrument.state
            instrument = attrs.evolve(instrument, state=state)
        return instrument if is_listed(instrument, self.time_ms) else None

    def announce_market(self, name: str) -> None:
        instrument = self.listed(name) or attrs.evolve(self.market(name).instrument, state="ended")
        for websocket in [*self.websockets.values()]:
            if websocket.socket.announce_market is not None:
                websocket.socket.announce_market(websocket.client, instrument)

    def begin_maintenance(self, for_s: float) -> None:
        self.maintenance_ms = self.time_ms(), self.time_ms() + round(for_s * 1000)
        self._maintenance_timer.deadline = trio.current_time() + for_s
        self._set_maintenance(True)

    async def end_maintenance_on_time(self) -> None:
        while True:
            with self._maintenance_timer:
                await trio.sleep_forever()
            self._maintenance_timer = trio.CancelScope()
            self._set_maintenance(False)

    def _set_maintenance(self, ongoing: bool) -> None:
        self.publisher.in_maintenance = ongoing
        self.publisher.stir()
        for websocket in [*self.websockets.values()]:
            if websocket.socket.announce_maintenance is not None:
                websocket.socket.announce_maintenance(websocket.client)
        if not self.venue.has_system_status:
            for name in self.listings:
                self.announce_market(name)

    def market(self, name: str) -> SimulatedMarket:
        """A market is made when first asked for, so that unused ones cost nothing."""
        if name not in self._markets:
            self._markets[name] = SimulatedMarket(
                self.listings[name],
                self.dice(name),
                self.time_ms,
                self._history,
                self.settings.clock.now_s,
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
