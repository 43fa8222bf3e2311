"""`open_replay`: a recording, through the same core and the same streams as a live feed."""

import os
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Sequence
from contextlib import asynccontextmanager, closing, suppress
from functools import partial

import attrs
import trio
from msgspec.structs import replace

from venuekit.adapter.discovery import find_venues
from venuekit.adapter.venue import Venue
from venuekit.capture.reader import Reader
from venuekit.capture.records import InstrumentRecord, Recv, StatusRecord, Subscribe
from venuekit.capture.seeking import RecordedFile, find_files
from venuekit.connection.trust_timer import TrustTimer
from venuekit.feed import options
from venuekit.feed.event_queue import EventQueue
from venuekit.feed.feed import Feed
from venuekit.feed.health import Health
from venuekit.feed.lockstep import STEPS_A_TURN, Lockstep, LockstepQueue, LockstepStream
from venuekit.feed.player import InvalidRecord, Player, canonical, read_instrument
from venuekit.feed.playlist import Playlist
from venuekit.feed.registry import Subscriber
from venuekit.feed.source import FeedSource
from venuekit.feed.stream import Stream
from venuekit.feed.window import Time, Window
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.errors import RecordingError, UnknownMarket, UsageError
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
    *files: str | os.PathLike[str],
    speed: float | None = None,
    venues: Iterable[Venue] = (),
    start: Time | None = None,
    end: Time | None = None,
    merge: bool = False,
) -> AsyncIterator["Replay"]:
    """Replay recordings, or folders of them, as fast as possible or at `speed` times real time.

    They play one after another or, with `merge`, interleaved by time of receipt. Only the time
    from `start` up to `end` is played. Each is a datetime or ISO text, in UTC unless it names a
    zone, or Unix nanoseconds.

    Nothing plays until something waits for it, so subscribe first. Raises RecordingError, at
    once for a missing file and otherwise after the events that came before the damage.
    """
    if not files:
        raise UsageError("Name at least one recording to replay.")
    if speed is not None:
        options.check_positive("speed", speed)
    options.check_switch("merge", merge)
    window = Window.read(start, end)
    found = find_files(files, dated=merge or window != (None, None))
    window.check_unit(max(each.first_ns or 0 for each in found))
    source = ReplaySource(found, window, speed, venues, merge=merge)
    async with source.running():
        yield Replay(source)


class Replay(Feed):
    """A feed whose streams end. `subscribe()` with no markets takes all that were recorded.

    It plays in lockstep with its streams: `book` and every other call answer as of the event in
    hand, however long you take. Ages are on the recording's clock.
    """

    _source: "ReplaySource"

    @property
    def progress(self) -> float:
        """The share of the files that has been read, from 0 to 1."""
        progress = self._source.progress()
        self._source.lockstep.note_polled(progress)
        return progress

    async def wait_finished(self) -> None:
        """Play to the end. Streams with `overflow="block"` must be read meanwhile."""
        with self._source.lockstep.waiting(for_state=False):
            await self._registry.changed.wait_for(lambda: self._source.finished)
        if self._source.failure is not None:
            raise self._source.failure

    async def wait_synchronized(self, *markets: str) -> None:
        """Play until the markets' books, or all of the replay's, are synchronized at the same time.

        Raises BookNotSynchronized if that never happens.
        """
        has_met = await self._source.watch_recorded(split_patterns(markets)[0])

        def is_ready() -> bool:
            return has_met() and self._are_synchronized(markets)

        self._source.note_waiting()
        # The replay plays at each checkpoint of a wait, so a wait must have none to spare.
        await trio.lowlevel.checkpoint()
        if not is_ready():
            with self._source.lockstep.waiting(for_state=True):
                await self._registry.changed.wait_for(is_ready)

    def _before_answering(self) -> None:
        self._source.lockstep.warn_if_ahead(self._source.now().ns)

    def _default_queue(self, *, is_read: bool) -> type[EventQueue]:
        return LockstepQueue if is_read else EventQueue

    def _stream(self, subscriber: Subscriber) -> Stream:
        if isinstance(subscriber.queue, LockstepQueue):
            return LockstepStream(self._source, subscriber, self._source.lockstep)
        return super()._stream(subscriber)


