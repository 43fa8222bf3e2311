"""Who listens to what on one venue, and the one task that moves its markets and tells them."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Literal, Protocol, TypeAlias

import trio

from venuekit.testing.clock import Ramp, WorldClock
from venuekit.testing.market import SimulatedMarket
from venuekit.testing.topics import BookTopic, Frame, Topic, TradeTopic
from venuekit.testing.venue import encode

# Ticks fall between round times, so none ties with a client's timer. Trio would break the tie at
# random.
_PHASE = 0.371
# Times this close together count as equal.
_DUST_S = 1e-6

Mishap: TypeAlias = Literal["lost", "repeated", "overtaken", "garbled", "crossed"]


class Listener(Protocol):
    def send(self, frame: Frame) -> None: ...


class Audience:
    """A topic and its subscribers. Of the `members`, only the `listeners` are being sent to."""

    def __init__(self, publisher: "Publisher", path: str, topic: Topic) -> None:
        self.key = (path, topic.name)
        self.topic = topic
        self.tells_trades = isinstance(topic, TradeTopic)
        self.members: set[Listener] = set()
        self.listeners: dict[Listener, None] = {}
        self.mishaps: deque[Mishap] = deque()
        self.spoke_s = publisher.clock.now_s()
        self._publisher = publisher
        self._market_name = topic.market.instrument.market
        # Delayed frames, each with the time that it is due and those who are to get it.
        self._delayed: deque[tuple[float, Frame, list[Listener]]] = deque()
        self._overtaken: Sequence[Frame] = ()
        self._heard_by_all: Sequence[Frame] = ()

    @property
    def due_s(self) -> float:
        """When it next has something to send, even if its market does not move."""
        idle_at_s = self.spoke_s + self.topic.idle_s
        return min(idle_at_s, self._delayed[0][0]) if self._delayed else idle_at_s

    def send_due(self, now_s: float) -> None:
        while self._delayed and self._delayed[0][0] <= now_s + _DUST_S:
            _, frame, listeners = self._delayed.popleft()
            for listener in listeners:
                listener.send(frame)
        if now_s - self.spoke_s >= self.topic.idle_s - _DUST_S:
            self.publish(now_s)

    def publish(self, now_s: float) -> None:
        topic, mishap = self.topic, self.mishaps[0] if self.mishaps else None
        crossed = mishap == "crossed"
        if frames := topic.news(crossed=crossed) if isinstance(topic, BookTopic) else topic.news():
            self.spoke_s, self._heard_by_all = now_s, frames
            late, self._overtaken = self._overtaken, ()
            self._send([*(self._spoil(frames) if mishap else frames), *late])
        elif now_s - self.spoke_s >= self.topic.idle_s - _DUST_S:
            self.spoke_s = now_s
            self._send(self.topic.idling())

    def _spoil(self, frames: Sequence[Frame]) -> Sequence[Frame]:
        match self.mishaps.popleft():
            case "lost":
                return ()
            case "repeated":
                return [*frames, *frames]
            case "overtaken":
                self._overtaken = frames
                return ()
            case "garbled":
                return [whole[: len(whole) * 2 // 3] for whole in map(encode, frames)]
            case "crossed":
                return frames

    def resend(self) -> None:
        self.publish(self._publisher.clock.now_s())
        self._send(self._heard_by_all if self.tells_trades else self.topic.opening())

    def reopen(self) -> None:
        """Send the listeners what a new subscription starts with."""
        self._send(self.topic.opening())

    def _send(self, frames: Iterable[Frame], only: Listener | None = None) -> None:
        publisher = self._publisher
        if self._market_name in publisher.muted:
            return
        delay = publisher.delays.get(self._market_name)
        for frame in map(encode, frames):
            # A copy, since a listener that is too slow leaves while being sent to.
            listeners = [*self.listeners] if only is None else [only]
            if delay and ((delay_s := delay.at(now_s := publisher.clock.now_s())) or self._delayed):
                self._delayed.append((now_s + delay_s, frame, listeners))
                publisher.stir()
            else:
                for listener in listeners:
                    listener.send(frame)

    def admit(self, listener: Listener) -> None:
        # The others catch up first, so that the opening and the next update join.
        self.publish(self._publisher.clock.now_s())
        self.include(listener)
        self._send(self.topic.opening(), only=listener)

    def include(self, listener: Listener) -> None:
        self.listeners[listener] = None
        self._heard_by_all = ()

    def exclude(self, listener: Listener) -> None:
        """Send it nothing more, not even what has been delayed."""
        self.listeners.pop(listener, None)
        for _, _, listeners in self._delayed:
            if listener in listeners:
                listeners.remove(listener)


class Publisher:
    """Only markets with an audience move. The faults are kept by market name."""

    def __init__(self, updates_per_s: float, clock: WorldClock) -> None:
        self.clock = clock
        self.paused: set[str] = set()
        self.in_maintenance = False
        self.muted: set[str] = set()
        self.delays: dict[str, Ramp] = {}
        self.mishaps: dict[str, list[Mishap]] = {}
        self._updates_per_s = updates_per_s
        self._origin_s = clock.now_s()
        self._last_tick, self._next_tick = -1, 0
        self._moving = False
        self._watched: dict[SimulatedMarket, dict[tuple[str, str], Audience]] = {}
        self._stirred = trio.Event()

    def join(self, listener: Listener, path: str, topic: Topic) -> Audience:
        """Make `listener` a member. A topic that already has that name on that path is kept."""
        audience = Audience(self, path, topic)
        audience = self._watched.setdefault(topic.market, {}).setdefault(audience.key, audience)
        audience.members.add(listener)
        self.stir()
        return audience

    def leave(self, listener: Listener, audience: Audience) -> None:
        audience.members.remove(listener)
        audience.exclude(listener)
        if not audience.members:
            market = audience.topic.market
            del self._watched[market][audience.key]
            if not self._watched[market]:
                del self._watched[market]
                self._moving = self._moving and bool(self._watched)

    def audiences(self, market: SimulatedMarket) -> list[Audience]:
        return [*self._watched.get(market, {}).values()]

    def tell(self, market: SimulatedMarket) -> None:
        """Publish what has happened to a market between ticks."""
        now_s = self.clock.now_s()
        for audience in self.audiences(market):
            audience.publish(now_s)

    def is_moving(self, market: SimulatedMarket) -> bool:
        held = self.in_maintenance or market.instrument.market in self.paused
        return market.is_trading and not held

    def stir(self) -> None:
        """Say that a market may have to move again, or that something new will fall due."""
        if not self._moving:
            self._next_tick = max(self._last_tick, self._last_tick_due()) + 1
            self._moving = True
        self._stirred.set()

    @property
    def due_s(self) -> float:
        """When `step` next has work to do, on the world's clock."""
        if not self._watched:
            return math.inf
        audiences = (each for by_key in self._watched.values() for each in by_key.values())
        return min(self.next_tick_s, min(audience.due_s for audience in audiences))

    def step(self) -> None:
        """Take the next tick if it is due, and send whatever else is due."""
        now_s, rate = self.clock.now_s(), self._updates_per_s
        if now_s >= self.next_tick_s - _DUST_S:
            self._last_tick, self._moving = self._next_tick, self._tick(now_s)
            if self._moving:
                # Up to a second of ticks that a busy machine missed is made up.
                self._next_tick = max(self._next_tick, self._last_tick_due() - math.ceil(rate)) + 1
            else:
                # Quiet markets are looked at once a second, so that simulated hours pass quickly.
                self._next_tick = max(self._next_tick, self._last_tick_due()) + math.ceil(rate)
        for by_key in [*self._watched.values()]:
            for audience in [*by_key.values()]:
                audience.send_due(now_s)

    async def run(self) -> None:
        while True:
            self._stirred = trio.Event()
            with trio.move_on_at(self.due_s - self.clock.slept_s) as waiting:
                await self._stirred.wait()
            if waiting.cancelled_caught:
                self.step()

    @property
    def next_tick_s(self) -> float:
        return self._origin_s + (self._next_tick + _PHASE) / self._updates_per_s

    def _last_tick_due(self) -> int:
        return math.floor((self.clock.now_s() - self._origin_s) * self._updates_per_s - _PHASE)

    def _tick(self, now_s: float) -> bool:
        moved = False
        for market, by_key in [*self._watched.items()]:
            name, audiences = market.instrument.market, [*by_key.values()]
            if self.is_moving(market):
                market.move()
                moved = True
            if name in self.mishaps:
                self._hand_out_mishaps(name, audiences)
            for audience in audiences:
                if now_s - audience.spoke_s >= audience.topic.interval_s - _DUST_S:
                    audience.publish(now_s)
        return moved

    def _hand_out_mishaps(self, name: str, audiences: list[Audience]) -> None:
        # A mishap waits for a listener, since a fault that nobody can notice tests nothing.
        if books := [a for a in audiences if a.listeners and isinstance(a.topic, BookTopic)]:
            mishaps = self.mishaps.pop(name)
            for audience in books:
                audience.mishaps += mishaps
