"""A venue's instruments, where the ledger and the gate can find them without waiting."""

from contextlib import suppress

from venuekit.adapter.accounts import AccountSegment
from venuekit.feed.venue import LiveVenue
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.errors import UnknownMarket
from venuekit.model.instruments import Instrument
from venuekit.model.names import MarketName, TypedName, parse_name


class Listed:
    """Nothing is ever forgotten, since a position can outlive its market's place in the list."""

    def __init__(self, venue: LiveVenue) -> None:
        self.loaded = False
        self.catalog = Catalog()
        self._venue = venue
        self._by_symbol: dict[tuple[str | None, str], Instrument] = {}

    async def load(self) -> None:
        """Raises VenueUnavailable."""
        for instrument in await self._venue.listings.everything():
            self._add(instrument)
        self.loaded = True

    def find(self, segment: AccountSegment, market: str | None, symbol: str) -> Instrument | None:
        if (market, symbol) not in self._by_symbol:
            found = _identify(segment, market, symbol)
            if isinstance(found, Instrument):
                self._add(found)
        return self._by_symbol.get((market, symbol))

    async def seek(self, segment: AccountSegment, market: str | None, symbol: str) -> None:
        """Look for a symbol that may be newly listed, or in a list of its own."""
        name = _identify(segment, market, symbol) or f"{self._venue.name}:{symbol}"
        with suppress(UnknownMarket):
            await self.seek_name(parse_name(str(name)))
        await self.load()

    async def seek_name(self, name: TypedName) -> None:
        self._add(await self._venue.listings.wait_for(name))

    def named(self, name: TypedName) -> Instrument:
        """For any thread. Raises UnknownMarket."""
        if found := look_up(name, [self.catalog]):
            return found
        remedy = "If it is newly listed, `await inventory.prepare(market)` first."
        raise unknown(name, [], self._venue.name, remedy)

    def _add(self, instrument: Instrument) -> None:
        if (key := (instrument.segment, instrument.native)) not in self._by_symbol:
            self._by_symbol[key] = instrument
            self.catalog.add(instrument)


def _identify(
    segment: AccountSegment, market: str | None, symbol: str
) -> Instrument | MarketName | None:
    # A symbol that the plugin trips over stays unlisted, and its position uncertain.
    with suppress(Exception):
        return segment.identify(market, symbol) if segment.identify else None
    return None
