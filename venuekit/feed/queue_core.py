"""The part of an inbox that runs for every event, apart so that it can be compiled."""

from collections import deque
from typing import TYPE_CHECKING, Any

from venuekit.book.compiled import prefer_compiled
from venuekit.model.events import Channel, Event


class PlainQueueCore:
    """A queue that calls on its subclass whenever more is due than to append or to take."""

    def __init__(self, depth: int | None, crowded_from: int) -> None:
        self.depth = depth
        self.awaited = False
        self._queue: deque[Any] = deque()
        # What was at the head of a full queue and may not be lost. It is delivered first.
        self._spared: dict[tuple[type, str, Channel], Any] = {}
        self._crowded_from = crowded_from
        # How many readers are waiting for room.
        self._holding = 0

    def push(self, event: Event, /) -> None:
        self._queue.append(event)
        if self.awaited or len(self._queue) >= self._crowded_from:
            self._after_push(event)

    def pop(self) -> Event | None:
        if (self._holding or self._spared) and (event := self._before_pop()) is not None:
            return event
        return self._queue.popleft() if self._queue else None

    def _after_push(self, event: Event) -> None:
        raise NotImplementedError

    def _before_pop(self) -> Event | None:
        """What goes before the queue, if anything."""
        raise NotImplementedError


if TYPE_CHECKING:  # A type checker needs a plain alias, since this is a base class.
    QueueCore = PlainQueueCore
else:
    QueueCore = prefer_compiled("venuekit.feed._queue_core", "QueueCore", PlainQueueCore)
