"""`Feed`, the public face of a source: subscriptions, books and health."""

from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext
from decimal import Decimal
from functools import partial
from weakref import WeakKeyDictionary, ref

import trio

from venuekit.feed import options
from venuekit.feed.best import BestPrices, best_prices
from venuekit.feed.consumer_stats import AGE_BUDGET_S, ConsumerStats
from venuekit.feed.event_queue import POLICIES, EventQueue, Latest, Overflow
from venuekit.feed.health import Health
from venuekit.feed.registry import Subscriber
from venuekit.feed.source import BookReader, FeedSource, FeedView
from venuekit.feed.stream import HandlerSink, Stream
from venuekit.feed.sweep import Sweep, sweep_books, swept_topic
from venuekit.feed.warm_up import COUNT_MAX
from venuekit.model.assets import Assets
from venuekit.model.errors import BookNotSynchronized, UsageError
from venuekit.model.events import (
    ALL_CHANNELS,
    Book,
    BookUpdate,
    Candle,
    Channel,
    Event,
    Side,
    Ticker,
)
from venuekit.model.instruments import Instrument
from venuekit.model.patterns import is_pattern, split_patterns
from venuekit.session.topic import Topic

# Some venues accept a subscription at once, and send its first ticker with their next round.
FIRST_TICKER_S_MAX = 3
_TICKER_CHECK_EVERY_S = 0.05

# Kept outside `Feed`, because every plain member of a public class is a promise to users.
_VIEWS: "WeakKeyDictionary[BookReader, ref[FeedView]]" = WeakKeyDictionary()


def find_view(reader: BookReader) -> FeedView | None:
    """The view of a feed whose topics are in this process. A sharded feed has none."""
    return _VIEWS[reader]() if reader in _VIEWS else None


def view_of(feed: "Feed") -> FeedView:
    """The read-only view through which the rest of venuekit reads a feed's state."""
    view = find_view(feed)
    assert view is not None
    return view


