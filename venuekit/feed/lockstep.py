"""Lockstep: a replay plays on only when its consumers have finished with the events in hand.

Nothing is played ahead, so every call that reads state answers as of the event in hand without
keeping any history. A consumer has finished with an event when it asks for the next one, or waits
on the replay in another way. A stream that nobody reads holds the replay only briefly.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import trio

from venuekit.feed.consumers import Consumer, current_consumer, has_ended, is_working
from venuekit.feed.event_queue import DropOldest, EventQueue
from venuekit.feed.queue_core import QueueCore
from venuekit.feed.registry import Subscriber, TopicRegistry
from venuekit.feed.source import FeedSource
from venuekit.feed.stream import Stream
from venuekit.model.events import Event, Status
from venuekit.model.log import log
from venuekit.wire.tasks import Signal

# How long others wait for a consumer that has ended, has not come, or is waiting for another task.
IDLE_S_MAX = 1
# The same, in real time, for one that sleeps or computes. It may be polling for what they will do.
WORKING_S_MAX = 60
# How long a full queue is spared from dropping events, if its reader may yet come back.
FULL_S_MAX = 30
STEPS_A_TURN = 256

_TURN_S_MAX = 0.002
# What a consumer that has only just been started is given, to reach its first read.
_START_TURNS, _THREAD_START_S = 16, 0.05
_POLLS_MAX = 20


class LockstepQueue(DropOldest):
    """The queue of a stream in lockstep. It drops events only while it is `abandoned`.

    `consumer` is whoever read it last. That one has an event in hand unless `awaited` is set.
    `stalled` is one that the replay has gone on without.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.consumer: Consumer | None = None
        self.stalled: Consumer | None = None
        self.last_taken: Event | None = None
        self.is_new = True
        self.abandoned = False
        self.on_close: Callable[[LockstepQueue], None] = lambda queue: None
        self._crowded_from = self.capacity

    @property
    def is_shared(self) -> bool:
        return self._is_shared

    def is_ready(self) -> bool:
        return self.closed or bool(self._queue)

    def pop(self) -> Event | None:
        self.last_taken = event = QueueCore.pop(self)
        return event

    def close(self) -> None:
        if not self.closed:
            self.on_close(self)
        super().close()

    def claim(self, consumer: Consumer) -> None:
        self.consumer, self.is_new, self.abandoned = consumer, False, False

    def _when_crowded(self, newest: Event) -> None:
        if self.abandoned:
            self._overflow(newest)


