"""A stream's queue, and the three things that it can do when the consumer falls behind.

It is not a memory channel, because each policy has to edit the queued events. Books are updated
before anything is queued, so losing an event here never harms a book.
"""

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import msgspec
import trio

from venuekit.book.ladder import count_levels, merge
from venuekit.connection.route import Crowded
from venuekit.feed.consumer_stats import ConsumerStats
from venuekit.feed.queue_core import LatestCore, QueueCore, Slot
from venuekit.model.events import (
    ALL_CHANNELS,
    CHANNEL_OF,
    BookUpdate,
    Candle,
    Channel,
    Event,
    Liquidation,
    Overrun,
    Status,
    Trade,
    channel_of,
    is_lasting,
)
from venuekit.model.intervals import interval_of
from venuekit.wire.tasks import Signal

Overflow: TypeAlias = Literal["latest", "drop_oldest", "block"]

YIELD_S_MAX = 0.05
MERGED_LEVELS_MAX = 20_000
_MERGE_EVERY = 64
_THREAD_TURN_S = 0.001
_MAY_LAST = (Candle, Liquidation)


class EventQueue(QueueCore):
    """The queue of the `block` policy, and the base of the others. `snapshot` gives a book.

    After `share`, whoever calls `push` or `pop` must hold `lock`. The other methods take it.
    """

    def __init__(
        self,
        capacity: int,
        depth: int | None,
        crowded: dict[Crowded, None],
        snapshot: Callable[[str], Event | None],
        stats: ConsumerStats,
    ) -> None:
        super().__init__(depth, capacity, Signal())
        self.capacity = capacity
        self.topics = 0
        self.stats = stats
        self._crowded = crowded
        self._snapshot = snapshot
        self._drained = Signal()
        self.lock = threading.RLock()
        self._note_taken: Callable[[], None] = self._drained.notify
        self._is_shared = False
        self._joined_s = -math.inf
        self._head_at_join: tuple[object, float] = (None, math.inf)
        self._spared_since_s = math.inf

    @property
    def blocks(self) -> bool:
        return not self._has_room()

    def share(self, arrived: Signal, relay: Callable[[Signal], Callable[[], None]]) -> None:
        """Let another thread take the events. `relay` gives it a way to notify a signal."""
        self.arrived, self._note_taken, self._is_shared = arrived, relay(self._drained), True

    def waiting_s(self, now_s: float) -> float:
        """How long the oldest event has waited, counting those that were merged or dropped."""
        with self.lock:
            since_s = min(self._head_since_s(), self._spared_since_s if self._spared else math.inf)
        return max(now_s - since_s, 0.0)

    def note_joining(self) -> None:
        """Call it before a market's cached events are pushed, which are older than their wait."""
        with self.lock:
            if self._queue:
                self._head_at_join = self._queue[0], self._head_since_s()
            else:
                self._head_at_join = None, math.inf
            self._joined_s = self.stats.now()

    def recover(self) -> None:
        """Put things in order after a `pop` that Ctrl-C may have cut short."""

    def pop_all(self) -> list[Event]:
        with self.lock:
            events = [*self._spared.values(), *self._queue]
            self._spared.clear()
            self._queue.clear()
            if self._holding:
                self._note_taken()
            return events

    def forget(self, markets: set[str]) -> None:
        with self.lock:
            self._queue = deque(item for item in self._queue if item.market not in markets)
            self._spared = {k: item for k, item in self._spared.items() if k[1] not in markets}
        self._drained.notify()

    def close(self) -> None:
        """Mark the end of the events. Those already queued can still be taken."""
        self.closed = True
        self.arrived.notify()
        self._drained.notify()

    async def make_room(self) -> None:
        self._holding += 1
        try:
            await self._drained.wait_for(self._has_room)
        finally:
            self._holding -= 1

    def _head_since_s(self) -> float:
        """When the first item was queued. It is inferred, so that `push` need not read a clock."""
        if not self._queue:
            return math.inf
        head = self._queue[0]
        if head is self._head_at_join[0]:
            return self._head_at_join[1]
        is_never_cached = type(head) is Trade or (type(head) is BookUpdate and not head.snapshot)
        clock_s: float = head.clock_s
        return clock_s if is_never_cached else max(clock_s, self._joined_s)

    def _when_crowded(self, newest: Event) -> None:
        self._crowded[self] = None
        if not self._spared and len(self._queue) > self.capacity:
            self._spared_since_s = self._head_since_s()
        self._overflow(newest)

    def _before_pop(self) -> Event | None:
        if self._holding:
            self._note_taken()
        return self._spared.pop(next(iter(self._spared))) if self._spared else None

    def _has_room(self) -> bool:
        with self.lock:  # Another thread announces a `pop` just before it makes it.
            return self.closed or len(self._queue) < self.capacity

    def _overflow(self, newest: Event) -> None:
        # A blocked reader adds no data, but statuses still come. Drop those that are superseded.
        if type(newest) is Status and len(self._queue) > 2 * self.capacity + 100_000:
            last = {(e.market, e.channel): e for e in self._queue if type(e) is Status}
            final = {e.market: n for n, e in enumerate(self._queue) if type(e) is not Status}
            self._queue = deque(
                e
                for n, e in enumerate(self._queue)
                if type(e) is not Status
                or n < final.get(e.market, -1)
                or e is last[e.market, e.channel]
            )


