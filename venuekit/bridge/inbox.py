"""The host's end of a stream.

There is no second queue. An event stays in the stream's own queue until the host takes it, so the
overflow policy and any loss of trust apply to it until then, and a cancelled wait cannot lose it.
Only a wake-up crosses between the threads: one for all that a turn of the Trio loop has queued.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, Generic, TypeVar

import trio

from venuekit.bridge.block import Block
from venuekit.bridge.thread import TrioThread
from venuekit.feed.consumers import current_host
from venuekit.feed.event_queue import EventQueue
from venuekit.feed.lockstep import LockstepQueue
from venuekit.feed.stream import Stream, parts_of
from venuekit.inventory.event_stream import InventoryStream, queue_of
from venuekit.inventory.events import InventoryEvent
from venuekit.model.events import Event
from venuekit.wire.tasks import Signal

Item = TypeVar("Item")

# Sampling an event's age costs more than taking it, so a quick consumer is sampled this often.
_SAMPLE_EVERY_S = 0.0001


class _SignalToHost(Signal):
    """A signal that also calls, once each, the functions in `waiters`."""

    def __init__(self, thread: TrioThread) -> None:
        super().__init__()
        self.waiters: dict[Callable[[], object], bool] = {}
        self._thread = thread

    def notify(self) -> None:
        super().notify()
        # Waking the host at once would have the two threads trade the GIL for every event.
        self._thread.defer(self._wake)

    def _wake(self) -> None:
        for wake in list(self.waiters):
            if self.waiters.pop(wake, False):  # Unless its wait has just timed out.
                wake()


class _Notifier:
    """A function with which any thread can notify a signal of the Trio thread."""

    def __init__(self, thread: TrioThread, signal: Signal) -> None:
        self._thread, self._signal = thread, signal
        self._is_due = False

    def __call__(self) -> None:
        if not self._is_due:
            try:
                self._is_due = True
                self._thread.soon(self._notify_now)
            except BaseException:  # After Ctrl-C, the next call must try again.
                self._is_due = False
                raise

    def _notify_now(self) -> None:
        self._is_due = False
        self._signal.notify()


class _LockedSink:
    """A queue's sink, for when another thread takes from that queue."""

    def __init__(self, queue: EventQueue) -> None:
        self.depth = queue.depth
        self._lock, self._push = queue.lock, queue.push

    def push(self, event: Event) -> None:
        with self._lock:
            self._push(event)


class Inbox(ABC, Generic[Item]):
    """A stream's events, for any thread to take. It is made on the Trio thread."""

    def __init__(self, block: Block[Any]) -> None:
        self._block = block
        self._arrived = _SignalToHost(block.thread)

    @abstractmethod
    def take(self) -> Item | None:
        """The next event, or None if there is none yet. Raises what `receive` does at the end."""

    @abstractmethod
    def _expect(self) -> bool:
        """Have the next event notify `_arrived`. Returns False if there is no need to wait."""

    def watch(self, wake: Callable[[], object]) -> bool:
        """Have `wake` called when there may be an event. Returns False if there may be already."""
        self._block.thread.check_can_wait()
        self._arrived.waiters[wake] = True
        return self._expect()

    def unwatch(self, wake: Callable[[], object]) -> None:
        self._arrived.waiters.pop(wake, None)


class FeedInbox(Inbox[Event]):
    def __init__(self, block: Block[Any], stream: Stream) -> None:
        super().__init__(block)
        self._source, self._subscriber = source, subscriber = parts_of(stream)
        self._queue = queue = subscriber.queue
        self._lock, self._pop, self._stats = queue.lock, queue.pop, queue.stats
        self._time_ns, self._trust_timer = source.time_ns, source.trust_timer
        self._now = block.thread.clock.current_time
        self._unsampled, self._sample_at_s = 0, 0.0
        self._in_lockstep = queue if isinstance(queue, LockstepQueue) else None
        queue.share(self._arrived, partial(_Notifier, block.thread))
        if subscriber.sink is queue:
            source.registry.replace_sink(subscriber, _LockedSink(queue))

    def take(self) -> Event | None:
        self._review()
        with self._lock:
            try:
                event = self._pop()
            except BaseException:
                self._queue.recover()
                raise
            if event is not None:
                self._unsampled += 1
                if (now_s := perf_counter()) >= self._sample_at_s:
                    self._stats.sample(event, self._now(), self._unsampled)
                    self._unsampled, self._sample_at_s = 0, now_s + _SAMPLE_EVERY_S
                return event
            self._stats.consumed += self._unsampled
            self._unsampled = 0
        self._check_ended()
        if self._in_lockstep is not None:  # A host that only polls must move the replay too.
            self._expect()
        return None

    def take_all(self) -> list[Event] | None:
        self._review()
        with self._lock:
            try:
                events = self._queue.pop_all()
            except BaseException:
                self._queue.recover()
                raise
            self._stats.sample_batch(events, self._now())
        if not events:
            self._check_ended()
        return events or None

    def _review(self) -> None:
        if self._in_lockstep is not None:
            self._in_lockstep.claim(current_host())
        # A review moves the alarm before it tells the streams, so the alarm is read first.
        timer, time_ns = self._trust_timer, self._time_ns
        if time_ns() >= timer.alarm_ns or timer.reviewing:
            self._block.call(self._source.review)

    def _check_ended(self) -> None:
        if self._queue.closed:
            self._block.check()
            self._subscriber.check_open()
            if not len(self._queue):
                raise self._source.failure or trio.EndOfChannel

    def _expect(self) -> bool:
        queue = self._queue
        with self._lock:
            if len(queue) or queue.closed:
                return False
            if queue.awaited and self._in_lockstep is not None:
                return True  # The replay has been told.
            if self._in_lockstep is not None:
                self._in_lockstep.claim(current_host())
            queue.awaited = True
        # A source that plays on demand learns here that the host has finished with its events.
        if not self._source.is_live:
            self._block.thread.soon(self._source.note_waiting)
        return True


class InventoryInbox(Inbox[InventoryEvent]):
    """An inventory's events are few, so each is taken by a call on the Trio thread."""

    def __init__(self, block: Block[Any], stream: InventoryStream) -> None:
        super().__init__(block)
        self._stream, self._queue = stream, queue_of(stream)
        self._queue.signal = self._arrived

    def take(self) -> InventoryEvent | None:
        try:
            return self._block.call(self._stream.receive_nowait)
        except trio.WouldBlock:
            return None

    def _expect(self) -> bool:
        return not (self._queue.events or self._queue.closed)