class Lockstep:
    """The judge of when a replay may take its next `step`. A `paced` one keeps to a speed."""

    def __init__(self, registry: TopicRegistry, step: Callable[[], object], *, paced: bool) -> None:
        self._queues: list[LockstepQueue] = []
        self._subscribing = 0
        self._registry, self._step, self._paced = registry, step, paced
        self._waits: list[Consumer] = []
        self._waits_for_state = 0
        self._changed = Signal()
        self._is_wanted = self._has_begun = self._has_warned = False
        self._runs_unread = True
        self._polls, self._polled_at = 0, -1.0

    @contextmanager
    def subscribing(self, queue: EventQueue) -> Iterator[None]:
        """Stand still while a stream finds its markets, so that it misses nothing."""
        if isinstance(queue, LockstepQueue):
            self._queues.append(queue)
            self._runs_unread, queue.on_close = self._paced, self._remove
        self._subscribing += 1
        try:
            yield
        finally:
            self._subscribing -= 1
            self.notify()

    def notify(self) -> None:
        self._changed.notify()

    def note_wanted(self) -> None:
        self._is_wanted = True
        self._changed.notify()

    def note_polled(self, progress: float) -> None:
        """A consumer that keeps asking for the progress, and reads nothing, is waiting for it."""
        self._polls = self._polls + 1 if progress == self._polled_at else 0
        self._polled_at = progress
        for queue in self._queues if self._polls >= _POLLS_MAX else ():
            if queue.consumer is current_consumer() and not queue.awaited:
                queue.consumer = None
                self.notify()

    @contextmanager
    def waiting(self, *, for_state: bool) -> Iterator[None]:
        """Play while the current task waits, whatever events it has in hand."""
        self._waits.append(consumer := current_consumer())
        self._waits_for_state += for_state
        self.note_wanted()
        try:
            yield
        finally:
            self._waits.remove(consumer)
            self._waits_for_state -= for_state
            self._runs_unread = self._paced or (self._runs_unread and not self._queues)
            self.notify()

    def play_for(self, queue: LockstepQueue) -> None:
        """Play up to the queue's next event in its consumer's own task, if nothing forbids it.

        Switching to the playing task and back would cost ten times what an event does.
        """
        if self._paced or self._waits_for_state or self._subscribing or not self._has_begun:
            return
        crowded, has_others = self._registry.crowded, len(self._queues) > 1
        queue.awaited = has_others
        steps = STEPS_A_TURN
        while steps and not (crowded or (has_others and self._holders())):
            self._step()
            if queue.is_ready():
                break
            steps -= 1
        if has_others or crowded:
            self.notify()

    def statuses_in_hand(self) -> list[Status]:
        """Those that the caller may be looking at, while later events are already queued."""
        consumer = current_consumer()
        queues = (x for x in self._queues if len(x) and x.consumer is consumer)
        return [each.last_taken for each in queues if type(each.last_taken) is Status]

    def warn_if_ahead(self, now_ns: int) -> None:
        """Say, once, that the caller is asking for prices from after the event in its hand."""
        # Not `_queues`, which the end of the recording empties.
        queues = [each.queue for each in self._registry.subscribers]
        if self._has_warned or not any(map(len, queues)):
            return
        consumer = current_consumer()
        own = [x for x in queues if isinstance(x, LockstepQueue) and x.consumer is consumer]
        times = [x.last_taken.recv_ns if len(x) and x.last_taken else now_ns for x in own]
        if times and max(times) < now_ns:
            self._has_warned = True
            log(
                logging.WARNING,
                "`book()` and the like are %.3f s ahead of the event in hand, because the replay "
                "played on while its stream was not read, as it does in `wait_synchronized` and "
                "`wait_finished`. To avoid look-ahead, pass over the events for which "
                "`replay.age_s(event)` is above 0.",
                (now_ns - max(times)) / 1e9,
            )

    def may_play(self) -> bool:
        if self._waits and not self._queues:  # Only handlers read, as in an export.
            return not self._subscribing
        if self._subscribing or not self._has_demand():
            return False
        return not (self._queues and self._holders())

    async def wait_turn(self) -> None:
        """Wait until `may_play`, giving up on the consumers that would make that wait endless."""
        if not self._has_begun:
            await self._changed.wait_for(lambda: self._is_wanted)
            await _let_tasks_start()
            self._has_begun = True
        while not (self.may_play() or self._registry.crowded):
            holders = self._holders()
            if self._subscribing or not (self._has_demand() or self._is_unread()):
                await self._changed.wait()
            elif new := [queue for queue in holders if queue.is_new]:
                await _let_tasks_start()
                if any(queue.is_shared and queue.is_new for queue in new):
                    await trio.sleep(_THREAD_START_S)
                for queue in new:
                    queue.is_new = False
            else:
                await self._wait_or_give_up(holders)

    async def _wait_or_give_up(self, holders: list[LockstepQueue]) -> None:
        def measure() -> list[object]:
            state = [(each, each.consumer, each.stats.consumed) for each in self._holders()]
            return [self._subscribing, self._has_demand(), self._is_unread(), *state]

        before, began_s, pause_s = measure(), time.monotonic(), IDLE_S_MAX
        spared_until_s = trio.current_time() + FULL_S_MAX
        while True:
            with trio.move_on_after(pause_s):
                while measure() == before:
                    await self._changed.wait()
            if measure() != before:
                return
            if not holders:
                self._runs_unread = True
                return
            is_late = time.monotonic() - began_s > WORKING_S_MAX
            idle = [q for q in holders if is_late or not self._is_working(q.consumer)]
            if trio.current_time() < spared_until_s:
                idle = [queue for queue in idle if not self._may_be_drained(queue)]
            for queue in idle:
                self._give_up(queue)
            if idle:
                return
            pause_s = min(2 * pause_s, WORKING_S_MAX)

    def _remove(self, queue: LockstepQueue) -> None:
        self._queues.remove(queue)
        self._runs_unread = self._paced
        self.notify()

    def _is_working(self, consumer: Consumer | None) -> bool:
        return consumer is not None and consumer not in self._waiting() and is_working(consumer)

    def _may_be_drained(self, queue: LockstepQueue) -> bool:
        reader = queue.consumer or queue.stalled
        if reader is None or len(queue) < queue.capacity:
            return False
        return not has_ended(reader) and reader not in self._waiting()

    def _give_up(self, queue: LockstepQueue) -> None:
        consumer, queue.consumer = queue.consumer, None
        queue.abandoned = len(queue) >= queue.capacity
        if consumer is not None and not has_ended(consumer) and consumer not in self._waiting():
            queue.stalled = consumer
            log(
                logging.WARNING,
                "The replay goes on without a stream that is no longer read, since another task "
                "is waiting for it. `book()` and the like will be ahead of that stream's events. "
                "Close a stream when you have finished with it.",
            )

    def _waiting(self) -> list[Consumer | None]:
        return [*self._waits, *(queue.consumer for queue in self._queues if queue.awaited)]

    def _holders(self) -> list[LockstepQueue]:
        """The queues for whose sake the replay must stand still."""
        waiting = self._waiting()
        return [
            queue
            for queue in self._queues
            if not queue.awaited
            and (
                (queue.consumer is not None and queue.consumer not in waiting)
                or (len(queue) >= (1 if queue.is_new else queue.capacity) and not queue.abandoned)
            )
        ]

    def _is_unread(self) -> bool:
        return bool(self._queues) and all(queue.consumer is None for queue in self._queues)

    def _has_demand(self) -> bool:
        subscribers = self._registry.subscribers
        if self._waits or any(each.queue.awaited for each in subscribers):
            return True
        if not self._queues:
            return self._runs_unread or bool(subscribers)
        return self._runs_unread and self._is_unread()


