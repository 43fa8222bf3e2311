"""`open_feed`: market data from the venues themselves."""

import os
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any

import attrs
import trio

from venuekit.adapter.discovery import find_venues
from venuekit.adapter.venue import Venue
from venuekit.book.compiled import warn_once_if_not_compiled
from venuekit.capture.records import Begin, InstrumentRecord, Record
from venuekit.connection.route import FeedContext, describe_status
from venuekit.feed import options
from venuekit.feed.addresses import Addresses
from venuekit.feed.feed import Feed, find_view
from venuekit.feed.health import ConnectionHealth
from venuekit.feed.levels import BookLevels
from venuekit.feed.patterns import HEAD_START_S, LOOKUP_S_MAX, Matches, PatternFollower
from venuekit.feed.recording import Recording
from venuekit.feed.registry import Subscriber
from venuekit.feed.source import FeedSource
from venuekit.feed.venue import LiveVenue
from venuekit.model.errors import AdapterError, UsageError, VenueUnavailable
from venuekit.model.events import Candle, Channel, Reason, State
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.intervals import interval_of
from venuekit.model.names import TypedName, parse_name
from venuekit.model.patterns import MarketPattern
from venuekit.session.freshness import LAG_S_MAX
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.dial import Dialer
from venuekit.wire.frames import MESSAGE_BYTES_MAX
from venuekit.wire.network import Network
from venuekit.wire.spinner import make_spinner
from venuekit.wire.trio_only import trio_only


@attrs.frozen(kw_only=True)
class FeedSettings:
    """The arguments of `open_feed`."""

    book_levels: int | BookLevels | None = None
    book_intervals_ms: Mapping[str, int] | None = None
    environments: Mapping[str, str] | None = None
    endpoints: Mapping[str, str] | None = attrs.field(default=None, repr=False)
    venues: Iterable[Venue] = ()
    proxy: str | None = attrs.field(default=None, repr=False)
    message_bytes_max: int = MESSAGE_BYTES_MAX
    record: str | os.PathLike[str] | None = None
    rotate_bytes: int | None = None
    rotate_s: float | None = None
    lag_s_max: float | None = LAG_S_MAX
    user_agent: str | None = None
    busy_poll: bool = False


def open_feed(
    *,
    book_levels: int | None = None,
    book_intervals_ms: Mapping[str, int] | None = None,
    environments: Mapping[str, str] | None = None,
    endpoints: Mapping[str, str] | None = None,
    venues: Iterable[Venue] = (),
    proxy: str | None = None,
    message_bytes_max: int = MESSAGE_BYTES_MAX,
    record: str | os.PathLike[str] | None = None,
    rotate_bytes: int | None = None,
    rotate_s: float | None = None,
    lag_s_max: float | None = LAG_S_MAX,
    user_agent: str | None = None,
    busy_poll: bool = False,
) -> AbstractAsyncContextManager["LiveFeed"]:
    """Open a feed. It owns every task, and leaving the block is the whole shutdown.

    Args:
        book_levels: The least depth to keep on each side of a book. None keeps 50, or what a
            venue with fewer has.
        book_intervals_ms: For a venue, how long its book updates may be apart. Its slowest
            channel within that is used, in place of its fastest.
        environments: A testnet or a region for a venue, by the names that its adapter declares.
        endpoints: A scheme, host and port to use in all of a venue's addresses.
        venues: Adapters that no entry point names.
        proxy: An HTTP or SOCKS5 proxy for WebSocket and REST alike. None follows HTTPS_PROXY and
            the related variables, or else the system's settings. "" connects directly.
        message_bytes_max: The largest WebSocket message to accept.
        record: A new file to record the traffic in, compressed if it ends in .gz.
        rotate_bytes: Start a new part of the recording after this much, before compression.
        rotate_s: Start a new part after this long.
        lag_s_max: How far behind the venue a channel may be and still count as synchronized. None
            turns the check off.
        user_agent: The User-Agent of REST requests and WebSocket handshakes. None sends "venuekit".
        busy_poll: Spin on the sockets instead of sleeping, for the least latency. It takes a whole
            core. Other tasks and threads still run.

    Raises:
        UsageError: On entering, if an argument is wrong.
        RecordingError: On leaving, if recording had to stop. The feed itself goes on meanwhile.
    """
    warn_once_if_not_compiled()
    return open_feed_on(Network(), **locals())


