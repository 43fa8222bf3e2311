"""`open_replay`: a recording, through the same core and the same streams as a live feed."""

import os
from collections.abc import AsyncIterator, Generator, Iterable, Sequence
from contextlib import asynccontextmanager, closing

import trio
from msgspec.structs import replace

from venuekit.adapter.discovery import find_venues
from venuekit.adapter.venue import Venue
from venuekit.capture.reader import Reader
from venuekit.capture.records import InstrumentRecord
from venuekit.feed import options
from venuekit.feed.feed import Feed
from venuekit.feed.player import InvalidRecord, Player, read_instrument
from venuekit.feed.stream import Stream
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.errors import AdapterError, RecordingError, UsageError
from venuekit.model.events import Channel
from venuekit.model.instruments import Instrument
from venuekit.model.log import flush_log
from venuekit.model.names import parse_name
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.tasks import open_boundary_nursery

_RECORDS_A_TURN = 256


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
    replay = Replay(readers, speed, venues)
    try:
        async with open_boundary_nursery() as nursery:
            nursery.start_soon(replay._play)
            try:
                yield replay
            finally:
                replay._close()
                nursery.cancel_scope.cancel()
    finally:
        flush_log()


class Replay(Feed):
    """A feed whose streams end. `subscribe()` with no markets takes all that were recorded.

    Books stay as the recording left them, and ages are on the recording's clock.
    """

    _is_live = False

    def __init__(self, readers: list[Reader], speed: float | None, venues: Iterable[Venue]) -> None:
        super().__init__()
        self._readers = readers
        self._speed = speed
        self._player = Player(find_venues(venues), self._recorded_topic)
        self._wanted = trio.Event()
        self._finished = False
        self._failure: RecordingError | None = None
        self._take_all: dict[Stream, None] = {}
        self._unheard: set[Topic] = set()
        self._scanned = Catalog()
        self._scan = self._instrument_records()

    @property
    def progress(self) -> float:
        """The share of the files that has been read, from 0 to 1."""
        total = sum(reader.bytes_total for reader in self._readers)
        done = sum(reader.bytes_read for reader in self._readers)
        return 1.0 if self._finished else min(done / max(total, 1), 1.0)

    async def wait_finished(self) -> None:
        """Play to the end. Streams with `overflow="block"` must be read meanwhile."""
        self._begin()
        await self._changed.wait_for(lambda: self._finished)
        self._raise_failure()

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
        raise unknown(name, [self._scanned], "The recording", "`venuekit replay` shows them all.")

    def _instrument_records(self) -> Generator[Instrument | None, None, None]:
        for playing in self._readers:
            reader = Reader(playing.path, follows=playing.follows)
            with closing(reader.read(warn=False)) as records:
                for count, record in enumerate(records):
                    if isinstance(record, InstrumentRecord):
                        try:
                            yield read_instrument(record)
                        except (InvalidRecord, UsageError) as error:
                            raise reader.error(str(error)) from None
                    elif count % _RECORDS_A_TURN == 0:
                        yield None

    async def _play(self) -> None:
        await self._wanted.wait()
        try:
            for reader in self._readers:
                await self._play_file(reader)
        except RecordingError as error:
            self._failure = error
        self._finished = True
        self._changed.notify()
        for stream in self._streams:
            stream._queue.close()

    async def _play_file(self, reader: Reader) -> None:
        play, crowded = self._player.play, self._crowded
        origin: Timestamp | None = None
        changes = self._changed.count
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
                # After a change of state too, so that `wait_synchronized` sees each one.
                if count % _RECORDS_A_TURN == 0 or self._changed.count != changes:
                    changes = self._changed.count
                    await trio.lowlevel.checkpoint()
                    await trio.lowlevel.checkpoint()

    def _now(self) -> Timestamp:
        return self._player.now

    def _recorded_topic(self, market: str, channel: Channel) -> Topic:
        topic = self._topics.get((market, channel))
        if topic is None:
            topic = self._create(market, channel, None)
        if topic in self._unheard:
            self._unheard.remove(topic)
            for stream in self._take_all:
                if channel in stream._channels:
                    self._join(stream, topic, greet=False)
        return topic

    def _create(self, market: str, channel: Channel, instrument: Instrument | None) -> Topic:
        topic = super()._create(market, channel, instrument)
        topic.status = replace(
            topic.status, state="disconnected", detail="not yet in the recording"
        )
        self._unheard.add(topic)
        return topic

    async def _open_stream(self, stream: Stream, markets: Sequence[str]) -> None:
        await self._add(stream, markets)
        if not markets:
            self._take_all = dict.fromkeys([*(s for s in self._take_all if not s._closed), stream])
            for topic in self._topics.values():
                if topic.channel in stream._channels and topic not in self._unheard:
                    self._join(stream, topic)
        if self._finished:
            stream._queue.close()

    async def _add(self, stream: Stream, markets: Sequence[str]) -> None:
        await trio.lowlevel.checkpoint()
        for instrument in [await self.instrument(market) for market in markets]:
            for channel in stream._channels:
                if (topic := self._topics.get((instrument.market, channel))) is None:
                    topic = self._create(instrument.market, channel, instrument)
                self._join(stream, topic, greet=topic not in self._unheard)

    def _begin(self) -> None:
        self._wanted.set()

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _is_over(self) -> bool:
        return self._closed or self._finished

    def _close(self) -> None:
        super()._close()
        self._scan.close()
