"""The Python version of the price ladder. Tests compare the compiled version against it."""

import json
import re
from bisect import bisect_left, insort
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import chain
from typing import Any

from venuekit.book.data import LEVELS_MAX, LevelFormat, RawLevels, too_deep, unreadable
from venuekit.book.layout import Layout
from venuekit.book.rules import SequenceRule
from venuekit.model.events import Changes, Level
from venuekit.model.numbers import DIGITS_MAX, EXPONENT_MAX, plain

# How deep arrays and objects may nest in the ignored fields of a level.
NESTING_MAX = 16
TRADE_IDS_KEPT = 1024

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?0*\d{1,4})?", re.ASCII)
_USUAL = re.compile(r"(\d{1,9})(?:\.(\d{0,8}[1-9])0*|\.0+)?", re.ASCII)
_ESCAPE = re.compile(r'\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})')
# Objects come as tuples of pairs, so that a repeated key shows. `int` refuses NaN and Infinity.
_decode = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=int, object_pairs_hook=tuple
).decode
_ZERO = Decimal(0)


def _number(text: str) -> Decimal:
    if usual := _USUAL.fullmatch(text):
        return Decimal(f"{usual[1]}.{usual[2]}" if usual[2] else usual[1])
    if not _NUMBER.fullmatch(text):
        raise ValueError(text)
    value = Decimal(text)
    digits = "".join(map(str, value.as_tuple().digits)).rstrip("0")
    if value and (len(digits) > DIGITS_MAX or abs(value.adjusted()) > EXPONENT_MAX):
        raise ValueError(text)
    return Decimal(plain(value))


def _nesting(value: object) -> int:
    if isinstance(value, tuple):
        value = [field for _, field in value]
    return 1 + max(map(_nesting, value), default=0) if isinstance(value, list) else 0


def _rows(raw: RawLevels) -> list[Any]:
    # An escape may not stand for part of a number or a key, so each becomes a plain backslash.
    text = _ESCAPE.sub(r"\\\\", str(raw, "utf-8", "surrogateescape"))
    rows = _decode(text)
    if type(rows) is not list:
        raise TypeError
    if text.count("[") + text.count("{") > len(rows) + 1 and _nesting(rows) > NESTING_MAX + 2:
        raise ValueError
    return rows


def _field(row: Any, place: int | str) -> Any:
    if type(row) is list:
        return row[place]  # type: ignore[index]
    if type(row) is not tuple:
        raise TypeError
    [field] = (field for key, field in row if key == place)
    return field


def _read(
    raw: RawLevels, form: LevelFormat, positive_prices: bool, sides: Sequence[list[Level]], at: int
) -> None:
    """Append each level to the side that it names, or else to the side `at`."""
    try:
        for row in _rows(raw):
            price, size = _number(_field(row, form.price)), _number(_field(row, form.size))
            if form.side is not None:
                at = form.side_names.index(_field(row, form.side))
            elif form.signed and size:
                at, size = size < 0, size.copy_abs()
            elif form.signed:
                raise ValueError
            count = 1 if form.count is None else _number(_field(row, form.count))
            if size < 0 or count < 0:
                raise ValueError
            level = Level(price, size if count else _ZERO)
            if level.price > 0 or not positive_prices:
                sides[at].append(level)
            elif level.price or level.size:  # A delete of price 0 is only padding.
                raise ValueError
    except (ValueError, TypeError, LookupError, RecursionError):
        raise unreadable(bytes(raw), positive_prices) from None


class _Side:
    def __init__(self, *, bids: bool) -> None:
        self.bids = bids
        self.prices: list[Decimal] = []
        self.levels: dict[Decimal, Level] = {}
        self.edge: Decimal | None = None

    def update(self, changes: list[Level], window: int) -> tuple[Level, ...]:
        if (edge := self.edge) is not None:
            changes = [c for c in changes if (c.price >= edge if self.bids else c.price <= edge)]
        for level in changes:
            self._set(level)
        if 0 < window < len(self.prices):
            for level in self.best(len(self.prices))[window:]:
                changes.append(Level(level.price, _ZERO))
                self._set(changes[-1])
        if len(self.prices) > LEVELS_MAX:
            raise too_deep()
        return tuple(changes)

    def _set(self, level: Level) -> None:
        if level.size:
            if level.price not in self.levels:
                insort(self.prices, level.price)
            self.levels[level.price] = level
        elif self.levels.pop(level.price, None):
            del self.prices[bisect_left(self.prices, level.price)]

    def best(self, depth: int) -> tuple[Level, ...]:
        prices = self.prices[: -depth - 1 : -1] if self.bids else self.prices[:depth]
        return tuple(map(self.levels.__getitem__, prices))

    def known_below(self, count: int) -> bool:
        return self.edge is not None and len(self.prices) < count


