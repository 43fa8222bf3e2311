"""The order in which a replay's records are played: file by file or merged, and within a window."""

import heapq
import math
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from typing import Any, TypeAlias

from venuekit.capture.reader import Reader
from venuekit.capture.records import Begin, Cut, Header, Open, Recv
from venuekit.capture.seeking import RecordedFile, by_recording, within
from venuekit.feed.player import InvalidRecord, Player, continues
from venuekit.feed.window import Window
from venuekit.model.errors import AdapterError, UsageError
from venuekit.model.events import Channel
from venuekit.model.instruments import Instrument
from venuekit.model.names import TypedName
from venuekit.session.topic import Timestamp, Topic

# None stands for work that gave no record, so that other tasks can have a turn during a seek.
Records: TypeAlias = Generator[Any, None, None]
FindTopic: TypeAlias = Callable[[str, Channel], Topic]

_ENDED = object()
_INVALID = (InvalidRecord, UsageError, AdapterError)


class Track:
    """Files that are played one after another, by a player of their own.

    `passed_end` is whether the recording goes on beyond the window. `is_opening` is whether it
    has yet to state the markets with which the replay begins.
    """

    def __init__(self, readers: list[Reader], first_ns: int, player: Player) -> None:
        self.readers, self.first_ns, self.player = readers, first_ns, player
        self.reader = readers[0]
        self.passed_end = self.is_opening = False


