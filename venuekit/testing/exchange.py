"""The state of one running venue: its markets, quotas, pending faults and request log."""

from collections import deque
from collections.abc import Collection, Sequence
from random import Random
from typing import Any, Literal
from weakref import WeakKeyDictionary

import attrs
import trio

from venuekit.model.errors import AdapterError
from venuekit.model.instruments import Instrument
from venuekit.testing.access import Access
from venuekit.testing.broadcast import Broadcaster
from venuekit.testing.clock import WorldClock
from venuekit.testing.limits import Quota, QuotaUsage
from venuekit.testing.listing import Listing
from venuekit.testing.market import SimulatedMarket, is_listed

Kind = Literal["connect", "text", "ping", "http"]

BACKLOG_BYTES_MAX = 16 << 20
_HISTORY_SHARED = 50_000
_REQUESTS_MAX = 10_000
_REQUEST_LENGTH_MAX = 65_536
_VIOLATIONS_MAX = 1_000


@attrs.frozen
class LoggedRequest:
    """Something that a client sent, at `at_s` on Trio's clock.

    `text` is the message, or the path and query for "connect" and "http". Connections count from
    1 on each venue; `connection` is None for "http". `user_agent` is the header of a "connect" or
    an "http", if it had one, and `body` is that of an "http".
    """

    at_s: float
    kind: Kind
    connection: int | None
    text: str
    user_agent: str | None = None
    body: bytes = b""


@attrs.frozen
class SimulatorOptions:
    """The options, clock and list of violations that all the venues of one simulator share."""

    clock: WorldClock
    seed: int
    updates_per_s: float
    extra_markets: int
    history: int | None
    backlog_bytes_max: int = BACKLOG_BYTES_MAX
    violations: list[str] = attrs.field(factory=list)


class Exchange:
    """The state of one venue, which its handlers reach through a `Call` or a `Client`."""

    def __init__(
        self,
        name: str,
        listings: Sequence[Listing],
        options: SimulatorOptions,
        *,
        has_system_status: bool,
    ) -> None:
        self.name = name
        self.options = options
        self.broadcaster = Broadcaster(options.updates_per_s, options.clock)
        self.access = Access(self.rng("access"))
        self.clock_error_ns = 0
        self.quota_usage: dict[Quota, QuotaUsage] = {}
        self.state: dict[str, Any] = {}
        self.requests: deque[LoggedRequest] = deque(maxlen=_REQUESTS_MAX)
        # The numbers of the connections that are neither closed nor half-open.
        self.reachable: set[int] = set()
        self.topics: dict[int, Collection[str]] = {}  # What each of those is subscribed to.
        # How long to hold back the reply to each `Call` that met a fault.
        self.reply_delays_s: WeakKeyDictionary[object, float] = WeakKeyDictionary()
        self.snapshot_delays_s: dict[str, float] = {}
        self.stale_snapshots: set[str] = set()
        # When the latest maintenance began, and when it ends, in the venue's milliseconds.
        self.maintenance_ms: tuple[int, int] | None = None
        self.listings: dict[str, Listing] = {}
        self.names: dict[tuple[str | None, str], str] = {}
        self._has_system_status = has_system_status
        self._markets: dict[str, SimulatedMarket] = {}
        for listing in listings:
            self.add(listing)
        # A move and its trade take almost 1 kB, so a venue's markets share one memory budget.
        share = _HISTORY_SHARED // max(1, len(self.listings))
        self._history = options.history or max(100, min(2_000, share))

    def add(self, listing: Listing) -> None:
        instrument = listing.instrument
        if instrument.venue != self.name or instrument.market in self.listings:
            raise AdapterError(
                f"The simulated {self.name} lists {instrument.market}, which is another "
                "venue's or is listed twice."
            )
        self.listings[instrument.market] = listing
        self.names[instrument.segment, instrument.native] = instrument.market

    def listed(self, name: str) -> Instrument | None:
        """Return a market's current definition, or None once it has ended."""
        instrument = (self._markets.get(name) or self.listings[name]).instrument
        if self.broadcaster.in_maintenance and not self._has_system_status:
            state = "halted" if instrument.state == "trading" else instrument.state
            instrument = attrs.evolve(instrument, state=state)
        return instrument if is_listed(instrument, self.time_ms) else None

    def market(self, name: str) -> SimulatedMarket:
        """Return a market. It is created on first use, so that unused markets cost nothing."""
        if name not in self._markets:
            listing, now_s = self.listings[name], self.options.clock.now_s
            market = SimulatedMarket(listing, self.rng(name), self.time_ms, self._history, now_s)
            self._markets[name] = market
        return self._markets[name]

    def rng(self, owner: str) -> Random:
        """Give each owner a generator of its own, so that its draws do not depend on others."""
        return Random(f"{self.options.seed}/{self.name}/{owner}")

    def time_ms(self) -> int:
        return (self.options.clock.time_ns() + self.clock_error_ns) // 1_000_000

    def log(
        self,
        kind: Kind,
        connection: int | None,
        text: str,
        user_agent: str | None = None,
        body: bytes = b"",
    ) -> None:
        text = text[:_REQUEST_LENGTH_MAX]
        self.requests.append(
            LoggedRequest(trio.current_time(), kind, connection, text, user_agent, body)
        )

    def violation(self, text: str) -> None:
        if len(self.options.violations) < _VIOLATIONS_MAX:
            self.options.violations.append(f"{self.name} {text}")
