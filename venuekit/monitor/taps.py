"""The latest trades of the markets whose pages are open, where the feed has them anyway."""

from collections import deque
from collections.abc import Sequence

import attrs
import trio

from venuekit.feed.feed import Feed
from venuekit.model.events import Event, Trade
from venuekit.session.topic import Topic

TAPS_MAX = 32
TRADES_KEPT = 22
IDLE_S_MAX = 5


@attrs.define(eq=False)
class _Tap:
    trades: deque[Trade] = attrs.field(factory=lambda: deque(maxlen=TRADES_KEPT))
    asked_s: float = 0
    depth: int | None = None

    def push(self, event: Event) -> None:
        if type(event) is Trade:
            self.trades.append(event)


class Taps:
    def __init__(self, feed: Feed | None) -> None:
        self._feed = feed
        self._taps: dict[Topic, _Tap] = {}

    def trades(self, market: str) -> Sequence[Trade] | None:
        """Those since it was first asked for, oldest first. None if the feed has none."""
        topic = self._feed._topics.get((market, "trades")) if self._feed else None
        if topic is None:
            return None
        if (tap := self._taps.get(topic)) is None:
            if len(self._taps) >= TAPS_MAX:
                self._close(min(self._taps, key=lambda each: self._taps[each].asked_s))
            tap = self._taps[topic] = _Tap()
            topic.sinks += (tap,)
        tap.asked_s = trio.current_time()
        return tap.trades

    def close_idle(self, now_s: float) -> None:
        """Also those that alone keep a subscription open."""
        for topic, tap in list(self._taps.items()):
            if now_s - tap.asked_s > IDLE_S_MAX or len(topic.sinks) == 1:
                self._close(topic)

    def _close(self, topic: Topic) -> None:
        tap = self._taps.pop(topic)
        topic.sinks = tuple(sink for sink in topic.sinks if sink is not tap)
        feed = self._feed
        if feed and not topic.sinks and feed._topics.get((topic.market, "trades")) is topic:
            feed._abandon(topic)
