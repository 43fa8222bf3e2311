"""The books and price paths that a test chooses for a simulated market. No I/O."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import TypeAlias

from venuekit.feed.options import read_amount
from venuekit.model.errors import UsageError, excerpt
from venuekit.testing.market import SimulatedMarket

Number: TypeAlias = Decimal | int | float | str
GivenLevels: TypeAlias = Iterable[tuple[Number, Number]] | Mapping[Number, Number]

LEVELS_MAX = 10_000
# Every level changes at each step of a glide, so a deep random book would make a test slow.
_RANDOM_LEVELS_KEPT = 50


def read_side(name: str, given: GivenLevels) -> dict[Decimal, Decimal]:
    """Read one side of a book, given as pairs or as a mapping, into sizes by price."""
    rule = f"`{name}` must be pairs of price and size, such as [('100.5', 2)]"
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise UsageError(f"{rule}, not {excerpt(repr(given), 60)}.")
    sizes: dict[Decimal, Decimal] = {}
    for pair in given.items() if isinstance(given, Mapping) else given:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise UsageError(f"{rule}, but it holds {excerpt(repr(pair), 60)}.")
        if (price := read_amount("price", pair[0])) in sizes:
            raise UsageError(f"`{name}` has the price {price:f} twice. Add the sizes together.")
        if len(sizes) == LEVELS_MAX:
            raise UsageError(f"`{name}` may have at most {LEVELS_MAX:,} levels.")
        sizes[price] = read_amount("size", pair[1])
    return sizes


class Glide:
    """A market's way, in a straight line, to a mid price. The book keeps its shape."""

    def __init__(
        self, market: SimulatedMarket, price: Decimal, now_s: float, over_s: float
    ) -> None:
        self.end_s = now_s + over_s
        self._market, self._over_s = market, over_s
        self._to = market.nearest_key(price)
        self._from = self._shown = market.mid_key
        depth = None if market.is_scripted else _RANDOM_LEVELS_KEPT
        self._half_spread, self._bids, self._asks = market.shape(depth)

    def advance(self, now_s: float) -> None:
        """Move the book to where it is due, and trade a lot there if the price has changed."""
        market, tick, left_s = self._market, self._market.tick_keys, self.end_s - now_s
        ticks_left = (self._to - self._from) / tick * left_s / self._over_s if left_s > 0 else 0
        mid = max(self._to - tick * round(ticks_left), 2 * tick)
        # Each side is placed the same distance from the mid, so that the mid is exactly as asked.
        half_spread = min(self._half_spread, mid - tick)
        bids = {behind + half_spread - mid: lots for behind, lots in self._bids}
        asks = {behind + half_spread + mid: lots for behind, lots in self._asks}
        market.replace_book({key: lots for key, lots in bids.items() if key < 0} | asks)
        if mid != self._shown:
            market.trade_at("buy" if mid > self._shown else "sell", mid)
            self._shown = mid
