"""Resolves a client's symbol to a market of a served venue, without contacting any other venue.

An unknown name is expensive for the feed, which may reload the venue's lists and then searches for
near matches. So only a few are passed to the feed, and the rest are answered from a cache.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import attrs
import msgspec
import trio

from venuekit.feed.source import FeedView
from venuekit.gateway.limits import Refusal, TokenBucket
from venuekit.gateway.messages import encode, milliseconds
from venuekit.model.catalog import Catalog, look_up
from venuekit.model.errors import (
    UnknownMarket,
    UsageError,
    VenuekitError,
    VenueUnavailable,
    excerpt,
    suggest,
)
from venuekit.model.instruments import Instrument
from venuekit.model.names import TypedName, parse_name
from venuekit.model.numbers import plain_or_none

_FRESH_S = 10
_LIST_S_MAX, _ALL_LISTS_S_MAX = 8, 7
_MISSES_PER_S, _MISSES_BURST = 0.1, 10


@attrs.define
class _CachedMarkets:
    """One venue's cached instruments. It is not `complete` while one of its lists is unavailable.

    `rows` are its part of the reply to `get_symbols`, encoded on first use.
    """

    instruments: list[Instrument]
    catalog: Catalog
    pairs: set[tuple[str, str]]
    read_s: float
    complete: bool
    rows: list[msgspec.Raw] | None = None


@attrs.define(eq=False, repr=False)
class SymbolResolver:
    """Looks symbols up among the venues that `venues` says are served now."""

    _view: FeedView
    _venues: Callable[[], Iterable[str]]
    default_venue: str | None
    _cache: dict[str, _CachedMarkets] = attrs.Factory(dict)
    _published: Catalog | None = None
    _misses: dict[str, TokenBucket] = attrs.Factory(dict)

    async def resolve(self, symbol: str, deadline_s: float) -> str:
        """Return the market's canonical name. Raises Refusal."""
        with refusing_failed_lookups(deadline_s):
            venues = sorted(self._venues())
            prefix, colon, _ = symbol.partition(":")
            if colon and "/" not in prefix:  # ccxt's BTC/USDT:USDT names no venue.
                if (venue := parse_name(symbol).venue) not in venues:
                    raise UnknownMarket(
                        f"This gateway does not serve {excerpt(venue, 60)!r}. "
                        + suggest(venue, venues)
                    )
            else:
                symbol = f"{await self._venue_of(symbol, venues)}:{symbol}"
            found = await self._find(symbol)
            if found.state == "ended":
                raise UnknownMarket(f"{found.market} has expired, or is no longer listed.")
            return found.market

    async def describe(self) -> tuple[list[msgspec.Raw], list[str]]:
        """Return a row for each market, and the venues whose lists are unavailable."""
        venues = sorted(self._venues())
        lists = await self._markets_of_all(venues)
        rows = []
        for cached in (lists[venue] for venue in venues if venue in lists):
            if cached.rows is None:
                cached.rows = [msgspec.Raw(encode(_row(each))) for each in cached.instruments]
            rows += cached.rows
        return rows, [v for v in venues if v not in lists or not lists[v].complete]

    async def _venue_of(self, symbol: str, venues: list[str]) -> str:
        """Find the venue of a bare symbol."""
        names = {venue: parse_name(f"{venue}:{symbol}") for venue in venues}
        if len(names) == 1:
            return venues[0]
        default = names.get(self.default_venue or "")
        if default is not None:
            cached = (await self._markets_of_all([default.venue])).get(default.venue)
            if cached is None or not cached.complete or self._look_up(default, cached):
                return default.venue
        lists = await self._markets_of_all(venues)
        found = {venue: self._look_up(names[venue], cached) for venue, cached in lists.items()}
        markets = sorted(each.market for each in found.values() if each)
        shown = excerpt(symbol, 60)
        if len(markets) > 1:
            raise UnknownMarket(f"{shown!r} could be {' or '.join(markets)}. Use one of those.")
        if missing := [v for v in venues if v not in lists or not (found[v] or lists[v].complete)]:
            raise Refusal(
                "VENUE_UNAVAILABLE",
                f"Without all the markets of {', '.join(missing)}, there is no telling whose "
                f"{shown!r} is. Write VENUE:{shown}.",
            )
        if markets:
            return markets[0].partition(":")[0]
        if default is not None:
            return default.venue
        served = ", ".join(venues) or "none yet"
        raise UnknownMarket(f"No served venue ({served}) has {shown!r}. get_symbols lists all.")

    async def _find(self, spelling: str) -> Instrument:
        name = parse_name(spelling)
        misses = self._misses.setdefault(name.venue, TokenBucket(_MISSES_PER_S, _MISSES_BURST))
        ask, parts = not misses.delay_s(), name.parts
        if parts is not None and parts.kind == "option":
            # Some venues have a list for each family of options, and the feed would keep asking for
            # that of a family that a client made up. A real family has a market with an expiry.
            ask = ask and (parts.base, parts.quote) in (await self._markets_of(name.venue)).pairs
        if ask:
            try:
                return await self._view.instrument(spelling)
            except UnknownMarket:
                misses.take()
                raise
        if found := self._look_up(name, cached := await self._markets_of(name.venue)):
            return found
        if not cached.complete:
            raise VenueUnavailable("unreachable", f"one of {name.venue}'s lists is missing")
        raise UnknownMarket(f"{name.venue} lists no {str(name)!r}. get_symbols lists all.")

    def _look_up(self, name: TypedName, cached: _CachedMarkets) -> Instrument | None:
        # Include markets whose publisher is down, or a bare symbol would move to another venue.
        return look_up(name, [self._view.relay.catalog if self._view.relay else cached.catalog])

    async def _markets_of(self, venue: str) -> _CachedMarkets:
        # The directory makes a new catalog whenever a publisher comes or goes.
        if (relay := self._view.relay) and self._published is not relay.catalog:
            self._published = relay.catalog
            self._cache.clear()
        cached = self._cache.get(venue)
        if cached is None or trio.current_time() > cached.read_s + _FRESH_S:
            instruments, complete = await self._fetch_list(venue)
            cached = self._cache.get(venue)  # Another client may have filled it meanwhile.
            if cached is None or cached.instruments != instruments:
                pairs = {(each.base, each.quote) for each in instruments if each.expiry_ns}
                cached = _CachedMarkets(instruments, Catalog(instruments), pairs, 0, complete)
            cached.read_s, cached.complete = trio.current_time(), complete
            self._cache[venue] = cached
        return cached

    async def _fetch_list(self, venue: str) -> tuple[list[Instrument], bool]:
        """Return the instruments that are available, and whether the list is complete."""
        with trio.move_on_after(_ALL_LISTS_S_MAX), suppress(VenueUnavailable):
            return await self._view.instruments(venue), True
        if some := await self._view.loaded_instruments(venue):
            return some, False
        return await self._view.instruments(venue), True

    async def _markets_of_all(self, venues: Iterable[str]) -> dict[str, _CachedMarkets]:
        lists = {}

        async def fetch(venue: str) -> None:
            with trio.move_on_after(_LIST_S_MAX), suppress(VenuekitError):
                lists[venue] = await self._markets_of(venue)

        async with trio.open_nursery() as nursery:
            for venue in venues:
                nursery.start_soon(fetch, venue)
        return lists


