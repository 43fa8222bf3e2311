"""The task that moves one venue's markets and sends the updates to their subscribers."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, Protocol, TypeAlias

import trio

from venuekit.testing.clock import Ramp, WorldClock
from venuekit.testing.market import SimulatedMarket
from venuekit.testing.messages import Frame, encode
from venuekit.testing.scripting import Glide
from venuekit.testing.topics import BookTopic, Topic, TradeTopic

# Ticks fall between round times, so none ties with a client's timer. Trio would break the tie at
# random.
_PHASE = 0.371
# Times this close together count as equal.
_EPSILON_S = 1e-6

UpdateFault: TypeAlias = Literal["lost", "repeated", "overtaken", "garbled", "crossed"]


class Recipient(Protocol):
    def stamp(self, frame: Frame) -> str | bytes: ...
    def send_stamped(self, message: str | bytes) -> None: ...


class _Batch(NamedTuple):
    """The frames that a topic sends at one time, and what is to go wrong with them."""

    frames: Sequence[Frame]
    is_news: bool = False
    fault: UpdateFault | None = None


class TopicGroup:
    """A topic and its subscribers (`members`). Only the `recipients` among them are sent to."""

    def __init__(self, broadcaster: "Broadcaster", path: str, topic: Topic) -> None:
        self.key = (path, topic.name)
        self.topic = topic
        self.is_trades = isinstance(topic, TradeTopic)
        self.members: set[Recipient] = set()
        self.recipients: dict[Recipient, None] = {}
        self.faults: deque[UpdateFault] = deque()
        self.published_s = broadcaster.clock.now_s()
        self._broadcaster = broadcaster
        # Delayed frames, each with its due time and its recipients.
        self._delayed: deque[tuple[float, _Batch, list[Recipient]]] = deque()
        self._overtaken: dict[Recipient, list[str | bytes]] = {}
        self._sent_to_all: Sequence[Frame] = ()

    @property
    def due_s(self) -> float:
        """When it next has something to send, even if its market does not move."""
        idle_at_s = self.published_s + self.topic.idle_s
        return min(idle_at_s, self._delayed[0][0]) if self._delayed else idle_at_s

    def send_due(self, now_s: float) -> None:
        while self._delayed and self._delayed[0][0] <= now_s + _EPSILON_S:
            _, batch, recipients = self._delayed.popleft()
            for recipient in recipients:
                self._deliver(batch, recipient)
        if now_s - self.published_s >= self.topic.idle_s - _EPSILON_S:
            self.publish(now_s)

    def publish(self, now_s: float) -> None:
        topic, fault = self.topic, self.faults[0] if self.faults else None
        crossed = fault == "crossed"
        if frames := topic.news(crossed=crossed) if isinstance(topic, BookTopic) else topic.news():
            self.published_s, self._sent_to_all = now_s, frames
            self._send(frames, is_news=True, fault=self.faults.popleft() if fault else None)
        elif now_s - self.published_s >= self.topic.idle_s - _EPSILON_S:
            self.published_s = now_s
            self._send(self.topic.idling())

    def _deliver(self, batch: _Batch, recipient: Recipient) -> None:
        # A fault strikes after the stamp, as one on the way would, so that numbers show it.
        messages = [recipient.stamp(frame) for frame in batch.frames]
        late = self._overtaken.pop(recipient, []) if batch.is_news else []
        match batch.fault:
            case "lost":
                messages = []
            case "repeated":
                messages = [each for each in messages for _ in range(2)]
            case "overtaken":
                self._overtaken[recipient], messages = messages, []
            case "garbled":
                messages = [whole[: len(whole) * 2 // 3] for whole in messages]
        for message in (*messages, *late):
            recipient.send_stamped(message)

    def resend(self) -> None:
        self.publish(self._broadcaster.clock.now_s())
        self._send(self._sent_to_all if self.is_trades else self.topic.opening())

    def reopen(self) -> None:
        """Send the recipients what a new subscription starts with."""
        self._send(self.topic.opening())

    def _send(
        self,
        frames: Iterable[Frame],
        only: Recipient | None = None,
        *,
        is_news: bool = False,
        fault: UpdateFault | None = None,
    ) -> None:
        broadcaster, market = self._broadcaster, self.topic.market.instrument.market
        if market in broadcaster.muted or not (frames := [*map(encode, frames)]):
            return
        batch, delay = _Batch(frames, is_news, fault), broadcaster.delays.get(market)
        # A copy, since a recipient that is too slow leaves while being sent to.
        recipients = [*self.recipients] if only is None else [only]
        if delay and ((delay_s := delay.at(now_s := broadcaster.clock.now_s())) or self._delayed):
            self._delayed.append((now_s + delay_s, batch, recipients))
            broadcaster.wake()
        else:
            for recipient in recipients:
                self._deliver(batch, recipient)

    def admit(self, recipient: Recipient) -> None:
        # Publish to the others first, so that the next update follows on from this snapshot.
        self.publish(self._broadcaster.clock.now_s())
        self.include(recipient)
        self._send(self.topic.opening(), only=recipient)

    def include(self, recipient: Recipient) -> None:
        self.recipients[recipient] = None
        self._sent_to_all = ()

    def exclude(self, recipient: Recipient) -> None:
        """Send the recipient nothing more, including frames that have been delayed."""
        self.recipients.pop(recipient, None)
        self._overtaken.pop(recipient, None)
        for _, _, recipients in self._delayed:
            if recipient in recipients:
                recipients.remove(recipient)


class Broadcaster:
    """Moves the subscribed markets at each tick and publishes. Faults are keyed by market name."""

    def __init__(self, updates_per_s: float, clock: WorldClock) -> None:
        self.clock = clock
        self.paused: set[str] = set()
        self.glides: dict[SimulatedMarket, Glide] = {}
        self.in_maintenance = False
        self.muted: set[str] = set()
        self.delays: dict[str, Ramp] = {}
        self.faults: dict[str, list[UpdateFault]] = {}
        self._updates_per_s = updates_per_s
        self._origin_s = clock.now_s()
        self._last_tick, self._next_tick = -1, 0
        self._moving = False
        self._watched: dict[SimulatedMarket, dict[tuple[str, str], TopicGroup]] = {}
        self._woken = trio.Event()

    def join(self, recipient: Recipient, path: str, topic: Topic) -> TopicGroup:
        """Subscribe a recipient. If the path already has a topic of that name, it is shared."""
        group = TopicGroup(self, path, topic)
        group = self._watched.setdefault(topic.market, {}).setdefault(group.key, group)
        group.members.add(recipient)
        self.wake()
        return group

    def leave(self, recipient: Recipient, group: TopicGroup) -> None:
        group.members.remove(recipient)
        group.exclude(recipient)
        if not group.members:
            market = group.topic.market
            del self._watched[market][group.key]
            if not self._watched[market]:
                del self._watched[market]
                self._moving = self._moving and bool(self._watched)

    def groups(self, market: SimulatedMarket) -> list[TopicGroup]:
        return [*self._watched.get(market, {}).values()]

    def publish(self, market: SimulatedMarket) -> None:
        """Publish what has happened to a market since the last tick."""
        now_s = self.clock.now_s()
        for group in self.groups(market):
            group.publish(now_s)

    def hold(self, name: str, *, paused: bool) -> None:
        """Stop a market where it is, or let it move at random. Either ends its glide."""
        (self.paused.add if paused else self.paused.discard)(name)
        self.glides = {m: each for m, each in self.glides.items() if m.instrument.market != name}

    def is_moving(self, market: SimulatedMarket) -> bool:
        held = self.in_maintenance or market.instrument.market in self.paused
        return market.is_trading and not held

    def wake(self) -> None:
        """Recompute the next deadline, because a market may move again or a frame was delayed."""
        if not self._moving:
            self._next_tick = max(self._last_tick, self._last_tick_due()) + 1
            self._moving = True
        self._woken.set()

    @property
    def due_s(self) -> float:
        """When `step` next has work to do, on the world's clock."""
        if not (self._watched or self.glides):
            return math.inf
        groups = (each for by_key in self._watched.values() for each in by_key.values())
        ends_s = (glide.end_s for glide in self.glides.values())
        return min([self.next_tick_s, *ends_s, *(group.due_s for group in groups)])

    def step(self) -> None:
        """Take the next tick if it is due, and send whatever else is due."""
        now_s, rate = self.clock.now_s(), self._updates_per_s
        for market, glide in [*self.glides.items()]:
            if now_s >= glide.end_s - _EPSILON_S:
                self.glides.pop(market).advance(glide.end_s)
                self.publish(market)
        if now_s >= self.next_tick_s - _EPSILON_S:
            self._last_tick, self._moving = self._next_tick, self._tick(now_s)
            if self._moving:
                # Up to a second of ticks that a busy machine missed is made up.
                self._next_tick = max(self._next_tick, self._last_tick_due() - math.ceil(rate)) + 1
            else:
                # Quiet markets are looked at once a second, so that simulated hours pass quickly.
                self._next_tick = max(self._next_tick, self._last_tick_due()) + math.ceil(rate)
        for by_key in [*self._watched.values()]:
            for group in [*by_key.values()]:
                group.send_due(now_s)

    async def run(self) -> None:
        while True:
            self._woken = trio.Event()
            with trio.move_on_at(self.due_s - self.clock.slept_s) as waiting:
                await self._woken.wait()
            if waiting.cancelled_caught:
                self.step()

    @property
    def next_tick_s(self) -> float:
        return self._origin_s + (self._next_tick + _PHASE) / self._updates_per_s

    def _last_tick_due(self) -> int:
        return math.floor((self.clock.now_s() - self._origin_s) * self._updates_per_s - _PHASE)

    def _tick(self, now_s: float) -> bool:
        moved = bool(self.glides)
        for glide in self.glides.values():
            glide.advance(now_s)
        for market, by_key in [*self._watched.items()]:
            name, groups = market.instrument.market, [*by_key.values()]
            if self.is_moving(market):
                market.move()
                moved = True
            if name in self.faults:
                self._hand_out_faults(name, groups)
            for group in groups:
                if now_s - group.published_s >= group.topic.interval_s - _EPSILON_S:
                    group.publish(now_s)
        return moved

    def _hand_out_faults(self, name: str, groups: list[TopicGroup]) -> None:
        # A fault waits for a recipient, since a fault that nobody can notice tests nothing.
        if books := [a for a in groups if a.recipients and isinstance(a.topic, BookTopic)]:
            faults = self.faults.pop(name)
            for group in books:
                group.faults += faults
