"""Turning the envelopes of one Redis channel back into a topic's events. No I/O.

Invariants:

- Events are applied only while `in_step`: after a `current`, in one epoch, with no number missing.
- Only a snapshot can make a book synchronized. A status cannot.
- An envelope that is dropped as old does not count as heard. So if our epoch or number is wrong,
  the channel times out, both are forgotten, and the real publisher is accepted again.
- An envelope shows that the channel was current when it was written, less the publisher's own lag.
  Once that is too long ago, the channel is withheld, as on a live connection.
"""

import math
from typing import Any

import msgspec

from venuekit.adapter.venue import Books, Interest
from venuekit.book.chain import Checks
from venuekit.book.data import BookData
from venuekit.book.rules import Consecutive
from venuekit.book.sync import BookSync
from venuekit.model.events import Candle, Liquidation, Quote, Reason, State, Ticker, Trade
from venuekit.model.fault import Fault
from venuekit.redis.candles import RelayedCandles
from venuekit.redis.clock import RedisClock
from venuekit.redis.envelope import (
    HEARTBEAT_S,
    BookEntry,
    CandleEntry,
    Entry,
    Envelope,
    LiquidationEntry,
    QuoteEntry,
    StatusEntry,
    TickerEntry,
    TradeEntry,
    read_envelope,
)
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.evidence import GRACE_S, SETTLE_S, LagFilter
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp, Topic

_INDEPENDENT = (TradeEntry, LiquidationEntry)


class _RelayedBook(BookSubscription):
    def __init__(self, topic: Topic, interest: Interest) -> None:
        super().__init__(topic, interest, (), Books(sequence=Consecutive()), 0)
        # The envelope's numbers are what is checked. The venue's ids only pass through.
        self.sync = BookSync(Checks(rule=None))


