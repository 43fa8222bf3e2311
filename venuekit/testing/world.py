"""All the venues of one simulator, and finding a venue or a market by the name that a test gave."""

import difflib
from collections.abc import Iterable

from venuekit.model.errors import UnknownMarket, UnknownVenue, excerpt, suggest
from venuekit.model.names import parse_name
from venuekit.testing.arithmetic import venue_arithmetic
from venuekit.testing.exchange import Exchange, SimulatorOptions
from venuekit.testing.market import SimulatedMarket
from venuekit.testing.server import VenueServer
from venuekit.testing.venue import SimulatedVenue


class World:
    """The state behind the public `Simulator`. The conformance checks read the truth from it."""

    def __init__(self, venues: Iterable[SimulatedVenue], options: SimulatorOptions) -> None:
        self.options = options
        with venue_arithmetic():
            self.servers = {venue.name: VenueServer(venue, options) for venue in venues}
        self.exchanges = [server.exchange for server in self.servers.values()]

    def server(self, venue: str) -> VenueServer:
        if server := self.servers.get(venue.strip().lower()):
            return server
        raise UnknownVenue(
            f"This simulator does not run {excerpt(venue, 60)!r}. {suggest(venue, self.servers)}"
        )

    def find(self, market: str) -> tuple[Exchange, str]:
        """Return a market's exchange and its canonical name."""
        for exchange in self.exchanges:
            if market in exchange.listings:
                return exchange, market
        typed = parse_name(market)
        exchange, name = self.server(typed.venue).exchange, str(typed)
        if name not in exchange.listings:
            near = difflib.get_close_matches(name, exchange.listings)
            guess = f"Did you mean {near[0]!r}? " if near else ""
            raise UnknownMarket(
                f"The simulator has no {name!r}. {guess}`markets` lists them all.", near
            )
        return exchange, name

    def market(self, market: str) -> tuple[Exchange, SimulatedMarket]:
        exchange, name = self.find(market)
        return exchange, exchange.market(name)

    def select(self, target: str) -> tuple[Exchange, list[str]]:
        """Return the market that `target` names, or every market if it names a venue."""
        if ":" in target:
            exchange, name = self.find(target)
            return exchange, [name]
        exchange = self.server(target).exchange
        return exchange, [*exchange.listings]
