"""The parts of a stream's queue that run for every event. They have compiled equivalents."""

from collections import deque
from typing import TYPE_CHECKING, Any

from venuekit.book.compiled import prefer_compiled
from venuekit.model.events import BookUpdate, Changes, Channel, Event, Quote, Trade
from venuekit.wire.tasks import Signal


class PlainQueueCore:
    """A plain queue that calls its subclass when a push or a pop needs extra work.

    While it is `awaited`, the next push notifies `arrived`.
    """

    def __init__(self, depth: int | None, crowded_from: int, arrived: Signal) -> None:
        self.depth, self.arrived = depth, arrived
        self.awaited = self.closed = False
        self._queue: deque[Any] = deque()
        # Events evicted from a full queue that must not be lost. They are delivered first.
        self._spared: dict[tuple[type, str, Channel], Any] = {}
        self._crowded_from = crowded_from
        # How many readers are waiting for room.
        self._holding = 0

    def __len__(self) -> int:
        return len(self._queue) + len(self._spared)

    def push(self, event: Any, /) -> None:
        self._queue.append(event)
        if len(self._queue) >= self._crowded_from:
            self._when_crowded(event)
        if self.awaited:
            self.awaited = False
            self.arrived.notify()

    def pop(self) -> Event | None:
        if (self._holding or self._spared) and (event := self._before_pop()) is not None:
            return event
        return self._queue.popleft() if self._queue else None

    def expect(self) -> bool:
        """Whether a consumer has to wait. If so, the queue is `awaited` from now on."""
        self.awaited = not (len(self) or self.closed)
        return self.awaited

    def _when_crowded(self, newest: Any) -> None:
        raise NotImplementedError

    def _before_pop(self) -> Event | None:
        """Return the event to deliver ahead of the queue, if there is one."""
        raise NotImplementedError


class PlainSlot:
    """A place in the queue for a market's newest book, quote or ticker, or None if withdrawn.

    `clock_s` is that of the first event that it held. Once book updates have been conflated,
    `parts` has their changes, and `snapshot` says whether those begin with the whole book.
    """

    def __init__(self, channel: Channel, event: Event) -> None:
        self.market, self.channel, self.clock_s = event.market, channel, event.clock_s
        self.event: Any = event
        self.parts: list[Changes] | None = None
        self.snapshot = False


class PlainLatestCore(PlainQueueCore):
    """A queue in which a newer event takes the slot of one that is still waiting."""

    _slots: dict[Channel, dict[str, PlainSlot]]

    def push(self, event: Event, /) -> None:
        channel = _SLOTS_OF[type(event)] if type(event) in _SLOTS_OF else self._choose_slots(event)
        if channel is None:
            super().push(event)
        elif (slot := self._slots[channel].get(event.market)) is None:
            slot = self._slots[channel][event.market] = PlainSlot(channel, event)
            super().push(slot)
        elif type(event) is BookUpdate:
            self._conflate(slot, event)
        else:
            slot.event = event

    def pop(self) -> Event | None:
        while True:
            item: Any = super().pop()
            if type(item) is not PlainSlot:
                return item  # type: ignore[no-any-return]
            if (event := self._take_slot(item)) is not None:
                return event

    def _take_slot(self, slot: PlainSlot, /) -> Event | None:
        event: Event | None = slot.event
        if event is None:
            return None
        del self._slots[slot.channel][slot.market]
        return event if slot.parts is None else self._merge(slot)

    def _choose_slots(self, event: Event) -> Channel | None:
        """The channel whose slots a rarer kind of event takes, or None if it is not conflated."""
        raise NotImplementedError

    def _conflate(self, slot: PlainSlot, update: BookUpdate) -> None:
        raise NotImplementedError

    def _merge(self, slot: PlainSlot) -> Event:
        raise NotImplementedError


_SLOTS_OF: dict[type, Channel | None] = {Trade: None, BookUpdate: "book", Quote: "quotes"}

if TYPE_CHECKING:  # A type checker needs plain aliases, since these are base classes.
    QueueCore = PlainQueueCore
    LatestCore = PlainLatestCore
    Slot = PlainSlot
else:
    QueueCore = prefer_compiled("venuekit.feed._cores", "QueueCore", PlainQueueCore)
    LatestCore = prefer_compiled("venuekit.feed._cores", "LatestCore", PlainLatestCore)
    Slot = prefer_compiled("venuekit.feed._cores", "Slot", PlainSlot)