class DropOldest(EventQueue):
    """The queue that drops its oldest events, and reports each loss with an `Overrun`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._crowded_from = max(self.capacity // 2, 1)
        self._consumed_when_idle = -1

    @property
    def blocks(self) -> bool:
        return False

    async def make_room(self) -> None:
        """Yield to the consumer briefly, or a burst would overrun even one that keeps up."""
        deadline_s, idle_turns = trio.current_time() + YIELD_S_MAX, 0
        while (
            len(self) >= self._crowded_from and idle_turns < 4 and trio.current_time() < deadline_s
        ):
            waiting = len(self)
            # Another thread needs time to wake, but one that has stopped taking is given none.
            is_awake = self._is_shared and self.stats.consumed != self._consumed_when_idle
            await trio.sleep(_THREAD_TURN_S if is_awake else 0)
            idle_turns = 0 if len(self) < waiting else idle_turns + 1
        if len(self) >= self._crowded_from:
            self._consumed_when_idle = self.stats.consumed

    def _overflow(self, newest: Event) -> None:
        # Every book must have room for the snapshot that replaces what it loses.
        limit = max(self.capacity, 2 * self.topics)
        while len(self._queue) > limit:
            if type(self._queue[0]) is BookUpdate:
                self._reset_books(newest)
            else:
                self._evict(self._queue.popleft(), newest)

    def _evict(self, oldest: Any, newest: Event) -> None:
        if type(oldest) is Status:
            # Only this status reports the hole in a series, so a later one must not replace it.
            is_series = oldest.channel not in ("book", "quotes", "ticker")
            is_break = is_series and oldest.reason is not None
            if interval_of(oldest.channel):  # The history mends their other breaks.
                is_break = oldest.reason == "gap"
            self._spare((Trade if is_break else Status, oldest.market, oldest.channel), oldest)
        else:
            self._count_loss(oldest.market, channel_of(oldest), 1, newest)

    def _spare(self, key: tuple[type, str, Channel], item: object) -> None:
        self._spared.pop(key, None)
        self._spared[key] = item

    def _count_loss(self, market: str, channel: Channel, count: int, newest: Event) -> None:
        self.stats.count_loss(count, len(self._queue))
        key = (Overrun, market, channel)
        count += self._spared[key].dropped if key in self._spared else 0
        self._spared[key] = Overrun(market, channel, count, newest.recv_ns, newest.clock_s)

    def _reset_books(self, newest: Event) -> None:
        # Replace the updates of every book near the head with snapshots, all in one pass.
        head = itertools.islice(self._queue, len(self._queue) // 8 + 1)
        lost = {event.market: 0 for event in head if type(event) is BookUpdate}
        kept: deque[Any] = deque()
        for event in self._queue:
            if type(event) is BookUpdate and event.market in lost:
                lost[event.market] += 1
            else:
                kept.append(event)
        self._queue = kept
        for market, count in lost.items():
            self._count_loss(market, "book", count, newest)
            if snapshot := self._snapshot(market):
                kept.append(snapshot)


class Latest(DropOldest, LatestCore):
    """The queue that conflates a market's books, quotes, tickers and forming candles."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._slots = {channel: {} for channel in ALL_CHANNELS}

    def pop_all(self) -> list[Event]:
        with self.lock:
            items: list[Any] = super().pop_all()
            opened = [self._take_slot(item) if type(item) is Slot else item for item in items]
        return [event for event in opened if event is not None]

    def forget(self, markets: set[str]) -> None:
        with self.lock:
            super().forget(markets)
            for slots in self._slots.values():
                for market in markets:
                    slots.pop(market, None)

    def recover(self) -> None:
        # A slot that is out of the queue and still in use would swallow its market's events.
        with self.lock:
            queued = {id(item) for item in (*self._queue, *self._spared.values())}
            for slots in self._slots.values():
                self._queue.extend(slot for slot in slots.values() if id(slot) not in queued)

    def _choose_slots(self, event: Event) -> Channel | None:
        if type(event) is Status or (type(event) in _MAY_LAST and is_lasting(event)):
            if slot := self._slots[channel_of(event)].pop(event.market, None):
                slot.event = slot.parts = None
            return None
        return CHANNEL_OF.get(type(event)) or channel_of(event)

    def _conflate(self, slot: Slot, update: BookUpdate) -> None:
        earlier, parts, slot.event = slot.event, slot.parts, update
        if update.snapshot:
            slot.parts = None
        elif parts is None:
            slot.parts, slot.snapshot = [earlier.changes, update.changes], earlier.snapshot
        elif len(parts) + 1 < _MERGE_EVERY:
            parts.append(update.changes)
        else:
            slot.parts = [merged := merge([*parts, update.changes], not slot.snapshot)]
            # Deletes would pile up for ever behind a consumer that has stopped.
            if not slot.snapshot and count_levels(merged) > MERGED_LEVELS_MAX:
                slot.event, slot.parts = self._snapshot(slot.market), None

    def _merge(self, slot: Slot) -> Event:
        update: BookUpdate = slot.event
        changes = merge(slot.parts or (), not slot.snapshot)
        return msgspec.structs.replace(update, snapshot=slot.snapshot, changes=changes)

    def _overflow(self, newest: Any) -> None:
        slots = sum(map(len, self._slots.values()))
        limit = self.capacity + slots
        while len(self._queue) > limit:
            oldest = self._queue.popleft()
            if type(oldest) is not Slot:
                self._evict(oldest, newest.event if type(newest) is Slot else newest)
            elif oldest.event is not None:
                self._spare((Slot, oldest.market, oldest.channel), oldest)


POLICIES: dict[str, type[EventQueue]] = {
    "latest": Latest,
    "drop_oldest": DropOldest,
    "block": EventQueue,
}
