"""Who listens to what on one venue, and the one task that moves its markets and tells them."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Literal, Protocol, TypeAlias

import trio

from venuekit.testing.market import SimulatedMarket
from venuekit.testing.topics import BookTopic, Frame, Topic, TradeTopic
from venuekit.testing.venue import encode

# Ticks fall between round times, so none ties with a client's timer. Trio would break the tie at
# random.
_PHASE = 0.371

Mishap: TypeAlias = Literal["lost", "repeated", "overtaken", "garbled", "crossed"]


class Listener(Protocol):
    def send(self, frame: Frame) -> None: ...


class Audience:
    """A topic and its subscribers. Of the `members`, only the `listeners` are being sent to."""

    def __init__(self, path: str, topic: Topic) -> None:
        self.key = (path, topic.name)
        self.topic = topic
        self.tells_trades = isinstance(topic, TradeTopic)
        self.members: set[Listener] = set()
        self.listeners: dict[Listener, None] = {}
        self.mishaps: deque[Mishap] = deque()
        self.spoke_s = trio.current_time()
        self._overtaken: Sequence[Frame] = ()
        self._heard_by_all: Sequence[Frame] = ()

    def publish(self, now_s: float) -> None:
        topic, mishap = self.topic, self.mishaps[0] if self.mishaps else None
        crossed = mishap == "crossed"
        if frames := topic.news(crossed=crossed) if isinstance(topic, BookTopic) else topic.news():
            self.spoke_s, self._heard_by_all = now_s, frames
            late, self._overtaken = self._overtaken, ()
            self._send([*(self._spoil(frames) if mishap else frames), *late])
        elif now_s - self.spoke_s >= self.topic.idle_s - 1e-6:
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
        self.publish(trio.current_time())
        self._send(self._heard_by_all if self.tells_trades else self.topic.opening())

    def _send(self, frames: Iterable[Frame]) -> None:
        for frame in map(encode, frames):
            # A copy, since a listener that is too slow leaves while being sent to.
            for listener in [*self.listeners]:
                listener.send(frame)

    def admit(self, listener: Listener) -> None:
        # The others catch up first, so that the opening and the next update join.
        self.publish(trio.current_time())
        self.include(listener)
        for frame in self.topic.opening():
            listener.send(frame)

    def include(self, listener: Listener) -> None:
        self.listeners[listener] = None
        self._heard_by_all = ()


class Publisher:
    """Only markets with an audience move. `paused` and `mishaps` are by market name."""

    def __init__(self, updates_per_s: float) -> None:
        self.paused: set[str] = set()
        self.mishaps: dict[str, list[Mishap]] = {}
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

    def audiences(self, market: SimulatedMarket) -> list[Audience]:
        return [*self._watched.get(market, {}).values()]

    def tell(self, market: SimulatedMarket) -> None:
        """Publish what has happened to a market between ticks."""
        now_s = trio.current_time()
        for audience in self.audiences(market):
            audience.publish(now_s)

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
            if name not in self.paused and market.is_trading:
                market.move()
                moved = True
            if name in self.mishaps:
                self._hand_out_mishaps(name, audiences)
            for audience in audiences:
                if now_s - audience.spoke_s >= audience.topic.interval_s - 1e-6:
                    audience.publish(now_s)
        return moved

    def _hand_out_mishaps(self, name: str, audiences: list[Audience]) -> None:
        # A mishap waits for a listener, since a fault that nobody can notice tests nothing.
        if books := [a for a in audiences if a.listeners and isinstance(a.topic, BookTopic)]:
            mishaps = self.mishaps.pop(name)
            for audience in books:
                audience.mishaps += mishaps