class ReplaySource(FeedSource):
    """The source that plays recordings, starting when a consumer first waits for events."""

    is_live = False

    def __init__(
        self,
        files: list[RecordedFile],
        window: Window,
        speed: float | None,
        venues: Iterable[Venue],
        *,
        merge: bool,
    ) -> None:
        super().__init__()
        self._speed = speed
        make_player = partial(Player, find_venues(venues), is_wanted=self._is_wanted)
        notify = self.registry.changed.notify
        self._playlist = Playlist(
            files, window, make_player, self._recorded_topic, merge=merge, on_opened=notify
        )
        self._readers = self._playlist.readers
        self._steps = self._playlist.steps(timed=speed is not None)
        self.lockstep = Lockstep(self.registry, self._step, paced=speed is not None)
        self._subscribed_to_all: list[Subscriber] = []
        self._not_yet_played: set[Topic] = set()
        self._scanned = Catalog()
        self._scan = self._instrument_records()
        self.trust_timer, self.time_ns = TrustTimer(self.now), int

    async def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self._play)

    def now(self) -> Timestamp:
        return self._playlist.player.now

    def review(self) -> None:
        """Nothing expires in a replay, unless the recording says so."""

    def health(self) -> Health:
        # One message can take a channel out of sync and back, as a hole among trades does.
        told = {(each.market, each.channel): each for each in self.lockstep.statuses_in_hand()}
        health = super().health()
        markets = [
            attrs.evolve(each, state=status.state, reason=status.reason, detail=status.detail)
            if (status := told.get((each.market, each.channel))) and status.recv_ns == self.now().ns
            else each
            for each in health.markets
        ]
        return attrs.evolve(health, markets=tuple(markets))

    def note_waiting(self) -> None:
        self.lockstep.note_wanted()

    def close(self) -> None:
        super().close()
        self._scan.close()
        self._steps.close()

    def progress(self) -> float:
        total = sum(reader.bytes_total for reader in self._readers)
        done = sum(reader.bytes_read for reader in self._readers)
        return 1.0 if self.finished else min(done / max(total, 1), 1.0)

    async def watch_recorded(self, markets: Sequence[str]) -> Callable[[], bool]:
        """A test of whether a stream of all markets has met these ones or, with none, some data."""
        if all(each.closed for each in self._subscribed_to_all):
            return lambda: True
        registry, names = self.registry, []
        for market in markets:
            with suppress(UnknownMarket):  # The wait that follows says so.
                names.append((await self.instrument(market)).market)

        def has_met() -> bool:
            if markets:
                return all(registry.of_market(name, ["book"]) or has_data(name) for name in names)
            has_worked = any(topic.has_worked for topic in registry.topics.values())
            return has_worked and not self._playlist.is_opening

        def has_data(name: str) -> bool:
            return any(topic.has_worked for topic in registry.of_market(name))

        return lambda: self.finished or self.closed or has_met()

    async def subscribe(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        with self.lockstep.subscribing(subscriber.queue):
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
        if played := self._playlist.instrument(name):
            return played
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
        places = [(each.path, each.among_others) for each in self._readers]
        for path, among_others in [*places, *((path, True) for path in self._playlist.skipped)]:
            reader = Reader(path, among_others=among_others)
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
        """Play whenever no consumer does so for itself, in `Lockstep.play_for`."""
        lockstep, crowded, changed = self.lockstep, self.registry.crowded, self.registry.changed
        origin: Timestamp | None = None
        while not self.finished:
            await lockstep.wait_turn()
            changes, next_ns = changed.count, None
            for _ in range(STEPS_A_TURN):
                if crowded or (next_ns := self._step()) is not None:
                    break
                # Also stop after each change of state, so that `wait_synchronized` sees it.
                if self.finished or changed.count != changes or not lockstep.may_play():
                    break
            while crowded:
                await crowded.popitem()[0].make_room()
            if next_ns is not None and self._speed is not None:
                origin = origin or Timestamp(next_ns, trio.current_time())
                due_s = origin.clock_s + (next_ns - origin.ns) / 1e9 / self._speed
                await trio.sleep_until(due_s)
                continue
            await trio.lowlevel.checkpoint()
            if changed.count != changes:
                await trio.lowlevel.checkpoint()

    def _step(self) -> int | None:
        """Play a record or, in a paced replay, it may only give the time of the next one."""
        try:
            return next(self._steps)
        except StopIteration:
            pass
        except RecordingError as error:
            self.failure = error
        self.finished = True
        self.registry.changed.notify()
        for subscriber in self.registry.subscribers:
            subscriber.queue.close()
        return None

    def _is_wanted(self, market: str, channel: str) -> bool:
        by_pattern = [each for each in self.registry.subscribers if each.wants(market)]
        takers = (each for each in (*self._subscribed_to_all, *by_pattern) if not each.closed)
        is_named = (market, channel) in self.registry.topics
        return is_named or any(channel in each.channels for each in takers)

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
