"""Compares the events that one consumer receives with the simulator's true markets."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import zip_longest

from venuekit.adapter.venue import Books, Segment, Venue
from venuekit.model.events import (
    BookUpdate,
    Candle,
    Channel,
    Event,
    Liquidation,
    Overrun,
    Quote,
    Status,
    Ticker,
    Trade,
    channel_of,
)
from venuekit.session.subscription import trade_id_stem
from venuekit.testing.listing import Levels, TrueBook, TrueTrade
from venuekit.testing.market import SimulatedMarket
from venuekit.testing.oracle_series import SeriesView
from venuekit.testing.world import World

_TIME_ERROR_NS_MAX = 86_400 * 10**9
_LOSSLESS = ("trades", "liquidations")


class EventOracle:
    """A checker of events. `take` raises AssertionError at the first one that is untrue.

    It compares the best `levels` of a book, or as many as the venue's checksum covers. With
    `lossless`, no trade may be missing.
    """

    def __init__(
        self, world: World, venues: Iterable[Venue], levels: int, *, lossless: bool = False
    ) -> None:
        self._world = world
        self._segments = {(v.name, s.name): s for v in venues for s in v.segments}
        self._levels = levels
        self._lossless = lossless
        self._views: dict[str, _MarketView] = {}

    def take(self, event: Event) -> None:
        if (view := self._views.get(event.market)) is None:
            truth, books = self._world.market(event.market)[1], self.segment(event.market).books
            view = _MarketView(truth, books, self._levels, self._lossless)
            self._views[event.market] = view
        if error := view.take(event):
            raise AssertionError(f"{event.market}: {error}")

    def segment(self, market: str) -> Segment:
        """Return the adapter's segment for a simulated market."""
        instrument = self._world.market(market)[1].instrument
        if segment := self._segments.get((instrument.venue, instrument.segment)):
            return segment
        raise AssertionError(
            f"The simulated {market} is in {instrument.segment!r}, which is no Segment's name."
        )

    def truth(self, market: str) -> SimulatedMarket:
        return self._world.market(market)[1]

    def forget(self, market: str) -> None:
        """Forget a market that the consumer has unsubscribed from."""
        self._views.pop(market, None)

    def status(self, market: str, channel: Channel) -> Status | None:
        view = self._views.get(market)
        return view.statuses.get(channel) if view else None

    def last(self, market: str, channel: Channel) -> Event | None:
        """The last data since the channel's last change of state."""
        view = self._views.get(market)
        return view.latest.get(channel) if view else None

    def behind(self, market: str, channel: Channel) -> str | None:
        """Describe how the consumer's view differs from the current truth, or return None."""
        status = self.status(market, channel)
        if status is None or status.state != "synchronized":
            return f"{market} {channel} is {describe(status) if status else 'not heard of'}"
        difference = self._views[market].behind(channel)
        return difference and f"{market} {channel} says that it is synchronized, but {difference}"


def describe(status: Status) -> str:
    return f"{status.state} ({status.reason}: {status.detail})" if status.reason else status.state


def _delivers(status: Status) -> bool:
    """Whether data may arrive in this state. Late trades are true, so they are never dropped."""
    is_withheld = status.state == "synchronizing" and status.reason is not None
    return status.state == "synchronized" or (status.channel in _LOSSLESS and is_withheld)


class _PastBooks:
    """The books that a market has had. A burst of events without ids is searched for only once."""

    def __init__(self, truth: SimulatedMarket, levels: int) -> None:
        self._truth, self._levels = truth, levels
        self._as_of: object = None
        self._searched: set[tuple[Levels, Levels]] = set()
        self._rest: Iterator[TrueBook] = iter(())

    def has(self, top: tuple[Levels, Levels]) -> bool:
        truth, wanted = self._truth, (tuple(top[0]), tuple(top[1]))
        if (as_of := (truth.latest, len(truth.latest.bursts))) != self._as_of:
            self._as_of, self._searched, self._rest = as_of, set(), truth.books(None, self._levels)
        while wanted not in self._searched:
            if (book := next(self._rest, None)) is None:
                return False
            self._searched.add((book.bids, book.asks))
        return True


