"""Market names: the canonical form, and the many ways in which people type it."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Literal, TypeAlias

import attrs

from venuekit.model.errors import UnknownMarket, UsageError, excerpt
from venuekit.model.numbers import plain

Kind: TypeAlias = Literal["spot", "perpetual", "future", "option"]
Right: TypeAlias = Literal["call", "put"]

OLD_CODES = {"XBT": "BTC", "XDG": "DOGE"}

_LENGTH_MAX = 200
_SYMBOL = re.compile(
    r"(?P<base>[^-:]+)-(?P<quote>[^-:]+)"
    r"(?:-(?P<perpetual>PERP)|-(?P<expiry>\d{8})(?:-(?P<strike>\d+(?:\.\d+)?)-(?P<right>[CP]))?)?",
    re.ASCII,
)
_CCXT = re.compile(r"(?P<pair>[^:]+):(?P<settle>[^-:]+)(?:-(?P<expiry>\d{6})(?P<option>-.+)?)?")
_RELAYED = re.compile(r"\s*[a-zA-Z][\w-]*\s*:\s*\S")


@attrs.frozen(kw_only=True)
class MarketName:
    """The parts of a canonical name. `str()` gives the name; `expiry` is YYYYMMDD.

    `origin` is the venue whose market `venue` relays, as in `relay:origin:BTC-USDT`.
    """

    venue: str
    origin: str | None = None
    kind: Kind
    base: str
    quote: str
    expiry: str | None = None
    strike: Decimal | None = None
    right: Right | None = None

    def __str__(self) -> str:
        parts = [_asset(self.base), _asset(self.quote)]
        if self.kind == "perpetual":
            parts.append("PERP")
        elif self.expiry is not None:
            parts.append(self.expiry)
        if self.strike is not None and self.right is not None:
            parts += [plain(self.strike), self.right[0].upper()]
        return ":".join(filter(None, (self.venue, self.origin, "-".join(parts))))


@attrs.frozen
class TypedName:
    """A name as a user typed it, normalized. `parts` is None unless it has the canonical shape."""

    venue: str
    symbol: str
    parts: MarketName | None
    settle: str | None = None

    def __str__(self) -> str:
        return str(self.parts) if self.parts else f"{self.venue}:{self.symbol}"


def expiry_date(expiry_ns: int) -> str:
    """The day in a future's or an option's name."""
    return f"{datetime.fromtimestamp(expiry_ns // 10**9, UTC):%Y%m%d}"


def fold(symbol: str) -> str:
    """Erase the differences of case, spacing and separator between spellings of a symbol."""
    tight = re.sub(r"\s*([-/_:])\s*", r"\1", symbol.strip())
    return re.sub(r"[/_]|\s+", "-", tight).upper()


def parse_name(text: str) -> TypedName:
    """Read a market name in any accepted spelling. Raises UnknownMarket if it names no venue."""
    if not isinstance(text, str):
        raise UsageError(
            f"A market is a string such as 'venue:BTC-USDT', not {excerpt(repr(text))}. "
            "Pass a list of them as `*markets`."
        )
    venue, _, rest = text.replace("\ufeff", "").partition(":")
    venue, symbol = venue.strip().lower(), fold(rest)
    if len(text) > _LENGTH_MAX or not (venue and symbol and symbol.isprintable()) or "/" in venue:
        raise UnknownMarket(
            f"{excerpt(text, 60)!r} is not a market name. Write venue:BASE-QUOTE, then -PERP for "
            f"a perpetual, in at most {_LENGTH_MAX} characters."
        )
    settle = None
    if (ccxt := _CCXT.fullmatch(symbol)) and "-" in ccxt["pair"]:
        settle = ccxt["settle"]
        suffix = f"20{ccxt['expiry']}{ccxt['option'] or ''}" if ccxt["expiry"] else "PERP"
        symbol = f"{ccxt['pair']}-{suffix}"
    elif _RELAYED.match(rest) and (parts := (relayed := parse_name(rest)).parts):
        origin = ":".join(filter(None, (parts.venue, parts.origin)))
        parts = attrs.evolve(parts, venue=venue, origin=origin)
        return TypedName(venue, f"{fold(relayed.venue)}:{relayed.symbol}", parts, relayed.settle)
    match = _SYMBOL.fullmatch(symbol)
    return TypedName(venue, symbol, _parts(venue, match) if match else None, settle)


def _parts(venue: str, match: re.Match[str]) -> MarketName:
    pair = MarketName(venue=venue, kind="spot", base=match["base"], quote=match["quote"])
    if match["strike"]:
        return attrs.evolve(
            pair,
            kind="option",
            expiry=match["expiry"],
            strike=Decimal(match["strike"]),
            right="call" if match["right"] == "C" else "put",
        )
    if match["expiry"]:
        return attrs.evolve(pair, kind="future", expiry=match["expiry"])
    return attrs.evolve(pair, kind="perpetual") if match["perpetual"] else pair


def _asset(code: str) -> str:
    # Separators inside an asset's code would make the name read as another kind of market.
    code = re.sub(r"[-/_:\s]", "", code).upper()
    return OLD_CODES.get(code, code)
