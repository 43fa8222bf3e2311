"""A book message as a decoder returns it, with its ids parsed and its levels still raw JSON."""

import re
from typing import TypeAlias

import attrs
import msgspec

from venuekit.model.errors import excerpt
from venuekit.model.numbers import DIGITS_MAX, EXPONENT_MAX

RawLevels: TypeAlias = msgspec.Raw | bytes

LEVELS_MAX = 250_000


@attrs.frozen
class LevelFormat:
    """Where price and size stand in one level: two array positions, or two object keys.

    Either may be a JSON string or a JSON number. Whatever else a level holds is ignored.

    Where both sides come in one array, give that as `BookData.bids`, and `b"[]"` as `asks`. Each
    level then names its side at the place `side`, or by the sign of its size.

    Attributes:
        side_names: The values at `side` for a bid and for an ask.
        signed: Whether a bid's size is positive, and an ask's negative.
        count: The place of the number of orders, for a venue where a count of 0 deletes the level.
    """

    price: int | str = 0
    size: int | str = 1
    side: int | str | None = attrs.field(default=None, kw_only=True)
    side_names: tuple[str, str] = attrs.field(default=("bid", "ask"), kw_only=True)
    signed: bool = attrs.field(default=False, kw_only=True)
    count: int | str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if type(self.price) is not type(self.size) or self.price == self.size:
            raise ValueError("price and size must be two different positions, or two keys")
        places = [self.price, self.size, *(x for x in (self.side, self.count) if x is not None)]
        if len({type(place) for place in places}) > 1 or len(set(places)) < len(places):
            raise ValueError("side and count need positions, or keys, of their own, as price has")
        if any(isinstance(place, int) and place < 0 for place in places):
            raise ValueError("positions in a level count from 0")
        if self.signed and (self.side is not None or self.count is None):
            raise ValueError("signed sizes need a `count`, since 0 has no sign, and take no `side`")
        names = {name for name in self.side_names if re.fullmatch(r"-?\w+", name, re.ASCII)}
        if len(names) != 2 or len(self.side_names) != 2:
            raise ValueError("`side_names` must be two different words, such as ('bid', 'offer')")


class BookData(msgspec.Struct, frozen=True, gc=False):
    """A snapshot or an update of the book of the native `symbol`.

    `bids` and `asks` are JSON arrays of levels, undecoded. `sequence` is the id that the book
    has after this message, `previous` the id that it says it follows, and `first` the lowest id
    that it covers. `depth` tells apart venues' channels that differ in depth alone.
    """

    symbol: str
    bids: RawLevels
    asks: RawLevels
    sequence: int | None = None
    venue_ns: int | None = None
    snapshot: bool = False
    previous: int | None = None
    first: int | None = None
    depth: int | None = None
    checksum: int | None = None


def unreadable(levels: object, positive_prices: bool = False) -> ValueError:
    price = "a price above zero" if positive_prices else "a price"
    return ValueError(
        f"cannot hold the level at {excerpt(levels, 80)!r}: it needs {price} and a size that is "
        f"not negative, of up to {DIGITS_MAX} significant digits, "
        f"from 1e-{EXPONENT_MAX} to 1e{EXPONENT_MAX}, and all else that its LevelFormat names"
    )


def too_deep() -> ValueError:
    return ValueError(f"a side has more than the limit of {LEVELS_MAX:,} levels")
