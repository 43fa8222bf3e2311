"""The tables that are made on request: book changes, samples of depth, and candles from trades."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import attrs

from venuekit.feed import options
from venuekit.model.errors import UsageError
from venuekit.model.events import BookUpdate, Channel, Event, Status, Trade
from venuekit.model.instruments import Instrument
from venuekit.model.intervals import LENGTHS_NS, interval_of, start_of
from venuekit.model.numbers import EXACT
from venuekit.research.columns import NO_LEVEL, OHLCV, TIMES, Schema, WriteBatch, numbers

DEPTH_MAX = 1_000
EVERY_S_MIN, EVERY_S_MAX = 0.001, 86_400

_CELLS_A_BATCH = 500_000


class _RowTable:
    """A table that is built a row at a time. A row begins with the market and ends with a time."""

    channels: tuple[Channel, ...] = ("book",)
    depth: int | None = None

    def __init__(self, write: WriteBatch, name: str, schema: Schema) -> None:
        self._write, self._name, self._schema = write, name, schema
        self._rows: list[tuple[Any, ...]] = []
        self._rows_max = _CELLS_A_BATCH // len(schema)
        self._flush()

    def _add(self, *row: Any) -> None:
        self._rows.append(row)
        if len(self._rows) >= self._rows_max:
            self._flush()

    def _add_nulls(self, market: str, recv_ns: int) -> None:
        self._add(market, *[None] * (len(self._schema) - 2), recv_ns)

    def _flush(self) -> None:
        columns = list(zip(*self._rows, strict=True)) or [()] * len(self._schema)
        self._write(self._name, self._schema, columns)
        self._rows.clear()


class ChangeTable(_RowTable):
    """A row for each level that an update sets. `update` numbers the updates."""

    def __init__(self, write: WriteBatch) -> None:
        schema: Schema = {
            "market": "text",
            "update": "integer",
            "sequence": "integer",
            "snapshot": "flag",
            "side": "text",
            **numbers("price", "size"),
            **TIMES,
        }
        super().__init__(write, "changes", schema)
        self._updates = 0
        self._trusted: dict[str, None] = {}

    def take(self, events: Sequence[Event]) -> None:
        for event in events:
            if type(event) is BookUpdate:
                self._add_update(event)
            elif type(event) is Status and event.channel == "book":  # noqa: SIM102
                if event.state != "synchronized":
                    self._trusted.pop(event.market, None)
                    self._add_nulls(event.market, event.recv_ns)

    def finish(self, end_ns: int) -> None:
        for market in self._trusted:
            self._add_nulls(market, end_ns)
        self._flush()

    def _add_update(self, update: BookUpdate) -> None:
        self._trusted[update.market] = None
        self._updates += 1
        head = update.market, self._updates, update.sequence, update.snapshot
        bids, asks = update.changes.bids, update.changes.asks
        for side, levels in (("bid", bids), ("ask", asks)):
            for price, size in levels:
                self._add(*head, side, price, size, update.venue_ns, update.recv_ns)
        if update.snapshot and not (bids or asks):
            self._add(*head, None, None, None, update.venue_ns, update.recv_ns)


class DepthTable(_RowTable):
    """The best levels of each synchronized book, at every multiple of `every_s`."""

    def __init__(self, write: WriteBatch, depth: int, every_s: float) -> None:
        options.check_count("depth", depth)
        options.check_positive("every_s", every_s)
        if depth > DEPTH_MAX:
            raise UsageError(f"The depth may be at most {DEPTH_MAX:,}. `changes` has every level.")
        if not EVERY_S_MIN <= every_s <= EVERY_S_MAX:
            raise UsageError(f"Samples must be from {EVERY_S_MIN} s to a day apart, not {every_s}.")
        names = (
            f"{side}_{part}_{rank}"
            for rank in range(1, depth + 1)
            for side in ("bid", "ask")
            for part in ("price", "size")
        )
        schema: Schema = {"market": "text", "sequence": "integer", **numbers(*names), **TIMES}
        super().__init__(write, "depth", schema)
        self.depth = self._levels = depth
        self._every_ns, self._next_ns = round(every_s * 1e9), 0
        self._books: dict[str, BookUpdate] = {}

    def take(self, events: Sequence[Event]) -> None:
        for event in events:
            if type(event) is BookUpdate:
                self._sample_before(event.recv_ns)
                self._books[event.market] = event
            elif type(event) is Status and event.channel == "book":
                self._sample_before(event.recv_ns)
                if event.state != "synchronized":
                    self._books.pop(event.market, None)
                    self._add_nulls(event.market, event.recv_ns)

    def finish(self, end_ns: int) -> None:
        self._sample_before(end_ns)
        for market in self._books:
            self._add_nulls(market, end_ns)
        self._flush()

    def _sample_before(self, ns: int) -> None:
        if not self._books:
            self._next_ns = ns + -ns % self._every_ns
        while self._next_ns < ns:
            for book in self._books.values():
                cells: list[Decimal | None] = []
                for rank in range(self._levels):
                    for side in (book.bids or (), book.asks or ()):
                        cells += side[rank] if rank < len(side) else NO_LEVEL
                self._add(book.market, book.sequence, *cells, book.venue_ns, self._next_ns)
            self._next_ns += self._every_ns


@attrs.define
class _Forming:
    """The candle that a market's trades are making. It `is_whole` if none can have been missed."""

    is_whole: bool
    is_synchronized: bool
    last_price: Decimal | None = None
    prices: tuple[Decimal, Decimal, Decimal] | None = None  # The open, the high and the low.
    volume: Decimal = Decimal(0)
    trades: int = 0


