"""The events that a publisher has yet to send to Redis. No I/O.

An event is numbered as it enters, so one that is dropped later leaves a gap. Every receiver sees
that gap, at the latest in the next heartbeat.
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


class ChannelSender:
    """The unsent events of one channel in one epoch. `waiting_since_s` dates the first of them."""

    def __init__(
        self,
        topic: TopicView,
        channel: bytes,
        lease: bytes,
        epoch: int,
        book_levels: int = 0,
        shallow_levels: int | None = None,
    ) -> None:
        self.topic = topic
        self.channel = channel
        self.lease = lease
        self.epoch = epoch
        self.book_levels = book_levels if topic.status.channel == "book" else 0
        self.shallow_levels = shallow_levels if self.book_levels else None
        self.sequence = 0
        self.events: list[bytes] = []
        self.current_sent_s = -math.inf
        self.waiting_since_s = math.inf


class Outbox:
    """The queue of senders that have an envelope due. Each sends `current` once in `pause_s`."""

    def __init__(self, pause_s: float, clock: RedisClock | None = None) -> None:
        self._clock = clock or RedisClock()
        self._pause_s = pause_s
        self._bytes = 0
        self._due: dict[ChannelSender, None] = {}
        self._asked: dict[ChannelSender, None] = {}
        self.next_current_s = math.inf

    def put(self, sender: ChannelSender, event: Event) -> None:
        if self._bytes > OUTBOX_BYTES_MAX:
            dropped = sum(len(each.events) for each in self._due)
            log(logging.WARNING, "Redis is too slow: %d events were dropped", dropped)
            for each in self._due:
                each.events = []
            self._bytes = 0
        text = write_event(event, sender.topic.status)
        sender.sequence += 1
        sender.events.append(text)
        self._bytes += len(text)
        self._due[sender] = None

    def send_heartbeat(self, sender: ChannelSender) -> None:
        self._due[sender] = None

    def request_current(self, sender: ChannelSender) -> None:
        self._asked[sender] = None
        self.next_current_s = min(self.next_current_s, sender.current_sent_s + self._pause_s)

    def forget(self, sender: ChannelSender) -> None:
        self._bytes -= sum(map(len, sender.events))
        self._due.pop(sender, None)
        self._asked.pop(sender, None)

    def take(self, now_s: float) -> list[tuple[ChannelSender, bytes]]:
        """The next batch: one envelope for each sender, those that have waited longest first."""
        if now_s >= self.next_current_s:
            asked, self.next_current_s = list(self._asked), math.inf
            for sender in asked:
                if self._is_current_due(sender, now_s):
                    self._due[sender] = None
                else:
                    self.request_current(sender)
        batch: list[tuple[ChannelSender, bytes]] = []
        size = 0
        for sender in self._due:
            if size >= BATCH_BYTES or len(batch) >= BATCH_MESSAGES_MAX:
                break
            batch.append((sender, self._envelope(sender, now_s)))
            size += len(batch[-1][1])
        for sender, _ in batch:
            del self._due[sender]
        return batch

    def _is_current_due(self, sender: ChannelSender, now_s: float) -> bool:
        return sender in self._asked and now_s >= sender.current_sent_s + self._pause_s

    def _envelope(self, sender: ChannelSender, now_s: float) -> bytes:
        current = []
        if self._is_current_due(sender, now_s):
            del self._asked[sender]
            sender.current_sent_s = now_s
            # The feed calls `put` as it changes a topic, so the topic is exactly at `sequence`.
            topic = sender.topic
            state = (topic.status, *(topic.closed_candles or ()), topic.current(None))
            current = [write_event(event) for event in state if event is not None]
        events, sender.events = sender.events, []
        self._bytes -= sum(map(len, events))
        redis_ns = self._clock.stamp_ns(min(now_s, sender.waiting_since_s))
        sender.waiting_since_s = math.inf
        return write_envelope(
            sender.epoch, sender.sequence, events, current, sender.book_levels,
            redis_ns, sender.topic.lag_s, sender.shallow_levels,
        )  # fmt: skip
