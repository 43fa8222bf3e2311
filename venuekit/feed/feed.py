"""What a live feed and a replay have in common: subscriptions, books and health."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial

import trio

from venuekit.connection.route import Crowded
from venuekit.feed import options
from venuekit.feed.best import BestPrices, best_prices
from venuekit.feed.consumer_stats import AGE_BUDGET_S, ConsumerStats
from venuekit.feed.event_queue import POLICIES, Overflow
from venuekit.feed.health import ConnectionHealth, Health, Meter, market_health, stream_health
from venuekit.feed.stream import NO_ALARM, Alarm, Handler, PauseCheck, Stream
from venuekit.model.assets import Assets
from venuekit.model.catalog import Catalog, look_up
from venuekit.model.errors import BookNotSynchronized, UsageError
from venuekit.model.events import CHANNEL_OF, CHANNELS, Book, BookUpdate, Channel, Event, Status
from venuekit.model.instruments import Instrument
from venuekit.model.names import TypedName, parse_name
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.tasks import Signal


class Feed(ABC):
    """Made by `open_feed` or `open_replay`. Use it only from the Trio thread that opened it."""

    _is_live = True
    _book_levels: int | None = None
    # For each event, a stream calls `_review` only if `_time_ns()` has reached `_alarm.alarm_ns`.
    _alarm: Alarm = NO_ALARM
    _time_ns: Callable[[], int] = int

    def __init__(self) -> None:
        self._topics: dict[tuple[str, Channel], Topic] = {}
        self._meters: dict[Topic, Meter] = {}
        self._streams: dict[Stream, None] = {}
        self._crowded: dict[Crowded, None] = {}
        self._changed = Signal()
        self._closed = False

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
    ) -> AsyncIterator[Stream]:
        """Stream the markets' events until the block ends.

        `overflow` is "latest" unless this is a replay, where it is "block". A `handler` is called
        with each event inside the reader, nothing is queued, and what it raises comes out of the
        block. A warning is logged, once, if events are older than `age_budget_s` when consumed.

        Raises UnknownVenue or UnknownMarket. A venue that cannot be reached raises nothing: its
        markets say so in a Status, and are tried until the block ends.
        """
        self._check_open()
        options.check_count("capacity", capacity)
        self._check_depth(depth)
        overflow = overflow or ("latest" if self._is_live else "block")
        policy = POLICIES[options.choose("overflow", overflow, POLICIES)]
        options.check_positive("age_budget_s", age_budget_s)
        gauge = ConsumerStats(age_budget_s if self._is_live else None, lambda: _describe(stream))
        inbox = policy(capacity, depth, self._crowded, partial(self._snapshot, depth=depth), gauge)
        if handler is not None:
            options.check_handler(handler)
        pauses = PauseCheck(self._time_ns, self._alarm, self._review, self._is_withdrawn)
        caller = Handler(id if handler is None else handler, depth, gauge, pauses)
        sink = inbox if handler is None else caller
        stream: Stream = Stream(self, options.choose_channels(channels), inbox, sink, pauses)
        self._streams[stream] = None
        try:
            with caller.scope:
                await self._open_stream(stream, markets)
                yield stream
        finally:
            stream._close()
            del self._streams[stream]
            if caller.error is not None:
                raise caller.error

    def book(self, market: str) -> Book:
        """A copy of the book as it is now. Raises BookNotSynchronized, with the reason."""
        self._review()
        topic = self._topics.get((market, "book")) or self._topic(self._canonical(market), "book")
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
        self._review()
        topics = [self._topic(self._canonical(market), "book") for market in markets]
        return best_prices(topics, Assets(aliases))

    async def wait_synchronized(self, *markets: str) -> None:
        """Wait until the markets' books, or all of the feed's, are synchronized at the same time.

        For a market whose book is not subscribed, wait for the channels that are. Raises
        BookNotSynchronized if one has ended, or is not subscribed at all.
        """

        def synchronized() -> bool:
            self._review()
            waiting = [topic for topic in self._awaited(markets) if not topic.synchronized]
            for topic in waiting:
                if topic.status.state == "ended" or self._is_over():
                    raise _not_synchronized(topic)
            return not waiting

        self._begin()
        await self._changed.wait_for(synchronized)

    @abstractmethod
    async def instrument(self, market: str) -> Instrument:
        """A market's definition. Raises UnknownMarket, or VenueUnavailable."""

    def age_s(self, event: Event | Book) -> float:
        """Seconds since the event was received, on the monotonic clock."""
        return self._now().clock_s - event.clock_s

    def lag_s(self, market: str, *, channel: Channel | None = None) -> float | None:
        """How many seconds behind the venue the market is, on `channel` or else on its slowest.

        It is None while that is unknown: without a connection, and in a replay. Raises
        BookNotSynchronized if the market is not subscribed at all.
        """
        self._review()
        name = self._canonical(market)
        channels = CHANNELS if channel is None else (options.choose("channel", channel, CHANNELS),)
        topics = [self._topics[name, c] for c in channels if (name, c) in self._topics]
        figures = [topic.lag_s for topic in topics or [self._topic(name, channels[0])]]
        return max((lag_s for lag_s in figures if lag_s is not None), default=None)

    def health(self) -> Health:
        """The state of every market, connection and stream."""
        self._review()
        now_s = self._now().clock_s
        return Health(
            markets=tuple(market_health(t, meter, now_s) for t, meter in self._meters.items()),
            connections=tuple(self._connections()),
            streams=tuple(stream_health(each.markets, each._queue) for each in self._streams),
            recording_error=self._recording_error(),
            closed=self._closed,
        )

    # What differs between a live feed and a replay.

    @abstractmethod
    def _now(self) -> Timestamp: ...

    @abstractmethod
    async def _add(self, stream: Stream, markets: Sequence[str]) -> None: ...

    async def _open_stream(self, stream: Stream, markets: Sequence[str]) -> None:
        await self._add(stream, markets)

    def _review(self) -> None:  # noqa: B027
        """Withdraw whatever has lapsed. Every call that hands out a price runs this first."""

    def _abandon(self, topic: Topic) -> None:  # noqa: B027
        """The last stream has left the topic."""

    def _begin(self) -> None:  # noqa: B027
        """Someone is waiting for events."""

    def _raise_failure(self) -> None:  # noqa: B027
        """Raise what cut the events short, if anything did."""

    def _is_over(self) -> bool:
        return self._closed

    def _connections(self) -> Iterable[ConnectionHealth]:
        return ()

    def _recording_error(self) -> str | None:
        return None

    # Topics, and the streams on them.

    def _create(self, market: str, channel: Channel, instrument: Instrument | None) -> Topic:
        now = self._now()
        topic = Topic(market, channel, instrument, now, self._changed.notify)
        self._topics[market, channel] = topic
        self._meters[topic] = Meter(now.clock_s)
        return topic

    def _delete(self, topic: Topic) -> None:
        del self._topics[topic.market, topic.channel], self._meters[topic]
        self._changed.notify()

    def _join(self, stream: Stream, topic: Topic, *, greet: bool = True) -> None:
        if (topic.market, topic.channel) in stream._topics:
            return
        self._review()
        stream._topics[topic.market, topic.channel] = topic
        stream._queue.topics += 1
        topic.sinks += (stream._sink,)
        if greet:
            stream._sink.push(topic.status)
            if current := topic.current(stream._sink.depth):
                gauge = stream._queue.gauge
                gauge.greeted_s = max(gauge.greeted_s, current.clock_s)
                stream._sink.push(current)

    def _leave(self, stream: Stream, topic: Topic) -> None:
        del stream._topics[topic.market, topic.channel]
        stream._queue.topics -= 1
        topic.sinks = tuple(sink for sink in topic.sinks if sink is not stream._sink)
        if not topic.sinks:
            self._abandon(topic)

    def _close(self) -> None:
        self._closed = True
        for stream in self._streams:
            stream._close()
        self._changed.notify()

    def _is_withdrawn(self, event: Event) -> bool:
        """Whether the event offers as current a channel that is no longer synchronized."""
        if isinstance(event, Status):
            topic = self._topics.get((event.market, event.channel))
            return event.state == "synchronized" and topic is not None and not topic.synchronized
        channel = CHANNEL_OF.get(type(event), "trades")
        topic = self._topics.get((event.market, channel))
        return channel != "trades" and topic is not None and not topic.synchronized

    def _snapshot(self, market: str, depth: int | None) -> Event | None:
        topic = self._topics.get((market, "book"))
        return topic.current(depth) if topic else None

    def _topic(self, market: str, channel: Channel) -> Topic:
        if (topic := self._topics.get((market, channel))) is None:
            detail = f"no stream subscribes to its {channel}; call feed.subscribe first"
            raise BookNotSynchronized(market, "ended", None, detail)
        return topic

    def _awaited(self, markets: Sequence[str]) -> Iterable[Topic]:
        names = [*map(self._canonical, markets)] or dict.fromkeys(m for m, _ in self._topics)
        for name in names:
            others = [self._topics[name, c] for c in CHANNELS if (name, c) in self._topics]
            yield from (
                others if others and others[0].channel != "book" else [self._topic(name, "book")]
            )

    def _canonical(self, market: str) -> str:
        """The name under which a market is subscribed, from any spelling."""
        if any((market, channel) in self._topics for channel in CHANNELS):
            return market
        name: TypedName = parse_name(market)
        if any((str(name), channel) in self._topics for channel in CHANNELS):
            return str(name)
        known = Catalog(topic.instrument for topic in self._topics.values() if topic.instrument)
        found = look_up(name, [known])
        return found.market if found else str(name)

    def _check_open(self) -> None:
        if self._closed:
            raise trio.ClosedResourceError("this feed is closed: its `async with` block has ended")

    def _check_depth(self, depth: int | None) -> None:
        if depth is None:
            return
        options.check_count("depth", depth)
        if self._book_levels is not None and depth > self._book_levels:
            raise UsageError(
                f"depth={depth} is more than the {self._book_levels} levels that this feed keeps. "
                f"Open it with book_levels={depth}."
            )


def _not_synchronized(topic: Topic) -> BookNotSynchronized:
    status = topic.status
    return BookNotSynchronized(topic.market, status.state, status.reason, status.detail)


def _describe(stream: Stream) -> str:
    first, *others = stream.markets or ["no market"]
    return f"the stream of {first}" + (f" and {len(others)} more" if others else "")