class Feed:
    """Market data from one source. Use it only from the Trio thread that opened it."""

    def __init__(self, source: FeedSource) -> None:
        self._source, self._registry = source, source.registry
        _VIEWS[self] = ref(source)

    @asynccontextmanager
    async def subscribe(
        self,
        *markets: str,
        channels: str | Iterable[str] = ("book",),
        depth: int | None = None,
        overflow: Overflow | None = None,
        capacity: int = 50_000,
        handler: Callable[[Event], object] | None = None,
        age_budget_s: float = AGE_BUDGET_S,
        name: str | None = None,
    ) -> AsyncIterator[Stream]:
        """Stream the markets' events until the block ends.

        A market may be a pattern, such as "venue:*-USDT-PERP", which takes in new listings and
        lets ended ones go.

        `overflow` is "latest", except that a replay plays in lockstep. A `handler` is called
        with each event inside the reader, nothing is queued, and what it raises comes out of the
        block. A warning is logged, once, if events are older than `age_budget_s` when consumed.
        `name` labels the stream in `health()`, warnings, metrics and the dashboard.

        Raises UnknownVenue or UnknownMarket. A venue that cannot be reached raises nothing: its
        markets say so in a Status, and are tried until the block ends.
        """
        source, registry = self._source, self._registry
        source.check_open()
        options.check_count("capacity", capacity)
        options.check_depth(depth, source.book_levels)
        policy = self._default_queue(is_read=handler is None)
        if overflow:
            policy = POLICIES[options.choose("overflow", overflow, POLICIES)]
        options.check_positive("age_budget_s", age_budget_s)
        budget_s = age_budget_s if source.is_live else None
        stats = ConsumerStats(
            budget_s,
            lambda: subscriber.markets,
            options.read_name(name),
            # A copy, since a consumer on another thread may be the one to ask.
            lambda: [each.queue.stats for each in registry.subscribers.copy()],
        )
        snapshot = partial(source.snapshot, depth=depth)
        queue = policy(capacity, depth, registry.crowded, snapshot, stats)
        caller = None if handler is None else HandlerSink(handler, depth, stats, source)
        subscriber: Subscriber = Subscriber(
            options.choose_channels(channels), queue, caller or queue
        )
        with caller.raising_errors() if caller else nullcontext():
            registry.subscribers[subscriber] = None
            try:
                await source.subscribe(subscriber, markets)
                yield self._stream(subscriber)
            finally:
                registry.close(subscriber)
                del registry.subscribers[subscriber]

    def book(self, market: str) -> Book:
        """A copy of the book as it is now. Raises BookNotSynchronized, with the reason."""
        self._before_answering()
        topic = self._registry.require(market, "book")
        now = topic.current(None)
        if not isinstance(now, BookUpdate):
            raise _not_synchronized(topic)
        return Book(
            now.market, now.sequence, now.bid, now.ask, now.changes,
            now.venue_ns, now.recv_ns, now.clock_s,
        )  # fmt: skip

    def best(self, *markets: str, aliases: Mapping[str, str] | None = None) -> BestPrices:
        """The best bid and offer of those markets whose books are synchronized, in coins.

        Raises UsageError if their assets differ, unless `aliases` equates them, as in
        `{"USDC": "USDT"}`, and BookNotSynchronized if one is not subscribed at all.
        """
        if not markets:
            raise UsageError("Name the markets to compare, such as 'a:BTC-USDT', 'b:BTC-USDT'.")
        self._before_answering()
        topics = [self._registry.require(market, "book") for market in markets]
        return best_prices(topics, Assets(aliases))

    def sweep(
        self,
        side: Side,
        quantity: Decimal | int | str,
        *markets: str,
        aliases: Mapping[str, str] | None = None,
    ) -> Sweep:
        """What a taker on `side` would get for `quantity` coins from the synchronized books.

        Check `covered` and `left_out` in the result. Raises what `best` raises.
        """
        self._before_answering()
        books = [swept_topic(self._registry.require(market, "book")) for market in markets]
        return sweep_books(side, quantity, books, aliases)

    def ticker(self, market: str) -> Ticker:
        """The market's latest ticker. Raises BookNotSynchronized, with the reason."""
        self._before_answering()
        topic = self._registry.require(market, "ticker")
        if isinstance(now := topic.current(None), Ticker):
            return now
        if topic.synchronized:
            detail = "the venue has sent no ticker yet"
            raise BookNotSynchronized(topic.market, "synchronizing", None, detail, "ticker")
        raise _not_synchronized(topic)

    async def wait_synchronized(self, *markets: str) -> None:
        """Wait until the markets' books, or all of the feed's, are synchronized at the same time.

        For a market whose book is not subscribed, wait for the channels that are. A pattern stands
        for the subscribed markets that fit it. A market that only a pattern has brought is passed
        over while it is halted. Raises BookNotSynchronized if one has ended, or is not subscribed.

        A live feed then waits up to 3 s more for the first ticker of those that subscribe to one.
        """
        self._source.note_waiting()
        synchronized = partial(self._are_synchronized, markets)
        await self._registry.changed.wait_for(synchronized)
        # Polled, since a ticker changes no status and the fast path must not pay for this.
        deadline_s = trio.current_time() + FIRST_TICKER_S_MAX
        while trio.current_time() < deadline_s and self._expects_ticker(markets):
            await trio.sleep(_TICKER_CHECK_EVERY_S)
            await self._registry.changed.wait_for(synchronized)

    async def instrument(self, market: str) -> Instrument:
        """A market's definition. Raises UnknownMarket, or VenueUnavailable."""
        return await self._source.instrument(market)

    async def candles(self, market: str, interval: str, count: int = 500) -> list[Candle]:
        """The latest `count` closed candles from the venue's history, oldest first, with no hole.

        There are fewer if the venue has no more. Raises UnknownMarket, VenueUnavailable, or
        UsageError for an interval that the venue lacks.
        """
        self._source.check_open()
        options.check_count("count", count)
        if count > COUNT_MAX:
            raise UsageError(f"count may be at most {COUNT_MAX:,}, not {count:,}.")
        channel = options.choose_channel(f"candles:{str(interval).removeprefix('candles:')}")
        return await self._source.candles(market, channel, count)

    def age_s(self, event: Event | Book) -> float:
        """Seconds since the event was received, on the monotonic clock."""
        return self._source.now().clock_s - event.clock_s

    def lag_s(self, market: str, *, channel: Channel | None = None) -> float | None:
        """How many seconds behind the venue the market is, on `channel` or else on its slowest.

        It is None while that is unknown: without a connection, and in a replay. Raises
        BookNotSynchronized if the market is not subscribed at all.
        """
        self._source.review()
        name = self._registry.canonical(market)
        channels = ALL_CHANNELS if channel is None else (options.choose_channel(channel),)
        topics = self._registry.of_market(name, channels)
        figures = [topic.lag_s for topic in topics or [self._registry.require(name, channels[0])]]
        return max((lag_s for lag_s in figures if lag_s is not None), default=None)

    def health(self) -> Health:
        """The state of every market, connection and stream."""
        return self._source.health()

    def _are_synchronized(self, markets: Sequence[str]) -> bool:
        self._source.review()
        waiting = [topic for topic in self._awaited(markets) if not topic.synchronized]
        for topic in waiting:
            if topic.status.state == "ended" or self._source.closed or self._source.finished:
                raise _not_synchronized(topic)
        return not waiting

    def _before_answering(self) -> None:
        self._source.review()

    def _default_queue(self, *, is_read: bool) -> type[EventQueue]:
        return Latest

    def _stream(self, subscriber: Subscriber) -> Stream:
        return Stream(self._source, subscriber)

    def _awaited(self, markets: Sequence[str]) -> Iterable[Topic]:
        registry, (typed, patterns) = self._registry, split_patterns(markets)
        yield from self._main_topics(map(registry.canonical, typed))
        every = [market for market, _ in registry.topics] if patterns or not markets else []
        every = [market for market in every if not self._is_resolved_pattern(market)]
        groups = [[*filter(each.fits_name, every)] or [str(each)] for each in patterns]
        for names in groups if markets else [every]:
            topics = list(self._main_topics(names))
            # One market that does not trade must not hold up the hundreds that do.
            trading = [x for x in topics if not (_is_idle(x) and registry.is_only_matched(x))]
            yield from trading or [x for x in topics if x.status.state != "ended"] or topics

    def _expects_ticker(self, markets: Sequence[str]) -> bool:
        """Whether one of the markets has a ticker that is starting, with no fault so far."""
        if self._source.closed or not self._source.is_live:
            return False
        for market in {topic.market for topic in self._awaited(markets)}:
            topic = self._registry.topics.get((market, "ticker"))
            if topic is None or topic.status.reason or topic.current(None):
                continue
            if topic.status.state in ("connecting", "synchronizing"):
                return True
            if topic.synchronized and self.age_s(topic.status) < FIRST_TICKER_S_MAX:
                return True
        return False

    def _is_resolved_pattern(self, name: str) -> bool:
        """A replay keeps the placeholder of a pattern after its markets have taken its place."""
        statuses = [x.status for x in self._registry.of_market(name)] if is_pattern(name) else []
        return any((each.state, each.reason) == ("ended", None) for each in statuses)

    def _main_topics(self, names: Iterable[str]) -> Iterable[Topic]:
        registry = self._registry
        for name in dict.fromkeys(names):
            topics = registry.of_market(name)
            has_only_others = topics and topics[0].channel != "book"
            yield from topics if has_only_others else [registry.require(name, "book")]


def _is_idle(topic: Topic) -> bool:
    if topic.synchronized:
        return False
    is_listed_as_halted = topic.instrument is not None and topic.instrument.state == "halted"
    return topic.status.state == "ended" or topic.status.reason == "halted" or is_listed_as_halted


def _not_synchronized(topic: Topic) -> BookNotSynchronized:
    status = topic.status
    return BookNotSynchronized(
        topic.market, status.state, status.reason, status.detail, topic.channel
    )
