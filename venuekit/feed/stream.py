"""What `Feed.subscribe` gives: a channel of events, whose markets can change."""

from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, Self

import trio

from venuekit.connection.topic import Sink, Topic
from venuekit.feed.inbox import Inbox
from venuekit.model.errors import UsageError
from venuekit.model.events import Channel, Event

if TYPE_CHECKING:
    from venuekit.feed.feed import Feed

# How long `async for` may go on without a checkpoint. One for each event would cost more than
# everything else that is done to it.
_TURN_S_MAX = 0.001
_TURN_EVENTS_MAX = 1024


class Handler:
    """Calls the user's function inside the reader. The first error ends the calls."""

    def __init__(self, call: Callable[[Event], object], depth: int | None) -> None:
        self.depth = depth
        self.error: Exception | None = None
        self.scope = trio.CancelScope()
        self._call = call

    def push(self, event: Event) -> None:
        try:
            self._call(event)
        except Exception as error:
            self.error, self._call = error, id
            self.scope.cancel()


class Stream(trio.abc.ReceiveChannel[Event]):
    """The events of some markets. A live one never ends by itself; a replayed one does.

    Taking an event is safe to cancel: nothing is lost.
    """

    def __init__(
        self, feed: "Feed", channels: tuple[Channel, ...], inbox: Inbox, sink: Sink
    ) -> None:
        self._feed = feed
        self._channels = channels
        self._inbox = inbox
        self._sink = sink
        self._topics: dict[tuple[str, Channel], Topic] = {}
        self._closed = False
        self._now = trio.lowlevel.current_clock().current_time
        self._turn_ends_s = 0.0
        self._turn_left = 0

    @property
    def markets(self) -> tuple[str, ...]:
        """Their canonical names, in the order in which they were added."""
        return tuple(dict.fromkeys(market for market, _ in self._topics))

    async def add(self, *markets: str) -> None:
        """Add all of the markets or, if one raises as it would in `subscribe`, none."""
        self._check_open()
        await self._feed._add(self, markets)

    async def remove(self, *markets: str) -> None:
        """Drop markets, and their waiting events. Raises UsageError if one is not in the stream."""
        await trio.lowlevel.checkpoint()
        self._check_open()
        names = {self._feed._canonical(market) for market in markets}
        if missing := sorted(names - set(self.markets)):
            raise UsageError(f"This stream has no {missing[0]!r}. `stream.markets` lists its own.")
        for key in [key for key in self._topics if key[0] in names]:
            self._feed._leave(self, self._topics[key])
        self._inbox.forget(names)

    def receive_nowait(self) -> Event:
        """Raises trio.WouldBlock if nothing is waiting."""
        self._check_open()
        if (event := self._inbox.pop()) is not None:
            return event
        raise trio.EndOfChannel if self._inbox.closed else trio.WouldBlock

    async def receive(self) -> Event:
        """The next event. Always a checkpoint, and so slower than `async for`."""
        while True:
            await self._wait()
            if (event := self._inbox.pop()) is not None:
                return event

    async def __anext__(self) -> Event:
        self._turn_left -= 1
        if self._turn_left > 0 and self._now() < self._turn_ends_s:
            event = self._inbox.pop()
            if event is not None:
                return event
        try:
            event = await self.receive()
        except trio.EndOfChannel:
            raise StopAsyncIteration from None
        self._turn_ends_s, self._turn_left = self._now() + _TURN_S_MAX, _TURN_EVENTS_MAX
        return event

    def batches(self) -> AsyncIterator[list[Event]]:
        """All that is waiting, in one list at a time. No list is empty."""
        return _Batches(self)

    async def aclose(self) -> None:
        self._close()
        await trio.lowlevel.checkpoint()

    def _close(self) -> None:
        self._closed = True
        for topic in list(self._topics.values()):
            self._feed._leave(self, topic)
        self._inbox.pop_all()
        self._inbox.close()

    async def _wait(self) -> None:
        self._check_open()
        self._feed._begin()
        await self._inbox.arrived.wait_for(self._ready)
        self._check_open()
        if self._inbox.closed and not len(self._inbox):
            self._feed._raise_failure()
            raise trio.EndOfChannel

    def _ready(self) -> bool:
        inbox = self._inbox
        inbox.awaited = not (len(inbox) or inbox.closed)
        return not inbox.awaited

    def _check_open(self) -> None:
        if self._closed:
            raise trio.ClosedResourceError("this stream is closed: its `subscribe` block has ended")


class _Batches:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> list[Event]:
        while True:
            try:
                await self._stream._wait()
            except trio.EndOfChannel:
                raise StopAsyncIteration from None
            if events := self._stream._inbox.pop_all():
                return events
