"""What `Feed.subscribe` gives: a channel of events, whose markets can change."""

from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import trio

from venuekit.connection.watchdog import NEVER_NS
from venuekit.feed.consumer_stats import ConsumerStats
from venuekit.feed.event_queue import EventQueue
from venuekit.model.errors import UsageError
from venuekit.model.events import Channel, Event
from venuekit.session.topic import Sink, Topic

if TYPE_CHECKING:
    from venuekit.feed.feed import Feed

# How long `async for` may go on without a checkpoint. One for each event would cost more than
# everything else that is done to it.
_TURN_S_MAX = 0.001
_TURN_EVENTS_MAX = 1024
# The clock is read, and an age sampled, at least this often.
_STRIDE_MAX = 16


class Alarm(Protocol):
    """From `alarm_ns` on the wall clock, some of a feed's evidence may have lapsed."""

    alarm_ns: int


class _NoAlarm:
    alarm_ns = NEVER_NS


NO_ALARM: Alarm = _NoAlarm()


class PauseCheck(NamedTuple):
    """What lets a stream notice, at the cost of one reading of the clock, that trust has lapsed.

    The consumer's own code may have blocked the loop since the last event, or the process may have
    been stopped.
    """

    time_ns: Callable[[], int]
    alarm: Alarm
    review: Callable[[], None]
    is_withdrawn: Callable[[Event], bool]


class Handler:
    """Calls the user's function inside the reader. The first error ends the calls."""

    def __init__(
        self,
        call: Callable[[Event], object],
        depth: int | None,
        gauge: ConsumerStats,
        pauses: PauseCheck,
    ) -> None:
        self._time_ns, self._alarm, self._review, self._is_withdrawn = pauses
        self.depth = depth
        self.error: Exception | None = None
        self.scope = trio.CancelScope()
        self._call = call
        self._gauge = gauge
        self._free = self._stride = 1

    def push(self, event: Event) -> None:
        time_ns = self._time_ns
        if time_ns() >= self._alarm.alarm_ns:
            self._review()
            if self._is_withdrawn(event):
                return
        self._free -= 1
        now_s = 0.0 if self._free else trio.current_time()
        try:
            self._call(event)
        except Exception as error:
            self.error, self._call = error, id
            self.scope.cancel()
        if not self._free:  # After the call, which should not wait for our bookkeeping.
            self._gauge.sample(event, now_s, self._stride)
            self._free = self._stride = min(self._stride + 1, _STRIDE_MAX)


class Stream(trio.abc.ReceiveChannel[Event]):
    """The events of some markets. A live one never ends by itself; a replayed one does.

    Taking an event is safe to cancel: nothing is lost.
    """

    def __init__(
        self,
        feed: "Feed",
        channels: tuple[Channel, ...],
        inbox: EventQueue,
        sink: Sink,
        pauses: PauseCheck,
    ) -> None:
        self._time_ns, self._alarm, self._review, _ = pauses
        self._feed = feed
        self._channels = channels
        self._queue = inbox
        self._sink = sink
        self._topics: dict[tuple[str, Channel], Topic] = {}
        self._closed = False
        self._now = trio.lowlevel.current_clock().current_time
        self._turn_ends_s = 0.0
        self._turn_left = 0
        self._free = self._stride = 0
        self._pop = inbox.pop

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
        self._queue.forget(names)

    def receive_nowait(self) -> Event:
        """Raises trio.WouldBlock if nothing is waiting."""
        self._check_open()
        self._review()
        if (event := self._pop()) is not None:
            self._queue.gauge.sample(event, self._now(), 1)
            return event
        raise trio.EndOfChannel if self._queue.closed else trio.WouldBlock

    async def receive(self) -> Event:
        """The next event. Always a checkpoint, and so slower than `async for`."""
        while True:
            await self._wait()
            if (event := self._pop()) is not None:
                self._queue.gauge.sample(event, self._now(), 1)
                return event

    async def __anext__(self) -> Event:
        time_ns = self._time_ns
        if time_ns() >= self._alarm.alarm_ns:
            self._review()
        if self._free and (event := self._pop()) is not None:
            self._free -= 1
            return event
        # The stride grows only while the consumer is quick, so a slow one yields after each event.
        taken, now_s = self._stride - self._free, self._now()
        self._free = self._stride = 0
        self._turn_left -= taken + 1
        if self._turn_left > 0 and now_s < self._turn_ends_s and (event := self._pop()) is not None:
            self._queue.gauge.sample(event, now_s, taken + 1)
            self._free = self._stride = min(2 * taken + 1, _STRIDE_MAX)
            return event
        self._queue.gauge.consumed += taken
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
        self._queue.pop_all()
        self._queue.close()

    async def _wait(self) -> None:
        self._check_open()
        self._feed._begin()
        await self._queue.arrived.wait_for(self._ready)
        self._check_open()
        self._review()
        if self._queue.closed and not len(self._queue):
            self._feed._raise_failure()
            raise trio.EndOfChannel

    def _ready(self) -> bool:
        inbox = self._queue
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
            if events := self._stream._queue.pop_all():
                gauge, now_s = self._stream._queue.gauge, self._stream._now()
                stride = len(events) // _STRIDE_MAX + 1
                for at in range(0, len(events), stride):
                    gauge.sample(events[at], now_s, min(stride, len(events) - at))
                return events
