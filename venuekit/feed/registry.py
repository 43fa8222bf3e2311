"""The topics that a feed has, and the streams that are subscribed to each of them."""

from collections.abc import Callable, Collection, Iterable

import attrs
import trio

from venuekit.connection.route import Crowded
from venuekit.feed.event_queue import EventQueue
from venuekit.feed.health import MarketHealth, RateMeter, StreamHealth, market_health
from venuekit.model.catalog import Catalog, look_up
from venuekit.model.errors import BookNotSynchronized
from venuekit.model.events import (
    ALL_CHANNELS,
    Channel,
    Event,
    Overrun,
    Status,
    channel_of,
    is_lasting,
)
from venuekit.model.instruments import Instrument
from venuekit.model.names import parse_name
from venuekit.model.patterns import MarketPattern, is_pattern
from venuekit.session.topic import Sink, Timestamp, Topic
from venuekit.wire.tasks import Signal


@attrs.define
class Selection:
    """How far one stream has come with one pattern.

    `given_up` holds the channels that have ended or cannot be had, and `left_out` counts the
    markets that the limit leaves no room for.
    """

    is_resolved: bool = False
    given_up: set[tuple[str, Channel]] = attrs.Factory(set)
    left_out: int = 0


@attrs.define(eq=False)
class Subscriber:
    """The feed's side of one stream. Its `sink` is its queue, or else the user's handler.

    `matched` are the topics that it has only through its `patterns`, and `excluded` the markets
    that were removed from it, which its patterns must not bring back.
    """

    channels: tuple[Channel, ...]
    queue: EventQueue
    sink: Sink
    topics: dict[Topic, None] = attrs.field(factory=dict)
    closed: bool = False
    patterns: dict[MarketPattern, Selection] = attrs.field(factory=dict)
    matched: set[Topic] = attrs.field(factory=set)
    excluded: set[str] = attrs.field(factory=set)

    @property
    def markets(self) -> tuple[str, ...]:
        names = dict.fromkeys(topic.market for topic in self.topics if not self.has_let_go(topic))
        return tuple(name for name in names if not is_pattern(name))

    def has_let_go(self, topic: Topic) -> bool:
        return topic in self.matched and topic.status.state == "ended"

    def adopt(self, pattern: MarketPattern) -> Selection:
        self.excluded = {market for market in self.excluded if not pattern.fits_name(market)}
        return self.patterns.setdefault(pattern, Selection())

    def wants(self, market: str) -> bool:
        """Whether one of its patterns selects the market."""
        return market not in self.excluded and any(each.fits_name(market) for each in self.patterns)

    def counts(self) -> tuple[int, int, int]:
        return len(self.queue), self.queue.stats.dropped, self.queue.stats.consumed

    def health(self) -> StreamHealth:
        queue, stats = self.queue, self.queue.stats
        now_s, handler = stats.now(), stats.handler
        waiting_s = queue.waiting_s(now_s) if stats.is_live else None
        return StreamHealth(
            markets=self.markets,
            queued=len(queue),
            capacity=queue.capacity,
            dropped=stats.dropped,
            overrun_rate=stats.overrun_rate(len(queue)),
            age_median_s=stats.age_s(0.5),
            age_p99_s=stats.age_s(0.99),
            name=stats.name,
            state=stats.state(waiting_s, now_s),
            waiting_s=waiting_s,
            handler_s=handler.total_s if handler else None,
            handler_share=handler.share(now_s) if handler else None,
        )

    def check_open(self) -> None:
        if self.closed:
            raise trio.ClosedResourceError("this stream is closed: its `subscribe` block has ended")


