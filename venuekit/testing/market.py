"""A seeded, moving market that remembers its past. No I/O.

Sizes are whole lots. Prices count thousandths of the first tick, so that old prices stay valid when
the tick is split. A level's key is its price for an ask and minus its price for a bid, so both
sides sort best first, and a key says which side it is on. An ordinary move leaves the book
uncrossed, with no side empty. Its state depends only on its seed and on what it was asked to do.
"""

from array import array
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import accumulate, islice
from random import Random

from venuekit.model.errors import UsageError
from venuekit.model.events import Greeks, Level, Side
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, QUOTIENT
from venuekit.testing.candles import TrueCandles
from venuekit.testing.listing import (
    BookMessage,
    Levels,
    Listing,
    OptionSummary,
    Summary,
    TrueBook,
    TrueTrade,
)

_FUNDING_PERIOD_MS = 8 * 3_600_000
_FIRST_TICK = 1000
# The most that a test may make a key or a number of lots, which leaves room in 64 bits.
_COUNT_MAX = 10**18


class BookSide:
    """One side of a book. It uses arrays, as a thousand deep books in dicts take hundreds of MB."""

    def __init__(self, keys: Iterable[int], lots: Iterable[int]) -> None:
        self.keys = array("q", keys)
        self.lots = array("q", lots)
        self.sign = 1 if self.keys[0] > 0 else -1

    def get(self, key: int) -> int:
        index = bisect_left(self.keys, key)
        return self.lots[index] if index < len(self.keys) and self.keys[index] == key else 0

    def set(self, key: int, lots: int, undo: "array[int]") -> None:
        index = bisect_left(self.keys, key)
        if index == len(self.keys) or self.keys[index] != key:
            undo.extend((key, 0))
            self.keys.insert(index, key)
            self.lots.insert(index, lots)
            return
        undo.extend((key, self.lots[index]))
        if lots:
            self.lots[index] = lots
        else:
            del self.keys[index], self.lots[index]

    def best(self, depth: int | None) -> Iterator[tuple[int, int]]:
        return zip(self.keys[:depth], self.lots[:depth], strict=True)


class Move:
    """One step of a market: its id, its true time, and each key it touched with the lots before.

    `bursts` has the depth, and the keys with their lots before, of each update that led to it and
    was sent one level at a time.
    """

    __slots__ = ("at_s", "bursts", "next", "restart", "sequence", "undo")

    def __init__(self, sequence: int, at_s: float, restart: bool = False) -> None:
        self.sequence = sequence
        self.at_s = at_s
        self.restart = restart
        self.undo = array("q")
        self.bursts: tuple[tuple[int | None, list[tuple[int, int]]], ...] = ()
        self.next: Move | None = None

    def touched(self) -> Iterator[tuple[int, int]]:
        numbers = iter(self.undo)
        return zip(numbers, numbers, strict=True)


def is_listed(instrument: Instrument, time_ms: Callable[[], int]) -> bool:
    expiry_ns = instrument.expiry_ns
    return instrument.state != "ended" and (expiry_ns is None or expiry_ns > time_ms() * 10**6)


