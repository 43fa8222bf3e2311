"""`open_redis_feed`: the markets that `venuekit publish` sends to Redis, as a feed."""

import logging
import math
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager, contextmanager
from itertools import chain

import trio

from venuekit.connection.trust_timer import TrustTimer
from venuekit.feed import options
from venuekit.feed.feed import Feed
from venuekit.feed.health import ConnectionHealth
from venuekit.feed.omissions import has_expired
from venuekit.feed.options import check_offered
from venuekit.feed.patterns import Matches, PatternFollower
from venuekit.feed.registry import Subscriber
from venuekit.feed.source import FeedSource, RawListener
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.errors import (
    UnknownMarket,
    UnknownVenue,
    UsageError,
    VenueUnavailable,
    excerpt,
    suggest,
)
from venuekit.model.events import Channel, Reason, State
from venuekit.model.fault import Fault, fault_of
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.model.names import TypedName, parse_name
from venuekit.model.patterns import MarketPattern, is_pattern, no_match, split_patterns
from venuekit.redis.address import read_address
from venuekit.redis.directory import Directory
from venuekit.redis.envelope import HEARTBEAT_S
from venuekit.redis.link import Connector, RedisLink
from venuekit.redis.receiver import ChannelReceiver
from venuekit.session.evidence import GRACE_S
from venuekit.session.freshness import LAG_S_MAX
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.tasks import Signal
from venuekit.wire.trio_only import trio_only

_REMEDY = "`venuekit publish` adds markets."


class _NullListener:
    def take_message(self, message: bytes) -> None:
        pass

    def take_failure(self, failure: VenueUnavailable | None) -> None:
        pass


def open_redis_feed(
    url: str, *, lag_s_max: float | None = LAG_S_MAX
) -> AbstractAsyncContextManager["RedisFeed"]:
    """Open a feed of the markets that `venuekit publish` sends to the Redis server at `url`.

    A channel is `lagging` while the publisher's lag and the time through Redis add up to more than
    `lag_s_max`. With None, only the publisher's own bound applies.

    A server that cannot be reached raises nothing, and is tried until the block ends. Raises
    UsageError, on entering, for a bad address, a refused login or a missing `redis` extra.
    """
    return open_redis_feed_at(url, HEARTBEAT_S, lag_s_max)


@trio_only("open_redis_feed")
@asynccontextmanager
async def open_redis_feed_at(
    url: str, heartbeat_s: float, lag_s_max: float | None = LAG_S_MAX
) -> AsyncIterator["RedisFeed"]:
    """`open_redis_feed` with another heartbeat interval, which the publishers must share."""
    if lag_s_max is not None:
        options.check_positive("lag_s_max", lag_s_max)
    source = RedisSource(Connector(read_address(url), heartbeat_s), lag_s_max)
    async with source.running():
        yield RedisFeed(source)


class RedisFeed(Feed):
    """The feed that `open_redis_feed` gives."""

    _source: "RedisSource"

    @property
    def venues(self) -> tuple[str, ...]:
        """The names of the venues that have a market published now."""
        return self._source.venues

    async def instruments(self, venue: str) -> list[Instrument]:
        """A venue's markets that are published now. Raises UnknownVenue, or VenueUnavailable."""
        return await self._source.instruments(venue)


