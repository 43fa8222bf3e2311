"""One channel of one market on one connection: it turns decoded data into events. No I/O."""

import logging
import math
from collections import deque
from collections.abc import Callable
from decimal import Decimal
from typing import Any, ClassVar

from msgspec.structs import replace

from venuekit.adapter.messages import LiquidationData, TradeData
from venuekit.adapter.venue import Interest, Pace
from venuekit.book.ladder import FastPathTarget
from venuekit.capture.records import Checkpoint, Step
from venuekit.model.events import BookUpdate, Event, Liquidation, Side, State, Trade
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.model.numbers import plain
from venuekit.session.state import LIVE, SUBSCRIBING, TRANSITIONS, Trigger
from venuekit.session.topic import Timestamp, Topic
from venuekit.session.values import ValueRules

STANDBY_TRADES_MAX = 50_000
_SAME_TIME_TRADES_MAX = 10_000
BLOCKED: Fault = Fault("stalled", "a stream with overflow='block' has fallen behind")
_SKIPPED_AHEAD: Fault = Fault("gap", "the replaced connection had not delivered its last trades")


def trade_id_stem(venue_ns: int | None, side: Side, price: Decimal, size: Decimal) -> str:
    """The id that a trade with none is given, but for a last number that counts equal trades."""
    return f"{venue_ns}-{side}-{plain(price)}-{plain(size)}-"


class Subscription(FastPathTarget):
    """One topic's subscription on one connection.

    `fault` is why its data is not whole, and `withheld` why its data, whole or not, is not current
    or not tradable. `on_change` is called whenever the live connection may have something to do.
    """

    data_type: ClassVar[type]

    def __init__(
        self,
        topic: Topic,
        interest: Interest,
        venue_topics: tuple[str, ...],
        *,
        value_rules: ValueRules = ValueRules(),  # noqa: B008
        pace: Pace | None = None,
        on_change: Callable[["Subscription"], None] = lambda subscription: None,
    ) -> None:
        self.topic = topic
        self.interest = interest
        self.venue_topics = venue_topics
        self.value_rules = value_rules
        self.pace = pace
        self.on_change = on_change
        self.market = topic.market
        self.state = SUBSCRIBING
        self.fault: Fault | None = None
        self.withheld: Fault | None = None
        self.messages, self.heard_s = 0, 0.0
        self.accepted_s = -math.inf
        self.timed_ns, self.timed_s = 0, None

    @property
    def trusted(self) -> bool:
        return self.state.is_whole and self.withheld is None

    @property
    def confirmed_s(self) -> float:
        """When the last message came that counts towards the subscription's pace."""
        return self.heard_s

    def is_news(self, data: Any) -> bool:
        """Whether a message tells of what has just happened, so that its time shows lag."""
        return False

    def receive(self, data: Any, ns: int, clock_s: float) -> None:
        raise NotImplementedError

    def step(self, step: Step, fault: Fault | None, moment: Timestamp) -> None:
        """Take what the live connection's timers and requests have found."""
        if step == "accept":
            self._accept(moment)
        elif step == "probe":
            self._advance(Trigger.PROBED)
        elif step == "lose":
            self._lose(fault, Trigger.LOST)
        elif step == "resume":
            self.withheld = None
        elif step in ("withhold", "stall"):
            self.withheld = fault or BLOCKED
        self.report(moment)

    def suspend(self, fault: Fault, moment: Timestamp) -> None:
        """The venue has lost sync and will resume by itself, so asking again would not help."""
        self.messages += 1
        self.heard_s = moment.clock_s
        self._lose(fault, Trigger.INTERRUPTED)
        self.report(moment)

    def note_hole(self, fault: Fault, moment: Timestamp) -> None:
        """The connection has lost a message, which may have been this subscription's."""
        self.step("lose", fault, moment)

    def resume(self, moment: Timestamp) -> None:
        """The venue says that it is in sync. For a book, only a snapshot can show that."""
        if self.topic.source is self:
            self.topic.trade_number = None  # Its numbers may start again.
        self.step("accept", None, moment)

    def report(self, moment: Timestamp) -> None:
        """Publish the status that follows from the state."""
        if self.topic.source is self:
            state: State = "synchronized" if self.trusted else "synchronizing"
            self.topic.set_status(state, self._shown_fault(), moment)
        self.on_change(self)

    def take_over(self, old: "Subscription", moment: Timestamp) -> None:
        self.report(moment)

    def snapshot(self, depth: int | None) -> BookUpdate | None:
        return None

    def save(self, into: Checkpoint) -> None:
        into.trusted = self.state.is_whole
        into.reason, into.detail = self.fault or (None, None)

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        fault = Fault(saved.reason, saved.detail or "") if saved.reason else None
        self.step("accept" if saved.trusted else "lose", fault, moment)

    def _advance(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state][trigger]

    def _accept(self, moment: Timestamp) -> None:
        self._advance(Trigger.SYNCHRONIZED)
        self.fault, self.accepted_s = None, moment.clock_s

    def _lose(self, fault: Fault | None, trigger: Trigger) -> None:
        self._advance(trigger)
        self.fault = fault

    def _shown_fault(self) -> Fault | None:
        # A loss is told even while withheld, since withholding alone loses no trade.
        is_halted = self.withheld is not None and self.withheld.reason == "halted"
        return self.withheld if is_halted else self.fault or self.withheld

    def _hear(self, ns: int, clock_s: float) -> None:
        """Count a message. Any data shows that a channel other than a book is flowing."""
        self.messages += 1
        self.heard_s = clock_s
        if self.state is not LIVE:
            self.step("accept", None, Timestamp(ns, clock_s))


