"""Keeping the candles that come through Redis in order, across breaks and publishers. No I/O."""

from venuekit.model.events import Candle
from venuekit.model.fault import Fault
from venuekit.model.intervals import LENGTHS_NS
from venuekit.session.topic import Timestamp, Topic


class RelayedCandles:
    """Delivers each closed candle once, and reports those that never came."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._next_ns: int | None = None

    def take(self, candle: Candle, moment: Timestamp, *, is_repeat: bool) -> bool:
        """Whether to deliver it. A repeat, from a publisher's `current`, only fills a break."""
        if self._next_ns is None:
            if is_repeat and candle.closed:
                return False
            self._next_ns = candle.start_ns
        if candle.start_ns < self._next_ns:
            return False
        length_ns = LENGTHS_NS[candle.interval]
        if missed := (candle.start_ns - self._next_ns) // length_ns:
            topic, before = self._topic, self._topic.status
            detail = f"{missed} of the {candle.interval} candles did not come through Redis"
            topic.report_loss(Fault("gap", detail), moment)
            topic.set_status(before.state, Fault(before.reason, before.detail or ""), moment)
        self._next_ns = candle.start_ns + candle.closed * length_ns
        return True
