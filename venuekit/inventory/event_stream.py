"""One consumer's queue of an inventory's events."""

from collections import deque
from collections.abc import Callable, Iterable
from weakref import WeakKeyDictionary

import attrs
import trio

from venuekit.inventory.events import AccountStatus, Exposure, InventoryEvent, Missed, Position
from venuekit.model.fault import Fault
from venuekit.wire.tasks import Signal


class ConsumerQueue:
    """The events that wait for one consumer. `capacity` is in addition to the `first` ones."""

    def __init__(self, capacity: int, first: Iterable[InventoryEvent]) -> None:
        self.events: deque[InventoryEvent] = deque(first)
        self.signal = Signal()
        self.closed = False
        self._capacity = capacity + len(self.events)

    def push(self, event: InventoryEvent) -> None:
        if self.closed:
            return
        if len(self.events) < self._capacity:
            self.events.append(event)
        elif isinstance(last := self.events[-1], Missed):
            self.events[-1] = Missed(last.count + 1)
        else:
            self.events.append(Missed(1))
        self.signal.notify()

    def withdraw_trust(self, fault: Fault[str]) -> None:
        """Make the waiting events uncertain, since after a pause they may be from long ago."""
        self.events = deque(_as_uncertain(event, fault) for event in self.events)

    def close(self) -> None:
        self.closed = True
        self.signal.notify()


_QUEUES: "WeakKeyDictionary[InventoryStream, ConsumerQueue]" = WeakKeyDictionary()


def queue_of(stream: "InventoryStream") -> ConsumerQueue:
    """What is behind a stream, for a consumer on another thread."""
    return _QUEUES[stream]


class InventoryStream(trio.abc.ReceiveChannel[InventoryEvent]):
    """An inventory's events, in order. Past its capacity, a `Missed` replaces the new ones.

    The accounts never wait for a consumer, since a gate that is behind would be wrong.
    """

    def __init__(self, queue: ConsumerQueue, review: Callable[[], None]) -> None:
        self._queue = _QUEUES[self] = queue
        self._review = review

    def receive_nowait(self) -> InventoryEvent:
        """Raises trio.WouldBlock, or trio.EndOfChannel once it is closed and empty."""
        self._review()  # Trust may have lapsed while the events waited.
        if self._queue.events:
            return self._queue.events.popleft()
        raise trio.EndOfChannel if self._queue.closed else trio.WouldBlock

    async def receive(self) -> InventoryEvent:
        await self._queue.signal.wait_for(lambda: self._queue.events or self._queue.closed)
        return self.receive_nowait()

    async def aclose(self) -> None:
        self._queue.close()
        await trio.lowlevel.checkpoint()


def _as_uncertain(event: InventoryEvent, fault: Fault[str]) -> InventoryEvent:
    if isinstance(event, Position):
        return attrs.evolve(event, certain=False)
    if isinstance(event, Exposure | AccountStatus) and event.certain:
        return attrs.evolve(event, certain=False, reason=fault.reason, detail=fault.detail)
    return event
