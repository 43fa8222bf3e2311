"""`open_replay`: a recording, through the same core and the same streams as a live feed."""

import os
from collections.abc import AsyncIterator, Generator, Iterable, Sequence
from contextlib import asynccontextmanager, closing

import trio
from msgspec.structs import replace

from venuekit.adapter.discovery import find_venues
from venuekit.adapter.venue import Venue
from venuekit.capture.reader import Reader
from venuekit.capture.records import InstrumentRecord, Recv, StatusRecord, Subscribe
from venuekit.connection.trust_timer import TrustTimer
from venuekit.feed import options
from venuekit.feed.feed import Feed
from venuekit.feed.player import InvalidRecord, Player, canonical, read_instrument
from venuekit.feed.registry import Subscriber
from venuekit.feed.source import FeedSource
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.errors import AdapterError, RecordingError, UsageError
from venuekit.model.events import ALL_CHANNELS, Channel
from venuekit.model.instruments import Instrument
from venuekit.model.names import parse_name
from venuekit.model.patterns import MarketPattern, no_match, split_patterns
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.trio_only import trio_only

_RECORDS_A_TURN = 256
_REMEDY = "`venuekit replay` shows them all."


@trio_only("open_replay")
@asynccontextmanager
async def open_replay(
    *files: str | os.PathLike[str], speed: float | None = None, venues: Iterable[Venue] = ()
) -> AsyncIterator["Replay"]:
    """Replay recordings one after another, as fast as possible or at `speed` times real time.

    Nothing plays until something waits for it, so subscribe first. Raises RecordingError, at
    once for a missing file and otherwise after the events that came before the damage.
    """
    if not files:
        raise UsageError("Name at least one recording to replay.")
    if speed is not None:
        options.check_positive("speed", speed)
    readers = [Reader(file, follows=place > 0) for place, file in enumerate(files)]
    source = ReplaySource(readers, speed, venues)
    async with source.running():
        yield Replay(source)


class Replay(Feed):
    """A feed whose streams end. `subscribe()` with no markets takes all that were recorded.

    Books stay as the recording left them, and ages are on the recording's clock.
    """

    _source: "ReplaySource"

    @property
    def progress(self) -> float:
        """The share of the files that has been read, from 0 to 1."""
        return self._source.progress()

    async def wait_finished(self) -> None:
        """Play to the end. Streams with `overflow="block"` must be read meanwhile."""
        self._source.note_waiting()
        await self._registry.changed.wait_for(lambda: self._source.finished)
        if self._source.failure is not None:
            raise self._source.failure