class ChannelReceiver:
    """The receiver of one channel of one market. Without a `clock`, transit takes no time.

    `heard_s` is when the publisher was last heard, or else when we began to listen.
    """

    def __init__(
        self,
        topic: Topic,
        now_s: float,
        levels_needed: int = 0,
        *,
        clock: RedisClock | None = None,
        lag_s_max: float | None = None,
        heartbeat_s: float = HEARTBEAT_S,
    ) -> None:
        self.topic = topic
        self.levels_needed = levels_needed
        self.in_step = False
        self.heard_s = now_s
        self.asked_s = -math.inf
        self.unreadable = 0
        self._epoch = self._sequence = 0
        self._levels: int | None = None
        self._shallow_levels: int | None = None
        self._clock = clock
        self._heartbeat_s = heartbeat_s
        self._lag_s_max = math.inf if lag_s_max is None else lag_s_max
        self._lapse_s = max(self._lag_s_max, heartbeat_s) + GRACE_S
        self._filter = LagFilter(self._lag_s_max)
        self._as_of_s = -math.inf
        self._withheld: Fault | None = None
        self._latest: Quote | Ticker | Candle | None = None
        self._candles = RelayedCandles(topic)

    def receive(self, data: bytes, moment: Timestamp) -> None:
        try:
            envelope = read_envelope(data)
        except ValueError as error:
            self._cannot_read(str(error), moment)
            return
        epoch, sequence, events = envelope.epoch, envelope.sequence, envelope.events
        if (epoch, sequence) < (self._epoch, self._sequence):
            return
        self.heard_s = moment.clock_s
        is_same, missed = epoch == self._epoch, sequence - len(events) - self._sequence
        if is_same and missed < 0:
            events, missed = events[-missed:], 0
        self._epoch, self._sequence = epoch, sequence
        if self.in_step and (missed or not is_same):
            lost = f"{missed} events were lost in Redis" if is_same else "the publisher began anew"
            self._lose_step(Fault("gap", lost), moment)
        lag_s = self._check_lag(envelope, moment)
        for entry in events:
            # A trade does not depend on earlier events, so it is delivered even after a gap.
            if self.in_step or type(entry) in _INDEPENDENT or getattr(entry, "trade", None):
                self._apply(entry, moment)
        if envelope.current and not self.in_step:
            self.in_step, self._levels = True, envelope.book_levels
            self._shallow_levels = envelope.shallow_levels
            for entry in envelope.current:
                if self.in_step:
                    self._apply(entry, moment, is_repeat=True)
        is_known = self.topic.source is not None or envelope.lag_s is not None
        self.topic.lag_s = lag_s if is_known else None
        self.publish(moment)

    def judge(self, now: Timestamp, paused: bool, slept_s: float) -> float:
        """Withdraw the channel from every call if its trust has lapsed. Returns when it could."""
        self._as_of_s -= slept_s
        topic, age_s = self.topic, now.clock_s - self._as_of_s
        if topic.source is None:
            return math.inf
        if age_s < self._lapse_s:
            return self._as_of_s + self._lapse_s
        self._filter.trip()
        topic.lag_s = age_s
        if self._withheld is None:
            if paused:
                detail = f"this process was paused, and is {age_s:.1f} s behind"
                self._withheld = Fault("stalled", detail)
            elif now.clock_s - self.heard_s > self._heartbeat_s + GRACE_S / 2:
                detail = f"nothing has come from the publisher for {age_s:.1f} s"
                self._withheld = Fault("silent", detail)
            else:
                self._withheld = _lagging(age_s)
        topic.change_status("synchronizing", self._withheld, now)
        return math.inf

    def publish(self, now: Timestamp) -> None:
        """Tell the streams if the channel has been withheld, or has caught up."""
        source, fault = self.topic.source, self._withheld
        if source is not None and source.withheld != fault:
            source.step("withhold" if fault else "resume", fault, now)
            self._publish_latest()

    def lose(self, state: State, fault: Fault[Reason | None] | None, moment: Timestamp) -> None:
        """Note that the publisher is unreachable. The next envelope is accepted in any epoch."""
        self.in_step, self.asked_s = False, -math.inf
        self._epoch = self._sequence = 0
        self.topic.lag_s = None
        self._announce(state, fault, moment)

    def _check_lag(self, envelope: Envelope, moment: Timestamp) -> float:
        """Withhold the channel before a late envelope is applied. Returns how late it is."""
        now_s = sent_s = moment.clock_s
        if self._clock is not None:
            sent_s = self._clock.sent_s(envelope.redis_ns, now_s, self._heartbeat_s)
        as_of_s = sent_s - (envelope.lag_s or 0)
        # The newest evidence counts, so a step of Redis's clock has passed before it could matter.
        self._as_of_s = max(self._as_of_s, as_of_s)
        lag_s, reason = now_s - self._as_of_s, self._withheld and self._withheld.reason
        if self.topic.source is None:  # No hysteresis is needed before the first sync.
            self._filter.late, reason = False, None
        self._filter.observe(lag_s, now_s, SETTLE_S if reason == "lagging" else 0)
        if not self._filter.late:
            self._withheld = None
            return lag_s
        # After our own pause, the reason stays `stalled` unless the publisher is behind too.
        is_backlog = reason == "stalled" and (envelope.lag_s or 0) <= self._lag_s_max / 2
        if reason != "lagging" and not is_backlog:
            self._withheld = _lagging(lag_s)
        self.topic.lag_s = lag_s
        self.publish(moment)
        return lag_s

    def _lose_step(self, fault: Fault[Reason | None], moment: Timestamp) -> None:
        self.in_step = False
        self._announce("synchronizing", fault, moment)

    def _cannot_read(self, cause: str, moment: Timestamp) -> None:
        self.unreadable += 1
        self._lose_step(Fault("unreadable", f"a message in Redis cannot be read: {cause}"), moment)

    def _announce(
        self, state: State, fault: Fault[Reason | None] | None, moment: Timestamp
    ) -> None:
        topic, self._latest = self.topic, None
        if topic.source is not None:
            topic.release(topic.source, moment)
        if topic.status.state != "ended":
            topic.set_status(state, fault, moment)

    def _apply(self, entry: Entry, moment: Timestamp, *, is_repeat: bool = False) -> None:
        topic, channel = self.topic, self.topic.channel
        if topic.status.state == "ended":
            return
        if isinstance(entry, BookEntry) and channel == "book":
            self._apply_book(entry, moment)
        elif isinstance(entry, StatusEntry):
            if entry.state != "synchronized":
                self._announce(entry.state, entry.fault, moment)
            elif channel != "book":
                self._trust(moment)
            if entry.trade is not None and channel == "trades":
                self._publish_trade(entry.trade, moment)
        elif isinstance(entry, TradeEntry) and channel == "trades":
            self._trust(moment)
            self._publish_trade(entry, moment)
        elif isinstance(entry, TickerEntry) and channel == "ticker":
            self._apply_latest(Ticker, entry, moment)
        elif isinstance(entry, QuoteEntry) and channel == "quotes":
            self._apply_latest(Quote, entry, moment)
        elif isinstance(entry, CandleEntry) and channel == f"candles:{entry.interval}":
            self._apply_candle(Candle(**self._fields(entry, moment)), moment, is_repeat)
        elif isinstance(entry, LiquidationEntry) and channel == "liquidations":
            topic.publish(Liquidation(**self._fields(entry, moment)))
        else:
            self._cannot_read(f"it does not belong on the {channel} channel", moment)

    def _publish_trade(self, entry: TradeEntry, moment: Timestamp) -> None:
        topic = self.topic
        topic.messages, topic.heard_s = topic.messages + 1, moment.clock_s
        if entry.id not in topic.trade_ids:  # A successor may repeat what we have.
            topic.trade_ids.add(entry.id)
            fields = entry.id, entry.price, entry.size, entry.side, entry.venue_ns or None
            topic.publish(Trade(topic.market, *fields, *moment))

    def _apply_book(self, entry: BookEntry, moment: Timestamp) -> None:
        topic = self.topic
        if topic.source is None:
            # Checked here and not only on subscribing, since a successor may keep fewer.
            shown = max((sink.depth or 0 for sink in topic.sinks), default=0)
            # Where the venue has no more, only a stream's own `depth` can be too much.
            kept = self._shallow_levels or self._levels
            needed = shown if self._shallow_levels else max(self.levels_needed, shown)
            if kept is not None and kept < needed:
                detail = f"its publisher keeps {kept} levels; run it with --depth {needed}"
                self._announce("disconnected", Fault("refused", detail), moment)
                return
            if not entry.snapshot:
                self._lose_step(Fault("gap", "an update came before its snapshot"), moment)
                return
            topic.source = _RelayedBook(topic, self._interest())
            topic.source.withheld = self._withheld
        book, venue_ns = topic.source, entry.venue_ns or None
        assert isinstance(book, _RelayedBook)
        data = BookData("", entry.bids, entry.asks, entry.sequence, venue_ns, entry.snapshot)
        book.receive(data, *moment)
        if not book.sync.synchronized:
            self._lose_step(book.sync.fault or Fault(None, ""), moment)

    def _apply_latest(self, kind: type[Ticker | Quote], entry: Entry, moment: Timestamp) -> None:
        self._trust(moment)
        self._latest = kind(**self._fields(entry, moment))
        self._publish_latest()

    def _apply_candle(self, candle: Candle, moment: Timestamp, is_repeat: bool) -> None:
        if self._candles.take(candle, moment, is_repeat=is_repeat):
            self._latest = None if candle.closed else candle
            if candle.closed:
                self.topic.publish_closed(candle)
            self._publish_latest()

    def _fields(self, entry: Entry, moment: Timestamp) -> dict[str, Any]:
        """Count the entry as heard, and return the fields of its event."""
        self.topic.messages, self.topic.heard_s = self.topic.messages + 1, moment.clock_s
        fields = msgspec.structs.asdict(entry)
        stamp = {"market": self.topic.market, "recv_ns": moment.ns, "clock_s": moment.clock_s}
        return fields | stamp | {"venue_ns": fields["venue_ns"] or None}

    def _publish_latest(self) -> None:
        if self._latest is not None and self.topic.synchronized:
            self.topic.publish_latest(self._latest)

    def _trust(self, moment: Timestamp) -> None:
        if self.topic.source is None:
            source = self.topic.source = Subscription(self.topic, self._interest(), ())
            source.withheld = self._withheld
            source.step("accept", None, moment)

    def _interest(self) -> Interest:
        assert self.topic.instrument is not None
        return Interest(self.topic.instrument, self.topic.channel)


def _lagging(lag_s: float) -> Fault:
    return Fault("lagging", f"what comes through Redis is {lag_s:.1f} s behind the venue")
