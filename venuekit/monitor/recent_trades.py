"""The latest trades of each market whose page is open, if the feed already receives them."""

from collections import deque
from collections.abc import Callable, Sequence

import attrs
import trio

from venuekit.feed.source import FeedView, TopicView
from venuekit.model.events import Event, Trade

MARKETS_MAX = 32
TRADES_KEPT = 22
IDLE_S_MAX = 5


@attrs.define(eq=False)
class _TradeBuffer:
    trades: deque[Trade] = attrs.field(factory=lambda: deque(maxlen=TRADES_KEPT))
    asked_s: float = 0
    depth: int | None = None
    stop: Callable[[], None] = attrs.field(init=False)

    def push(self, event: Event) -> None:
        if type(event) is Trade:
            self.trades.append(event)


class RecentTrades:
    def __init__(self, view: FeedView | None) -> None:
        self._view = view
        self._buffers: dict[TopicView, _TradeBuffer] = {}

    def trades(self, market: str) -> Sequence[Trade] | None:
        """Return the trades since the first call, oldest first, or None if not subscribed."""
        if self._view is None or (topic := self._view.topic(market, "trades")) is None:
            return None
        if (buffer := self._buffers.get(topic)) is None:
            if len(self._buffers) >= MARKETS_MAX:
                oldest = min(self._buffers, key=lambda each: self._buffers[each].asked_s)
                self._buffers.pop(oldest).stop()
            buffer = self._buffers[topic] = _TradeBuffer()
            buffer.stop = self._view.observe(market, "trades", buffer)
        buffer.asked_s = trio.current_time()
        return buffer.trades

    def close_idle(self, now_s: float) -> None:
        """Stop listening where no page is open."""
        for topic, buffer in list(self._buffers.items()):
            if now_s - buffer.asked_s > IDLE_S_MAX:
                self._buffers.pop(topic).stop()
