"""Patterns, such as `venue:*-USDT-PERP`, which select markets by their canonical names."""

import difflib
import fnmatch
import re
from collections.abc import Iterable, Iterator

import attrs

from venuekit.model.errors import UnknownMarket, UnknownVenue
from venuekit.model.instruments import Instrument
from venuekit.model.names import OLD_CODES, MarketName, parse_name

_ASSET = re.compile(r"(?!PERP$)[A-Z][A-Z0-9]+")


def is_pattern(text: object) -> bool:
    return isinstance(text, str) and ("*" in text or "?" in text)


@attrs.frozen
class MarketPattern:
    """A name in which `*` stands for any run of characters, and `?` for any one.

    `example` has the kind and the quote asset of every market that fits, if the pattern fixes
    them, so that only the lists which could hold such a market need to be read.
    """

    venue: str
    symbol: str
    settle: str | None
    example: MarketName | None = attrs.field(eq=False)
    _regex: re.Pattern[str] = attrs.field(eq=False, repr=False)

    def __str__(self) -> str:
        return str(parse_name(f"{self.venue}:{self.symbol}"))

    def fits_name(self, market: str) -> bool:
        venue, _, symbol = market.partition(":")
        # A relayed market can be typed without its origin.
        spellings = symbol, symbol.rpartition(":")[2]
        return venue == self.venue and any(map(self._regex.match, spellings))

    def fits(self, instrument: Instrument) -> bool:
        return self.settle in (None, instrument.settle) and self.fits_name(instrument.market)


def parse_pattern(text: str) -> MarketPattern:
    """Read a pattern in any spelling that a name may have. Raises UnknownMarket or UnknownVenue."""
    name = parse_name(text)
    if is_pattern(name.venue):
        raise UnknownVenue(
            f"The venue of {str(name)!r} cannot have a wildcard. Give a pattern for each venue."
        )
    parts = [OLD_CODES.get(part, part) for part in str(name).partition(":")[2].upper().split("-")]
    symbol, example = "-".join(parts), None
    if name.parts and _ASSET.fullmatch(name.parts.quote):
        example = name.parts
    elif parts[-1] in ("C", "P") and len(parts) > 3 and all(map(_ASSET.fullmatch, parts[:2])):
        example = MarketName(venue=name.venue, kind="option", base=parts[0], quote=parts[1])
    regex = re.compile(fnmatch.translate(symbol.replace("[", "[[]")), re.IGNORECASE)
    return MarketPattern(name.venue, symbol, name.settle, example, regex)


def split_patterns(markets: Iterable[str]) -> tuple[list[str], list[MarketPattern]]:
    """Separate the names from the patterns."""
    markets = list(markets)
    patterns = dict.fromkeys(parse_pattern(each) for each in markets if is_pattern(each))
    return [each for each in markets if not is_pattern(each)], list(patterns)


def no_match(
    pattern: MarketPattern, listed: Iterable[Instrument], place: str, remedy: str
) -> UnknownMarket:
    """Build the error for a pattern that nothing fits, suggesting similar ones that would work."""
    listed = [each for each in listed if each.venue == pattern.venue and each.state != "ended"]
    families = {family for each in listed for family in _families(each)}
    near = difflib.get_close_matches(pattern.symbol, families, n=3, cutoff=0.5)
    matches = [f"{pattern.venue}:{symbol}" for symbol in near]
    guess = f" Did you mean {' or '.join(map(repr, matches))}?" if matches else ""
    example = f", such as {listed[0].market!r}" if listed else ""
    return UnknownMarket(
        f"{place} has no market that fits {str(pattern)!r}.{guess} A pattern must fit the whole "
        f"of a canonical name{example}. {remedy}",
        matches,
    )


def _families(instrument: Instrument) -> Iterator[str]:
    base, *rest = instrument.market.rpartition(":")[2].split("-")
    yield f"{base}-*"
    if instrument.kind == "option":
        yield "-".join([base, *rest[:-2], "*", *rest[-1:]])
    else:
        yield "-".join(["*", *rest])
