"""The kinds of topic that a client can subscribe to. No I/O.

A topic tracks what has changed since its last message, and the venue's `write` function formats
that. One topic serves all the connections that subscribe to it, as on a real venue.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import attrs
from msgspec.structs import replace

from venuekit.testing.candles import TrueCandle
from venuekit.testing.listing import BookMessage, Levels, Summary, TrueTrade
from venuekit.testing.market import BookSide, SimulatedMarket
from venuekit.testing.messages import Frame

# A level's key, its lots as the subscriber will see them, and its lots as they were seen.
_Change: TypeAlias = tuple[int, int, int]


# Private fields spell out their `alias`, since pyright does not drop the underscore as attrs does.
@attrs.define(eq=False, repr=False, slots=False)
class Topic:
    """The base class of topics.

    A topic publishes after every move, or every `interval_s` if that is longer. With `idle_s`, it
    also publishes after that long without a change.
    """

    name: str
    market: SimulatedMarket
    interval_s: float
    idle_s: float

    def opening(self) -> Iterable[Frame]:
        """Return the first frames for a new subscriber."""
        return ()

    def news(self) -> Sequence[Frame]:
        return ()

    def idling(self) -> Sequence[Frame]:
        return ()


@attrs.define(eq=False, repr=False, slots=False)
class BookTopic(Topic):
    """The changes to the best `depth` levels a side, or to the whole book.

    With `snapshot`, a subscriber gets the book first. With `deletes`, a level that is pushed out
    of `depth` is deleted. An idle message has no levels, and `previous` equals `sequence`.

    When ids start again, subscribers get the whole book, or with no `snapshot` an update that
    follows id 0. With `ids_fall` they get an ordinary update, whose id is below its `previous`.

    With `whole`, every message is the whole book to `depth`, the idle ones too. With `one_level`,
    an update is sent as a message for each level, deletes first, and needs a `depth`.
    """

    _write: Callable[[BookMessage], Frame] = attrs.field(alias="write")
    _depth: int | None = attrs.field(default=None, kw_only=True, alias="depth")
    snapshot: bool = attrs.field(default=True, kw_only=True)
    _deletes: bool = attrs.field(default=True, kw_only=True, alias="deletes")
    _ids_fall: bool = attrs.field(default=False, kw_only=True, alias="ids_fall")
    _whole: bool = attrs.field(default=False, kw_only=True, alias="whole")
    _one_level: bool = attrs.field(default=False, kw_only=True, alias="one_level")
    interval_s: float = attrs.field(default=0, kw_only=True)
    idle_s: float = attrs.field(default=math.inf, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._published = self.market.latest
        self._edges = {side: self._edge(side) for side in (self.market.bids, self.market.asks)}

    def opening(self) -> Iterable[Frame]:
        return [self._write(self.market.snapshot(self._depth))] if self.snapshot else ()

    def idling(self) -> Sequence[Frame]:
        if self._whole:
            return [*self.opening()]
        last = self._published.sequence
        return [self._write(BookMessage(last, self.market.time_ms(), previous=last, first=last))]

    def news(self, *, crossed: bool = False) -> Sequence[Frame]:
        """With `crossed`, the update also has a bid, far above the asks, that nobody made."""
        market, move = self.market, self._published
        if move.next is None:
            return ()
        previous, first = move.sequence, move.next.sequence
        before: dict[int, int] = {}
        while move.next is not None:
            move = move.next
            if move.restart and not self._ids_fall:
                previous, first = 0, move.sequence
            for key, lots in move.touched():
                before.setdefault(key, lots)
        self._published = move
        bid_changes = self._changes(market.bids, {k: v for k, v in before.items() if k < 0})
        ask_changes = self._changes(market.asks, {k: v for k, v in before.items() if k > 0})
        if previous == 0 and self.snapshot:
            return [*self.opening()]
        is_crossed = crossed and market.is_ordinary
        false_bids = market.levels([(2 * market.asks.keys[0], 1)]) if is_crossed else []
        if self._whole:
            book = market.snapshot(self._depth)
            return [self._write(replace(book, bids=[*false_bids, *book.bids]))]

        def write(changes: Sequence[_Change], false_bids: Levels) -> Frame:
            bids = market.levels((key, lots) for key, lots, _ in changes if key < 0)
            asks = market.levels((key, lots) for key, lots, _ in changes if key > 0)
            fresh = market.levels((key, lots) for key, lots, was in changes if lots and not was)
            ids, added = (move.sequence, market.time_ms()), [price for price, _ in fresh]
            return self._write(
                BookMessage(*ids, [*false_bids, *bids], asks, previous, first, added)
            )

        changes = bid_changes + ask_changes
        if not self._one_level:
            return [write(changes, false_bids)]
        changes.sort(key=lambda change: change[1] > 0)
        move.bursts += ((self._depth, [(key, was) for key, _, was in changes]),)
        false = [write((), false_bids)] if false_bids else []
        return [*false, *(write([change], ()) for change in changes)]

    def _edge(self, side: BookSide) -> float:
        """The worst key that the window can show."""
        if self._depth is None or len(side.keys) < self._depth:
            return math.inf
        return side.keys[self._depth - 1]

    def _changes(self, side: BookSide, before: dict[int, int]) -> list[_Change]:
        edge_before, edge = self._edges[side], self._edge(side)
        if edge != edge_before:
            # The levels that the edge passed over come or go, though they did not change.
            self._edges[side] = edge
            start, stop = sorted(bisect_right(side.keys, key) for key in (edge, edge_before))
            for index in range(start, stop):
                before.setdefault(side.keys[index], side.lots[index])
        changes = []
        for key in sorted(before):
            lots = side.get(key)
            shown_before = before[key] if key <= edge_before else 0
            shown = lots if key <= edge else 0
            # A REST snapshot can fall inside this update, so there even a level that changed and
            # changed back has to be named.
            named = shown != shown_before or (not self.snapshot and key <= edge)
            if named and (shown == lots or self._deletes):
                changes.append((key, shown, shown_before))
        return changes


@attrs.define(eq=False, repr=False, slots=False)
class BestTopic(Topic):
    """The best `depth` levels a side, in full, whenever they change and again when idle.

    With `snapshot`, a subscriber gets them at once. Nothing is sent while a side is empty.
    """

    _write: Callable[[BookMessage], Frame] = attrs.field(alias="write")
    _depth: int = attrs.field(default=1, kw_only=True, alias="depth")
    _snapshot: bool = attrs.field(default=True, kw_only=True, alias="snapshot")
    interval_s: float = attrs.field(default=0, kw_only=True)
    idle_s: float = attrs.field(default=math.inf, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._published = self.market.snapshot(self._depth)

    def opening(self) -> Iterable[Frame]:
        # A scripted market may never change again, and its subscriber would get nothing.
        return self.idling() if self._snapshot or self.market.is_scripted else ()

    def idling(self) -> Sequence[Frame]:
        last = self._published
        if not (last.bids and last.asks):
            return ()
        again = BookMessage(last.sequence, self.market.time_ms(), last.bids, last.asks)
        return [self._write(again)]

    def news(self) -> Sequence[Frame]:
        best = self.market.snapshot(self._depth)
        same = best.bids == self._published.bids and best.asks == self._published.asks
        if same or not (best.bids and best.asks):
            return ()
        self._published = best
        return [self._write(best)]


@attrs.define(eq=False, repr=False, slots=False)
class TradeTopic(Topic):
    """Trades, oldest first, at most `batch_max` a message.

    A subscriber first gets up to `replay` earlier ones, through `write_replay` if there is one.
    """

    _write: Callable[[Sequence[TrueTrade]], Frame] = attrs.field(alias="write")
    _batch_max: int = attrs.field(default=1000, kw_only=True, alias="batch_max")
    _replay: int = attrs.field(default=0, kw_only=True, alias="replay")
    _write_replay: Callable[[Sequence[TrueTrade]], Frame] | None = attrs.field(
        default=None, kw_only=True, alias="write_replay"
    )
    interval_s: float = attrs.field(default=0, kw_only=True)
    idle_s: float = attrs.field(default=math.inf, init=False)

    def __attrs_post_init__(self) -> None:
        self._published = self.market.trade_number

    def opening(self) -> Iterable[Frame]:
        trades = self.market.trades_after(self._published - self._replay)
        return [(self._write_replay or self._write)(trades)] if trades else ()

    def news(self) -> Sequence[Frame]:
        if self._published == self.market.trade_number:
            return ()
        trades, count = self.market.trades_after(self._published), self._batch_max
        self._published = self.market.trade_number
        return [self._write(trades[at : at + count]) for at in range(0, len(trades), count)]


@attrs.define(eq=False, repr=False, slots=False)
class TickerTopic(Topic):
    """Figures that `pick` takes from the market's summary, whenever any of them changes.

    `write` gets the summary, the figures, and the figures that the receiver already has: none if
    it has just subscribed or the topic is idling. With `snapshot`, a subscriber gets them at once.
    """

    _pick: Callable[[Summary], dict[str, object]] = attrs.field(alias="pick")
    _write: Callable[[Summary, dict[str, object], dict[str, object]], Frame] = attrs.field(
        alias="write"
    )
    _snapshot: bool = attrs.field(default=True, kw_only=True, alias="snapshot")
    interval_s: float = attrs.field(default=0, kw_only=True)
    idle_s: float = attrs.field(default=math.inf, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._published = self._pick(self.market.summary())

    def opening(self) -> Iterable[Frame]:
        # A scripted market may never change again, and its subscriber would get nothing.
        return self.idling() if self._snapshot or self.market.is_scripted else ()

    def idling(self) -> Sequence[Frame]:
        return [self._write(self.market.summary(), self._published, {})]

    def news(self) -> Sequence[Frame]:
        summary, known = self.market.summary(), self._published
        self._published = self._pick(summary)
        return () if self._published == known else [self._write(summary, self._published, known)]


@attrs.define(eq=False, repr=False, slots=False)
class LiquidationTopic(Topic):
    """The trades that are liquidations, oldest first. A trade's side is the closing order's."""

    _write: Callable[[Sequence[TrueTrade]], Frame] = attrs.field(alias="write")
    interval_s: float = attrs.field(default=0, kw_only=True)
    idle_s: float = attrs.field(default=math.inf, init=False)

    def __attrs_post_init__(self) -> None:
        self._published = self.market.trade_number

    def news(self) -> Sequence[Frame]:
        trades = self.market.trades_after(self._published)
        self._published = self.market.trade_number
        forced = [trade for trade in trades if trade.is_liquidation]
        return [self._write(forced)] if forced else ()


@attrs.define(eq=False, repr=False, slots=False)
class CandleTopic(Topic):
    """The candles of one `interval` that have changed, oldest first. `write` gives their frames.

    With `flags`, a candle is sent once more when it closes. With `empty`, intervals without trades
    are sent too. With `snapshot`, a subscriber first gets the forming candle and `replay` closed
    ones, through `write_replay` if there is one.
    """

    _write: Callable[[Sequence[TrueCandle]], Sequence[Frame]] = attrs.field(alias="write")
    _interval: str = attrs.field(kw_only=True, alias="interval")
    _flags: bool = attrs.field(default=True, kw_only=True, alias="flags")
    _empty: bool = attrs.field(default=True, kw_only=True, alias="empty")
    _snapshot: bool = attrs.field(default=False, kw_only=True, alias="snapshot")
    _replay: int = attrs.field(default=0, kw_only=True, alias="replay")
    _write_replay: Callable[[Sequence[TrueCandle]], Sequence[Frame]] | None = attrs.field(
        default=None, kw_only=True, alias="write_replay"
    )
    interval_s: float = attrs.field(default=0, kw_only=True)
    idle_s: float = attrs.field(default=math.inf, init=False)

    def __attrs_post_init__(self) -> None:
        (self._published,) = self.market.candles.latest(self._interval, 0)

    def opening(self) -> Iterable[Frame]:
        candles = self.market.candles.latest(self._interval, self._replay)
        candles = [each for each in candles if each.trades or self._empty]
        return (self._write_replay or self._write)(candles) if self._snapshot and candles else ()

    def news(self) -> Sequence[Frame]:
        last, source = self._published, self.market.candles
        candles = source.between(self._interval, last.start_ms, source.now_ms())
        self._published = candles[-1]
        if candles[0].trades == last.trades and not (self._flags and candles[0].closed):
            del candles[0]
        candles = [each for each in candles if each.trades or self._empty]
        return self._write(candles) if candles else ()