class TradeCandleTable(_RowTable):
    """Candles by time of receipt. One that may lack a trade has nulls for its figures."""

    channels: tuple[Channel, ...] = ("trades",)

    def __init__(
        self, write: WriteBatch, interval: str, instrument: Callable[[str], Instrument]
    ) -> None:
        channel = options.choose_channel(f"candles:{str(interval).removeprefix('candles:')}")
        self._interval = options.choose("interval", interval_of(channel), LENGTHS_NS)
        schema: Schema = {
            "market": "text",
            "interval": "text",
            "start_ns": "integer",
            **numbers(*OHLCV),
            "trades": "integer",
            "recv_ns": "integer",
        }
        super().__init__(write, "trade_candles", schema)
        self._instrument, self._length_ns = instrument, LENGTHS_NS[self._interval]
        self._forming: dict[str, _Forming] = {}
        self._start_ns = 0

    def take(self, events: Sequence[Event]) -> None:
        for event in events:
            if type(event) is Trade:
                self._close_until(event.recv_ns)
                self._count(event)
            elif type(event) is Status and event.channel == "trades":
                self._close_until(event.recv_ns)
                self._note(event)

    def finish(self, end_ns: int) -> None:
        self._close_until(end_ns)
        for candle in self._forming.values():
            candle.is_whole = candle.is_synchronized = False
        self._close_until(self._start_ns + self._length_ns)
        self._flush()

    def _note(self, status: Status) -> None:
        is_synchronized = status.state == "synchronized"
        if candle := self._forming.get(status.market):
            candle.is_synchronized = is_synchronized
            if not is_synchronized:
                candle.is_whole, candle.last_price = False, None
        else:
            is_whole = is_synchronized and status.recv_ns == self._start_ns
            self._forming[status.market] = _Forming(is_whole, is_synchronized)

    def _count(self, trade: Trade) -> None:
        if (candle := self._forming.get(trade.market)) is None:
            return
        price = candle.last_price = trade.price
        first, high, low = candle.prices or (price, price, price)
        candle.prices = first, max(high, price), min(low, price)
        quantity = self._instrument(trade.market).base_quantity(trade.size, price)
        candle.volume = EXACT.add(candle.volume, quantity)
        candle.trades += 1

    def _close_until(self, ns: int) -> None:
        if ns < self._start_ns and not any(x.is_synchronized for x in self._forming.values()):
            self._close()  # An earlier recording follows.
        while self._forming and self._start_ns + self._length_ns <= ns:
            self._close()
        if not self._forming:
            self._start_ns = start_of(self._interval, ns)

    def _close(self) -> None:
        start_ns, self._start_ns = self._start_ns, self._start_ns + self._length_ns
        for market, candle in self._forming.items():
            close = candle.last_price
            figures = *(candle.prices or [close] * 3), close, candle.volume, candle.trades
            known = figures if candle.is_whole else [None] * len(figures)
            self._add(market, self._interval, start_ns, *known, self._start_ns)
        self._forming = {
            market: _Forming(is_whole=True, is_synchronized=True, last_price=candle.last_price)
            for market, candle in self._forming.items()
            if candle.is_synchronized
        }
