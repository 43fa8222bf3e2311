"""One consumer's queue of an inventory's events."""

from collections import deque
from collections.abc import Callable, Iterable

import attrs
import trio

from venuekit.inventory.events import AccountStatus, Exposure, InventoryEvent, Missed, Position, Why
from venuekit.wire.tasks import Signal


class InventoryStream(trio.abc.ReceiveChannel[InventoryEvent]):
    """Events in order. Past `capacity`, new ones are dropped and a `Missed` stands in their place.

    The accounts never wait for a consumer, since a gate that is behind would be wrong. `review`
    is called before an event is taken, to withdraw whatever has lapsed.
    """

    def __init__(
        self,
        capacity: int,
        first: Iterable[InventoryEvent],
        review: Callable[[], None] = lambda: None,
    ) -> None:
        self._review = review
        self._events: deque[InventoryEvent] = deque(first)
        self._capacity = capacity + len(self._events)
        self._signal = Signal()
        self._closed = False

    def receive_nowait(self) -> InventoryEvent:
        """Raises trio.WouldBlock, or trio.EndOfChannel once it is closed and empty."""
        self._review()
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

    def _withdraw(self, why: Why) -> None:
        """Mark the waiting events as uncertain, since they may be from long ago."""
        self._events = deque(_doubted(event, why) for event in self._events)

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


def _doubted(event: InventoryEvent, why: Why) -> InventoryEvent:
    if isinstance(event, Position):
        return attrs.evolve(event, certain=False)
    if isinstance(event, Exposure) and event.certain:
        return attrs.evolve(event, certain=False, reason=why[0], detail=why[1])
    if isinstance(event, AccountStatus) and event.certain:
        return attrs.evolve(event, certain=False, reason=why[0], detail=why[1])
    return event
