"""`Stream`, the channel of events that `Feed.subscribe` gives, and the sink for a handler."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Self
from weakref import WeakKeyDictionary, ref

import trio

from venuekit.feed import options
from venuekit.feed.consumer_core import STRIDE_MAX, HandlerCore, StreamCore
from venuekit.feed.consumer_stats import ConsumerStats
from venuekit.feed.registry import Subscriber
from venuekit.feed.source import FeedSource
from venuekit.model.errors import UsageError
from venuekit.model.events import Event
from venuekit.model.patterns import split_patterns

# A handler's strides count up to this and start again, so that they fall in step with no pattern
# of events. After a call that is long enough to make the timing free, they start again at once.
_HANDLER_STRIDE_MAX = 2 * STRIDE_MAX - 1
_LONG_CALL_S = 0.0002

_PARTS: "WeakKeyDictionary[Stream, tuple[ref[FeedSource], ref[Subscriber]]]" = WeakKeyDictionary()


def parts_of(stream: "Stream") -> tuple[FeedSource, Subscriber]:
    """What is behind a stream, for a consumer on another thread."""
    source, subscriber = _PARTS[stream][0](), _PARTS[stream][1]()
    assert source is not None
    assert subscriber is not None
    return source, subscriber


class HandlerSink(HandlerCore):
    """A sink that calls the user's handler inside the reader. Its first error ends the calls."""

    def __init__(
        self,
        handler: Callable[[Event], object],
        depth: int | None,
        stats: ConsumerStats,
        source: FeedSource,
    ) -> None:
        options.check_handler(handler)
        super().__init__(handler, depth, source)
        self._source = source
        self._error: Exception | None = None
        self._scope = trio.CancelScope()
        self._stats, self._time, self._now = stats, stats.time_handler(), stats.now
        self._stride = 1

    @contextmanager
    def raising_errors(self) -> Iterator[None]:
        """Cancel the block if the handler fails, and raise its error along with the block's own."""
        try:
            with self._scope:
                yield
        except BaseException as error:
            if self._error is None or self._error is error:
                raise
            both = BaseExceptionGroup("a handler and its block both failed", [self._error, error])
            _, real = BaseExceptionGroup("", [error]).split((trio.Cancelled, GeneratorExit))
            if real is not None:
                raise both from None
        if self._error is not None:
            raise self._error

    def _survives_review(self, event: Event) -> bool:
        self._source.review()
        return not self._source.registry.is_withdrawn(event)

    def _call_timed(self, event: Event) -> None:
        stride, began_s = self._stride, self._now()
        # Set first, since the handler may cause further pushes.
        self._until_sample = self._stride = stride % _HANDLER_STRIDE_MAX + 1
        try:
            self._call(event)
        finally:  # After the call, so that the handler does not wait for it.
            ended_s = self._now()
            self._stats.sample(event, began_s, stride)
            self._time.add(ended_s - began_s, stride, ended_s)
            if ended_s - began_s > _LONG_CALL_S:
                self._until_sample = self._stride = 1

    def _fail(self, error: Exception) -> None:
        self._error, self._call = error, lambda event: None
        self._scope.cancel()


class Stream(StreamCore, trio.abc.ReceiveChannel[Event]):
    """The events of some markets. A live one never ends by itself; a replayed one does.

    Taking an event is safe to cancel: nothing is lost.
    """

    def __init__(self, source: FeedSource, subscriber: Subscriber) -> None:
        queue = subscriber.queue
        super().__init__(source, queue, queue.stats, trio.lowlevel.current_clock().current_time)
        self._source, self._subscriber = source, subscriber
        self._queue, self._stats = queue, queue.stats
        _PARTS[self] = ref(source), ref(subscriber)

    def __copy__(self) -> "Stream":
        """Return a stream that shares this one's queue, so each event goes to one of the two."""
        # The default way of copying cannot read the fields of the compiled base class.
        other = Stream(self._source, self._subscriber)
        vars(other).update(vars(self))
        return other

    @property
    def markets(self) -> tuple[str, ...]:
        """The canonical names of its markets, in the order in which they were added."""
        return self._subscriber.markets

    async def add(self, *markets: str) -> None:
        """Add markets or patterns. If one raises an error, as in `subscribe`, none is added."""
        self._subscriber.check_open()
        await self._source.select(self._subscriber, markets)

    async def remove(self, *markets: str) -> None:
        """Drop markets, and their waiting events. Raises UsageError if one is not in the stream.

        A pattern that was added takes along the markets that nothing else selects. Any other
        pattern stands for the stream's markets that fit it.
        """
        await trio.lowlevel.checkpoint()
        subscriber = self._subscriber
        subscriber.check_open()
        typed, patterns = split_patterns(markets)
        names = {self._source.canonical(market) for market in typed}
        held = {topic.market for topic in subscriber.topics}
        for pattern in (each for each in patterns if each not in subscriber.patterns):
            names |= set(filter(pattern.fits_name, held)) or {str(pattern)}
        if missing := sorted(names - held):
            raise UsageError(f"This stream has no {missing[0]!r}. `stream.markets` lists its own.")
        subscriber.excluded |= set(filter(subscriber.wants, names))
        self._source.registry.drop(subscriber, names, patterns)

    def receive_nowait(self) -> Event:
        """Take the next event. Raises trio.WouldBlock if none is waiting."""
        self._subscriber.check_open()
        self._source.review()
        if (event := self._pop()) is not None:
            self._stats.sample(event, self._now(), 1)
            return event
        raise trio.EndOfChannel if self._queue.closed else trio.WouldBlock

    async def receive(self) -> Event:
        """The next event. Always a checkpoint, and so slower than `async for`."""
        while True:
            await self._wait()
            if (event := self._pop()) is not None:
                self._stats.sample(event, self._now(), 1)
                return event

    async def __anext__(self) -> Event:
        if (event := self._take_in_turn()) is not None:
            return event
        if (queue := self._queue).expect():
            # The usual case at an ordinary rate. It is `receive`, less the calls that a plain
            # wake-up does not need, and the wait is its only checkpoint.
            if not (source := self._source).is_live:
                source.note_waiting()
            await queue.arrived.wait()
            if (event := self._take_on_waking()) is not None:
                return event
        try:
            event = await self.receive()
        except trio.EndOfChannel:
            raise StopAsyncIteration from None
        self._begin_turn(self._now())
        return event

    _next = __anext__

    def batches(self) -> AsyncIterator[list[Event]]:
        """Iterate over lists of all the events that are waiting. No list is empty."""
        return _Batches(self._next_batch)

    async def aclose(self) -> None:
        self._source.registry.close(self._subscriber)
        await trio.lowlevel.checkpoint()

    async def _next_batch(self) -> list[Event]:
        while True:
            await self._wait()
            if events := self._queue.pop_all():
                self._stats.sample_batch(events, self._now())
                return events

    async def _wait(self) -> None:
        self._subscriber.check_open()
        self._source.note_waiting()
        await self._queue.arrived.wait_for(lambda: not self._queue.expect())
        self._subscriber.check_open()
        self._source.review()
        if self._queue.closed and not len(self._queue):
            raise self._source.failure or trio.EndOfChannel


class _Batches:
    def __init__(self, next_batch: Callable[[], Awaitable[list[Event]]]) -> None:
        self._next_batch = next_batch

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> list[Event]:
        try:
            return await self._next_batch()
        except trio.EndOfChannel:
            raise StopAsyncIteration from None