@contextmanager
def refusing_failed_lookups(deadline_s: float) -> Iterator[None]:
    """Apply the deadline, and turn any failure to find a symbol into a Refusal."""
    try:
        with trio.fail_at(deadline_s):
            yield
    except trio.TooSlowError:
        text = "The venue has not yet sent its list of markets. Try again."
        raise Refusal("TIMEOUT", text) from None
    except UsageError as error:
        raise Refusal("INVALID_SYMBOL", excerpt(error, 600)) from None
    except VenuekitError as error:
        raise Refusal(
            "VENUE_UNAVAILABLE", f"The venue's markets cannot be had ({excerpt(error)}). Try again."
        ) from None


def _row(instrument: Instrument) -> dict[str, object]:
    numbers = ("min_size", "max_size", "tick_size", "lot_size", "unit_size", "strike")
    return {
        "symbol": instrument.market,
        "base": instrument.base,
        "quote": instrument.quote,
        "status": instrument.state,
        **{name: plain_or_none(getattr(instrument, name)) for name in numbers},
        "unit_asset": instrument.unit_asset,
        "kind": instrument.kind,
        "settle": instrument.settle,
        "expiry": milliseconds(instrument.expiry_ns),
        "right": instrument.right,
        **_varying_tick(instrument),
    }


def _varying_tick(instrument: Instrument) -> dict[str, object]:
    if instrument.price_digits is None:
        return {}
    coarsest = plain_or_none(instrument.tick_size_max)
    return {"price_digits": instrument.price_digits, "tick_size_max": coarsest}
