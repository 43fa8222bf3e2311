"""One channel of one market on one connection: it turns decoded data into events. No I/O."""

import logging
from collections import deque
from collections.abc import Callable
from decimal import Decimal
from typing import Any, ClassVar

import msgspec

from venuekit.adapter.messages import QuoteData, TickerData, TradeData
from venuekit.adapter.venue import Interest
from venuekit.book.ladder import Rider
from venuekit.book.sync import Fault
from venuekit.capture.records import Checkpoint, Step
from venuekit.connection.topic import Moment, Topic
from venuekit.model.events import BookUpdate, Level, Quote, State, Ticker, Trade
from venuekit.model.log import log

STANDBY_TRADES_MAX = 50_000


class Subscription(Rider):
    """`answered` is false from a request, or a loss, until the venue shows that it is sending.

    `on_change` is called whenever the live connection may have something to do about it.
    """

    data_type: ClassVar[type]

    def __init__(self, topic: Topic, interest: Interest, topics: tuple[str, ...]) -> None:
        self.topic = topic
        self.interest = interest
        self.topics = topics
        self.market = topic.market
        self.answered = False
        self.trusted = False
        self.fault: Fault | None = None
        self.messages = 0
        self.heard_s = 0.0
        self.on_change: Callable[[], None] = lambda: None

    def receive(self, data: Any, ns: int, clock_s: float) -> None:
        raise NotImplementedError

    def step(self, step: Step, fault: Fault | None, moment: Moment) -> None:
        """Take what the live connection's timers and requests have found."""
        if step == "accept":
            self.answered, self.trusted, self.fault = True, True, None
        elif step == "lose":
            self.answered, self.trusted, self.fault = False, False, fault
        elif step == "probe":
            self.answered = False
        self.report(moment)

    def suspend(self, fault: Fault, moment: Moment) -> None:
        """The venue has lost sync and will resume by itself, so asking again would not help."""
        self.messages += 1
        self.heard_s = moment.clock_s
        self.step("lose", fault, moment)
        self.answered = True

    def resume(self, moment: Moment) -> None:
        """The venue says that it is in sync. For a book, only a snapshot can show that."""
        if self.topic.source is self:
            self.topic.trade_number = None  # Its numbers may start again.
        self.step("accept", None, moment)

    def report(self, moment: Moment) -> None:
        if self.topic.source is self:
            state: State = "synchronized" if self.trusted else "synchronizing"
            self.topic.set_status(state, self.fault, moment)
        self.on_change()

    def take_over(self, moment: Moment) -> None:
        self.report(moment)

    def snapshot(self, depth: int | None) -> BookUpdate | None:
        return None

    def save(self, into: Checkpoint) -> None:
        into.trusted = self.trusted
        into.reason, into.detail = self.fault or (None, None)

    def restore(self, saved: Checkpoint, moment: Moment) -> None:
        fault = (saved.reason, saved.detail or "") if saved.reason else None
        self.step("accept" if saved.trusted else "lose", fault, moment)

    def _hear(self, ns: int, clock_s: float) -> None:
        self.messages += 1
        self.heard_s = clock_s
        if not (self.answered and self.trusted):
            self.step("accept", None, Moment(ns, clock_s))


