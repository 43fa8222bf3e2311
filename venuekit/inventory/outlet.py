"""One consumer's queue of an inventory's events."""

from collections import deque
from collections.abc import Iterable

import trio

from venuekit.inventory.events import InventoryEvent, Missed
from venuekit.wire.tasks import Signal


class InventoryStream(trio.abc.ReceiveChannel[InventoryEvent]):
    """Events in order. Past `capacity`, new ones are dropped and a `Missed` stands in their place.

    The accounts never wait for a consumer, since a gate that is behind would be wrong.
    """

    def __init__(self, capacity: int, first: Iterable[InventoryEvent]) -> None:
        self._events: deque[InventoryEvent] = deque(first)
        self._capacity = capacity + len(self._events)
        self._signal = Signal()
        self._closed = False

    def receive_nowait(self) -> InventoryEvent:
        """Raises trio.WouldBlock, or trio.EndOfChannel once it is closed and empty."""
        if self._events:
            return self._events.popleft()
        raise trio.EndOfChannel if self._closed else trio.WouldBlock

    async def receive(self) -> InventoryEvent:
        await self._signal.wait_for(lambda: self._events or self._closed)
        return self.receive_nowait()

    async def aclose(self) -> None:
        self._close()
        await trio.lowlevel.checkpoint()

    def _close(self) -> None:
        self._closed = True
        self._signal.notify()

    def _push(self, event: InventoryEvent) -> None:
        if self._closed:
            return
        if len(self._events) < self._capacity:
            self._events.append(event)
        elif isinstance(last := self._events[-1], Missed):
            self._events[-1] = Missed(last.count + 1)
        else:
            self._events.append(Missed(1))
        self._signal.notify()
