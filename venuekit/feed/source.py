"""The interface between a feed and the source of its events: the venues, a recording or Redis.

`FeedView` is the half that only reads, which the gateway, the dashboard and the publishers get from
`view_of(feed)`. `FeedSource` adds the half that `Feed` and `Stream` drive.
"""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractContextManager, asynccontextmanager
from typing import Protocol

import trio

from venuekit.connection.trust_timer import TrustTimer
from venuekit.feed.health import ConnectionHealth, Health, StreamHealth
from venuekit.feed.registry import Subscriber, TopicRegistry
from venuekit.model.catalog import Catalog
from venuekit.model.errors import UsageError, VenueUnavailable
from venuekit.model.events import Book, Candle, Channel, Event, Status
from venuekit.model.instruments import Instrument
from venuekit.model.log import flush_log
from venuekit.session.topic import Sink, Timestamp, Topic
from venuekit.wire.tasks import open_boundary_nursery


class BookReader(Protocol):
    """What every `Feed` shares with a sharded feed, whose topics are in other processes."""

    def book(self, market: str) -> Book: ...
    def health(self) -> Health: ...


class TopicView(Protocol):
    """The read-only part of a topic. Call `FeedView.review` before trusting its state."""

    @property
    def status(self) -> Status: ...
    @property
    def last_fault(self) -> Status | None: ...
    @property
    def instrument(self) -> Instrument | None: ...
    @property
    def lag_s(self) -> float | None: ...
    @property
    def resyncs(self) -> int: ...
    @property
    def closed_candles(self) -> Iterable[Candle] | None: ...
    def current(self, depth: int | None) -> Event | None: ...


class StreamView(Protocol):
    """The read-only part of a stream."""

    def counts(self) -> tuple[int, int, int]:
        """How many events are queued now, and how many have been dropped and consumed."""

    def health(self) -> StreamHealth: ...


class RawListener(Protocol):
    """A receiver of the undecoded messages on one channel of a relay."""

    def take_message(self, message: bytes) -> None: ...

    def take_failure(self, failure: VenueUnavailable | None) -> None:
        """The relay is unreachable or, with None, reachable again."""


class Relay(Protocol):
    """A server, such as Redis, through which other processes publish markets."""

    @property
    def catalog(self) -> Catalog:
        """The markets published now or recently. It is replaced whenever they change."""

    def known_venues(self) -> set[str]:
        """The venues of the markets in `catalog`."""

    def expect(self, markets: Iterable[str], book_levels: int) -> None:
        """Let streams wait for these markets' publishers, and trust no shallower book."""

    def listen(self, channel: str, listener: RawListener) -> AbstractContextManager[None]:
        """Pass on whatever is published on the channel, until the block ends."""

    async def wait_listening(self, channels: list[str]) -> None:
        """Wait until the server sends these channels. Call `listen` before the next checkpoint."""