class ReplaySource(FeedSource):
    """The source that plays recordings, starting when a consumer first waits for events."""

    is_live = False

    def __init__(self, readers: list[Reader], speed: float | None, venues: Iterable[Venue]) -> None:
        super().__init__()
        self._readers = readers
        self._speed = speed
        self._player = Player(find_venues(venues), self._recorded_topic, self._is_wanted)
        self._wanted = trio.Event()
        self._subscribed_to_all: list[Subscriber] = []
        self._not_yet_played: set[Topic] = set()
        self._scanned = Catalog()
        self._scan = self._instrument_records()
        self.trust_timer, self.time_ns = TrustTimer(self.now), int

    async def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self._play)

    def now(self) -> Timestamp:
        return self._player.now

    def review(self) -> None:
        """Nothing expires in a replay, unless the recording says so."""

    def note_waiting(self) -> None:
        self._wanted.set()

    def close(self) -> None:
        super().close()
        self._scan.close()

    def progress(self) -> float:
        total = sum(reader.bytes_total for reader in self._readers)
        done = sum(reader.bytes_read for reader in self._readers)
        return 1.0 if self.finished else min(done / max(total, 1), 1.0)

    async def subscribe(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        await self.select(subscriber, markets)
        if not markets:
            others = [each for each in self._subscribed_to_all if not each.closed]
            self._subscribed_to_all = [*others, subscriber]
            for topic in self.registry.topics.values():
                if topic.channel in subscriber.channels and topic not in self._not_yet_played:
                    self.registry.join(subscriber, topic)
        if self.finished:
            subscriber.queue.close()

    async def select(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        names, patterns = split_patterns(markets)
        firsts = [key for pattern in patterns for key in await self._first_topics(pattern)]
        await self.add(subscriber, names)
        for pattern in patterns:
            subscriber.adopt(pattern)
        played = [k for k, x in self.registry.topics.items() if x not in self._not_yet_played]
        for market, channel in [*firsts, *played] if patterns else ():
            if (topic := self._topic(market, channel, None)).status.state != "ended":
                self._offer(subscriber, topic, send_current=topic not in self._not_yet_played)

    async def _first_topics(self, pattern: MarketPattern) -> list[tuple[str, Channel]]:
        """Read ahead to the topics with which a pattern begins. The rest join when played."""
        found: dict[tuple[str, Channel], None] = {}
        listed: dict[str, Instrument] = {}
        with closing(self._records()) as records:
            for count, record in enumerate(records):
                if count % _RECORDS_A_TURN == 0:
                    await trio.lowlevel.checkpoint()
                if isinstance(record, Instrument):
                    listed[record.market] = record
                elif isinstance(record, StatusRecord | Subscribe):
                    channel = next((x for x in ALL_CHANNELS if x == record.channel.lower()), None)
                    if channel and pattern.fits_name(market := canonical(record.market)):
                        found[market, channel] = None
                elif found and isinstance(record, Recv):
                    break
        if not found:
            raise no_match(pattern, listed.values(), "The recording", _REMEDY)
        return list(found)

    def _offer(self, subscriber: Subscriber, topic: Topic, *, send_current: bool) -> None:
        is_new = topic.channel in subscriber.channels and topic not in subscriber.topics
        if is_new and subscriber.wants(topic.market):
            self.registry.join(subscriber, topic, send_current=send_current)
            subscriber.matched.add(topic)

    async def add(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        for channel in subscriber.channels:
            options.check_offered("venuekit", channel)
        await trio.lowlevel.checkpoint()
        for instrument in [await self.instrument(market) for market in markets]:
            for channel in subscriber.channels:
                topic = self._topic(instrument.market, channel, instrument)
                has_played = topic not in self._not_yet_played
                self.registry.join(subscriber, topic, send_current=has_played)

    async def instrument(self, market: str) -> Instrument:
        name = parse_name(market)
        await trio.lowlevel.checkpoint()
        if self._player.catalog.by_name(name):
            return self._player.catalog.by_name(name)[-1]
        # Read ahead only as far as needed: to the end, if it is the venue's symbol or unknown.
        while not self._scanned.by_name(name) and (found := next(self._scan, False)) is not False:
            if isinstance(found, Instrument):
                self._scanned.add(found)
            await trio.lowlevel.checkpoint()
        if instrument := look_up(name, [self._scanned]):
            return instrument
        raise unknown(name, [self._scanned], "The recording", _REMEDY)

    def _instrument_records(self) -> Generator[Instrument | None, None, None]:
        with closing(self._records()) as records:
            for count, record in enumerate(records):
                if isinstance(record, Instrument):
                    yield record
                elif count % _RECORDS_A_TURN == 0:
                    yield None

    def _records(self) -> Generator[object, None, None]:
        """Read the files apart from playing them. An instrument's record comes as an Instrument."""
        for playing in self._readers:
            reader = Reader(playing.path, follows=playing.follows)
            with closing(reader.read(warn=False)) as records:
                for record in records:
                    try:
                        yield (
                            read_instrument(record)
                            if isinstance(record, InstrumentRecord)
                            else record
                        )
                    except (InvalidRecord, UsageError) as error:
                        raise reader.error(str(error)) from None

    async def _play(self) -> None:
        await self._wanted.wait()
        try:
            for reader in self._readers:
                await self._play_file(reader)
        except RecordingError as error:
            self.failure = error
        self.finished = True
        self.registry.changed.notify()
        for subscriber in self.registry.subscribers:
            subscriber.queue.close()

    async def _play_file(self, reader: Reader) -> None:
        play, crowded, changed = self._player.play, self.registry.crowded, self.registry.changed
        origin: Timestamp | None = None
        changes = changed.count
        with closing(reader.read()) as records:
            for count, record in enumerate(records):
                if self._speed is not None and (ns := getattr(record, "ns", None)) is not None:
                    origin = origin or Timestamp(ns, trio.current_time())
                    due_s = origin.clock_s + (ns - origin.ns) / 1e9 / self._speed
                    if due_s > trio.current_time():
                        await trio.sleep_until(due_s)
                try:
                    play(record)
                except (InvalidRecord, UsageError, AdapterError) as error:
                    raise reader.error(str(error)) from None
                while crowded:
                    await crowded.popitem()[0].make_room()
                # Also yield after each change of state, so that `wait_synchronized` sees it.
                if count % _RECORDS_A_TURN == 0 or changed.count != changes:
                    changes = changed.count
                    await trio.lowlevel.checkpoint()
                    await trio.lowlevel.checkpoint()

    def _is_wanted(self, market: str, channel: str) -> bool:
        everything = (each for each in self._subscribed_to_all if not each.closed)
        is_named = (market, channel) in self.registry.topics
        return is_named or any(channel in each.channels for each in everything)

    def _recorded_topic(self, market: str, channel: Channel) -> Topic:
        if (topic := self._topic(market, channel, None)) in self._not_yet_played:
            self._not_yet_played.remove(topic)
            for subscriber in self._subscribed_to_all:
                if channel in subscriber.channels and not subscriber.closed:
                    self.registry.join(subscriber, topic, send_current=False)
            for subscriber in self.registry.subscribers:
                self._offer(subscriber, topic, send_current=False)
        return topic

    def _topic(self, market: str, channel: Channel, instrument: Instrument | None) -> Topic:
        if (topic := self.registry.topics.get((market, channel))) is None:
            topic = self.registry.create(market, channel, instrument, self.now())
            detail = "not yet in the recording"
            topic.status = replace(topic.status, state="disconnected", detail=detail)
            self._not_yet_played.add(topic)
        return topic
