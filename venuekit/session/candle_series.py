"""The order of one market's candles: each interval closes once, after the one before it. No I/O."""

from collections.abc import Iterable
from decimal import Decimal

import msgspec
from msgspec.structs import replace

from venuekit.adapter.messages import CandleData
from venuekit.adapter.venue import Segment
from venuekit.model.errors import VenueUnavailable
from venuekit.model.events import Candle
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.intervals import LENGTHS_NS, start_of

WAITING_MAX = 5000


class CandleSeries(msgspec.Struct):
    """How far a topic's candles have come. It outlives connections.

    `next_ns` is the start of the first interval that has not closed, and `waiting` holds the final
    candles that came ahead of their turn. `newest_ns` is the latest start that a stream has shown.
    `traded` has the open intervals in which a stream has shown volume, so that none closes empty.
    """

    interval: str
    next_ns: int | None = None
    newest_ns: int = 0
    last_close: Decimal | None = None
    waiting: dict[int, CandleData] = {}
    traded: list[int] = []

    @property
    def length_ns(self) -> int:
        return LENGTHS_NS[self.interval]

    @property
    def overdue(self) -> int:
        """How many intervals have not closed, although the stream has shown a later one."""
        if self.next_ns is None:
            return 0
        return max(self.newest_ns - self.next_ns, 0) // self.length_ns

    def note_volume(self, start_ns: int) -> None:
        if start_ns not in self.traded:
            still_open = [each for each in self.traded if each >= (self.next_ns or 0)]
            self.traded = [*still_open[-WAITING_MAX:], start_ns]

    def add(self, final: CandleData) -> None:
        """Keep a final candle until its turn. The history can bring back one that has no room."""
        if self.next_ns is None or final.start_ns < self.next_ns:
            return
        if len(self.waiting) < WAITING_MAX or final.start_ns == self.next_ns:
            self.waiting.setdefault(final.start_ns, final)

    def pop(self, empty_until_ns: int = 0) -> CandleData | None:
        """The next candle to close. One that is missing before `empty_until_ns` had no trades."""
        if self.next_ns is None:
            return None
        # A history that lacks an interval with trades is late, and says nothing from there on.
        missing = (at for at in self.traded if at >= self.next_ns and at not in self.waiting)
        empty_until_ns = min([empty_until_ns, *missing])
        if self.last_close is None and self.next_ns < empty_until_ns:
            self.next_ns = min([*self.waiting, empty_until_ns])  # There is no price to repeat.
        found, price = self.waiting.pop(self.next_ns, None), self.last_close
        if found is None and price is not None and self.next_ns < empty_until_ns:
            found = CandleData(
                "", self.interval, self.next_ns, price, price, price, price, Decimal(0)
            )
        if found is not None:
            self.next_ns, self.last_close = self.next_ns + self.length_ns, found.close
        return found

    def skip(self, until_ns: int) -> int:
        """Give up the next run of missing candles before this time, and say how many it had."""
        if self.next_ns is None or self.next_ns >= until_ns:
            return 0
        first_ns, self.next_ns = self.next_ns, min([*self.waiting, until_ns])
        self.last_close = None
        return (self.next_ns - first_ns) // self.length_ns

    def take_history(self, rows: Iterable[CandleData], end_ns: int) -> None:
        """Keep the rows that start before `end_ns`. An earlier row may give the last close."""
        for row in sorted(rows, key=lambda row: row.start_ns):
            if self.next_ns is not None and row.start_ns == self.next_ns - self.length_ns:
                self.last_close = row.close
            elif row.start_ns < end_ns:
                self.add(row)


def check_candle(data: CandleData, *, positive_prices: bool) -> Fault | None:
    """Why a candle cannot be true, if it cannot."""
    if data.start_ns != start_of(data.interval, data.start_ns):
        return Fault("out_of_range", f"a {data.interval} candle is not aligned to UTC")
    is_ordered = data.low <= min(data.open, data.close) and max(data.open, data.close) <= data.high
    if not is_ordered or (data.low <= 0 and (positive_prices or data.in_contracts)):
        prices = f"open {data.open}, high {data.high}, low {data.low} and close {data.close}"
        return Fault("out_of_range", f"a candle has {prices}")
    return None


def read_history(
    segment: Segment, instrument: Instrument, interval: str, body: bytes
) -> list[CandleData]:
    """The rows of a reply. A false one raises VenueUnavailable, or it would pass for empty."""
    if segment.candles is None or segment.candles.history is None:
        raise VenueUnavailable("unreadable", f"{instrument.market} has no history of candles")
    rows = segment.candles.history.decode(instrument, interval, body)
    rows = [replace(row, interval=interval) for row in rows]
    for row in rows:
        if fault := check_candle(row, positive_prices=segment.positive_prices):
            raise VenueUnavailable("unreadable", fault.detail)
    return rows


def make_candle(
    instrument: Instrument, data: CandleData, closed: bool, ns: int, clock_s: float
) -> Candle:
    volume = instrument.base_quantity(data.volume, data.close) if data.in_contracts else data.volume
    prices = data.open, data.high, data.low, data.close
    return Candle(
        instrument.market, data.interval, data.start_ns, *prices, volume, closed,
        data.venue_ns, ns, clock_s,
    )  # fmt: skip
