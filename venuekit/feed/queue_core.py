"""The part of a stream's queue that runs for every event. It has a compiled equivalent."""

from collections import deque
from typing import TYPE_CHECKING, Any

from venuekit.book.compiled import prefer_compiled
from venuekit.model.events import Channel, Event


class PlainQueueCore:
    """A plain queue that calls its subclass when a push or a pop needs extra work."""

    def __init__(self, depth: int | None, crowded_from: int) -> None:
        self.depth = depth
        self.awaited = False
        self._queue: deque[Any] = deque()
        # Events evicted from a full queue that must not be lost. They are delivered first.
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
        """Return the event to deliver ahead of the queue, if there is one."""
        raise NotImplementedError


if TYPE_CHECKING:  # A type checker needs a plain alias, since this is a base class.
    QueueCore = PlainQueueCore
else:
    QueueCore = prefer_compiled("venuekit.feed._queue_core", "QueueCore", PlainQueueCore)
