"""Playing recordings into converters, a bounded batch of events at a time."""

import os
from collections.abc import Callable, Iterable, Sequence

import attrs
import trio

from venuekit.adapter.venue import Venue
from venuekit.feed.feed import view_of
from venuekit.feed.replay import Replay, open_replay
from venuekit.feed.window import Time
from venuekit.model.errors import RecordingError
from venuekit.model.events import Event
from venuekit.model.instruments import Instrument
from venuekit.research.tables import Converter
from venuekit.wire.tasks import first_error

# Few enough to be converted while they are still in the processor's cache.
_EVENTS_A_BATCH = 4_096


@attrs.define
class Playback:
    """What to play, and how far that has got. No `markets` means all."""

    files: Sequence[str | os.PathLike[str]]
    markets: Sequence[str] = ()
    start: Time | None = None
    end: Time | None = None
    merge: bool = False
    venues: Iterable[Venue] = ()
    _replay: Replay | None = attrs.field(default=None, init=False)

    def instrument(self, market: str) -> Instrument:
        """The definition of a market whose trades have been played."""
        assert self._replay is not None
        topic = view_of(self._replay).topic(market, "trades")
        assert topic is not None
        assert topic.instrument is not None
        return topic.instrument

    async def play(
        self, converters: Sequence[Converter], on_progress: Callable[[float], object]
    ) -> RecordingError | None:
        """Convert all that can be played. Returns the damage that ended it early, if any."""
        channels = [channel for each in converters for channel in each.channels]
        depth = max(each.depth or 0 for each in converters)
        batch_size = _EVENTS_A_BATCH // (1 + depth // 4)
        events: list[Event] = []
        damage, taken = None, 0

        def convert() -> None:
            nonlocal taken
            for converter in converters:
                converter.take(events)
            taken += len(events)
            events.clear()

        async def keep_converting() -> None:
            # The replay plays a bounded number of records between two turns of this task.
            while True:
                await trio.lowlevel.checkpoint()
                on_progress(replay.progress)
                if len(events) >= batch_size:
                    convert()

        try:
            async with (
                open_replay(
                    *self.files,
                    venues=self.venues,
                    merge=self.merge,
                    start=self.start,
                    end=self.end,
                ) as replay,
                replay.subscribe(
                    *self.markets, channels=channels, depth=depth or None, handler=events.append
                ),
                trio.open_nursery() as nursery,
            ):
                self._replay = replay
                nursery.start_soon(keep_converting)
                try:
                    await replay.wait_finished()
                except RecordingError as error:
                    damage = error
                nursery.cancel_scope.cancel()
                # Just after the last record, so that an as-of join at its time still finds it.
                end_ns = view_of(replay).now().ns + 1
        except BaseExceptionGroup as errors:
            raise first_error(errors) from None
        convert()
        if damage and not taken:
            raise damage
        for converter in converters:
            converter.finish(end_ns)
        return damage
