"""One channel of one market, as streams see it. It outlives connections. No I/O."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from venuekit.book.ladder import RecentIds, TopicHead
from venuekit.capture.records import Step
from venuekit.model.events import (
    BookUpdate,
    Candle,
    Channel,
    Event,
    Quote,
    Reason,
    State,
    Status,
    Ticker,
)
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.session.candle_series import CandleSeries

# A relay repeats this many closed candles to a reader that returns from a break.
CANDLES_KEPT = 100


class Timestamp(NamedTuple):
    """A time of receipt, on the wall clock and on the monotonic one."""

    ns: int
    clock_s: float


class Sink(Protocol):
    """What a topic's events are pushed to: a stream's queue, or the user's handler."""

    depth: int | None

    def push(self, event: Event) -> None: ...


class TopicSource(Protocol):
    """A subscription, as its topic sees it."""

    messages: int
    heard_s: float
    timed_ns: int
    withheld: Fault | None

    @property
    def trusted(self) -> bool: ...

    @property
    def confirmed_s(self) -> float: ...

    def snapshot(self, depth: int | None) -> BookUpdate | None: ...

    def step(self, step: Step, fault: Fault | None, moment: Timestamp) -> None: ...

    def take_over(self, old: Any, moment: Timestamp, /) -> None: ...


class Topic(TopicHead):
    """One channel of one market. Its `status` is the one verdict that every reader is given.

    Only `source` publishes. A `standby`, on a newer connection, takes over when it leaves.
    `instrument` is None until the venue's list has been read. While `halt` is set, the market
    cannot be traded, and a live feed withholds the topic. `overdue` is why its messages were last
    found late or missing, which the next subscription inherits. `last_fault` is the latest
    status that gave a reason for the current break or, while synchronized, for the last one.
    """

    def __init__(
        self,
        market: str,
        channel: Channel,
        instrument: Instrument | None,
        moment: Timestamp,
        on_status: Callable[[], None],
    ) -> None:
        self.market = market
        self.channel = channel
        self.instrument = instrument
        self.status = Status(market, channel, "connecting", None, None, *moment)
        self.last_fault: Status | None = None
        self.sinks: tuple[Sink, ...] = ()
        self.source: TopicSource | None = None
        self.standby: TopicSource | None = None
        self.latest: Quote | Ticker | Candle | None = None
        self.candles: CandleSeries | None = None
        self.closed_candles: deque[Candle] | None = None
        self.trade_number: int | None = None  # The highest since it became synchronized.
        self.book_ns = 0  # The venue's time of the newest whole-book message.
        self.messages = self.gaps = self.resyncs = 0
        self.heard_s: float | None = None
        self.has_worked = False
        self.halt: Fault | None = None
        self.overdue: Fault | None = None
        self.lag_s: float | None = None
        self.trade_ids = RecentIds()
        self._untold = False
        self._on_status = on_status

    @property
    def synchronized(self) -> bool:
        return self.status.state == "synchronized"

    def log_fields(self, reason: str) -> dict[str, str]:
        venue = self.market.partition(":")[0]
        return {"market": self.market, "channel": self.channel, "reason": reason, "venue": venue}

    def set_status(
        self, state: State, fault: Fault[Reason | None] | None, moment: Timestamp
    ) -> None:
        """Publish a change of state or of reason."""
        self.change_status(state, fault, moment)
        if not self._untold:
            return
        status, self._untold = self.status, False
        for sink in self.sinks:
            if self.status is status:  # Unless a handler has asked for a resync.
                sink.push(status)

    def change_status(
        self, state: State, fault: Fault[Reason | None] | None, moment: Timestamp
    ) -> None:
        """Change what calls see. The streams are told by the `set_status` that must follow."""
        reason, detail = fault or (None, None)
        if (state, reason) == (self.status.state, self.status.reason):
            return
        was_synchronized = self.synchronized
        self.status = Status(self.market, self.channel, state, reason, detail or None, *moment)
        if reason or was_synchronized:
            self.last_fault = self.status if reason else None
        self._untold = True
        self.gaps += reason == "gap"
        if state == "synchronized":
            self.resyncs += self.has_worked
            self.has_worked = True
        else:
            self.latest = self.trade_number = None
        self._on_status()

    def report_loss(self, fault: Fault, moment: Timestamp) -> None:
        """Publish a loss, even if the status already has its reason."""
        self.change_status("synchronizing", None, moment)
        self.set_status("synchronizing", fault, moment)

    def publish(self, event: Event) -> None:
        for sink in self.sinks:
            sink.push(event)

    def publish_closed(self, candle: Candle) -> None:
        if self.closed_candles is None:
            self.closed_candles = deque(maxlen=CANDLES_KEPT)
        self.closed_candles.append(candle)
        self.latest = None
        self.publish(candle)

    def publish_latest(self, event: Quote | Ticker | Candle) -> None:
        """Publish a quote, a ticker or a forming candle, and keep it for newcomers."""
        self.latest = event
        for sink in self.sinks:
            if self.latest is event:  # Unless trust lapsed during an earlier handler.
                sink.push(event)

    def current(self, depth: int | None) -> Event | None:
        """What a newcomer needs besides the status: the whole book, or the last quote or ticker."""
        if self.source is None or not self.synchronized:
            return None
        return self.source.snapshot(depth) or self.latest

    def release(self, subscription: TopicSource, moment: Timestamp) -> bool:
        """Let a subscription go. True if that leaves the topic with none."""
        if subscription is self.standby:
            self.standby = None
        elif subscription is self.source:
            self.messages += subscription.messages
            self.heard_s = subscription.heard_s if subscription.messages else self.heard_s
            self.source, self.standby = self.standby, None
            if self.source is None:
                self.lag_s = None
                return True
            self.source.take_over(subscription, moment)
        return False