async def _let_tasks_start() -> None:
    for _ in range(_START_TURNS):
        await trio.lowlevel.checkpoint()


class LockstepStream(Stream):
    """A replayed stream, whose consumer drives the replay."""

    _queue: LockstepQueue

    def __init__(self, source: FeedSource, subscriber: Subscriber, lockstep: Lockstep) -> None:
        super().__init__(source, subscriber)
        self._lockstep = lockstep

    def receive_nowait(self) -> Event:
        self._subscriber.check_open()
        self._queue.claim(current_consumer())
        if not self._queue.is_ready():
            self._lockstep.play_for(self._queue)
        if self._queue.expect():
            self._lockstep.notify()
        return super().receive_nowait()

    async def __anext__(self) -> Event:
        if time.perf_counter() < self._turn_ends_s:
            if not self._queue.is_ready():
                self._lockstep.play_for(self._queue)
            if (event := self._pop()) is not None:
                self._stats.consumed += 1
                return event
        try:
            event = await self.receive()
        except trio.EndOfChannel:
            raise StopAsyncIteration from None
        self._turn_ends_s = time.perf_counter() + _TURN_S_MAX
        return event

    async def _wait(self) -> None:
        queue = self._queue
        queue.claim(current_consumer())
        if not queue.awaited:
            await trio.lowlevel.checkpoint()
            if not queue.is_ready():
                self._lockstep.play_for(queue)
            if len(queue):
                return
        await super()._wait()
