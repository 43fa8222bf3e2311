"""One account segment's instruments, which the ledger and the gate can look up without waiting.

The lists of other segments are never requested, since they may be down or closed to this address.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import trio

from venuekit.adapter.accounts import AccountSegment
from venuekit.adapter.guard import blaming
from venuekit.feed.listings import ROWS_A_TURN
from venuekit.feed.venue import LiveVenue
from venuekit.model.catalog import Catalog
from venuekit.model.errors import UnknownMarket, UsageError, VenueUnavailable
from venuekit.model.instruments import Instrument
from venuekit.model.names import MarketName, TypedName, parse_name


class InstrumentCache:
    """The instruments of one segment. None is dropped, since a position can outlive its listing.

    `revision` rises whenever a known instrument gets a new definition.
    """

    def __init__(self, venue: LiveVenue, segment: AccountSegment) -> None:
        self.loaded = False
        self.revision = 0
        self.catalog = Catalog()
        self._venue = venue
        self.segment = segment
        self._by_symbol: dict[tuple[str | None, str], Instrument] = {}
        self._coins: set[str] = set()
        venue.listings.follow(self._redefine)

    async def load(self) -> None:
        """Raises VenueUnavailable."""
        needed = [each for each in self.segment.markets if each not in self.segment.identified]
        listed = await self._venue.listings.everything(needed)
        for count, instrument in enumerate(listed, 1):
            self._add(instrument)
            if count % ROWS_A_TURN == 0:
                await trio.lowlevel.checkpoint()
        self.loaded = True

    def latest(self, instrument: Instrument) -> Instrument:
        return self._by_symbol.get((instrument.segment, instrument.native), instrument)

    def recheck(self) -> None:
        """Read the lists again, since a contract's size may have changed."""
        self._venue.listings.recheck_contract_sizes(self.segment.markets)

    def find(self, market: str | None, symbol: str) -> Instrument | None:
        if (market, symbol) not in self._by_symbol:
            found = self._identify(market, symbol)
            if isinstance(found, Instrument):
                self._add(found)
        return self._by_symbol.get((market, symbol))

    async def seek(self, market: str | None, symbol: str) -> None:
        """Look for a symbol that may be newly listed, or in a list of its own."""
        name = self._identify(market, symbol) or f"{self._venue.name}:{symbol}"
        with suppress(UnknownMarket):
            await self.seek_name(parse_name(str(name)))
        await self.load()

    async def seek_name(self, name: TypedName) -> Instrument:
        self._add(found := await self._venue.listings.wait_for(name, self.segment.markets))
        return found

    def is_foreign(self, name: TypedName) -> bool:
        """Whether the name is that of a market in another segment. Safe from any thread."""
        homes = self._venue.listings.homes(name.parts) if name.parts else set()
        return bool(homes) and homes.isdisjoint(self.segment.markets)

    def is_coin(self, asset: str) -> bool:
        """Whether a balance is of a coin, and not a receipt for a deposit in another product."""
        may_be_receipt = self.segment.may_be_receipt
        return may_be_receipt is None or asset in self._coins or not may_be_receipt(asset)

    def _add(self, instrument: Instrument) -> None:
        if (key := (instrument.segment, instrument.native)) not in self._by_symbol:
            self._by_symbol[key] = instrument
            self._coins |= {instrument.base, instrument.quote}
            self.catalog.add(instrument)

    def _redefine(self, catalog: Catalog) -> None:
        for new in catalog.instruments():
            old = self._by_symbol.get(key := (new.segment, new.native))
            if old is not None and old is not new and old != new and old.market == new.market:
                self._by_symbol[key] = new
                self.catalog.add(new)
                self.revision += 1

    def _identify(self, market: str | None, symbol: str) -> Instrument | MarketName | None:
        # A symbol for which the adapter raises stays unlisted, so its position is uncertain.
        with suppress(VenueUnavailable), blaming(self._venue.name, "identify a symbol"):
            return self.segment.identify(market, symbol) if self.segment.identify else None
        return None


async def seek_among(caches: Iterable[InstrumentCache], name: TypedName) -> Sequence[Instrument]:
    """Find a name's instrument in each cache. Raises UsageError or VenueUnavailable if in none."""
    found: list[Instrument] = []
    errors: list[Exception] = []
    # Unlikely segments are tried last, since a venue's symbol can look like another segment's name.
    for cache in (caches := sorted(caches, key=lambda each: each.is_foreign(name))):
        if found and cache.is_foreign(name):
            break
        try:
            found.append(await cache.seek_name(name))
        except (UnknownMarket, VenueUnavailable) as error:
            errors.append(error)
    if found:
        return found
    if caches[0].is_foreign(name):
        raise UsageError(f"No account reads the segment of {str(name)!r}. Check `segments`.")
    raise errors[0]
