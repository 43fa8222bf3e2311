"""`open_redis_feed`: the markets that `venuekit publish` sends to Redis, as a feed."""

import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager

import trio

from venuekit.connection.trust_timer import TrustTimer
from venuekit.feed import options
from venuekit.feed.feed import Feed
from venuekit.feed.health import ConnectionHealth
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
from venuekit.model.events import Channel, Reason
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.model.names import TypedName, parse_name
from venuekit.redis.address import read_address
from venuekit.redis.directory import Directory
from venuekit.redis.envelope import HEARTBEAT_S
from venuekit.redis.inlet import Inlet
from venuekit.redis.link import Connector, Link
from venuekit.session.evidence import GRACE_S
from venuekit.session.freshness import LAG_S_MAX
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.tasks import Signal, open_boundary_nursery

_REMEDY = "`venuekit publish` adds markets."


class _Deaf:
    def take_message(self, message: bytes) -> None:
        pass

    def take_failure(self, failure: VenueUnavailable | None) -> None:
        pass


class _Hop:
    """A feed's inlets, as the watchdog sees them. `on_sleep` is called after the machine slept."""

    def __init__(self, inlets: dict[bytes, Inlet], on_sleep: Callable[[float], None]) -> None:
        self._inlets = inlets
        self._on_sleep = on_sleep

    def judge(self, now: Timestamp, paused: bool, slept_s: float) -> float:
        if slept_s:
            self._on_sleep(slept_s)
        # A channel that becomes synchronized after this review is trusted for at least GRACE_S.
        expiries = [inlet.judge(now, paused, slept_s) for inlet in self._inlets.values()]
        return min([now.clock_s + GRACE_S, *expiries])

    def publish(self, now: Timestamp) -> None:
        for inlet in list(self._inlets.values()):
            inlet.publish(now)


@asynccontextmanager
async def open_redis_feed(
    url: str, *, lag_s_max: float | None = LAG_S_MAX
) -> AsyncIterator["RedisFeed"]:
    """Open a feed of the markets that `venuekit publish` sends to the Redis server at `url`.

    A channel is `lagging` while the publisher's lag and the time through Redis add up to more than
    `lag_s_max`. With None, only the publisher's own bound applies.

    A server that cannot be reached raises nothing, and is tried until the block ends. Raises
    UsageError, on entering, for a bad address, a refused login or a missing `redis` extra.
    """
    async with open_redis_feed_at(url, HEARTBEAT_S, lag_s_max) as feed:
        yield feed


