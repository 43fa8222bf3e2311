"""Finding an instrument by any spelling of its name."""

import difflib
import heapq
import re
from collections.abc import Iterable, Sequence

from venuekit.model.errors import UnknownMarket
from venuekit.model.instruments import Instrument
from venuekit.model.names import TypedName, fold

# difflib takes 15 µs for an instrument, and every book waits while a live feed builds an error.
_COMPARED_MAX = 100


class Catalog:
    """An index of instruments, by canonical name and by the venue's own symbol."""

    def __init__(self, instruments: Iterable[Instrument] = ()) -> None:
        self._by_market: dict[str, tuple[Instrument, ...]] = {}
        self._by_native: dict[str, tuple[Instrument, ...]] = {}
        self._spot_venues: set[str] = set()
        for instrument in instruments:
            self.add(instrument)

    def add(self, new: Instrument) -> None:
        """Add or redefine an instrument. A live one displaces an ended one of the same name."""
        if new.kind == "spot":
            self._spot_venues.add(new.venue)
        symbols = {fold(new.native)}
        if new.market.count(":") > 1:  # A relayed market can be typed without its origin.
            symbols.add(new.market.rpartition(":")[2])
        # The indexes share one tuple, since each container brings a full garbage collection nearer.
        alone = (new,)
        places = [(self._by_native, f"{new.venue}:{symbol}") for symbol in symbols]
        for index, key in [(self._by_market, new.market), *places]:
            rivals = [
                old
                for old in index.get(key, ())
                if (old.segment, old.native) != (new.segment, new.native) and old.state != "ended"
            ]
            index[key] = (*rivals, *(alone if new.state != "ended" else ())) if rivals else alone

    def reuse(self, new: Instrument) -> Instrument:
        """This catalog's own copy of an unchanged definition, or else `new`."""
        return next((old for old in self.named(new.market) if old == new), new)

    def instruments(self) -> list[Instrument]:
        return [each for known in self._by_market.values() for each in known]

    def named(self, market: str) -> Sequence[Instrument]:
        return self._by_market.get(market, ())

    def has_spot(self, venue: str) -> bool:
        return venue in self._spot_venues

    def by_name(self, name: TypedName) -> list[Instrument]:
        return [each for each in self.named(str(name)) if name.settle in (None, each.settle)]

    def by_symbol(self, name: TypedName) -> Sequence[Instrument]:
        return () if name.settle else self._by_native.get(f"{name.venue}:{name.symbol}", ())


def look_up(name: TypedName, catalogs: Sequence[Catalog]) -> Instrument | None:
    """Find an instrument, or return None. Raises UnknownMarket if the name fits several."""
    found = [each for catalog in catalogs for each in catalog.by_name(name)]
    if not found:
        found = [each for catalog in catalogs for each in catalog.by_symbol(name)]
        if any(catalog.has_spot(name.venue) for catalog in catalogs):
            # Whoever names a spot pair that is not listed must not be given a contract instead.
            found = [each for each in found if not _names_spot_pair_of(each, name)]
    found = list({(each.segment, each.native): each for each in found}.values())
    markets = sorted({each.market for each in found})
    if len(markets) > 1:
        choices = " and ".join(map(repr, markets))
        raise UnknownMarket(f"{str(name)!r} could be {choices}. Use one of those names.", markets)
    if len(found) > 1:
        natives = " and ".join(repr(each.native) for each in found)
        raise UnknownMarket(
            f"The adapter gives {natives} the same name, {markets[0]!r}, so neither can be used "
            "by it. Report this to the adapter's maintainers."
        )
    return found[0] if found else None


def _names_spot_pair_of(contract: Instrument, name: TypedName) -> bool:
    return contract.kind != "spot" and name.symbol == fold(f"{contract.base}-{contract.quote}")


def _shortlist(symbol: str, listed: list[Instrument]) -> list[Instrument]:
    """The instruments whose names have the most pairs of letters in common with the symbol."""
    if len(listed) <= _COMPARED_MAX:
        return listed
    pairs = {symbol[at : at + 2] for at in range(max(len(symbol) - 1, 1))}
    pairs |= {pair[::-1] for pair in pairs}  # Two letters may have been swapped.
    find = re.compile(f"(?={'|'.join(map(re.escape, pairs))})").findall

    def likeness(each: Instrument) -> float:
        names = f"{each.market} {each.native}"
        return len(find(names, len(each.venue))) / (len(names) + 2 * len(symbol))

    return heapq.nlargest(_COMPARED_MAX, listed, key=likeness)


def unknown(name: TypedName, catalogs: Sequence[Catalog], place: str, remedy: str) -> UnknownMarket:
    """Build the error for a name that `look_up` did not find, suggesting similar names."""
    spellings: dict[str, list[str]] = {}
    for each in _shortlist(name.symbol, [x for catalog in catalogs for x in catalog.instruments()]):
        for spelling in (each.market.partition(":")[2], fold(each.native)):
            spellings.setdefault(spelling, []).append(each.market)
    near = difflib.get_close_matches(name.symbol, spellings, n=6)
    matches = list(dict.fromkeys(market for text in near for market in spellings[text]))[:4]
    guess = f" Did you mean {' or '.join(map(repr, matches))}?" if matches else ""
    settled = f" settled in {name.settle}" if name.settle else ""
    return UnknownMarket(f"{place} has no {str(name)!r}{settled}.{guess} {remedy}", matches)