class SimulatedMarket:
    """One market. Simulated venues use `instrument`, `snapshot()`, `summary()` and `candles`."""

    def __init__(
        self,
        listing: Listing,
        dice: Random,
        time_ms: Callable[[], int],
        history: int,
        now_s: Callable[[], float] = float,
    ) -> None:
        self.listing = listing
        self.instrument = listing.instrument
        self.dice = dice
        self.time_ms = time_ms
        self._now_s = now_s
        self._tick, self._step = _FIRST_TICK, self.instrument.tick_at(listing.price)
        self._anchor = self._tick * int(QUOTIENT.divide(listing.price, self._step))
        self._lots_typical = int(QUOTIENT.divide(listing.size, self.instrument.lot_size))
        self._trend = 0.0
        self._centre = self._anchor  # The price around which it wanders.
        self.is_scripted = False  # Whether the book is as a test chose it.
        self.bids = self._fill(-self._anchor)
        self.asks = self._fill(self._anchor + self._tick)
        self._best = [next(book_side.best(1)) for book_side in (self.bids, self.asks)]
        self._auction_key, self._auction_until_s = 0, 0.0
        self.latest = Move(dice.randrange(10**6, 10**9), now_s())
        self._moves = deque([self.latest], maxlen=history)
        self.trades: deque[TrueTrade] = deque(maxlen=history)
        self.traded_s: deque[float] = deque(maxlen=history)  # The true time of each trade.
        self.trade_number = dice.randrange(10**6, 10**9)
        self.candles = TrueCandles(listing, self.trade_number, time_ms)
        self._last = (self._anchor, self._lots_typical)
        self._high = self._low = self._anchor
        self._volume_lots = 1000 * self._lots_typical

    def _fill(self, best: int) -> BookSide:
        count, typical = self.listing.levels, self._lots_typical
        gaps = (self._tick << (byte & 1) for byte in self.dice.randbytes(count - 1))
        keys = [*accumulate(gaps, initial=best)]
        return BookSide(keys, [1 + byte * typical // 127 for byte in self.dice.randbytes(count)])

    @property
    def is_trading(self) -> bool:
        return self.instrument.state == "trading" and is_listed(self.instrument, self.time_ms)

    @property
    def is_ordinary(self) -> bool:
        """Whether the book has two sides that do not cross."""
        return bool(self.bids.keys and self.asks.keys and not self._auction_key)

    def redefine(self, instrument: Instrument) -> None:
        step = instrument.tick_at(self.listing.price)
        if instrument.price_digits is not None:  # A scripted price may have needed a finer one.
            step = min(step, self._step)
        tick = QUOTIENT.divide(step * self._tick, self._step)
        if tick < 1 or tick != int(tick) or self._tick % int(tick):
            raise UsageError(
                f"The tick of {instrument.market} is {self._step:f}. A new one must "
                f"divide it evenly, and be a whole number of thousandths of the first."
            )
        self.instrument, self._tick, self._step = instrument, int(tick), step

    def move_early(self, due_s: float) -> None:
        """Move now, but date the move at `due_s`, when the streams will publish it."""
        now_s, self._now_s = self._now_s, lambda: due_s
        self.move()
        self._now_s = now_s

    def move(self, *, restart: bool = False) -> None:
        """Take one step. With `restart`, its id is 1."""
        move = self._begin(restart)
        if self.is_scripted:  # A thin book would be traded through, and its price would leap.
            self.is_scripted = False
            self._recover(move.undo)
            for book_side in (self.bids, self.asks):
                self._deepen(book_side, move.undo)
        if self._auction_key and self._now_s() < self._auction_until_s:
            self.bids.set(self._auction_key, self.bids.get(self._auction_key) + 1, move.undo)
        else:
            self._recover(move.undo)
            self._wander(move)

    def sweep(self, side: Side, levels: int | None) -> None:
        """Clear the best levels that a taker on `side` would meet. The other side follows."""
        undo = self._begin().undo
        self._end_auction(undo)
        own, other = (self.bids, self.asks) if side == "buy" else (self.asks, self.bids)
        for key in other.keys[:levels][::-1]:
            other.set(key, 0, undo)
        if other.keys and own.keys:
            own.set(self._tick - other.keys[0], self._draw_lots(), undo)

    def begin_auction(self, for_ms: int) -> None:
        undo = self._begin().undo
        self._recover(undo)
        self._auction_key = -self.asks.keys[0] - self._tick
        self._auction_until_s = self._now_s() + for_ms / 1000
        self.bids.set(self._auction_key, self._draw_lots(), undo)

    def trade_hidden(self) -> None:
        """Trade a lot at the last price, against an order that the book does not show."""
        self._print("buy" if self.dice.random() < 0.5 else "sell", self._last[0], 1)

    def trade_at(self, side: Side, key: int) -> None:
        """Trade a lot against an order that the book does not show."""
        self._print(side, key, 1)

    @property
    def tick_keys(self) -> int:
        """The difference between the keys of two prices that are a tick apart."""
        return self._tick

    @property
    def mid_key(self) -> int:
        """The mark price: halfway between the best prices, rounded down to the tick."""
        bid, ask = self._touch()
        return (ask[0] - bid[0]) // (2 * self._tick) * self._tick

    def nearest_key(self, price: Decimal) -> int:
        """The key of the tick nearest to a mid price. Raises UsageError if no book fits there."""
        step = self._step_for([price])
        ticks = round(QUOTIENT.divide(price, step))
        if ticks < 2:
            raise UsageError(
                f"The tick of {self.instrument.market} is {step:f}, so no bid fits below "
                f"{price:f}. Choose a price of at least two ticks."
            )
        self._count("price", EXACT.multiply(ticks, step), step, self._tick)
        self._use_step(step)
        return ticks * self._tick

    def shape(self, depth: int | None) -> tuple[int, list[tuple[int, int]], list[tuple[int, int]]]:
        """Half the spread, then each bid's and each ask's distance behind the best, with its lots.

        The half spread is rounded up to the tick. An empty side is given one level.
        """
        (bid, ask), sides = self._touch(), []
        for side, best in ((self.bids, bid), (self.asks, ask)):
            levels = [pair for pair in side.best(depth) if pair[0] != self._auction_key] or [best]
            sides.append([(key - levels[0][0], lots) for key, lots in levels])
        return -(-(bid[0] + ask[0]) // (2 * self._tick)) * self._tick, sides[0], sides[1]

    def set_book(self, bids: Mapping[Decimal, Decimal], asks: Mapping[Decimal, Decimal]) -> None:
        """Replace the book with these sizes by price, or raise UsageError and change nothing."""
        if bids and asks and max(bids) >= min(asks):
            raise UsageError(
                f"The bid {max(bids):f} is not below the ask {min(asks):f}. "
                "For a crossed book, use `auction` or `spoil_update`."
            )
        step, lot = self._step_for([*bids, *asks]), self.instrument.lot_size
        lots_by_ticks = {
            sign * self._count("price", price, step, self._tick): self._count("size", size, lot)
            for sign, side in ((-1, bids), (1, asks))
            for price, size in side.items()
        }
        self._use_step(step)
        self.replace_book({ticks * self._tick: lots for ticks, lots in lots_by_ticks.items()})

    def replace_book(self, lots_by_key: Mapping[int, int]) -> None:
        """Make these the only levels, in one move. The ticker's last price goes to their middle."""
        self.is_scripted, self._auction_key = True, 0
        before = dict([*self.bids.best(None), *self.asks.best(None)])
        if before == lots_by_key:
            return
        undo = self._begin().undo
        for key in sorted(before.keys() | lots_by_key.keys(), reverse=True):
            if (lots := lots_by_key.get(key, 0)) != before.get(key, 0):
                (self.asks if key > 0 else self.bids).set(key, lots, undo)
        mid = self._centre = self.mid_key
        self._last, self._high, self._low = (mid, 1), max(self._high, mid), min(self._low, mid)

    def restate(self, *, restart: bool = False) -> None:
        """Take a step that names the best levels and changes nothing."""
        undo = self._begin(restart).undo
        for side in (self.bids, self.asks):
            for key, lots in side.best(1):
                side.set(key, lots, undo)

    def _step_for(self, prices: Iterable[Decimal]) -> Decimal:
        """The tick that the prices need. On some venues a lower price has a finer tick."""
        finest = QUOTIENT.divide(self._step, self._tick).adjusted()
        steps = [self.instrument.tick_at(price) for price in prices]
        return min([self._step, *(max(step, EXACT.scaleb(1, finest)) for step in steps)])

    def _use_step(self, step: Decimal) -> None:
        if step < self._step:
            self._tick = int(QUOTIENT.divide(EXACT.multiply(step, self._tick), self._step))
            self._step = step

    def _count(self, what: str, value: Decimal, step: Decimal, keys_each: int = 1) -> int:
        """How many ticks a price is, or how many lots a size is."""
        (count, rest), market = EXACT.divmod(value, step), self.instrument.market
        if rest:
            unit = "tick" if what == "price" else "lot"
            raise UsageError(
                f"The {what} {value:f} is not a multiple of the {unit} of {market}, "
                f"which is {step:f}."
            )
        if int(count) * keys_each > _COUNT_MAX:
            raise UsageError(f"The {what} {value} is too large for the simulated {market}.")
        return int(count)

    def _touch(self) -> list[tuple[int, int]]:
        """The best bid and ask, or the last that there were while the book is not ordinary."""
        sides = (self.bids, self.asks)
        return [(s.keys[0], s.lots[0]) for s in sides] if self.is_ordinary else self._best

    def _begin(self, restart: bool = False) -> Move:
        self._best = self._touch()
        steps = self.listing.sequence_steps
        step = steps[int(self.dice.random() * len(steps))]
        sequence = 1 if restart else self.latest.sequence + step
        move = self.latest.next = Move(sequence, self._now_s(), restart)
        self.latest = move
        self._moves.append(move)
        return move

    def _end_auction(self, undo: "array[int]") -> None:
        if self._auction_key:
            self.bids.set(self._auction_key, 0, undo)
            self._auction_key = 0

    def _recover(self, undo: "array[int]") -> None:
        self._end_auction(undo)
        for own, other in ((self.bids, self.asks), (self.asks, self.bids)):
            if not own.keys:
                key = self._tick - other.keys[0] if other.keys else self._best[0][0]
                own.set(key, self._draw_lots(), undo)

    def _wander(self, move: Move) -> None:
        """Maybe trade, maybe narrow the spread, and always change a level near the top."""
        random, undo, tick = self.dice.random, move.undo, self._tick
        if random() < 0.01:
            self._trend = 0.6 * (random() - 0.5)
        # The pull back to the anchor keeps a week's wandering well above zero.
        buying = random() < 0.5 + self._trend - 10 * (self.asks.keys[0] / self._centre - 1)
        own, other = (self.bids, self.asks) if buying else (self.asks, self.bids)
        if random() < 0.3:
            self._trade("buy" if buying else "sell", other, move)
        spread = (own.keys[0] + other.keys[0]) // tick
        if spread > 1 and random() < 0.5:
            own.set(own.keys[0] - tick * int(1 + random() * (spread - 1)), self._draw_lots(), undo)
        for book_side in (own, other):
            self._churn(book_side, undo)
        book_side = own if random() < 0.5 else other
        index = int(random() * min(3, len(book_side.keys)))
        lots = self._draw_lots()
        book_side.set(book_side.keys[index], lots + (lots == book_side.lots[index]), undo)

    def _draw_lots(self) -> int:
        return 1 + int(2 * self.dice.random() * self._lots_typical)

    def _trade(self, side: Side, resting: BookSide, move: Move) -> None:
        wanted = self._draw_lots() + self._draw_lots()
        for _ in range(min(3, len(resting.keys) - 1)):
            key, lots = resting.keys[0], min(wanted, resting.lots[0])
            resting.set(key, resting.lots[0] - lots, move.undo)
            self._print(side, abs(key), lots)
            if not (wanted := wanted - lots):
                return

    def _print(self, side: Side, key: int, lots: int) -> None:
        self._last = (key, lots)
        self._high, self._low = max(self._high, key), min(self._low, key)
        self._volume_lots += lots
        number = self.trade_number = self.trade_number + 1
        trade_id, ((price, size),) = self.listing.trade_id(number), self.levels([(key, lots)])
        self.traded_s.append(self._now_s())
        self.trades.append(
            TrueTrade(trade_id, number, price, size, side, self.latest.sequence, self.time_ms())
        )
        self.candles.add(self.trades[-1])

    def _churn(self, book_side: BookSide, undo: "array[int]") -> None:
        """Touch one level, most often a near one, and keep the side about as deep as listed."""
        random, keys, levels = self.dice.random, book_side.keys, self.listing.levels
        tick = self._tick
        key = keys[0] + tick * (1 + int(random() ** 4 * 1.5 * levels))
        if random() < 0.35 and book_side.get(key):
            book_side.set(key, 0, undo)
        elif key * keys[0] > 0:
            book_side.set(key, self._draw_lots(), undo)
        self._deepen(book_side, undo)
        while len(keys) > levels + 2 + levels // 20:
            book_side.set(keys[-1], 0, undo)

    def _deepen(self, book_side: BookSide, undo: "array[int]") -> None:
        random, keys, tick = self.dice.random, book_side.keys, self._tick
        while len(keys) < self.listing.levels and (keys[-1] + 2 * tick) * keys[0] > 0:
            book_side.set(keys[-1] + (tick << (random() < 0.5)), self._draw_lots(), undo)

    def _level(self, key: int, lots: int) -> Level:
        return Level(*self.levels([(key, lots)])[0])

    def levels(self, pairs: Iterable[tuple[int, int]]) -> Levels:
        """Turn keys and lots into prices and sizes, with the decimals of the tick and the lot."""
        times, tick, lot = EXACT.multiply, self._step, self.instrument.lot_size
        step = self._tick
        return [(times(tick, abs(key) // step), times(lot, lots)) for key, lots in pairs]

    def snapshot(self, depth: int | None = None) -> BookMessage:
        """The best `depth` levels a side, as they are now."""
        bids, asks = self.levels(self.bids.best(depth)), self.levels(self.asks.best(depth))
        return BookMessage(self.latest.sequence, self.time_ms(), bids, asks)

    def trades_after(self, number: int) -> list[TrueTrade]:
        return [*islice(reversed(self.trades), self.trade_number - number)][::-1]

    def book(self, sequence: int | None, depth: int | None) -> TrueBook:
        """The book as of an id. Raises KeyError if no remembered move has it."""
        for book in self.books(sequence, depth):
            return book
        raise KeyError(
            f"{self.instrument.market} has no book with id {sequence}. It remembers "
            f"{len(self._moves)} moves, from {self._moves[0].sequence} to {self.latest.sequence}; "
            "`history=` keeps more."
        )

    def books(self, sequence: int | None, depth: int | None) -> Iterator[TrueBook]:
        """Every remembered book, or those that have one id, newest first.

        Without an id, that includes what a subscriber had halfway through a burst of messages.
        """
        return (book for _, book in self._history(sequence, depth))

    def past(self, depth: int | None) -> Iterator[tuple[float, TrueBook]]:
        """Every remembered book with the true time at which it began, newest first."""
        return self._history(None, depth)

    def _history(self, sequence: int | None, depth: int | None) -> Iterator[tuple[float, TrueBook]]:
        then: dict[int, int] = {}
        sides = self.bids, self.asks
        for move in reversed(self._moves):
            if sequence is None or move.sequence == sequence:
                bids, asks = (self._make_levels(self._undo(side, then, depth)) for side in sides)
                yield move.at_s, TrueBook(move.sequence, bids, asks)
            for window, burst in move.bursts if sequence is None else ():
                seen = dict(pair for side in sides for pair in self._undo(side, then, window))
                for key, lots in burst[:0:-1]:
                    seen[key] = lots
                    pairs = sorted(pair for pair in seen.items() if pair[1])
                    bids = self._make_levels([pair for pair in pairs if pair[0] < 0][:depth])
                    asks = self._make_levels([pair for pair in pairs if pair[0] > 0][:depth])
                    yield move.at_s, TrueBook(move.sequence, bids, asks)
            then.update(reversed([*move.touched()]))

    def stale_snapshot(self, depth: int | None, moves: int) -> BookMessage:
        """The book of that many moves ago, or else the oldest that is remembered."""
        book = self.book(self._moves[max(-1 - moves, -len(self._moves))].sequence, depth)
        return BookMessage(book.sequence, self.time_ms(), book.bids, book.asks)

    def _undo(
        self, book_side: BookSide, then: dict[int, int], depth: int | None
    ) -> list[tuple[int, int]]:
        side = {key: lots for key, lots in then.items() if key * book_side.sign > 0}
        merged = dict(book_side.best(None if depth is None else depth + len(side))) | side
        return sorted(pair for pair in merged.items() if pair[1])[:depth]

    def _make_levels(self, pairs: Iterable[tuple[int, int]]) -> tuple[Level, ...]:
        return tuple(map(Level._make, self.levels(pairs)))

    def summary(self) -> Summary:
        """The figures of a ticker. While the book is not ordinary, its best prices stand still."""
        instrument, time_ms = self.instrument, self.time_ms()
        bid, ask = self._touch()
        opening, volume = self._level(self._anchor, self._volume_lots)
        mark, open_interest = self._level(self.mid_key, 5000 * self._lots_typical)
        base_volume = EXACT.quantize(instrument.base_quantity(volume, opening), Decimal("1e-8"))
        return Summary(
            sequence=self.latest.sequence,
            time_ms=time_ms,
            bid=self._level(*bid),
            ask=self._level(*ask),
            last=self._level(*self._last),
            open=opening,
            high=self._level(self._high, 0).price,
            low=self._level(self._low, 0).price,
            change=EXACT.scaleb((self._last[0] - self._anchor) * 10**6 // self._anchor, -6),
            volume=volume,
            base_volume=base_volume,
            quote_volume=EXACT.quantize(EXACT.multiply(base_volume, opening), Decimal("1e-4")),
            mark=mark,
            index=instrument.strike or mark,
            open_interest=open_interest,
            funding_rate=Decimal("0.0001"),
            next_funding_ms=(time_ms // _FUNDING_PERIOD_MS + 1) * _FUNDING_PERIOD_MS,
            option=_option_summary(instrument, (ask[0] - bid[0]) // 2 * 5500 // self._anchor),
        )


def _option_summary(instrument: Instrument, iv_bp: int) -> OptionSummary | None:
    """An option at the money, whose volatility in basis points moves with its price."""
    if instrument.strike is None:
        return None
    sign = "" if instrument.right == "call" else "-"
    return OptionSummary(
        underlying=EXACT.multiply(instrument.strike, Decimal("1.01")),
        mark_iv=EXACT.scaleb(iv_bp, -4),
        bid_iv=EXACT.scaleb(iv_bp * 49 // 50, -4),
        ask_iv=EXACT.scaleb(iv_bp * 51 // 50, -4),
        greeks=Greeks(*map(Decimal, (f"{sign}0.52", "0.00002", "80.5", "-60.25", f"{sign}28.4"))),
    )