@asynccontextmanager
async def open_redis_feed_at(
    url: str, heartbeat_s: float, lag_s_max: float | None = LAG_S_MAX
) -> AsyncIterator["RedisFeed"]:
    """`open_redis_feed` at another pace, which must be the publishers' too."""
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
        self._inlets: dict[bytes, Inlet] = {}
        self._taps: dict[bytes, tuple[RawListener, ...]] = {}
        self._listening: set[bytes] = set()
        self._expected: set[str] = set()
        self._levels_needed = 0
        self._failure: VenueUnavailable | None = None
        self._chores = Signal()
        self._looked = Signal()
        self._heard = Signal()
        self._looks_begun = self._looks_done = 0
        self._look_at_s = self._looked_s = -math.inf
        self._lag_s_max = lag_s_max
        self.watchdog, self.time_ns = TrustTimer(self.now), time.time_ns
        self.watchdog.add(_Hop(self._inlets, self._note_sleep))

    async def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self.watchdog.run)
        nursery.start_soon(self._connector.keep, self._work, self._lose)
        await self._looked.wait_for(lambda: self._looked.count)

    @property
    def venues(self) -> tuple[str, ...]:
        return tuple(sorted({each.instrument.venue for each in self._directory.offers.values()}))

    async def instrument(self, market: str) -> Instrument:
        name = parse_name(market)
        await self._look_for([name])
        return self._find(name)

    async def instruments(self, venue: str) -> list[Instrument]:
        venue = str(venue).strip().lower()
        await self._look(unless=venue in self.venues)
        self._check_reached()
        self._check_venue(venue)
        offers = sorted(self._directory.offers.items())
        return [offer.instrument for _, offer in offers if offer.instrument.venue == venue]

    # The `Relay` interface.

    @property
    def catalog(self) -> Catalog:
        return self._directory.catalog

    def expect(self, markets: Iterable[str], book_levels: int) -> None:
        self._expected |= {str(name) for name in map(parse_name, markets) if name.parts}
        self._levels_needed = max(self._levels_needed, book_levels)
        for inlet in self._inlets.values():
            inlet.levels_needed = self._levels_needed

    def known_venues(self) -> set[str]:
        return {offer.instrument.venue for offer in self._directory.known.values()}

    @contextmanager
    def listen(self, channel: str, tap: RawListener) -> Iterator[None]:
        name = channel.encode()
        self._taps[name] = (*self._taps.get(name, ()), tap)
        self._chores.notify()
        try:
            tap.take_failure(self._failure)
            yield
        finally:
            if others := tuple(each for each in self._taps.pop(name) if each is not tap):
                self._taps[name] = others
            self._chores.notify()

    async def wait_listening(self, channels: list[str]) -> None:
        names = {channel.encode() for channel in channels}
        with ExitStack() as stack:
            for channel in channels:
                stack.enter_context(self.listen(channel, _Deaf()))
            await self._heard.wait_for(lambda: names <= self._listening or self._failure)

    def _tell_taps(self, failure: VenueUnavailable | None) -> None:
        self._heard.notify()
        for tap in [tap for taps in self._taps.values() for tap in taps]:
            tap.take_failure(failure)

    def now(self) -> Timestamp:
        return Timestamp(time.time_ns(), trio.current_time())

    def _note_sleep(self, slept_s: float) -> None:
        self._connector.clock.note_sleep(slept_s)
        self._look_soon()

    def connections(self) -> Iterator[ConnectionHealth]:
        link = self._connector.link
        yield ConnectionHealth(
            venue="redis",
            segment=None,
            url=str(self._connector.address),
            connected=link is not None,
            subscriptions=len(self._inlets) + len(self._taps),
            reconnects=max(self._connector.connects - 1, 0),
            round_trip_s=link.round_trip_s if link else None,
            unreadable=sum(inlet.unreadable for inlet in self._inlets.values()),
            lag_s=self._connector.clock.lag_s(trio.current_time()) if link else None,
        )

    # Finding markets.

    async def _look_for(self, names: list[TypedName]) -> None:
        await self._look(unless=all(look_up(name, [self._directory.catalog]) for name in names))

    async def _look(self, *, unless: bool) -> None:
        """Wait for a reading of the listings that begins after now, if Redis can be reached."""
        self.check_open()
        await trio.lowlevel.checkpoint()
        if unless:
            return
        begun = self._looks_begun
        self._look_soon()
        await self._looked.wait_for(
            lambda: self._looks_done > begun or self._failure or self.closed
        )

    def _look_soon(self) -> None:
        self._look_at_s = min(self._look_at_s, self._looked_s + self._connector.heartbeat_s / 10)
        self._chores.notify()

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

    # Streams.

    async def add(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        names = [parse_name(market) for market in markets]
        await self._look_for(names)
        subscriber.check_open()
        # Everything that can raise comes first, so that a bad name leaves nothing behind.
        for market in [self._resolve(name, subscriber.sink.depth) for name in names]:
            for channel in subscriber.channels:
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
        if depth and depth > (levels := self._directory.known[market].book_levels):
            raise UsageError(
                f"depth={depth} is more than the {levels} levels that {market} is published with. "
                f"Run its publisher with --depth {depth}."
            )
        return market

    def _open(self, market: str, channel: Channel) -> Topic:
        offer, now = self._directory.known.get(market), self.now()
        topic = self.registry.create(market, channel, offer.instrument if offer else None, now)
        inlet = self._inlets[self._name(channel, market)] = Inlet(
            topic,
            now.clock_s,
            self._levels_needed,
            clock=self._connector.clock,
            lag_s_max=self._lag_s_max,
            heartbeat_s=self._connector.heartbeat_s,
        )
        if self._failure is not None:
            inlet.lose("disconnected", Fault(self._failure.reason, self._failure.detail), now)
        elif why := self._why_unpublished(topic):
            inlet.lose("disconnected", why, now)
        self._chores.notify()
        return topic

    def release(self, topic: Topic) -> None:
        del self._inlets[self._name(topic.channel, topic.market)]
        self.registry.delete(topic)
        self._chores.notify()

    def _why_unpublished(self, topic: Topic) -> Fault[Reason | None] | None:
        if (offer := self._directory.offers.get(topic.market)) is None:
            return Fault("unreachable", "no publisher has this market")
        if topic.channel not in offer.channels:
            return Fault("refused", f"its publisher runs without {topic.channel} in --channels")
        return None

    def close(self) -> None:
        super().close()
        self._looked.notify()

    # One connection.

    def _lose(self, failure: VenueUnavailable) -> None:
        self._failure, now = failure, self.now()
        self._directory.clear()
        self._listening = set()
        self._tell_taps(failure)
        for inlet in list(self._inlets.values()):
            inlet.lose("disconnected", Fault(failure.reason, failure.detail), now)
        self._looked.notify()

    async def _work(self, link: Link) -> None:
        self._look_at_s = -math.inf
        for inlet in self._inlets.values():
            inlet.heard_s = trio.current_time()
        async with open_boundary_nursery() as nursery:
            nursery.start_soon(self._read, link)
            nursery.start_soon(self._watch)
            await self._do_chores(link)

    async def _read(self, link: Link) -> None:
        inlets, taps, listings = self._inlets, self._taps, self._name("listings")
        while True:
            await self._make_room()
            messages = await link.messages()
            for name, data in messages:
                # For each message, since a handler may have blocked on the one before.
                self.watchdog.check(now := self.now())
                if (inlet := inlets.get(name)) is None:
                    if name == listings:
                        self._look_soon()
                    for tap in taps.get(name, ()):
                        tap.take_message(data)
                elif inlet.topic.instrument is not None:
                    was_joined = inlet.joined
                    inlet.receive(data, now)
                    if was_joined and not inlet.joined:
                        self._chores.notify()

    async def _make_room(self) -> None:
        # Pub/sub cannot be paused, so a stream that blocks for long costs the connection.
        for crowd in list(self.registry.crowded):
            with trio.move_on_after(self._connector.heartbeat_s) as patience:
                await crowd.make_room()
            if patience.cancelled_caught and crowd.blocks:
                raise VenueUnavailable("stalled", "a stream with overflow='block' is behind")
            self.registry.crowded.pop(crowd, None)

    async def _watch(self) -> None:
        patience_s = self._connector.patience_s
        silent: Fault = Fault("silent", f"nothing has come from the publisher for {patience_s:g} s")
        while True:
            now = self.now()
            for inlet in list(self._inlets.values()):
                if now.clock_s - inlet.heard_s >= patience_s:
                    why = None if inlet.topic.synchronized else self._why_unpublished(inlet.topic)
                    inlet.lose("disconnected", why or silent, now)
                    inlet.heard_s = now.clock_s
            oldest_s = min((each.heard_s for each in self._inlets.values()), default=now.clock_s)
            await trio.sleep_until(max(oldest_s + patience_s, now.clock_s + patience_s / 100))

    async def _do_chores(self, link: Link) -> None:
        """Subscribe, ask for snapshots, and read the listings, which also shows Redis alive."""
        while True:
            seen = self._chores.count
            if trio.current_time() >= self._look_at_s:
                await self._read_listings(link)
            wanted = {self._name("listings"), *self._inlets, *self._taps}
            link.resubscribe(self._listening, wanted)
            self._listening &= wanted
            # After subscribing, and on the same connection, so that the answer cannot be missed.
            ask_at_s = self._ask(link)
            await link.replies()
            self._listening = wanted
            self._tell_taps(None)
            with trio.move_on_at(min(self._look_at_s, ask_at_s)):
                await self._chores.wait_for(lambda seen=seen: self._chores.count != seen)  # type: ignore[misc]

    async def _read_listings(self, link: Link) -> None:
        self._looks_begun += 1
        self._looked_s = trio.current_time()
        self._look_at_s = self._looked_s + self._connector.heartbeat_s
        link.ask_time()
        if await self._directory.read(link):
            for topic in self.registry.topics.values():
                if offer := self._directory.offers.get(topic.market):
                    topic.instrument = offer.instrument
        self._looks_done, self._failure = self._looks_begun, None
        self._looked.notify()

    def _ask(self, link: Link) -> float:
        """Ask for what is missing, and say when to ask again."""
        now_s, pause_s, again_s = trio.current_time(), self._connector.heartbeat_s / 2, math.inf
        for inlet in self._inlets.values():
            if not inlet.joined and not self._why_unpublished(topic := inlet.topic):
                if now_s >= inlet.asked_s + pause_s:
                    inlet.asked_s = now_s
                    link.send(b"PUBLISH", self._name("want", topic.market), topic.channel)
                again_s = min(again_s, max(inlet.asked_s + pause_s, now_s + pause_s / 10))
        return again_s
