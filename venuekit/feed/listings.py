"""A venue's instrument lists: loaded when first needed, and kept fresh from then on."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping

import trio

from venuekit.adapter.venue import Request, Segment, Venue
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.errors import AdapterError, VenueUnavailable, excerpt
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.model.names import MarketName, TypedName
from venuekit.wire.network import Network
from venuekit.wire.pacing import Backoff
from venuekit.wire.rest import RestClient
from venuekit.wire.tasks import Signal

REFRESH_EVERY_S = 900
RECHECK_S_MIN = 60
FRESH_S = 10
PAGES_MAX = 100
_ROWS_A_TURN = 100

# The segments whose lists are to be used, or None for all. No other is asked for.
Among = Collection[str | None] | None


class Listing:
    """One list, with all its pages. `catalog` is None until it has been read once.

    An `optional` one was asked for by a part of a name, such as an option's family, and so may
    not exist.
    """

    def __init__(
        self, venue: str, segment: Segment, request: Request, rest: RestClient, optional: bool
    ) -> None:
        self._optional = optional
        self.lists_all = segment.lists_all
        self.catalog: Catalog | None = None
        self.failure: VenueUnavailable | None = None
        self.loaded_s = -math.inf
        self.loading = True
        self.retry_in_s = 0.0
        self._venue = venue
        self._segment = segment
        self._request = request
        self._rest = rest
        self._pause = trio.CancelScope()
        self._optional_pages: dict[Request, bytes] = {}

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

    def reload(self, age_s_min: float) -> None:
        """Load again as soon as the list is that old."""
        due_s = self.loaded_s + age_s_min
        self._pause.deadline = min(self._pause.deadline, due_s)
        self.loading = self.loading or (self.failure is None and due_s <= trio.current_time())

    async def run(self, network: Network, on_change: Callable[["Listing"], None]) -> None:
        backoff = Backoff(network.dice, first_s=1)
        while True:
            try:
                self.catalog, self.failure = await self._load(), None
            except VenueUnavailable as error:
                self.failure, self.loading = error, False
                floor_s = RECHECK_S_MIN if self.refused else 0
                self.retry_in_s = max(backoff.next_s(), error.retry_after_s, floor_s)
                on_change(self)
                await trio.sleep(self.retry_in_s)
                if self.given_up:
                    return
                continue
            backoff.reset()
            self.loaded_s, self.loading = trio.current_time(), False
            self._pause = trio.move_on_at(self.loaded_s + REFRESH_EVERY_S)
            on_change(self)
            with self._pause:
                await trio.sleep_forever()
            self.loading = True

    async def _load(self) -> Catalog:
        catalog, pages = Catalog(), [self._request]
        for request in pages:
            if len(pages) > PAGES_MAX:
                raise VenueUnavailable("unreadable", f"a list has over {PAGES_MAX} pages")
            if (body := await self._fetch(request)) is None:
                continue
            try:
                for count, row in enumerate(self._segment.decode_instruments(request, body)):
                    if isinstance(row, Request):
                        pages.append(row)
                    else:
                        catalog.add(row)
                    if count % _ROWS_A_TURN == 0:
                        await trio.lowlevel.checkpoint()
            except VenueUnavailable as error:
                raise VenueUnavailable(error.reason, excerpt(error.detail, 400)) from None
            except Exception as error:
                raise VenueUnavailable(
                    "unreadable",
                    f"the {self._venue} adapter cannot read {request.path} "
                    f"({excerpt(repr(error))})",
                ) from error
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


class Listings:
    """`on_change` is called after each attempt to load a list, good or bad."""

    def __init__(
        self,
        venue: Venue,
        rests: Mapping[str | None, RestClient],
        network: Network,
        nursery: trio.Nursery,
        on_change: Callable[[Listing], None],
    ) -> None:
        self._venue = venue
        self._rests = rests
        self._network = network
        self._nursery = nursery
        self._on_change = on_change
        self._signal = Signal()
        self._lists: dict[tuple[str | None, Request], Listing] = {}
        self._logged: dict[Listing, str] = {}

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

    async def everything(self, among: Among = None) -> list[Instrument]:
        every = self._lists_for(None, among)
        await self._signal.wait_for(lambda: all(each.catalog or each.failure for each in every))
        _raise_failure(every)
        return list(dict.fromkeys(i for each in _catalogs(every) for i in each.instruments()))

    def holder(self, market: str) -> Listing | None:
        """The list that a market came from."""
        held = (
            each for each in self._lists.values() if each.catalog and each.catalog.named(market)
        )
        return next(held, None)

    def homes(self, name: MarketName) -> set[str | None]:
        """The segments that could list a name. It loads nothing, and is for any thread."""
        return {each.name for each in self._venue.segments if self._requests(each, name)}

    def _lists_for(self, name: MarketName | None, among: Among = None) -> list[Listing]:
        found = []
        for segment in self._venue.segments:
            if segment.name in self._rests and (among is None or segment.name in among):
                requests = self._requests(segment, name)
                general = self._requests(segment, None) if name else requests
                found += [self._list(segment, each, each not in general) for each in requests]
        return found

    def _requests(self, segment: Segment, name: MarketName | None) -> list[Request]:
        try:
            return list(segment.listings(name))
        except Exception as error:
            raise AdapterError(
                f"The {self._venue.name} adapter's listings raised {excerpt(repr(error))}."
            ) from error

    def _list(self, segment: Segment, request: Request, optional: bool) -> Listing:
        if (listing := self._lists.get((segment.name, request))) is None:
            rest = self._rests[segment.name]
            listing = Listing(self._venue.name, segment, request, rest, optional)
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
