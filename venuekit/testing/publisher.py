"""Who listens to what on one venue, and the one task that moves its markets and tells them."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Protocol

import trio

from venuekit.testing.market import SimulatedMarket
from venuekit.testing.topics import BookTopic, Frame, Topic
from venuekit.testing.venue import encode

# Ticks fall between round times, so none ties with a client's timer. Trio would break the tie at
# random.
_PHASE = 0.371


class Listener(Protocol):
    def send(self, frame: Frame) -> None: ...


class Audience:
    """A topic and its subscribers. Of the `members`, only the `listeners` are being sent to."""

    def __init__(self, path: str, topic: Topic) -> None:
        self.key = (path, topic.name)
        self.topic = topic
        self.members: set[Listener] = set()
        self.listeners: dict[Listener, None] = {}
        self.losses = 0
        self.spoke_s = trio.current_time()

    def publish(self, now_s: float) -> None:
        if frames := self.topic.news():
            self.spoke_s = now_s
            if self.losses:
                self.losses -= 1
            else:
                self._send(frames)
        elif now_s - self.spoke_s >= self.topic.idle_s - 1e-6:
            self.spoke_s = now_s
            self._send(self.topic.idling())

    def _send(self, frames: Iterable[Frame]) -> None:
        for frame in map(encode, frames):
            # A copy, since a listener that is too slow leaves while being sent to.
            for listener in [*self.listeners]:
                listener.send(frame)

    def admit(self, listener: Listener) -> None:
        # The others catch up first, so that the opening and the next update join.
        self.publish(trio.current_time())
        self.listeners[listener] = None
        for frame in self.topic.opening():
            listener.send(frame)


class Publisher:
    """Only markets with an audience move. `paused` and `losses` are by market name."""

    def __init__(self, updates_per_s: float) -> None:
        self.paused: set[str] = set()
        self.losses: Counter[str] = Counter()
        self._updates_per_s = updates_per_s
        self._watched: dict[SimulatedMarket, dict[tuple[str, str], Audience]] = {}
        self._stirred = trio.Event()

    def join(self, listener: Listener, path: str, topic: Topic) -> Audience:
        """Make `listener` a member. A topic that already has that name on that path is kept."""
        audience = Audience(path, topic)
        audience = self._watched.setdefault(topic.market, {}).setdefault(audience.key, audience)
        audience.members.add(listener)
        self.stir()
        return audience

    def leave(self, listener: Listener, audience: Audience) -> None:
        audience.members.remove(listener)
        audience.listeners.pop(listener, None)
        if not audience.members:
            market = audience.topic.market
            del self._watched[market][audience.key]
            if not self._watched[market]:
                del self._watched[market]

    def audiences(self, market: SimulatedMarket) -> Iterable[Audience]:
        return self._watched.get(market, {}).values()

    def stir(self) -> None:
        """Say that a market may have to move again."""
        self._stirred.set()

    async def run(self) -> None:
        rate, origin_s, tick, moved = self._updates_per_s, trio.current_time(), -1, False

        def time_s(tick: float) -> float:
            return origin_s + (tick + _PHASE) / rate

        while True:
            if not moved:
                # Quiet markets are looked at once a second, so that simulated hours pass quickly.
                with trio.move_on_at(time_s(tick + rate - 0.5) if self._watched else math.inf):
                    await self._stirred.wait()
                self._stirred = trio.Event()
            due = math.floor((trio.current_time() - origin_s) * rate - _PHASE)
            # Up to a second of ticks that a busy machine missed is made up.
            tick = max(tick, due - math.ceil(rate) if moved else due) + 1
            await trio.sleep_until(time_s(tick))
            moved = self._tick(trio.current_time())

    def _tick(self, now_s: float) -> bool:
        moved = False
        for market, by_key in [*self._watched.items()]:
            name, audiences = market.instrument.market, [*by_key.values()]
            if name not in self.paused:
                market.move()
                moved = True
            if name in self.losses:
                self._lose(name, audiences)
            for audience in audiences:
                if now_s - audience.spoke_s >= audience.topic.interval_s - 1e-6:
                    audience.publish(now_s)
        return moved

    def _lose(self, name: str, audiences: list[Audience]) -> None:
        # A loss waits for a listener, since a fault that nobody can notice tests nothing.
        if books := [a for a in audiences if a.listeners and isinstance(a.topic, BookTopic)]:
            count = self.losses.pop(name)
            for audience in books:
                audience.losses += count
