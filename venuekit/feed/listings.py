"""A venue's instrument lists: loaded when first needed, and kept fresh from then on."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping

import attrs
import trio

from venuekit.adapter.guard import blaming
from venuekit.adapter.rows import collect_unreadable
from venuekit.adapter.venue import Request, Segment, Venue
from venuekit.feed.omissions import Omissions, Presence, has_expired
from venuekit.feed.patterns import Matches
from venuekit.feed.polling import RECHECK_S_MIN, Poller
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.errors import VenueUnavailable
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.model.names import MarketName, TypedName
from venuekit.model.patterns import MarketPattern, is_pattern, no_match
from venuekit.wire.network import Network
from venuekit.wire.rest import RestClient
from venuekit.wire.tasks import Signal

REFRESH_EVERY_S = 900
FRESH_S = 10
PAGES_MAX = 100
ROWS_A_TURN = 50

# The segments whose lists are to be used, or None for all. No other is asked for.
Among = Collection[str | None] | None


@attrs.define(eq=False, repr=False)
class Listing(Poller):
    """One list, with all its pages. `catalog` is None until it has been read once.

    An `optional` one was asked for by a part of a name, such as an option's family, and so may
    not exist.
    """

    _venue: str
    _segment: Segment
    _request: Request
    _rest: RestClient
    _network: Network
    _optional: bool = attrs.field(kw_only=True)
    catalog: Catalog | None = None
    _omissions: Omissions = attrs.Factory(Omissions)
    _optional_pages: dict[Request, bytes] = attrs.Factory(dict)

    def __attrs_pre_init__(self) -> None:
        super().__init__(REFRESH_EVERY_S)

    @property
    def refused(self) -> bool:
        return (
            self.catalog is None and self.failure is not None and self.failure.reason == "refused"
        )

    @property
    def given_up(self) -> bool:
        return self._optional and self.refused

    @property
    def is_down(self) -> bool:
        return self.failure is not None and self.failure.reason in ("unreachable", "rate_limited")

    def presence(self, instrument: Instrument) -> Presence:
        """What the latest read says of an instrument that this list has held."""
        return self._omissions.presence(instrument) if self._segment.lists_all else "listed"

    def _retry_s_min(self) -> float:
        return RECHECK_S_MIN if self.refused else 0

    async def _load(self) -> None:
        with collect_unreadable() as unreadable:
            catalog = await self._read()
        if self._segment.lists_all:
            old = self.catalog.instruments() if self.catalog else []
            now = self._network.time_ns(), trio.current_time()
            self._omissions.carry_over(old, catalog, unreadable, *now)
        self.catalog = catalog

    async def _read(self) -> Catalog:
        catalog, pages = Catalog(), [self._request]
        for request in pages:
            if len(pages) > PAGES_MAX:
                raise VenueUnavailable("unreadable", f"a list has over {PAGES_MAX} pages")
            if (body := await self._fetch(request)) is None:
                continue
            with blaming(self._venue, f"read {request.path}"):
                for count, row in enumerate(self._segment.decode_instruments(request, body)):
                    if isinstance(row, Request):
                        pages.append(row)
                    # An optional page may be an old copy, so it overrides no other.
                    elif not (request.optional and catalog.named(row.market)):
                        catalog.add(self.catalog.reuse(row) if self.catalog else row)
                    if count % ROWS_A_TURN == 0:
                        await trio.lowlevel.checkpoint()
        return catalog

    async def _fetch(self, request: Request) -> bytes | None:
        """A page. An optional one that fails is as it last was, or None if it has never come."""
        try:
            body = (await self._rest.fetch(request, priority="urgent")).body
        except VenueUnavailable as error:
            if not request.optional:
                raise
            log(logging.INFO, "%s instruments: an optional page failed: %s", self._venue, error)
            return self._optional_pages.get(request)
        if request.optional:
            if len(self._optional_pages) >= PAGES_MAX:
                self._optional_pages.clear()
            self._optional_pages[request] = body
        return body


@attrs.define(eq=False, repr=False)
class Listings:
    """All of one venue's lists. `on_change` is called after each attempt to load one."""

    _venue: Venue
    _rests: Mapping[str | None, RestClient]
    _network: Network
    _nursery: trio.Nursery
    _on_change: Callable[[Listing], None]
    _signal: Signal = attrs.Factory(Signal)
    _followers: list[Callable[[Catalog], None]] = attrs.Factory(list)
    _lists: dict[tuple[str | None, Request], Listing] = attrs.Factory(dict)
    _logged: dict[Listing, str] = attrs.Factory(dict)

    def find(self, name: TypedName, among: Among = None) -> Instrument | None:
        """None while a list that could hold the name is on its way.

        Raises UnknownMarket, or VenueUnavailable if such a list could not be had.
        """
        likely = self._lists_for(name.parts, among) if name.parts else []
        likely = [each for each in likely if not each.given_up]
        catalogs = _catalogs(likely)
        if any(catalog.by_name(name) for catalog in catalogs):
            return look_up(name, catalogs)
        if len(catalogs) < len(likely):
            _raise_failure(likely)
            return None
        # It may be the venue's own symbol, which any list could hold, or more than one.
        every = list(dict.fromkeys([*likely, *self._lists_for(None, among)]))
        catalogs = _catalogs(every)
        if len(catalogs) < len(every) and not likely:
            _raise_symbol_failure(name, every)
            return None
        if any(listing.catalog is None and listing.loading for listing in every):
            return None
        if found := look_up(name, catalogs):
            return found
        # A list that we are refused cannot serve the name anyway. One that is down may yet.
        _raise_failure(each for each in every if each.is_down)
        for listing in likely or every:
            if trio.current_time() - listing.loaded_s >= FRESH_S:  # It may be newly listed.
                listing.reload(0)
        if any(listing.loading for listing in likely or every):
            return None
        remedy = f"`venuekit instruments {self._venue.name}` lists them all."
        raise unknown(name, catalogs, self._venue.name, remedy)

    async def wait_for(self, name: TypedName, among: Among = None) -> Instrument:
        await self._signal.wait_for(lambda: self.find(name, among))
        found = self.find(name, among)
        assert found is not None
        return found

    def lists_of(self, pattern: MarketPattern, among: Among = None) -> list[Listing]:
        """The lists that could hold a market that fits. Those that are new begin to load."""
        example, segments = pattern.example, self._venue.segments
        requests = {x for each in segments for x in each.listings(example)}
        general = {x for each in segments for x in each.listings(None)}
        # A request that is made from the base asset cannot be made from a wildcard.
        is_usable = example and requests and (requests <= general or not is_pattern(example.base))
        return self._lists_for(example if is_usable else None, among)

    def matches(self, pattern: MarketPattern) -> Matches | None:
        """None while a list is on its way. Raises UnknownMarket if nothing fits."""
        lists = self.lists_of(pattern)
        if any(each.catalog is None and each.failure is None for each in lists):
            return None
        listed = [each for catalog in _catalogs(lists) for each in catalog.instruments()]
        now_ns = self._network.time_ns()
        found = {
            each.market: each
            for each in listed
            if pattern.fits(each) and each.state != "ended" and not has_expired(each, now_ns)
        }
        # A list that we are refused matters only if the others have nothing.
        missing = [
            x for x in lists if x.catalog is None and not (x.given_up or (found and x.refused))
        ]
        if found or missing:
            failure = missing[0].failure if missing else None
            return Matches([found[market] for market in sorted(found)], failure)
        if any(each.loading for each in lists):
            return None
        remedy = f"`venuekit instruments {self._venue.name}` lists them all."
        raise no_match(pattern, listed, self._venue.name, remedy)

    async def load(self, pattern: MarketPattern) -> None:
        """Wait for the pattern's lists. If nothing in old ones fits, have them read again."""
        lists = self.lists_of(pattern)
        await self._signal.wait_for(lambda: all(each.catalog or each.failure for each in lists))
        if not any(pattern.fits(each) for x in _catalogs(lists) for each in x.instruments()):
            for listing in lists:
                if trio.current_time() - listing.loaded_s >= FRESH_S:
                    listing.reload(0)
            await self._signal.wait_for(lambda: not any(each.loading for each in lists))

    async def everything(self, among: Among = None) -> list[Instrument]:
        every = self._lists_for(None, among)
        await self._signal.wait_for(lambda: all(each.catalog or each.failure for each in every))
        _raise_failure(every)
        return self.loaded(among)

    def loaded(self, among: Among = None) -> list[Instrument]:
        """The instruments of those lists that have been read."""
        catalogs = _catalogs(self._lists_for(None, among))
        return list(
            {(i.market, i.native): i for each in catalogs for i in each.instruments()}.values()
        )

    def follow(self, take: Callable[[Catalog], None]) -> None:
        """Have each list that is read from now on handed to `take`."""
        self._followers.append(take)

    def recheck_contract_sizes(self, among: Among) -> None:
        """Read again the lists in which sizes count contracts. Others would only use up weight."""
        for (segment, _), listing in self._lists.items():
            listed = listing.catalog.instruments() if listing.catalog else []
            if (among is None or segment in among) and any(x.unit_size != 1 for x in listed):
                listing.recheck()

    def holder(self, market: str) -> Listing | None:
        """The list that a market came from."""
        lists = self._lists.values()
        return next((each for each in lists if each.catalog and each.catalog.named(market)), None)

    def homes(self, name: MarketName) -> set[str | None]:
        """The segments that could list a name. It loads nothing, and is for any thread."""
        return {each.name for each in self._venue.segments if list(each.listings(name))}

    def _lists_for(self, name: MarketName | None, among: Among = None) -> list[Listing]:
        found = []
        for segment in self._venue.segments:
            if segment.name in self._rests and (among is None or segment.name in among):
                requests = list(segment.listings(name))
                general = list(segment.listings(None)) if name else requests
                found += [self._list(segment, each, each not in general) for each in requests]
        return found

    def _list(self, segment: Segment, request: Request, optional: bool) -> Listing:
        if (listing := self._lists.get((segment.name, request))) is None:
            rest = self._rests[segment.name]
            listing = Listing(
                self._venue.name, segment, request, rest, self._network, optional=optional
            )
            self._lists[segment.name, request] = listing
            self._nursery.start_soon(self._keep, (segment.name, request))
        return listing

    async def _keep(self, key: tuple[str | None, Request]) -> None:
        await self._lists[key].run(self._network, self._changed)
        # It is asked for again only if a name calls for it again.
        self._logged.pop(self._lists.pop(key), None)

    def _changed(self, listing: Listing) -> None:
        # Of the lists that fail alike, as all do under a block, one speaks for the rest.
        self._logged.pop(listing, None)
        if listing.failure and (text := str(listing.failure)) not in self._logged.values():
            self._logged[listing] = text
            name, delay_s = self._venue.name, listing.retry_in_s
            then = "" if listing.given_up else f"; next try in {delay_s:.0f} s"
            log(logging.WARNING, "%s instruments: %s%s", name, text, then)
        if listing.catalog is not None and listing.failure is None:
            for take in self._followers:
                take(listing.catalog)
        self._signal.notify()
        self._on_change(listing)


def _catalogs(listings: Iterable[Listing]) -> list[Catalog]:
    return [listing.catalog for listing in listings if listing.catalog is not None]


def _raise_symbol_failure(name: TypedName, every: list[Listing]) -> None:
    """A refusal may last, so let the other lists come and offer a name that does not need it."""
    _raise_failure(each for each in every if not each.refused)
    if any(each.catalog is None and each.loading for each in every):
        return
    found = look_up(name, _catalogs(every))
    advice = found and f"; that list may have this symbol too, so write {found.market!r}"
    _raise_failure(every, advice or "")


def _raise_failure(listings: Iterable[Listing], advice: str = "") -> None:
    """Raise why a list is missing, unless it is only late."""
    for listing in listings:
        if listing.catalog is None and (failure := listing.failure):
            raise VenueUnavailable(failure.reason, failure.detail + advice, failure.retry_after_s)