@trio_only("open_feed")
@asynccontextmanager
async def open_feed_on(network: Network, **arguments: Any) -> AsyncIterator["LiveFeed"]:
    """`open_feed`, on a network that may be simulated."""
    source = LiveSource(network, FeedSettings(**arguments))
    async with source.running():
        yield LiveFeed(source)
    if failure := source.recording_error():
        raise failure


class LiveFeed(Feed):
    """The feed that `open_feed` gives."""

    _source: "LiveSource"

    async def instruments(self, venue: str) -> list[Instrument]:
        """Everything that a venue lists, by name. Raises UnknownVenue, or VenueUnavailable."""
        return await self._source.instruments(venue)

    def resync(self, market: str) -> None:
        """Discard a book and build it afresh. It is not synchronized from this call until then."""
        self._source.resync(self._registry.require(market, "book"))


def live_source_of(feed: Feed) -> "LiveSource":
    """The source whose venues an inventory shares. Raises UsageError for any other kind."""
    if not isinstance(source := find_view(feed), LiveSource):
        raise UsageError("`feed=` takes what `async with venuekit.open_feed()` gives.")
    return source


class CheckedSettings:
    """FeedSettings that have been validated, with each venue's own found under its adapter's name.

    Making one opens nothing. Raises UsageError.
    """

    def __init__(self, network: Network, settings: FeedSettings) -> None:
        self.levels = BookLevels.of(settings.book_levels)
        options.check_count("message_bytes_max", settings.message_bytes_max)
        options.check_switch("busy_poll", settings.busy_poll)
        if settings.lag_s_max is not None:
            options.check_positive("lag_s_max", settings.lag_s_max)
        self.adapters = adapters = find_venues(settings.venues)
        environments, endpoints = (
            {adapters.get(name).name: value for name, value in (given or {}).items()}
            for given in (settings.environments, settings.endpoints)
        )
        self.addresses = {
            name: Addresses.of(adapters.get(name), environments.get(name), endpoints.get(name))
            for name in {*environments, *endpoints}
        }
        self.intervals_ms = {}
        for name, interval_ms in (settings.book_intervals_ms or {}).items():
            options.check_count(f"The book interval of {name}", interval_ms)
            self.intervals_ms[adapters.get(name).name] = interval_ms
        self.dialer = Dialer(network, settings.proxy, settings.user_agent)