class Playlist:
    """The files of a replay. `steps` plays them, and `player` is the one that played last."""

    def __init__(
        self,
        files: list[RecordedFile],
        window: Window,
        make_player: Callable[[FindTopic], Player],
        topic: FindTopic,
        *,
        merge: bool,
        on_opened: Callable[[], None],
    ) -> None:
        self._on_opened = on_opened
        self.player = make_player(topic)
        self._window, self._make_player, self._merge = window, make_player, merge
        self._tracks: list[Track] = []
        for group in by_recording(files) if merge else [files]:
            if needed := within(group, *window):
                readers = [Reader(each.path, among_others=len(files) > 1) for each in needed]
                track = Track(readers, needed[0].first_ns or 0, make_player(topic))
                last = needed[-1]
                track.passed_end = last.part is not None and any(
                    (each.recording, each.part) == (last.recording, last.part + 1) for each in group
                )
                self._tracks.append(track)
        for place, track in enumerate(self._tracks):
            track.is_opening = place == 0 or track.first_ns < (window.start_ns or 0)
        self.readers = [reader for track in self._tracks for reader in track.readers]
        played = {reader.path for reader in self.readers}
        self.skipped = [each.path for each in files if each.path not in played]

    @property
    def is_opening(self) -> bool:
        return any(track.is_opening for track in self._tracks)

    def instrument(self, name: TypedName) -> Instrument | None:
        """The latest definition that has been played."""
        players = [self.player, *(track.player for track in self._tracks)]
        return next((found[-1] for x in players if (found := x.catalog.by_name(name))), None)

    def steps(self, *, timed: bool) -> Generator[int | None, None, None]:
        """Play a record, or one message of a frame that has several, between each two yields.

        If `timed`, the time of each record is yielded too, before it is played.
        """
        for track, records in self._merged() if self._merge else self._in_turn():
            self.player = player = track.player
            play, unplayed = player.play, player.unplayed
            with closing(records):
                try:
                    for record in records:
                        if record is not None:
                            if timed and type(record) is not Open:
                                yield getattr(record, "ns", None)
                            play(record)
                        yield None
                        while unplayed:
                            unplayed.popleft()()
                            yield None
                except _INVALID as error:
                    raise track.reader.error(str(error)) from None

    def _in_turn(self) -> Generator[tuple[Track, Records], None, None]:
        for track in self._tracks:
            yield track, self._read(track)

    def _merged(self) -> Generator[tuple[Track, Records], None, None]:
        """Runs of one track's records, each up to the time of another track's next record."""
        # A track's files are not opened before its time comes.
        heap: list[tuple[int, int, Any]] = [
            (track.first_ns, place, None) for place, track in enumerate(self._tracks)
        ]
        heapq.heapify(heap)

        def run(place: int, first: Any) -> Records:
            yield first
            for record in sources[place]:
                ns = None if type(record) is Open else getattr(record, "ns", None)
                if ns is not None and heap and (ns, place) > heap[0][:2]:
                    heapq.heappush(heap, (ns, place, record))
                    return
                yield record
            if not (track := self._tracks[place]).passed_end:
                heapq.heappush(heap, (track.player.ns + 1, place, _ENDED))

        def end(place: int) -> Records:
            # Its books must not pass for current while the other recordings go on.
            self._tracks[place].player.end()
            yield None

        with ExitStack() as stack:
            sources = [stack.enter_context(closing(self._read(each))) for each in self._tracks]
            while heap:
                _, place, first = heapq.heappop(heap)
                if first is not _ENDED:
                    yield self._tracks[place], run(place, first)
                elif any(entry[2] is not _ENDED for entry in heap):
                    yield self._tracks[place], end(place)

    def _read(self, track: Track) -> Records:
        records = self._read_files(track)
        if self._window != (None, None):
            records = self._read_window(track, records)
        with closing(records):
            for record in records if track.is_opening else ():
                if isinstance(record, Begin | Recv):
                    track.is_opening = False
                    self._on_opened()
                    yield record
                    break
                yield record
            track.is_opening = False
            yield from records

    def _read_files(self, track: Track) -> Records:
        for reader in track.readers:
            track.reader = reader
            yield from reader.read()

    def _read_window(self, track: Track, records: Records) -> Records:
        """What comes before the window is played out of sight, and restated as a checkpoint."""
        start_ns = self._window.start_ns
        end_ns = math.inf if self._window.end_ns is None else self._window.end_ns
        header: Header | None = None
        unseen: _Unseen | None = None
        is_over = False
        with closing(records):
            for record in records:
                if isinstance(record, Header):
                    if not continues(header, record):
                        is_over = False
                        unseen = None if start_ns is None else _Unseen(self._make_player)
                    header = record
                elif isinstance(record, Cut) and track.passed_end:
                    # The part that would tell of the hole may lie beyond the window.
                    (track.player if unseen is None else unseen.player).end()
                ns = getattr(record, "ns", None)
                if unseen is not None:
                    assert start_ns is not None
                    if ns is None or ns < start_ns or unseen.player.is_skipping:
                        unseen.play(record)
                        yield None
                        continue
                    yield header
                    yield from unseen.hand_over(track.player, start_ns if unseen.topics else ns)
                    unseen = None
                if ns is not None and ns >= end_ns:
                    is_over = track.passed_end = True
                    if track.reader is track.readers[-1]:
                        return
                yield None if is_over else record
        if unseen is not None and start_ns is not None and track.passed_end:
            yield from unseen.hand_over(track.player, start_ns)  # The window itself is empty.


class _Unseen:
    """A player whose topics no stream can see."""

    def __init__(self, make_player: Callable[[FindTopic], Player]) -> None:
        self.topics: dict[tuple[str, Channel], Topic] = {}
        self.player = make_player(self._topic)

    def play(self, record: Any) -> None:
        self.player.play(record)
        while self.player.unplayed:
            self.player.unplayed.popleft()()

    def hand_over(self, player: Player, ns: int) -> Records:
        """The records that bring `player` to this one's state."""
        yield from self.player.describe(self.topics.values(), Timestamp(ns, ns / 1e9))
        # The `subscribe` records of that description are not the recording's own.
        player.recorded_channels = self.player.recorded_channels
        if self.topics:
            yield Begin(ns)

    def _topic(self, market: str, channel: Channel) -> Topic:
        if (market, channel) not in self.topics:
            topic = Topic(market, channel, None, self.player.now, lambda: None)
            self.topics[market, channel] = topic
        return self.topics[market, channel]
