"""A simulated market's true candles, which are made from its trades. No I/O."""

from collections.abc import Callable
from decimal import Decimal
from random import Random

import msgspec
from msgspec.structs import replace

from venuekit.model.errors import UsageError
from venuekit.model.intervals import LENGTHS_NS, start_of
from venuekit.model.numbers import EXACT, QUOTIENT
from venuekit.testing.listing import Listing, TrueTrade

# A week of minutes. Fewer seconds are kept, since every market of a large simulation has them.
_KEPT = dict.fromkeys(LENGTHS_NS, 10_080) | {"1s": 600}
_ZERO = Decimal(0)


class TrueCandle(msgspec.Struct, frozen=True, gc=False):
    """One interval. `volume` is in the base asset, and `size` the same in the venue's unit.

    `end_ms` is the start of the next. One with no `trades` stands at the close before it.
    """

    start_ms: int
    end_ms: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal = _ZERO
    size: Decimal = _ZERO
    quote_volume: Decimal = _ZERO
    trades: int = 0
    closed: bool = False

    @property
    def start_ns(self) -> int:
        return self.start_ms * 10**6


class TrueCandles:
    """The candles of every interval. Those from before the market began are made up from a seed."""

    def __init__(self, listing: Listing, seed: int, time_ms: Callable[[], int]) -> None:
        self._listing, self._seed, self._time_ms = listing, seed, time_ms
        self._began_ms = self._latest_ms = time_ms()
        # The intervals that had trades, oldest first. Longer ones are added when first asked for.
        self._traded: dict[str, dict[int, TrueCandle]] = {"1s": {}, "1m": {}}

    def now_ms(self) -> int:
        """The venue's time, which stands still while its clock is set back: closed stays closed."""
        self._latest_ms = max(self._latest_ms, self._time_ms())
        return self._latest_ms

    def add(self, trade: TrueTrade) -> None:
        one = self._candle(self.now_ms(), 0, [trade.price] * 4, trade.size, 1)
        for interval, candles in self._traded.items():
            _merge(candles, interval, one)

    def between(self, interval: str, start_ms: int, end_ms: int) -> list[TrueCandle]:
        """Those that start from `start_ms` to `end_ms`, both included, oldest first."""
        traded, now_ms = self._of(interval), self.now_ms()
        length_ms = LENGTHS_NS[interval] // 10**6
        last_ms = _start_ms(interval, min(end_ms, now_ms))
        first_ms = _start_ms(interval, max(start_ms, 0) + length_ms - 1)
        first_ms = max(first_ms, _start_ms(interval, now_ms) - (_KEPT[interval] - 2) * length_ms)
        earlier = (traded[at_ms].close for at_ms in reversed(traded) if at_ms < first_ms)
        # Until the first trade, the price is the close of the last candle that is made up.
        close = next(earlier, None) or self._past_price(_start_ms(interval, self._began_ms))
        found = []
        for at_ms in range(first_ms, last_ms + 1, length_ms):
            until_ms = at_ms + length_ms
            if until_ms <= self._began_ms:
                candle = self._invent(at_ms, until_ms)
            else:
                candle = traded.get(at_ms) or TrueCandle(
                    at_ms, until_ms, close, close, close, close
                )
                close = candle.close
            found.append(replace(candle, closed=until_ms <= now_ms))
        return found

    def latest(self, interval: str, count: int) -> list[TrueCandle]:
        """The forming candle, after that many closed ones."""
        self._of(interval)
        start_ms = _start_ms(interval, now_ms := self.now_ms())
        return self.between(interval, start_ms - count * LENGTHS_NS[interval] // 10**6, now_ms)

    def _of(self, interval: str) -> dict[int, TrueCandle]:
        if interval not in LENGTHS_NS:
            raise UsageError(f"There is no interval {interval!r}. Use: {', '.join(LENGTHS_NS)}.")
        if interval not in self._traded:
            candles = self._traded[interval] = {}
            for minute in self._traded["1m"].values():
                _merge(candles, interval, minute)
        return self._traded[interval]

    def _past_price(self, at_ms: int) -> Decimal:
        price = self._listing.price
        tick = self._listing.instrument.tick_at(price)
        ticks = int(QUOTIENT.divide(price, tick))
        if at_ms < self._began_ms:
            ticks += Random(self._seed + at_ms).randint(0, ticks // 500 + 1)
        return EXACT.multiply(tick, ticks)

    def _invent(self, start_ms: int, end_ms: int) -> TrueCandle:
        first, middle, last = map(self._past_price, (start_ms, start_ms + 1, end_ms))
        trades = Random(self._seed - start_ms).randint(3, 60)
        prices = [first, max(first, middle, last), min(first, middle, last), last]
        size = EXACT.multiply(self._listing.size, trades)
        return self._candle(start_ms, end_ms, prices, size, trades)

    def _candle(
        self, start_ms: int, end_ms: int, prices: list[Decimal], size: Decimal, trades: int
    ) -> TrueCandle:
        instrument, (first, high, low, last) = self._listing.instrument, prices
        volume = instrument.base_quantity(size, last)
        quote_volume = EXACT.multiply(volume, last)
        if instrument.inverse:
            volume = EXACT.quantize(volume, Decimal("1e-8"))
            quote_volume = EXACT.multiply(size, instrument.unit_size)
        return TrueCandle(
            start_ms, end_ms, first, high, low, last, volume, size, quote_volume, trades
        )


def _start_ms(interval: str, at_ms: int) -> int:
    return start_of(interval, at_ms * 10**6) // 10**6


def _merge(candles: dict[int, TrueCandle], interval: str, part: TrueCandle) -> None:
    """Add a trade, or a shorter candle, to the candle that it falls in."""
    start_ms = _start_ms(interval, part.start_ms)
    if (old := candles.get(start_ms)) is None:
        end_ms = start_ms + LENGTHS_NS[interval] // 10**6
        candles[start_ms] = replace(part, start_ms=start_ms, end_ms=end_ms)
        if len(candles) > _KEPT[interval]:
            del candles[next(iter(candles))]
        return
    candles[start_ms] = TrueCandle(
        start_ms,
        old.end_ms,
        old.open,
        max(old.high, part.high),
        min(old.low, part.low),
        part.close,
        EXACT.add(old.volume, part.volume),
        EXACT.add(old.size, part.size),
        EXACT.add(old.quote_volume, part.quote_volume),
        old.trades + part.trades,
    )