class _MarketView:
    """One market as the consumer knows it. Methods return a description of an error, or None."""

    def __init__(self, truth: SimulatedMarket, books: Books, levels: int, lossless: bool) -> None:
        self.statuses: dict[Channel, Status] = {}
        self.latest: dict[Channel, Event] = {}
        self._truth = truth
        self._lossless = lossless
        self._has_ids = books.sequence is not None
        self._is_whole, self._book_ns = books.whole, 0
        seen = books.checksum.levels if books.checksum and not books.survives_unreadable else levels
        self._levels = min(levels, seen)
        # A REST snapshot that is cut short leaves a book that knows only its best levels.
        self._may_be_short = bool(books.snapshots) and truth.listing.levels * 2 > books.depths[0]
        self._sides: tuple[dict[Decimal, Decimal], dict[Decimal, Decimal]] | None = None
        self._trade_number = 0
        self._series = SeriesView(truth)
        self._history = _PastBooks(truth, self._levels)
        # A whole book has the levels of one of the venue's depths, which may be fewer than asked.
        self._depths = sorted(books.depths) if books.whole else []

    def take(self, event: Event) -> str | None:
        if isinstance(event, Status | Overrun):
            if isinstance(event, Status):
                self.statuses[event.channel] = event
            self.latest.pop(event.channel, None)
            if isinstance(event, Overrun) or event.reason == "gap":
                self._series.note_hole(event.channel)
            if event.channel == "book":
                self._sides, self._book_ns = None, 0
            return None
        channel = channel_of(event)
        status = self.statuses.get(channel)
        is_closed = isinstance(event, Candle) and event.closed  # It is true in any state.
        if status is None or not (_delivers(status) or is_closed):
            return f"{channel} data came while it was {describe(status) if status else 'unknown'}"
        self.latest[channel] = event
        now_ns = self._truth.time_ms() * 10**6
        if event.venue_ns is not None and abs(event.venue_ns - now_ns) > _TIME_ERROR_NS_MAX:
            return (
                f"{channel} has venue_ns={event.venue_ns}, and the venue's clock says {now_ns}. "
                "Convert the venue's time to nanoseconds."
            )
        if isinstance(event, BookUpdate):
            return self._take_update(event)
        if isinstance(event, Candle):
            return self._series.take_candle(event)
        if isinstance(event, Liquidation):
            return self._series.take_liquidation(event)
        if isinstance(event, Trade):
            return self._take_trade(event)
        return self._take_best(event)

    def behind(self, channel: Channel) -> str | None:
        latest, truth = self.latest.get(channel), self._truth
        if channel == "book":
            if self._sides is None:
                return "no snapshot has come"
            return self._differs(self._top(), truth.book(None, self._levels))
        if channel.startswith("candles:"):
            return self._series.candles_behind(channel)
        if isinstance(latest, Trade) and self._trade_number != truth.trade_number:
            return f"trade {truth.trades[-1].id} has not come"
        if not isinstance(latest, Quote | Ticker) or not truth.is_ordinary:
            return None
        now = truth.summary()
        figures: dict[str, object] = {"bid": now.bid, "ask": now.ask}
        if isinstance(latest, Ticker):
            figures |= {"last_price": now.last.price, "mark_price": now.mark}
            figures |= {"high_24h": now.high, "low_24h": now.low, "volume_24h": now.base_volume}
        for name, true in figures.items():
            if (ours := getattr(latest, name)) not in (None, true):
                return f"its {name} is {_show(ours)}, and the venue's is {_show(true)}"
        return None

    def _take_update(self, update: BookUpdate) -> str | None:
        if self._is_whole and update.venue_ns is not None:
            before_ns, self._book_ns = self._book_ns, update.venue_ns
            if update.venue_ns < before_ns:
                return f"the book of {update.venue_ns} replaced the newer one of {before_ns}"
        if update.snapshot:
            self._sides = ({}, {})
        elif self._sides is None:
            return "an update came with no snapshot before it"
        changes = update.changes
        for side, levels in zip(self._sides, (changes.bids, changes.asks), strict=True):
            for price, size in levels:
                if size:
                    side[price] = size
                else:
                    side.pop(price, None)
        top = self._top()
        shown = (update.bids, update.asks)
        for followed, best, given in zip(top, (update.bid, update.ask), shown, strict=True):
            count = min(len(given or ()), self._levels)
            if best != next(iter(followed), None) or followed[:count] != [*(given or ())[:count]]:
                return f"at id {update.sequence}, `changes` lead to other levels than it shows"
        if update.bid and update.ask and update.bid.price >= update.ask.price:
            return f"a crossed book was delivered: {_show(update.bid)} and {_show(update.ask)}"
        sequence, first = update.sequence if self._has_ids else None, None
        if sequence is None and self._history.has(top):
            return None
        for true in self._truth.books(sequence, self._levels):
            if (difference := self._differs(top, true)) is None:
                return None
            first = first or difference
        if first is None:
            return (
                f"the book has id {sequence}, which the venue's never had. "
                "`BookData.sequence` must be the id of the simulated `BookMessage`."
            )
        when = "and is none that the venue ever had" if sequence is None else f"at id {sequence}"
        return f"the book is wrong while synchronized, {when}: {first}"

    def _top(self) -> tuple[Levels, Levels]:
        assert self._sides is not None
        bids, asks = sorted(self._sides[0].items(), reverse=True), sorted(self._sides[1].items())
        return bids[: self._levels], asks[: self._levels]

    def _differs(self, top: tuple[Levels, Levels], true: TrueBook) -> str | None:
        depth = next((each for each in self._depths if each >= max(map(len, top))), None)
        sides = true.bids[:depth], true.asks[:depth]
        for name, ours, theirs in zip(("bid", "ask"), top, sides, strict=True):
            if tuple(ours) != (theirs[: len(ours) or 1] if self._may_be_short else theirs):
                pairs = enumerate(zip_longest(ours, theirs), 1)
                place, one, other = next((at, a, b) for at, (a, b) in pairs if a != b)
                return f"{name} {place} is {_show(one)}, and the venue's is {_show(other)}"
        return None

    def _take_trade(self, trade: Trade) -> str | None:
        if (true := self._find_trade(trade.id) or self._find_nameless(trade)) is None:
            return f"the venue made no trade with the id {trade.id!r}"
        before, self._trade_number = self._trade_number, true.number
        if true.number <= before:
            return f"trade {trade.id} came twice, or after a later one"
        if self._lossless and before and true.number > before + 1:
            return f"{true.number - before - 1} trades were lost before trade {trade.id}"
        if trade.side != true.side:
            return (
                f"trade {trade.id} has side={trade.side!r}, but its taker's was {true.side!r}. "
                "Some venues name the maker's side."
            )
        if (trade.price, trade.size) != (true.price, true.size):
            return (
                f"trade {trade.id} is {trade.size} at {trade.price}, "
                f"and the venue's is {true.size} at {true.price}"
            )
        return None

    def _find_trade(self, trade_id: str) -> TrueTrade | None:
        trades = self._truth.trades
        expected = self._trade_number - self._truth.trade_number
        if -len(trades) <= expected < 0 and trades[expected].id == trade_id:
            return trades[expected]
        return next((trade for trade in reversed(trades) if trade.id == trade_id), None)

    def _find_nameless(self, trade: Trade) -> TrueTrade | None:
        """The trade whose id was made from its values, since the venue sent it with none."""
        stem = trade_id_stem(trade.venue_ns, trade.side, trade.price, trade.size)
        if trade.venue_ns is None or not trade.id.startswith(stem):
            return None
        values = trade.venue_ns // 10**6, trade.price, trade.size
        alike = [
            each for each in self._truth.trades if (each.time_ms, each.price, each.size) == values
        ]
        unseen = [each for each in alike if each.number > self._trade_number]
        same_side = [each for each in unseen if each.side == trade.side]
        return next(iter(same_side or unseen or alike), None)

    def _take_best(self, event: Quote | Ticker) -> str | None:
        whole = isinstance(event, Quote)
        sequence = event.sequence if isinstance(event, Quote) and self._has_ids else None
        for true in self._truth.books(sequence, 1):
            sides = zip((event.bid, event.ask), (true.bids, true.asks), strict=True)
            if all(ours == next(iter(side), None) or not (ours or whole) for ours, side in sides):
                return None
        return (
            f"a {type(event).__name__.lower()} has bid {_show(event.bid)} and ask "
            f"{_show(event.ask)}, which the venue's book never had"
            + ("" if sequence is None else f" at id {sequence}")
        )


def _show(value: object) -> str:
    if isinstance(value, tuple):
        return f"{value[1]:f} at {value[0]:f}"
    return "missing" if value is None else str(value)