class TradeSubscription(Subscription):
    data_type = TradeData

    def __init__(self, topic: Topic, interest: Interest, topics: tuple[str, ...]) -> None:
        super().__init__(topic, interest, topics)
        self._ahead: deque[tuple[TradeData, int, float]] = deque(maxlen=STANDBY_TRADES_MAX)

    def receive(self, data: TradeData, ns: int, clock_s: float) -> None:
        self._hear(ns, clock_s)
        if self.topic.source is self:
            self._publish(data, ns, clock_s)
            return
        # A standby keeps what the source has yet to deliver, in case it never does.
        self._ahead.append((data, ns, clock_s))
        for _ in range(len(self._ahead)):
            if not self.topic.has_traded(self._ahead[0][0].id):
                break
            self._ahead.popleft()

    def take_over(self, moment: Moment) -> None:
        super().take_over(moment)
        ahead = list(self._ahead)
        self._ahead.clear()
        # Whatever is before a trade that was delivered was delivered too, or is too late.
        seen = [at for at, (data, _, _) in enumerate(ahead) if self.topic.has_traded(data.id)]
        for received in ahead[max(seen, default=0) :]:
            self._publish(*received)

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        into.trade_ids, into.trade_number = self.topic.trade_ids(), self.topic.trade_number

    def restore(self, saved: Checkpoint, moment: Moment) -> None:
        for trade_id in saved.trade_ids or ():
            self.topic.note_trade(trade_id)
        super().restore(saved, moment)
        self.topic.trade_number = saved.trade_number

    def _publish(self, data: TradeData, ns: int, clock_s: float) -> None:
        topic = self.topic
        if topic.has_traded(data.id):
            return
        topic.note_trade(data.id)
        last, number = topic.trade_number, data.number
        if number is not None and (last is None or number > last):
            if last is not None and (missed := number - data.count - last) > 0:
                # They cannot be had again, so there is nothing to do but say so.
                fault: Fault = ("gap", f"missed {missed} after trade number {last}")
                log(logging.WARNING, "%s has lost trades (%s: %s)", self.market, *fault)
                topic.set_status("synchronizing", fault, Moment(ns, clock_s))
                self.report(Moment(ns, clock_s))
            topic.trade_number = number
        topic.publish(
            Trade(
                self.market, data.id, data.price, data.size, data.side, data.venue_ns, ns, clock_s
            )
        )


class _LatestOnly(Subscription):
    """A channel on which each event replaces the last."""

    _latest: Quote | Ticker | None = None

    def take_over(self, moment: Moment) -> None:
        super().take_over(moment)
        self._publish(self._latest)

    def _publish(self, event: Quote | Ticker | None) -> None:
        self._latest = event
        if event is not None and self.trusted and self.topic.source is self:
            self.topic.latest = event
            self.topic.publish(event)


class QuoteSubscription(_LatestOnly):
    data_type = QuoteData

    def receive(self, data: QuoteData, ns: int, clock_s: float) -> None:
        self._hear(ns, clock_s)
        self._publish(
            Quote(self.market, data.sequence, data.bid, data.ask, data.venue_ns, ns, clock_s)
        )


class TickerSubscription(_LatestOnly):
    data_type = TickerData
    _FIELDS = TickerData.__struct_fields__[2:]

    def __init__(self, topic: Topic, interest: Interest, topics: tuple[str, ...]) -> None:
        super().__init__(topic, interest, topics)
        self._fields: dict[str, Any] = dict.fromkeys(self._FIELDS)
        if isinstance(topic.source, TickerSubscription):
            self._fields.update(topic.source._fields)

    def receive(self, data: TickerData, ns: int, clock_s: float) -> None:
        self._hear(ns, clock_s)
        for name in self._FIELDS:
            if (value := getattr(data, name)) is not msgspec.UNSET:
                self._fields[name] = value
        fields = self._fields.copy()
        for side in ("bid", "ask"):
            price, size = fields.pop(f"{side}_price"), fields.pop(f"{side}_size")
            fields[side] = Level(price, size) if price is not None and size else None
        self._publish(
            Ticker(self.market, **fields, venue_ns=data.venue_ns, recv_ns=ns, clock_s=clock_s)
        )

    def step(self, step: Step, fault: Fault | None, moment: Moment) -> None:
        if step in ("lose", "probe"):
            # A lost delta may have changed any field, so none is known until it is sent again.
            # A probe cannot tell whether the silence before it hid one.
            self._fields = dict.fromkeys(self._FIELDS)
        super().step(step, fault, moment)

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        into.ticker = {k: str(v) if isinstance(v, Decimal) else v for k, v in self._fields.items()}

    def restore(self, saved: Checkpoint, moment: Moment) -> None:
        super().restore(saved, moment)
        data = msgspec.convert({"symbol": "", **(saved.ticker or {})}, TickerData)
        self._fields |= {
            name: getattr(data, name) for name in saved.ticker or () if name in self._fields
        }
