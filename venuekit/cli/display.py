"""Showing a stream: as JSON lines, as a live table, or as plain lines and a final table."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import partial

import attrs
import trio
from rich.text import Text

from venuekit.cli.json_lines import event_line
from venuekit.cli.market_table import MarketTable
from venuekit.cli.market_view import MarketView, describe
from venuekit.cli.output import Output
from venuekit.cli.running import take_waiting
from venuekit.feed.feed import Feed, view_of
from venuekit.feed.stream import Stream
from venuekit.model.errors import RecordingError
from venuekit.model.events import Channel, Status

EVENTS_WAITING_MAX = 50_000
EVENTS_WAITING_MIN = 1_000
LEVELS_WAITING_MAX = 500_000
REMEDY = (
    "Read the output faster, ask for fewer markets or --channels or less --depth, or take a "
    "slower book with book_intervals_ms in --config."
)


@attrs.define(eq=False, slots=False)
class Display:
    """Shows a feed's events in the form that the output calls for.

    `narrate` lists changes of state under the live table, after the lines from `footer`.
    """

    _feed: Feed
    _output: Output
    _narrate: bool = False
    _footer: Callable[[], list[Text]] = list

    def __attrs_post_init__(self) -> None:
        self._replaying = not view_of(self._feed).is_live
        table = MarketTable(totals=self._replaying)
        self.view = MarketView(self._feed, table, self._announce, self._footer)

    def subscribe(
        self, channels: Iterable[Channel], depth: int | None, markets: Sequence[str] = ()
    ) -> AbstractAsyncContextManager[Stream]:
        """Open a stream and show it. With no markets, that of a replay has them all."""
        self.view.channels = tuple(channels)
        self.view.heard = set() if markets else None
        return (self._as_lines if self._output.as_json else self._as_table)(markets, depth)

    def _announce(self, status: Status) -> None:
        # The few lines under a live table have no room for the steps of connecting.
        notable = status.state == "synchronized" or (status.reason and status.state != "connecting")
        wanted = (self._narrate and notable) if self._output.is_live else not self._replaying
        if wanted:
            self._output.announce(
                describe(status),
                "yellow" if status.reason else "green",
                market=status.market,
                channel=status.channel,
                reason=status.reason,
                venue=status.market.partition(":")[0],
            )

    @asynccontextmanager
    async def _as_lines(self, markets: Sequence[str], depth: int | None) -> AsyncIterator[Stream]:
        # A replay waits for its reader, so it needs no long queue.
        capacity = 0 if self._replaying else LEVELS_WAITING_MAX // (depth or 1)
        async with self._feed.subscribe(
            *markets,
            channels=self.view.channels,
            depth=depth,
            overflow="block" if self._replaying else "drop_oldest",
            capacity=min(max(capacity, EVENTS_WAITING_MIN), EVENTS_WAITING_MAX),
        ) as stream:
            view_of(self._feed).advise(REMEDY)
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._write_lines, stream)
                    yield stream
                    nursery.cancel_scope.cancel()
            finally:
                self._output.out.put(map(event_line, take_waiting(stream.receive_nowait)))

    async def _write_lines(self, stream: Stream) -> None:
        with suppress(RecordingError):  # `Replay.wait_finished` raises it too.
            async for batch in stream.batches():
                self._output.out.put(map(event_line, batch))
                await self._output.out.drain()

    @asynccontextmanager
    async def _as_table(self, markets: Sequence[str], depth: int | None) -> AsyncIterator[Stream]:
        feed, output, view = self._feed, self._output, self.view
        async with feed.subscribe(
            *markets, channels=view.channels, depth=depth, handler=view.take
        ) as stream:
            view_of(feed).advise(REMEDY)
            async with trio.open_nursery() as nursery:
                frame = partial(view.frame, output.console, output.announcements)
                nursery.start_soon(output.keep_drawing, frame)
                yield stream
                nursery.cancel_scope.cancel()
            if summary := view.summary(output.console):
                output.console.print(summary)
