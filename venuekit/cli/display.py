"""Showing a stream: as JSON lines, as a live table, or as plain lines and a final table."""

from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial

import trio
from rich.live import Live

from venuekit.cli.board import Board, describe, stamped
from venuekit.cli.lines import event_line
from venuekit.cli.output import Output
from venuekit.feed.feed import Feed
from venuekit.feed.replay import Replay
from venuekit.feed.stream import Stream
from venuekit.model.errors import RecordingError
from venuekit.model.events import Channel, Event, Status
from venuekit.wire.tasks import open_boundary_nursery

FRAME_S = 0.25
EVENTS_WAITING_MAX = 50_000
EVENTS_WAITING_MIN = 1_000
LEVELS_WAITING_MAX = 500_000
REMEDY = (
    "Read the output faster, ask for fewer markets or --channels or less --depth, or take a "
    "slower book with book_intervals_ms in --config."
)


class Display:
    """`title` heads the live table. With `narrate`, changes of state are listed under it."""

    def __init__(
        self, feed: Feed, output: Output, *, as_json: bool, title: str = "", narrate: bool = False
    ) -> None:
        self._feed, self._output, self._as_json = feed, output, as_json
        self._replaying = isinstance(feed, Replay)
        self.is_live = output.interactive and not as_json
        self.board = Board(feed, title=title, totals=self._replaying)
        if narrate if self.is_live else not self._replaying:
            self.board.on_status = self._announce_status

    def announce(self, news: str, style: str = "") -> None:
        """Tell a person something, wherever they are looking."""
        if self.is_live:
            self.board.post(news, style)
        elif self._as_json:
            self._output.tell(stamped(news))
        else:
            self._output.out.write(stamped(news) + "\n")

    @asynccontextmanager
    async def subscribe(
        self, channels: Iterable[Channel], depth: int | None
    ) -> AsyncIterator[Stream]:
        """Show a stream that has no markets yet or, in a replay, all of them."""
        self.board.channels = channels = tuple(channels)
        subscribe = partial(self._feed.subscribe, channels=channels, depth=depth)
        if self._as_json:
            # A replay waits for its reader, and so has no use for a long queue.
            capacity = 0 if self._replaying else LEVELS_WAITING_MAX // (depth or 1)
            async with (
                subscribe(
                    overflow="block" if self._replaying else "drop_oldest",
                    capacity=min(max(capacity, EVENTS_WAITING_MIN), EVENTS_WAITING_MAX),
                ) as stream,
                self._writing_lines(stream),
            ):
                stream._queue.gauge.advise(REMEDY)
                yield stream
        else:
            async with subscribe(handler=self.board.take) as stream, self._drawing():
                stream._queue.gauge.advise(REMEDY)
                yield stream

    def _announce_status(self, status: Status) -> None:
        # The few lines under a live table have no room for the steps of connecting.
        notable = status.state == "synchronized" or (status.reason and status.state != "connecting")
        if notable or not self.is_live:
            self.announce(describe(status), "yellow" if status.reason else "green")

    @asynccontextmanager
    async def _writing_lines(self, stream: Stream) -> AsyncIterator[None]:
        try:
            async with open_boundary_nursery() as nursery:
                nursery.start_soon(self._write_lines, stream)
                yield
                nursery.cancel_scope.cancel()
        finally:
            self._output.out.put(map(event_line, [*_waiting(stream)]))

    async def _write_lines(self, stream: Stream) -> None:
        with suppress(RecordingError):  # `Replay.wait_finished` raises it too.
            async for batch in stream.batches():
                self._output.out.put(map(event_line, batch))
                await self._output.out.drain()

    @asynccontextmanager
    async def _drawing(self) -> AsyncIterator[None]:
        with ExitStack() as stack:
            live = stack.enter_context(self._output.live()) if self.is_live else None
            async with open_boundary_nursery() as nursery:
                nursery.start_soon(self._draw, live)
                yield
                nursery.cancel_scope.cancel()
        if summary := self.board.summary(self._output.console):
            self._output.console.print(summary)

    async def _draw(self, live: Live | None) -> None:
        while True:
            if live is not None:
                live.update(self.board.frame(live.console))
                # Rich takes tens of milliseconds over a full screen, and prices keep coming.
                await trio.to_thread.run_sync(live.refresh)
            await self._output.out.drain()
            await trio.sleep(FRAME_S)


def _waiting(stream: Stream) -> Iterator[Event]:
    with suppress(trio.WouldBlock, trio.EndOfChannel):
        while True:
            yield stream.receive_nowait()
