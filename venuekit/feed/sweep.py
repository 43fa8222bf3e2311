"""What it would cost to take a quantity from the books of one or more markets. No I/O."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import reduce
from operator import attrgetter
from typing import NamedTuple, get_args

import attrs

from venuekit.feed import options
from venuekit.feed.best import Offer, check_comparable, offer_in_coins
from venuekit.model.assets import Assets
from venuekit.model.errors import UsageError
from venuekit.model.events import BookUpdate, Level, Side
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, QUOTIENT, plain
from venuekit.session.topic import Topic

# An inverse level's quantity is itself rounded. Fewer digits keep that out of a round size.
_SIZES = QUOTIENT.copy()
_SIZES.prec -= 4


@attrs.frozen(kw_only=True)
class SweepPart:
    """One market's share of a sweep.

    `quantity` is in coins, and `average_price` and `worst_price` are for one coin. `size` and
    `limit_price` are the same quantity and worst price in the venue's own units, for an order.
    """

    market: str
    quantity: Decimal
    average_price: Decimal
    worst_price: Decimal
    size: Decimal
    limit_price: Decimal


@attrs.frozen(kw_only=True)
class Sweep:
    """The result of taking `quantity` coins from the best known levels, before fees.

    The prices are for the `filled` part, and are None if that is nothing. `left_out` names the
    markets whose books were not synchronized. `exhausted` names those whose known levels were all
    taken, and which may have more beyond them.
    """

    side: Side
    quantity: Decimal
    filled: Decimal
    average_price: Decimal | None
    worst_price: Decimal | None
    split: tuple[SweepPart, ...]
    left_out: tuple[str, ...]
    exhausted: tuple[str, ...]

    @property
    def covered(self) -> bool:
        """Whether the known levels hold the whole quantity."""
        return self.filled == self.quantity


class SweptBook(NamedTuple):
    """A market to sweep. `levels` gives what a taker meets, and is None without a trusted book."""

    market: str
    instrument: Instrument | None
    levels: Callable[[Side], Iterator[Level]] | None


class _Slice(NamedTuple):
    """A level, or the part of it that is taken, in coins and in the venue's units."""

    offer: Offer
    level: Level
    is_last: bool


def swept_topic(topic: Topic) -> SweptBook:
    def levels(side: Side) -> Iterator[Level]:
        # Most sweeps end near the top, and reading a deep book whole would make every Decimal.
        given, depth = 0, 16
        while isinstance(now := topic.current(depth), BookUpdate):
            best = (now.asks if side == "buy" else now.bids) or ()
            yield from best[given:]
            if len(best) < depth:
                return
            given, depth = depth, 8 * depth

    is_trusted = isinstance(topic.current(None), BookUpdate)
    return SweptBook(topic.market, topic.instrument, levels if is_trusted else None)


def sweep_books(
    side: Side,
    quantity: Decimal | int | str,
    books: Sequence[SweptBook],
    aliases: Mapping[str, str] | None,
) -> Sweep:
    side = options.choose("side", side, get_args(Side))
    left = wanted = options.read_amount("quantity", quantity)
    if not books:
        raise UsageError("Name the markets to sweep, such as 'a:BTC-USDT', 'b:BTC-USDT'.")
    assets = Assets(aliases)
    check_comparable([book.instrument for book in books if book.instrument], assets)
    ladders, left_out, taken = [], [], dict[str, list[_Slice]]()
    # A market that is named twice has its levels only once.
    for market, instrument, levels in {book.market: book for book in books}.values():
        if instrument is None or levels is None:
            left_out.append(market)
        else:
            ladders.append(_slices(instrument, levels(side), assets))
            taken[market] = []
    worst_price = None
    for each in heapq.merge(*ladders, key=attrgetter("offer.price"), reverse=side == "sell"):
        part = each if each.offer.quantity <= left else _cut(each, left)
        taken[part.offer.market].append(part)
        worst_price, left = part.offer.price, EXACT.subtract(left, part.offer.quantity)
        if not left:
            break
    everything = [each for slices in taken.values() for each in slices]
    return Sweep(
        side=side,
        quantity=wanted,
        filled=_total([each.offer.quantity for each in everything]),
        average_price=_average_price(everything) if everything else None,
        worst_price=worst_price,
        split=tuple(_part(slices) for slices in taken.values() if slices),
        left_out=tuple(left_out),
        exhausted=tuple(name for name, slices in taken.items() if slices and slices[-1].is_last),
    )


def _slices(instrument: Instrument, levels: Iterator[Level], assets: Assets) -> Iterator[_Slice]:
    level = next(levels, None)
    while level is not None:
        following = next(levels, None)
        yield _Slice(offer_in_coins(instrument, level, assets), level, following is None)
        level = following


def _cut(whole: _Slice, quantity: Decimal) -> _Slice:
    offer, (price, size) = whole.offer, whole.level
    size = _SIZES.divide(EXACT.multiply(size, quantity), offer.quantity)
    return _Slice(attrs.evolve(offer, quantity=quantity), Level(price, size), is_last=False)


def _part(slices: Sequence[_Slice]) -> SweepPart:
    worst = slices[-1]
    return SweepPart(
        market=worst.offer.market,
        quantity=_total([each.offer.quantity for each in slices]),
        average_price=_average_price(slices),
        worst_price=worst.offer.price,
        size=_total([each.level.size for each in slices]),
        limit_price=worst.level.price,
    )


def _average_price(slices: Sequence[_Slice]) -> Decimal:
    cost = _total([EXACT.multiply(each.offer.price, each.offer.quantity) for each in slices])
    return QUOTIENT.divide(cost, _total([each.offer.quantity for each in slices]))


def _total(values: Sequence[Decimal]) -> Decimal:
    return Decimal(plain(reduce(EXACT.add, values, Decimal(0))))