class Ladder:
    """Both sides of a book, sorted and exact.

    A side is cut to `window` levels, unless that is 0. After each change the flags say whether
    the book is `crossed`, whether a bounded side is `near_edge` (under `low_water` levels) or
    `out_of_range` (empty), whether a side is `overfull`, and, in `alarm`, whether any of that is
    so. With `positive_prices`, a level whose price is not above zero cannot be held.
    """

    def __init__(
        self,
        level_format: LevelFormat,
        window: int = 0,
        low_water: int = 1,
        positive_prices: bool = False,
    ) -> None:
        self._positive_prices = positive_prices
        self._format = level_format
        self._window = window
        self._capacity = 0
        self._low_water = max(low_water, 1)
        self._bids, self._asks = _Side(bids=True), _Side(bids=False)
        self._review()

    def apply(self, bids: RawLevels, asks: RawLevels) -> Changes:
        """Apply two JSON arrays of levels, and return the changes that a copy of the book needs.

        That leaves out levels beyond an edge, and adds a delete for each one cut by the window.
        Raises ValueError if a level cannot be held, after which the ladder must be discarded.
        """
        return self._take(bids, asks, self._format)

    def dump(self) -> tuple[bytes, bytes]:
        """Each side as a JSON array of [price, size], for `load`."""
        bids, asks = (
            ",".join(f'["{plain(price)}","{plain(size)}"]' for price, size in side)
            for side in self.top(LEVELS_MAX)
        )
        return f"[{bids}]".encode(), f"[{asks}]".encode()

    def load(self, bids: RawLevels, asks: RawLevels) -> None:
        self._take(bids, asks, LevelFormat())

    def _take(self, raw_bids: RawLevels, raw_asks: RawLevels, form: LevelFormat) -> Changes:
        bids: list[Level] = []
        asks: list[Level] = []
        for at, raw in enumerate((raw_bids, raw_asks)):
            _read(raw, form, self._positive_prices, (bids, asks), at)
        changes = Changes(
            self._bids.update(bids, self._window), self._asks.update(asks, self._window)
        )
        self._review()
        return changes

    def bound(self, bid_edge: Decimal | None, ask_edge: Decimal | None) -> None:
        """Ignore, from now on, the levels beyond these prices: their neighbours are unknown."""
        for side, edge in ((self._bids, bid_edge), (self._asks, ask_edge)):
            try:
                side.edge = None if edge is None else _number(str(edge))
            except ValueError:
                raise unreadable(str(edge).encode()) from None
        self._review()

    def expect_at_most(self, levels: int) -> None:
        """From now on a side with more levels than this is `overfull`, unless it is 0."""
        self._capacity = levels
        self._review()

    def full_edges(self, limit: int) -> tuple[Decimal | None, Decimal | None]:
        """The worst price of each side that has at least `limit` levels."""
        bids, asks, limit = self._bids.prices, self._asks.prices, max(limit, 1)
        return bids[0] if len(bids) >= limit else None, asks[-1] if len(asks) >= limit else None

    def top(self, depth: int) -> tuple[tuple[Level, ...], tuple[Level, ...]]:
        """The best `depth` bids and asks."""
        return self._bids.best(depth), self._asks.best(depth)

    def copy(self) -> Changes:
        """Every level, best first."""
        return Changes(*self.top(LEVELS_MAX))

    def _review(self) -> None:
        bids, asks = self._bids, self._asks
        self.bid = bid = bids.levels[bids.prices[-1]] if bids.prices else None
        self.ask = ask = asks.levels[asks.prices[0]] if asks.prices else None
        self.crossed = bid is not None and ask is not None and bid.price >= ask.price
        self.near_edge = bids.known_below(self._low_water) or asks.known_below(self._low_water)
        self.out_of_range = self.near_edge and (bids.known_below(1) or asks.known_below(1))
        self.overfull = 0 < self._capacity < max(len(bids.prices), len(asks.prices))
        self.alarm = self.crossed or self.near_edge or self.overfull


