"""The latest trades of each market whose page is open, if the feed already receives them."""

from collections import deque
from collections.abc import Sequence

import attrs
import trio

from venuekit.feed.feed import Feed
from venuekit.model.events import Event, Trade
from venuekit.session.topic import Topic

MARKETS_MAX = 32
TRADES_KEPT = 22
IDLE_S_MAX = 5


@attrs.define(eq=False)
class _TradeBuffer:
    trades: deque[Trade] = attrs.field(factory=lambda: deque(maxlen=TRADES_KEPT))
    asked_s: float = 0
    depth: int | None = None

    def push(self, event: Event) -> None:
        if type(event) is Trade:
            self.trades.append(event)


class RecentTrades:
    def __init__(self, feed: Feed | None) -> None:
        self._feed = feed
        self._buffers: dict[Topic, _TradeBuffer] = {}

    def trades(self, market: str) -> Sequence[Trade] | None:
        """Return the trades since the first call, oldest first, or None if not subscribed."""
        topic = self._feed._topics.get((market, "trades")) if self._feed else None
        if topic is None:
            return None
        if (buffer := self._buffers.get(topic)) is None:
            if len(self._buffers) >= MARKETS_MAX:
                self._close(min(self._buffers, key=lambda each: self._buffers[each].asked_s))
            buffer = self._buffers[topic] = _TradeBuffer()
            topic.sinks += (buffer,)
        buffer.asked_s = trio.current_time()
        return buffer.trades

    def close_idle(self, now_s: float) -> None:
        """Stop listening where no page is open, or where no other subscriber is left."""
        for topic, buffer in list(self._buffers.items()):
            if now_s - buffer.asked_s > IDLE_S_MAX or len(topic.sinks) == 1:
                self._close(topic)

    def _close(self, topic: Topic) -> None:
        buffer = self._buffers.pop(topic)
        topic.sinks = tuple(sink for sink in topic.sinks if sink is not buffer)
        feed = self._feed
        if feed and not topic.sinks and feed._topics.get((topic.market, "trades")) is topic:
            feed._abandon(topic)