class FeedView(ABC):
    """Read-only access to a feed's state. `book_levels` is the depth that it keeps, if known."""

    is_live = True
    book_levels: int | None = None
    relay: Relay | None = None

    def __init__(self, registry: TopicRegistry) -> None:
        self.closed = False
        self._registry = registry

    def shallow_levels(self, market: str) -> int | None:
        """The depth of a book whose venue gives fewer than `book_levels`, or else None."""
        return None

    @abstractmethod
    def now(self) -> Timestamp: ...

    @abstractmethod
    def review(self) -> None:
        """Withdraw all data that has expired. Call it before handing out a price."""

    @abstractmethod
    async def instrument(self, market: str) -> Instrument: ...

    async def instruments(self, venue: str) -> list[Instrument]:
        """All of a venue's markets. A source that has no lists gives those that it has met."""
        markets = {market for market, _ in self._registry.topics if market.startswith(f"{venue}:")}
        return [await self.instrument(market) for market in sorted(markets)]

    async def loaded_instruments(self, venue: str) -> list[Instrument]:
        """The markets of the lists that have loaded, for when `instruments` cannot get them all."""
        return []

    def check_venue(self, venue: str) -> None:  # noqa: B027
        """Raise UnknownVenue if this source can never have the venue."""

    def progress(self) -> float | None:
        """The share of a finite source that has been read, from 0 to 1."""
        return None

    def connections(self) -> Iterable[ConnectionHealth]:
        return ()

    def recording_error(self) -> Exception | None:
        return None

    def health(self) -> Health:
        self.review()
        error = self.recording_error()
        return Health(
            markets=self._registry.health(self.now().clock_s),
            connections=tuple(self.connections()),
            streams=tuple(each.health() for each in self.streams()),
            recording_error=str(error) if error else None,
            closed=self.closed,
        )

    def canonical(self, market: str) -> str:
        return self._registry.canonical(market)

    def topic(self, market: str, channel: Channel) -> TopicView | None:
        return self._registry.topics.get((market, channel))

    def topics(self) -> Iterable[TopicView]:
        return self._registry.topics.values()

    def streams(self) -> Iterable[StreamView]:
        return self._registry.subscribers.keys()

    def snapshot(self, market: str, depth: int | None) -> Event | None:
        """The market's whole book, if it is synchronized."""
        topic = self.topic(market, "book")
        return topic.current(depth) if topic else None

    def confirmed_s(self, market: str, channel: Channel) -> float | None:
        """When the venue last showed that the channel's whole content is current."""
        topic = self._registry.topics.get((market, channel))
        return topic.source.confirmed_s if topic and topic.source else None

    def observe(self, market: str, channel: Channel, observer: Sink) -> Callable[[], None]:
        """Copy a topic's events to `observer` until the returned function is called.

        Unlike a stream, an observer does not keep the topic subscribed.
        """
        return self._registry.observe(self._registry.topics[market, channel], observer)

    def advise(self, remedy: str) -> None:
        """Have the open streams' warnings about a slow consumer suggest this remedy."""
        for subscriber in self._registry.subscribers:
            subscriber.queue.stats.advise(remedy)

    @property
    def revision(self) -> int:
        """A number that grows whenever a topic changes state or is deleted."""
        return self._registry.changed.count

    async def wait_changed(self, revision: int) -> None:
        await self._registry.changed.wait_for(lambda: self.revision != revision)


class FeedSource(FeedView):
    """The producer behind a feed, which creates the topics and publishes to them.

    A stream calls `review` before an event only if `time_ns()` has reached `trust_timer.alarm_ns`.
    A finite source sets `finished` at its end, and `failure` if an error cut it short.
    """

    trust_timer: TrustTimer
    time_ns: Callable[[], int]
    finished = False
    failure: Exception | None = None

    def __init__(self) -> None:
        self.registry = TopicRegistry(self.review, self.release)
        super().__init__(self.registry)

    @abstractmethod
    async def start(self, nursery: trio.Nursery) -> None:
        """Start the source's tasks."""

    @abstractmethod
    async def add(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        """Join the subscriber to all of the markets or, if this raises, to none."""

    @abstractmethod
    async def select(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        """As `add`, where some of the markets may be patterns."""

    async def subscribe(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        """Give a new subscriber its first markets."""
        await self.select(subscriber, markets)

    async def candles(self, market: str, channel: Channel, count: int) -> list[Candle]:
        raise UsageError(
            "Only the feed that `open_feed` gives can fetch past candles from a venue. "
            f"Here, subscribe to {channel} and keep those that close."
        )

    def release(self, topic: Topic) -> None:
        """Called when a topic has lost its last subscriber."""

    def note_waiting(self) -> None:
        """Called when a consumer begins to wait for events."""

    def review(self) -> None:
        if not self.closed:
            self.trust_timer.check()

    def check_open(self) -> None:
        if self.closed:
            raise trio.ClosedResourceError("this feed is closed: its `async with` block has ended")

    def close(self) -> None:
        """Close every stream. The source's tasks are cancelled next."""
        self.closed = True
        for subscriber in self.registry.subscribers:
            self.registry.close(subscriber)
        self.registry.changed.notify()

    def clean_up(self) -> None:
        """Called last, when the source's tasks have ended."""
        flush_log()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run the source for the length of the block. This is the boundary of every `open_*`."""
        try:
            async with open_boundary_nursery() as nursery:
                try:
                    await self.start(nursery)
                    yield
                finally:
                    self.close()
                    nursery.cancel_scope.cancel()
        finally:
            self.clean_up()