class RedisSource(FeedSource):
    """The source that reads from Redis. It listens to a channel only while a stream wants it."""

    def __init__(self, connector: Connector, lag_s_max: float | None) -> None:
        super().__init__()
        self.relay = self
        self._connector = connector
        self._name = connector.address.name
        self._directory = Directory(connector.address)
        self._receivers: dict[bytes, ChannelReceiver] = {}
        self._listeners: dict[bytes, tuple[RawListener, ...]] = {}
        self._listening: set[bytes] = set()
        self._expected: set[str] = set()
        self._expected_patterns: set[MarketPattern] = set()
        self._follower = PatternFollower(self)
        self._levels_needed = 0
        self._failure: VenueUnavailable | None = None
        self._wakeup = Signal()
        self._refreshed = Signal()
        self._subscribed = Signal()
        self._refreshes_begun = self._refreshes_done = 0
        self._refresh_at_s = self._refreshed_s = -math.inf
        self._lag_s_max = lag_s_max
        self.trust_timer, self.time_ns = TrustTimer(self.now), time.time_ns
        self.trust_timer.add(self)

    async def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self.trust_timer.run)
        nursery.start_soon(self._follower.run)
        nursery.start_soon(self._connector.keep, self._work, self._on_disconnect)
        await self._refreshed.wait_for(lambda: self._refreshed.count)

    @property
    def venues(self) -> tuple[str, ...]:
        return tuple(sorted({each.instrument.venue for each in self._directory.published.values()}))

    async def instrument(self, market: str) -> Instrument:
        name = parse_name(market)
        await self._refresh_for([name])
        return self._find(name)

    async def instruments(self, venue: str) -> list[Instrument]:
        venue = str(venue).strip().lower()
        await self._refresh(unless=venue in self.venues)
        self._check_reached()
        self._check_venue(venue)
        published = sorted(self._directory.published.items())
        return [each.instrument for _, each in published if each.instrument.venue == venue]

    def shallow_levels(self, market: str) -> int | None:
        listed = self._directory.known.get(market)
        return listed.shallow_levels if listed else None

    # The `Relay` interface.

    @property
    def catalog(self) -> Catalog:
        return self._directory.catalog

    def expect(self, markets: Iterable[str], book_levels: int) -> None:
        names, patterns = split_patterns(markets)
        self._expected |= {str(name) for name in map(parse_name, names) if name.parts}
        self._expected_patterns.update(patterns)
        self._levels_needed = max(self._levels_needed, book_levels)
        for receiver in self._receivers.values():
            receiver.levels_needed = self._levels_needed

    def known_venues(self) -> set[str]:
        return {listed.instrument.venue for listed in self._directory.known.values()}

    @contextmanager
    def listen(self, channel: str, listener: RawListener) -> Iterator[None]:
        name = channel.encode()
        self._listeners[name] = (*self._listeners.get(name, ()), listener)
        self._wakeup.notify()
        try:
            listener.take_failure(self._failure)
            yield
        finally:
            if others := tuple(each for each in self._listeners.pop(name) if each is not listener):
                self._listeners[name] = others
            self._wakeup.notify()

    async def wait_listening(self, channels: list[str]) -> None:
        names = {channel.encode() for channel in channels}
        with ExitStack() as stack:
            for channel in channels:
                stack.enter_context(self.listen(channel, _NullListener()))
            await self._subscribed.wait_for(lambda: names <= self._listening or self._failure)

    def _tell_listeners(self, failure: VenueUnavailable | None) -> None:
        self._subscribed.notify()
        for listener in list(chain.from_iterable(self._listeners.values())):
            listener.take_failure(failure)

    def now(self) -> Timestamp:
        return Timestamp(time.time_ns(), trio.current_time())

    def judge(self, now: Timestamp, paused: bool, slept_s: float) -> float:
        if slept_s:
            self._connector.clock.note_sleep(slept_s)
            self._refresh_soon()
        # A channel that becomes synchronized after this review is trusted for at least GRACE_S.
        expiries = [receiver.judge(now, paused, slept_s) for receiver in self._receivers.values()]
        return min([now.clock_s + GRACE_S, *expiries])

    def publish(self, now: Timestamp) -> None:
        for receiver in list(self._receivers.values()):
            receiver.publish(now)

    def connections(self) -> Iterator[ConnectionHealth]:
        link = self._connector.link
        yield ConnectionHealth(
            venue="redis",
            segment=None,
            url=str(self._connector.address),
            connected=link is not None,
            subscriptions=len(self._receivers) + len(self._listeners),
            reconnects=max(self._connector.connects - 1, 0),
            round_trip_s=link.round_trip_s if link else None,
            unreadable=sum(receiver.unreadable for receiver in self._receivers.values()),
            lag_s=self._connector.clock.lag_s(trio.current_time()) if link else None,
        )

    # Finding markets.

    async def _refresh_for(self, names: list[TypedName]) -> None:
        await self._refresh(unless=all(look_up(name, [self._directory.catalog]) for name in names))

    async def _refresh(self, *, unless: bool) -> None:
        """Wait until the listings have been read afresh, or Redis is found to be unreachable."""
        self.check_open()
        await trio.lowlevel.checkpoint()
        if unless:
            return
        begun = self._refreshes_begun
        self._refresh_soon()
        await self._refreshed.wait_for(
            lambda: self._refreshes_done > begun or self._failure or self.closed
        )

    def _refresh_soon(self) -> None:
        self._refresh_at_s = min(
            self._refresh_at_s, self._refreshed_s + self._connector.heartbeat_s / 10
        )
        self._wakeup.notify()

    def _find(self, name: TypedName) -> Instrument:
        catalogs = [self._directory.catalog]
        if instrument := look_up(name, catalogs):
            return instrument
        self._check_reached()
        self._check_venue(name.venue)
        raise unknown(name, catalogs, "Redis", _REMEDY)

    def _check_reached(self) -> None:
        if self._failure is not None:
            raise VenueUnavailable(self._failure.reason, self._failure.detail)

    def _check_venue(self, venue: str) -> None:
        if venue not in self.known_venues():
            raise UnknownVenue(
                f"No market of {excerpt(venue, 60)!r} is published to {self._connector.address}. "
                f"{suggest(venue, self.venues)} {_REMEDY}"
            )

    # The `PatternSource` interface.

    async def load_lists(self, patterns: Sequence[MarketPattern]) -> None:
        await self._refresh(unless=False)

    def matches(self, pattern: MarketPattern) -> Matches:
        if self._failure is not None:
            return Matches((), self._failure)
        published = (each.instrument for _, each in sorted(self._directory.published.items()))
        if found := [each for each in published if pattern.fits(each)]:
            return Matches(found)
        known = self._directory.catalog.instruments()
        if pattern in self._expected_patterns or any(map(pattern.fits, known)):
            return Matches((), VenueUnavailable("unreachable", "no publisher has such a market"))
        self._check_venue(pattern.venue)
        raise no_match(pattern, known, "Redis", _REMEDY)

    def check_channel(self, instrument: Instrument, channel: Channel, depth: int | None) -> None:
        if channel not in self._directory.known[instrument.market].channels:
            raise UsageError(f"{instrument.market} is published without its {channel} channel.")
        self._check_depth(instrument.market, depth)

    def join(self, subscriber: Subscriber, instrument: Instrument, channel: Channel) -> None:
        self._join(subscriber, instrument.market, channel)

    def join_placeholder(self, subscriber: Subscriber, name: str, channel: Channel) -> None:
        topic = self.registry.topics.get((name, channel))
        self.registry.join(
            subscriber, topic or self.registry.create(name, channel, None, self.now())
        )

    def announce(self, topic: Topic, state: State, fault: Fault[Reason | None]) -> None:
        topic.set_status(state, fault, self.now())

    def _end_expired(self) -> None:
        """End the markets of patterns that expired while no publisher could tell us."""
        now = self.now()
        for receiver in list(self._receivers.values()):
            topic = receiver.topic
            if topic.market in self._directory.published or topic.instrument is None:
                continue
            if has_expired(topic.instrument, now.ns) and self.registry.is_only_matched(topic):
                receiver.lose("ended", Fault("delisted", "it has expired"), now)

    # Streams.

    async def select(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        await self._follower.select(subscriber, markets)

    async def add(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        for channel in subscriber.channels:
            check_offered("venuekit", channel)
        names = [parse_name(market) for market in markets]
        await self._refresh_for(names)
        subscriber.check_open()
        # Everything that can raise comes first, so that a bad name leaves nothing behind.
        for market in [self._resolve(name, subscriber.sink.depth) for name in names]:
            for channel in subscriber.channels:
                self._join(subscriber, market, channel)

    def _join(self, subscriber: Subscriber, market: str, channel: Channel) -> None:
        topic = self.registry.topics.get((market, channel)) or self._open(market, channel)
        self.registry.join(subscriber, topic)

    def _resolve(self, name: TypedName, depth: int | None) -> str:
        try:
            market = self._find(name).market
        except VenueUnavailable:
            if name.parts is None:  # Only a listing can say what a venue's own symbol means.
                raise
            return str(name)
        except (UnknownVenue, UnknownMarket) as error:
            if str(name) not in self._expected:
                raise
            log(logging.WARNING, "Waiting for a publisher of %s. %s", name, error)
            return str(name)
        self._check_depth(market, depth)
        return market

    def _check_depth(self, market: str, depth: int | None) -> None:
        listed = self._directory.known[market]
        if depth and depth > (levels := listed.shallow_levels or listed.book_levels):
            raise UsageError(
                f"depth={depth} is more than the {levels} levels that {market} is published with. "
                f"Run its publisher with --depth {depth}."
            )

    def _open(self, market: str, channel: Channel) -> Topic:
        listed, now = self._directory.known.get(market), self.now()
        topic = self.registry.create(market, channel, listed.instrument if listed else None, now)
        receiver = self._receivers[self._name(channel, market)] = ChannelReceiver(
            topic,
            now.clock_s,
            self._levels_needed,
            clock=self._connector.clock,
            lag_s_max=self._lag_s_max,
            heartbeat_s=self._connector.heartbeat_s,
        )
        if self._failure is not None:
            receiver.lose("disconnected", fault_of(self._failure), now)
        elif fault := self._why_unpublished(topic):
            receiver.lose("disconnected", fault, now)
        self._wakeup.notify()
        return topic

    def release(self, topic: Topic) -> None:
        if not is_pattern(topic.market):  # A placeholder has no receiver.
            del self._receivers[self._name(topic.channel, topic.market)]
        self.registry.delete(topic)
        self._wakeup.notify()

    def _why_unpublished(self, topic: Topic) -> Fault[Reason | None] | None:
        if (listed := self._directory.published.get(topic.market)) is None:
            return Fault("unreachable", "no publisher has this market")
        if topic.channel not in listed.channels:
            return Fault("refused", f"its publisher runs without {topic.channel} in --channels")
        return None

    def close(self) -> None:
        super().close()
        self._refreshed.notify()

    # One connection.

    def _on_disconnect(self, failure: VenueUnavailable) -> None:
        self._failure, now = failure, self.now()
        self._directory.clear()
        self._listening = set()
        self._tell_listeners(failure)
        for receiver in list(self._receivers.values()):
            receiver.lose("disconnected", fault_of(failure), now)
        self._refreshed.notify()

    async def _work(self, link: RedisLink) -> None:
        self._refresh_at_s = -math.inf
        for receiver in self._receivers.values():
            receiver.heard_s = trio.current_time()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read, link)
            nursery.start_soon(self._time_out_silent_channels)
            await self._send_commands(link)

    async def _read(self, link: RedisLink) -> None:
        receivers, listeners, listings = self._receivers, self._listeners, self._name("listings")
        while True:
            await self._make_room()
            for name, data in await link.messages():
                # Check before each message, since a handler may have blocked on the last one.
                self.trust_timer.check(now := self.now())
                if (receiver := receivers.get(name)) is None:
                    if name == listings:
                        self._refresh_soon()
                    for listener in listeners.get(name, ()):
                        listener.take_message(data)
                elif receiver.topic.instrument is not None:
                    was_in_step = receiver.in_step
                    receiver.receive(data, now)
                    if was_in_step and not receiver.in_step:
                        self._wakeup.notify()

    async def _make_room(self) -> None:
        # Pub/sub cannot be paused, so a stream that blocks for long costs the connection.
        for crowd in list(self.registry.crowded):
            with trio.move_on_after(self._connector.heartbeat_s) as timeout:
                await crowd.make_room()
            if timeout.cancelled_caught and crowd.blocks:
                raise VenueUnavailable("stalled", "a stream with overflow='block' is behind")
            self.registry.crowded.pop(crowd, None)

    async def _time_out_silent_channels(self) -> None:
        timeout_s = self._connector.timeout_s
        silent: Fault = Fault("silent", f"nothing has come from the publisher for {timeout_s:g} s")
        while True:
            now = self.now()
            for receiver in list(self._receivers.values()):
                if now.clock_s - receiver.heard_s >= timeout_s:
                    topic = receiver.topic
                    fault = None if topic.synchronized else self._why_unpublished(topic)
                    receiver.lose("disconnected", fault or silent, now)
                    receiver.heard_s = now.clock_s
            oldest_s = min((each.heard_s for each in self._receivers.values()), default=now.clock_s)
            await trio.sleep_until(max(oldest_s + timeout_s, now.clock_s + timeout_s / 100))

    async def _send_commands(self, link: RedisLink) -> None:
        """Subscribe, request snapshots, and read the listings, which is also our heartbeat."""
        while True:
            seen = self._wakeup.count
            if trio.current_time() >= self._refresh_at_s:
                await self._read_listings(link)
            wanted = {self._name("listings"), *self._receivers, *self._listeners}
            link.resubscribe(self._listening, wanted)
            self._listening &= wanted
            # Ask after subscribing, on the same connection, so that the answer cannot be missed.
            ask_at_s = self._request_snapshots(link)
            await link.replies()
            self._listening = wanted
            self._tell_listeners(None)
            with trio.move_on_at(min(self._refresh_at_s, ask_at_s)):
                await self._wakeup.wait_for(lambda seen=seen: self._wakeup.count != seen)  # type: ignore[misc]

    async def _read_listings(self, link: RedisLink) -> None:
        self._refreshes_begun += 1
        self._refreshed_s = trio.current_time()
        self._refresh_at_s = self._refreshed_s + self._connector.heartbeat_s
        link.ask_time()
        if has_changed := await self._directory.read(link):
            for topic in self.registry.topics.values():
                if listed := self._directory.published.get(topic.market):
                    topic.instrument = listed.instrument
        self._refreshes_done, self._failure = self._refreshes_begun, None
        self._end_expired()
        if has_changed:
            self._follower.update()
        self._refreshed.notify()

    def _request_snapshots(self, link: RedisLink) -> float:
        """Ask for the `current` of each channel that needs it. Returns when to ask again."""
        now_s, pause_s, again_s = trio.current_time(), self._connector.heartbeat_s / 2, math.inf
        for receiver in self._receivers.values():
            if not receiver.in_step and not self._why_unpublished(topic := receiver.topic):
                if now_s >= receiver.asked_s + pause_s:
                    receiver.asked_s = now_s
                    link.send(b"PUBLISH", self._name("want", topic.market), topic.channel)
                again_s = min(again_s, max(receiver.asked_s + pause_s, now_s + pause_s / 10))
        return again_s