class TradeSubscription(Subscription):
    """Trades are delivered even while withheld: a late one is still true, and none may be lost.

    Most trades skip `receive`: book/_channels.pxi does the same for them in compiled code.
    """

    data_type: ClassVar[type] = TradeData

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._ahead: deque[tuple[TradeData, int, float]] = deque(maxlen=STANDBY_TRADES_MAX)
        self._hole_ahead: Fault | None = None
        # For trades with no id: how many of each have come with the venue's latest time.
        self._alike: dict[str, int] = {}

    def is_news(self, data: TradeData) -> bool:
        # A block trade can be reported well after its own time.
        return (data.venue_ns or 0) > self.timed_ns and not self._is_repeat(data)

    def receive(self, data: TradeData, ns: int, clock_s: float) -> None:
        if data.id is None:
            data = replace(data, id=self._make_id(data))
        if not data.late:
            self._hear(ns, clock_s)
        if self.topic.source is self:
            self._publish(data, ns, clock_s)
            return
        # A standby keeps what the source has yet to deliver, in case it never does.
        self._ahead.append((data, ns, clock_s))
        for _ in range(len(self._ahead)):
            if not self._is_repeat(self._ahead[0][0]):
                break
            self._ahead.popleft()
        if not self._ahead:
            self._hole_ahead = None

    def note_hole(self, fault: Fault, moment: Timestamp) -> None:
        # Subscribing again would not bring the lost trades, and could lose more.
        if self.topic.source is not self:
            self._hole_ahead = fault
        elif self.state.is_whole:
            self._report_loss(fault, moment)

    def take_over(self, old: Subscription, moment: Timestamp) -> None:
        ahead = list(self._ahead)
        self._ahead.clear()
        # Whatever is before a trade that was delivered was delivered too, or is too late.
        seen = [at for at, (data, _, _) in enumerate(ahead) if self._is_repeat(data)]
        if old.withheld and old.withheld.reason != "halted" and not seen:
            self.topic.set_status("synchronizing", _SKIPPED_AHEAD, moment)
        elif self._hole_ahead is not None:
            self.topic.set_status("synchronizing", self._hole_ahead, moment)
        super().take_over(old, moment)
        for received in ahead[max(seen, default=0) :]:
            self._publish(*received)

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        into.trade_ids, into.trade_number = self.topic.trade_ids.dump(), self.topic.trade_number
        into.newest = dict(self._alike) or None

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        for trade_id in saved.trade_ids or ():
            self.topic.trade_ids.add(trade_id)
        super().restore(saved, moment)
        self.topic.trade_number = saved.trade_number
        self._alike = dict(saved.newest or {})

    def _is_repeat(self, data: TradeData) -> bool:
        return data.id is not None and data.id in self.topic.trade_ids

    def _make_id(self, data: TradeData) -> str:
        """The same on every connection and in a replay, and different for trades that are equal."""
        stem = trade_id_stem(data.venue_ns, data.side, data.price, data.size)
        is_same_time = next(iter(self._alike), "").startswith(f"{data.venue_ns}-")
        if not is_same_time or len(self._alike) > _SAME_TIME_TRADES_MAX:
            self._alike.clear()
        count = self._alike[stem] = self._alike.get(stem, 0) + 1
        return f"{stem}{count}"

    def _publish(self, data: TradeData, ns: int, clock_s: float) -> None:
        topic = self.topic
        assert data.id is not None
        if data.id in topic.trade_ids:
            return
        last, number = topic.trade_number, data.number
        if self.value_rules.is_placeholder(data):
            # Its number may be a placeholder too, so it counts only where it is the next one.
            if last is not None and number == last + data.count:
                topic.trade_number = number
            return
        if fault := self.value_rules.check_trade(data):
            self._report_loss(fault, Timestamp(ns, clock_s))
            return
        topic.trade_ids.add(data.id)
        if number is not None and (last is None or number > last):
            if last is not None and (missed := number - data.count - last) > 0:
                detail = f"missed {missed} after trade number {last}"
                self._report_loss(Fault("gap", detail), Timestamp(ns, clock_s))
            topic.trade_number = number
        topic.publish(self._event(data, data.id, ns, clock_s))

    def _event(self, data: TradeData, trade_id: str, ns: int, clock_s: float) -> Event:
        values = data.price, data.size, data.side, data.venue_ns
        return Trade(self.market, trade_id, *values, ns, clock_s)

    def _report_loss(self, fault: Fault, moment: Timestamp) -> None:
        """Lost trades cannot be had again, so there is nothing to do but say so."""
        fields = self.topic.log_fields(fault.reason)
        log(
            logging.WARNING,
            "%s has lost %s (%s: %s)",
            self.market,
            self.topic.channel,
            *fault,
            **fields,
        )
        self.topic.set_status("synchronizing", fault, moment)
        self.report(moment)


class LiquidationSubscription(TradeSubscription):
    """Liquidations are kept whole, and free of repeats, in the same way as trades."""

    data_type = LiquidationData

    def is_news(self, data: Any) -> bool:
        return False  # Venues send them in batches, and out of order.

    def receive(self, data: Any, ns: int, clock_s: float) -> None:
        super().receive(data.as_trade(), ns, clock_s)

    def _event(self, data: TradeData, trade_id: str, ns: int, clock_s: float) -> Event:
        values = data.price, data.size, data.side, data.venue_ns
        return Liquidation(self.market, *values, ns, clock_s)