class LiveSource(FeedSource):
    """The source that connects to the venues. Each venue is started when it is first named."""

    def __init__(self, network: Network, settings: FeedSettings) -> None:
        super().__init__()
        self._settings = CheckedSettings(network, settings)
        self.adapters = self._settings.adapters
        self.book_levels = self._settings.levels.wanted
        rotation = settings.rotate_bytes, settings.rotate_s
        if settings.record is None and rotation != (None, None):
            raise UsageError("There is no recording to rotate. Say where to record it.")
        self._recording = None if settings.record is None else Recording(settings.record, *rotation)
        self.context = FeedContext(
            dialer=self._settings.dialer,
            book_levels=self._settings.levels.wanted,
            message_bytes_max=settings.message_bytes_max,
            writer=self._recording.writer if self._recording else None,
            crowded=self.registry.crowded,
            lag_s_max=settings.lag_s_max,
            spinner=make_spinner() if settings.busy_poll else None,
        )
        self.trust_timer, self.time_ns = self.context.trust_timer, network.quick_time_ns
        self._venues: dict[str, LiveVenue] = {}
        self._starting = trio.Lock()
        # Topics whose venue has yet to list its instruments, under the name as it was typed.
        self._unlisted: dict[Topic, TypedName] = {}
        self._follower = PatternFollower(self)

    async def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        nursery.start_soon(self.trust_timer.run)
        nursery.start_soon(self._follower.run)
        if self._recording is not None:
            nursery.start_soon(self._recording.rotate, self._opening_records)

    def clean_up(self) -> None:
        if self._recording is not None:
            self._recording.close()
        super().clean_up()

    def now(self) -> Timestamp:
        return self.context.now()

    def check_venue(self, venue: str) -> None:
        self.adapters.get(venue)

    def addresses(self, venue: str) -> Addresses:
        return self._settings.addresses.get(venue, Addresses())

    async def venue(self, name: str) -> LiveVenue:
        self.check_open()
        adapter = self.adapters.get(name)
        async with self._starting:
            if (name := adapter.name) not in self._venues:
                interval_ms = self._settings.intervals_ms.get(name, 0)
                venue = LiveVenue(
                    adapter,
                    self.addresses(name),
                    self._settings.levels,
                    interval_ms,
                    self.context,
                    self._take_list,
                    lambda: [x for each in self.registry.subscribers for x in each.patterns],
                )
                await self._nursery.start(venue.run, name=name)
                self._venues[name] = venue
        return self._venues[name]

    async def instrument(self, market: str) -> Instrument:
        name = parse_name(market)
        return await (await self.venue(name.venue)).listings.wait_for(name)

    async def instruments(self, venue: str) -> list[Instrument]:
        listed = await (await self.venue(venue)).listings.everything()
        return sorted(listed, key=lambda instrument: instrument.market)

    async def candles(self, market: str, channel: Channel, count: int) -> list[Candle]:
        venue = await self.venue(parse_name(market).venue)
        return await venue.candles(await self.instrument(market), channel, count)

    async def loaded_instruments(self, venue: str) -> list[Instrument]:
        listed = (await self.venue(venue)).listings.loaded()
        return sorted(listed, key=lambda instrument: instrument.market)

    def shallow_levels(self, market: str) -> int | None:
        venue = self._venues.get(market.partition(":")[0])
        return venue.shallow_levels(market) if venue else None

    def resync(self, topic: Topic) -> None:
        self._venues[topic.market.partition(":")[0]].resync(topic)

    async def select(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        await self._follower.select(subscriber, markets)

    async def add(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        names = [parse_name(market) for market in markets]
        venues = {name: await self.venue(name) for name in dict.fromkeys(n.venue for n in names)}
        for venue in venues.values():  # An interval can be refused before any list is read.
            offered = [
                c for each in self.adapters.get(venue.name).segments for c in each.all_channels
            ]
            for channel in filter(interval_of, subscriber.channels):
                options.check_offered(venue.name, channel, [*dict.fromkeys(offered)])
        found: dict[TypedName, Instrument | None] = dict.fromkeys(names)
        deadline_s, before = trio.current_time() + LOOKUP_S_MAX, set(subscriber.topics)
        with trio.move_on_after(HEAD_START_S) as head_start:
            await _look_up(found, venues)
        try:
            if head_start.cancelled_caught:
                # A slow venue must not delay the others. Its markets say that they are waiting.
                await self._subscribe_all(subscriber, found, venues, symbols_too=False)
                with trio.move_on_at(deadline_s):
                    await _look_up(found, venues)
            await self._subscribe_all(subscriber, found, venues, symbols_too=True)
        except BaseException:
            if head_start.cancelled_caught:
                ours = {*map(str, found), *(each.market for each in found.values() if each)}
                for topic in [each for each in subscriber.topics if each not in before]:
                    if topic.market in ours:
                        self.registry.leave(subscriber, topic)
            raise

    async def _subscribe_all(
        self,
        subscriber: Subscriber,
        found: dict[TypedName, Instrument | None],
        venues: Mapping[str, LiveVenue],
        *,
        symbols_too: bool,
    ) -> None:
        """With `symbols_too`, include venue symbols whose canonical names are not yet known."""
        await trio.lowlevel.checkpoint()
        subscriber.check_open()
        # Everything that can raise comes first, so that a bad name leaves nothing behind.
        for name in found:
            with suppress(VenueUnavailable):
                found[name] = found[name] or venues[name.venue].listings.find(name)
            if (instrument := found[name]) is not None:
                for channel in subscriber.channels:
                    venues[name.venue].order(instrument, channel, subscriber.sink.depth)
        for name, instrument in found.items():
            if instrument or name.parts or symbols_too:
                for channel in subscriber.channels:
                    self._subscribe(subscriber, name, instrument, channel)
        self._place_unlisted()

    def _subscribe(
        self,
        subscriber: Subscriber,
        name: TypedName,
        instrument: Instrument | None,
        channel: Channel,
    ) -> None:
        market = instrument.market if instrument else str(name)
        if (topic := self.registry.topics.get((market, channel))) is not None:
            self.registry.join(subscriber, topic)
            return
        topic = self.registry.create(market, channel, instrument, self.now())
        self.context.record_status(topic)
        self.registry.join(subscriber, topic)
        if instrument is None:
            self._unlisted[topic] = name
        else:
            venue = self._venues[name.venue]
            venue.place(topic, venue.order(instrument, channel, subscriber.sink.depth))

    # The `PatternSource` interface.

    async def load_lists(self, patterns: Sequence[MarketPattern]) -> None:
        lists = [(await self.venue(pattern.venue)).listings for pattern in patterns]
        for listings, pattern in zip(lists, patterns, strict=True):
            listings.lists_of(pattern)  # Start them all first, so that they load in parallel.
        for listings, pattern in zip(lists, patterns, strict=True):
            await listings.load(pattern)

    def matches(self, pattern: MarketPattern) -> Matches | None:
        venue = self._venues.get(pattern.venue)
        return venue.listings.matches(pattern) if venue else None

    def check_channel(self, instrument: Instrument, channel: Channel, depth: int | None) -> None:
        if why := self._venues[instrument.venue].order(instrument, channel, depth).why_unserved:
            raise UsageError(f"The {channel} channel of {instrument.market} is not served: {why}")

    def join(self, subscriber: Subscriber, instrument: Instrument, channel: Channel) -> None:
        self._subscribe(subscriber, parse_name(instrument.market), instrument, channel)

    def join_placeholder(self, subscriber: Subscriber, name: str, channel: Channel) -> None:
        if (topic := self.registry.topics.get((name, channel))) is None:
            topic = self.registry.create(name, channel, None, self.now())
            self.context.record_status(topic)
        self.registry.join(subscriber, topic)

    def announce(self, topic: Topic, state: State, fault: Fault[Reason | None]) -> None:
        self.context.announce(topic, state, fault)

    def _take_list(self) -> None:
        self._place_unlisted()
        self._follower.update()

    def _place_unlisted(self) -> None:
        for topic, name in list(self._unlisted.items()):
            venue = self._venues[name.venue]
            try:
                if (instrument := venue.listings.find(name)) is None:
                    continue
                depth = max((sink.depth or 0 for sink in topic.sinks), default=0)
                order = venue.order(instrument, topic.channel, depth)
            except VenueUnavailable as error:
                self.context.announce(topic, "disconnected", Fault(error.reason, error.detail))
                continue
            except (UsageError, AdapterError) as error:
                del self._unlisted[topic]
                self.context.announce(topic, "ended", Fault("refused", str(error)))
                continue
            del self._unlisted[topic]
            if instrument.market == topic.market:
                self.context.announce(topic, "connecting")
                venue.place(topic, order)
                continue
            self.context.announce(topic, "ended", Fault(None, f"it goes on as {instrument.market}"))
            for subscriber in [each for each in self.registry.subscribers if topic in each.topics]:
                self.registry.leave(subscriber, topic)
                self._subscribe(subscriber, name, instrument, topic.channel)

    def release(self, topic: Topic) -> None:
        self._unlisted.pop(topic, None)
        self._venues[topic.market.partition(":")[0]].release(topic)
        self.registry.delete(topic)

    def connections(self) -> Iterator[ConnectionHealth]:
        for venue in self._venues.values():
            for supervisor in (each for each in venue.supervisors if each.specs):
                connection = next(iter(supervisor.loop.connections), None)
                yield ConnectionHealth(
                    venue=venue.name,
                    segment=supervisor.route.segment.name,
                    url=supervisor.route.url,
                    connected=connection is not None,
                    subscriptions=len(supervisor.specs),
                    reconnects=supervisor.loop.reconnects,
                    round_trip_s=connection.round_trip_s if connection else None,
                    unreadable=connection.session.dispatcher.unreadable if connection else 0,
                    lag_s=connection.freshness.lag_s(trio.current_time()) if connection else None,
                    fast_path_miss_rate=connection.session.dispatcher.fast_path_miss_rate
                    if connection
                    else None,
                )

    def recording_error(self) -> Exception | None:
        return self._recording.error if self._recording else None

    def _opening_records(self) -> Iterator[Record]:
        """The records with which a new part of the recording begins."""
        now, topics = self.now(), self.registry.topics.values()
        for instrument in dict.fromkeys(topic.instrument for topic in topics):
            if instrument is not None:
                yield InstrumentRecord.of(instrument)
        yield from (describe_status(topic) for topic in topics if topic.source is None)
        for venue in self._venues.values():
            for supervisor in venue.supervisors:
                for connection in supervisor.loop.connections:
                    yield from connection.session.describe(now)
        yield Begin(now.ns)


async def _look_up(
    found: dict[TypedName, Instrument | None], venues: Mapping[str, LiveVenue]
) -> None:
    for name in found:  # Start loading every list first, so that they load in parallel.
        with suppress(VenueUnavailable):
            found[name] = found[name] or venues[name.venue].listings.find(name)
    for name in [name for name, instrument in found.items() if instrument is None]:
        with suppress(VenueUnavailable):
            await venues[name.venue].listings.wait_for(name)
