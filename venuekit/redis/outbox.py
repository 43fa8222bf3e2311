"""What a publisher has yet to hand to Redis. No I/O.

An event takes its number as it enters, so whatever is then dropped leaves a gap that every
receiver sees, at the latest in the next heartbeat.
"""

import logging
import math

from venuekit.feed.source import TopicView
from venuekit.model.events import Event
from venuekit.model.log import log
from venuekit.redis.clock import RedisClock
from venuekit.redis.envelope import write_envelope, write_event

OUTBOX_BYTES_MAX = 16 * 2**20
# A batch is closed at this size. Redis serves nobody else while it publishes one.
BATCH_BYTES = 2**19
BATCH_MESSAGES_MAX = 1_000


class Outlet:
    """One channel of one market, for one epoch. `waiting_since_s` dates the first of `events`."""

    def __init__(
        self, topic: TopicView, channel: bytes, lease: bytes, epoch: int, book_levels: int = 0
    ) -> None:
        self.topic = topic
        self.channel = channel
        self.lease = lease
        self.epoch = epoch
        self.book_levels = book_levels if topic.status.channel == "book" else 0
        self.sequence = 0
        self.events: list[bytes] = []
        self.shown_s = -math.inf
        self.waiting_since_s = math.inf


class Outbox:
    """An outlet shows its `current` at most once in `pause_s`, however many ask."""

    def __init__(self, pause_s: float, clock: RedisClock | None = None) -> None:
        self._clock = clock or RedisClock()
        self._pause_s = pause_s
        self._bytes = 0
        self.due: dict[Outlet, None] = {}
        self._asked: dict[Outlet, None] = {}
        self.next_show_s = math.inf

    def put(self, outlet: Outlet, event: Event) -> None:
        if self._bytes > OUTBOX_BYTES_MAX:
            dropped = sum(len(each.events) for each in self.due)
            log(logging.WARNING, "Redis is too slow: %d events were dropped", dropped)
            for each in self.due:
                each.events = []
            self._bytes = 0
        text = write_event(event, outlet.topic.status)
        outlet.sequence += 1
        outlet.events.append(text)
        self._bytes += len(text)
        self.due[outlet] = None

    def beat(self, outlet: Outlet) -> None:
        self.due[outlet] = None

    def ask(self, outlet: Outlet) -> None:
        self._asked[outlet] = None
        self.next_show_s = min(self.next_show_s, outlet.shown_s + self._pause_s)

    def forget(self, outlet: Outlet) -> None:
        self._bytes -= sum(map(len, outlet.events))
        self.due.pop(outlet, None)
        self._asked.pop(outlet, None)

    def take(self, now_s: float) -> list[tuple[Outlet, bytes]]:
        """The next batch: one envelope for each outlet, those that have waited longest first."""
        if now_s >= self.next_show_s:
            asked, self.next_show_s = list(self._asked), math.inf
            for outlet in asked:
                if self._may_show(outlet, now_s):
                    self.due[outlet] = None
                else:
                    self.ask(outlet)
        batch: list[tuple[Outlet, bytes]] = []
        size = 0
        for outlet in self.due:
            if size >= BATCH_BYTES or len(batch) >= BATCH_MESSAGES_MAX:
                break
            batch.append((outlet, self._seal(outlet, now_s)))
            size += len(batch[-1][1])
        for outlet, _ in batch:
            del self.due[outlet]
        return batch

    def _may_show(self, outlet: Outlet, now_s: float) -> bool:
        return outlet in self._asked and now_s >= outlet.shown_s + self._pause_s

    def _seal(self, outlet: Outlet, now_s: float) -> bytes:
        current = []
        if self._may_show(outlet, now_s):
            del self._asked[outlet]
            outlet.shown_s = now_s
            # The feed calls `put` as it changes a topic, so the topic is exactly at `sequence`.
            shown = (outlet.topic.status, outlet.topic.current(None))
            current = [write_event(event) for event in shown if event is not None]
        events, outlet.events = outlet.events, []
        self._bytes -= sum(map(len, events))
        redis_ns = self._clock.stamp_ns(min(now_s, outlet.waiting_since_s))
        outlet.waiting_since_s = math.inf
        return write_envelope(
            outlet.epoch, outlet.sequence, events, current, outlet.book_levels,
            redis_ns, outlet.topic.lag_s,
        )  # fmt: skip