class TopicRegistry:
    """A feed's topics and subscribers. Nothing else changes the sinks of a topic.

    `review` withdraws expired data, and `release` is given each topic that loses its last
    subscriber. `changed` fires when a topic changes state or is deleted. A queue that is filling
    up puts itself in `crowded`, where the task that produces events finds it.
    """

    def __init__(self, review: Callable[[], None], release: Callable[[Topic], None]) -> None:
        self.topics: dict[tuple[str, Channel], Topic] = {}
        self.subscribers: dict[Subscriber, None] = {}
        self.crowded: dict[Crowded, None] = {}
        self.changed = Signal()
        self._meters: dict[Topic, RateMeter] = {}
        self._observers: set[Sink] = set()
        self._review = review
        self._release = release

    def create(
        self, market: str, channel: Channel, instrument: Instrument | None, now: Timestamp
    ) -> Topic:
        topic = Topic(market, channel, instrument, now, self.changed.notify)
        self.topics[market, channel] = topic
        self._meters[topic] = RateMeter(now.clock_s)
        return topic

    def delete(self, topic: Topic) -> None:
        del self.topics[topic.market, topic.channel], self._meters[topic]
        self.changed.notify()

    def join(self, subscriber: Subscriber, topic: Topic, *, send_current: bool = True) -> None:
        """Subscribe to a topic, starting with its status and its current book, quote or ticker."""
        subscriber.matched.discard(topic)  # Whoever joins it for a pattern says so afterwards.
        if topic in subscriber.topics:
            return
        self._review()
        sink, stats = subscriber.sink, subscriber.queue.stats
        subscriber.topics[topic] = None
        subscriber.queue.topics += 1
        topic.sinks += (sink,)
        if send_current:
            subscriber.queue.note_joining()
            sink.push(topic.status)
            if current := topic.current(sink.depth):
                stats.cached_until_s = max(stats.cached_until_s, current.clock_s)
                sink.push(current)

    def leave(self, subscriber: Subscriber, topic: Topic) -> None:
        del subscriber.topics[topic]
        subscriber.matched.discard(topic)
        subscriber.queue.topics -= 1
        topic.sinks = tuple(sink for sink in topic.sinks if sink is not subscriber.sink)
        if self._observers.issuperset(topic.sinks):
            self._release(topic)

    def drop(
        self, subscriber: Subscriber, markets: Collection[str], patterns: Iterable[MarketPattern]
    ) -> None:
        """Take markets and patterns from a stream, along with their waiting events."""
        for pattern in patterns:
            subscriber.patterns.pop(pattern, None)
        gone = [
            topic
            for topic in subscriber.topics
            if topic.market in markets
            or (topic in subscriber.matched and not subscriber.wants(topic.market))
        ]
        for topic in gone:
            self.leave(subscriber, topic)
        subscriber.queue.forget({topic.market for topic in gone})

    def is_only_matched(self, topic: Topic) -> bool:
        """Whether streams have the topic through patterns, and none has asked for it by name."""
        holders = [each for each in self.subscribers if topic in each.topics]
        return bool(holders) and all(topic in each.matched for each in holders)

    def replace_sink(self, subscriber: Subscriber, sink: Sink) -> None:
        for topic in subscriber.topics:
            topic.sinks = tuple(sink if each is subscriber.sink else each for each in topic.sinks)
        subscriber.sink = sink

    def close(self, subscriber: Subscriber) -> None:
        subscriber.closed = True
        subscriber.patterns.clear()
        for topic in list(subscriber.topics):
            self.leave(subscriber, topic)
        subscriber.queue.pop_all()
        subscriber.queue.close()

    def observe(self, topic: Topic, observer: Sink) -> Callable[[], None]:
        def stop() -> None:
            self._observers.discard(observer)
            topic.sinks = tuple(sink for sink in topic.sinks if sink is not observer)

        self._observers.add(observer)
        topic.sinks += (observer,)
        return stop

    def require(self, market: str, channel: Channel) -> Topic:
        """The topic of a market in any spelling. Raises BookNotSynchronized if there is none."""
        if (market, channel) not in self.topics:
            market = self.canonical(market)
        if (topic := self.topics.get((market, channel))) is None:
            detail = f"no stream subscribes to its {channel}; call feed.subscribe first"
            raise BookNotSynchronized(market, "ended", None, detail)
        return topic

    def of_market(self, market: str, channels: Iterable[Channel] = ALL_CHANNELS) -> list[Topic]:
        return [self.topics[market, each] for each in channels if (market, each) in self.topics]

    def canonical(self, market: str) -> str:
        """The name under which a market is subscribed, from any spelling."""
        if self.of_market(market):
            return market
        if self.of_market(str(name := parse_name(market))):
            return str(name)
        known = Catalog(topic.instrument for topic in self.topics.values() if topic.instrument)
        found = look_up(name, [known])
        return found.market if found else str(name)

    def is_withdrawn(self, event: Event) -> bool:
        """Whether the event presents as current a channel that is no longer synchronized."""
        if isinstance(event, Status):
            topic = self.topics.get((event.market, event.channel))
            return event.state == "synchronized" and topic is not None and not topic.synchronized
        if isinstance(event, Overrun) or is_lasting(event):
            return False
        topic = self.topics.get((event.market, channel_of(event)))
        return topic is not None and not topic.synchronized

    def health(self, now_s: float) -> tuple[MarketHealth, ...]:
        return tuple(market_health(topic, meter, now_s) for topic, meter in self._meters.items())