class BookHead:
    """What `FastPath` needs of a chain. Compiled, these are fields that cost no look-up."""

    ladder: Ladder
    sequence: int | None
    venue_ns: int | None
    checksummed: bool  # If so, the fast path asks the chain's `has_checksum` after each update.


class RecentIds:
    """A topic's latest trade ids: at least TRADE_IDS_KEPT of them, and at most twice as many."""

    def __init__(self) -> None:
        self._newer: set[str] = set()
        self._older: set[str] = set()

    def __contains__(self, trade_id: object) -> bool:
        return str(trade_id) in self._newer or str(trade_id) in self._older

    def add(self, trade_id: str, /) -> None:
        if len(self._newer) >= TRADE_IDS_KEPT:
            self._older, self._newer = self._newer, set()
        self._newer.add(str(trade_id))

    def dump(self) -> list[str]:
        """The ids, in an order in which `add` would make the same two generations of them."""
        return [*sorted(self._older), *sorted(self._newer)]


class TopicHead:
    """What `FastPath` needs of a topic, besides `sinks`, `source`, `status` and `latest`.

    It reads the `push` and `depth` of each sink once, when `sinks` is set.
    """

    trade_number: int | None
    trade_ids: RecentIds


class FastPathTarget:
    """What `FastPath` needs of a subscription.

    `steady` is its chain whenever an update only has to be applied and pushed to `topic.sinks`.
    The fast path then updates `messages`, `heard_s` and `applied`. If the update changes a level
    and has a new venue time, it puts that time in `timed_ns` and the time of receipt in `timed_s`.

    Any other channel is steady while its `state` is live, it is not `withheld`, and it is its
    topic's source. For quotes and tickers the fast path also keeps `latest`, `newest`, `fields` and
    `paced_s`, and stands aside while `older` holds anything.
    """

    market: str
    depth: int | None
    steady: BookHead | None
    messages: int
    heard_s: float
    applied: tuple[int, float]
    timed_ns: int
    timed_s: float | None


class FastPath:
    """A shortcut for a steady subscription's usual message: see _fast_path.pxi. This one declines.

    `targets` are the subscriptions by channel and native symbol, and `live` is the state of a
    steady one. On the `timed` channels, a frame received more than `offset_s_max` after its venue
    time may be lagging, and is left for the ordinary path to judge. For `starting_s` after it is
    accepted, a channel's times do not count. `taken` counts the frames that `run` has taken.

    `frame_number` is that of the connection's last numbered frame, or None. A frame whose layout
    has a number is taken only if that is the next one, and then it becomes the last.
    """

    offset_s_max: float
    frame_number: int | None = None
    taken = 0

    def __init__(
        self,
        targets: Mapping[str, dict[str, Any]],
        rule: SequenceRule | None,
        level_format: LevelFormat,
        templates: Sequence[str],
        positive_prices: bool = False,
        *,
        layouts: Sequence[Layout] = (),
        live: object = None,
        timed: Collection[str] = (),
        starting_s: float = 0,
    ) -> None:
        pass

    def run(
        self,
        frames: Sequence[bytes],
        at: int,
        moment: tuple[int, float],
        recorded: list[bytes] | None = None,
    ) -> int:
        """Take frames from `at` by layout or template, and return the index of the first left.

        Each frame that is taken is appended to `recorded` before any sink sees its events.
        """
        return at

    def fits(self, frame: bytes) -> bool:
        """Whether a frame fits a layout, whatever is subscribed to."""
        return False

    def take(self, message: object, moment: tuple[int, float]) -> bool:
        """Take a decoded message, or return False and leave it."""
        return False


def merge(parts: Sequence[Changes], keep_deletes: bool) -> Changes:
    """The net effect of several changes in a row, best first."""

    def net(sides: Iterable[tuple[Level, ...]], *, bids: bool) -> tuple[Level, ...]:
        last = {level.price: level for level in chain.from_iterable(sides)}
        return tuple(sorted((v for v in last.values() if keep_deletes or v.size), reverse=bids))

    return Changes(
        net((p.bids for p in parts), bids=True), net((p.asks for p in parts), bids=False)
    )


def count_levels(changes: Changes) -> int:
    return len(changes.bids) + len(changes.asks)
