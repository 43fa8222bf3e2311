"""One channel of one market on one connection: it turns decoded data into events. No I/O."""

import logging
import math
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar

from venuekit.adapter.messages import TradeData
from venuekit.adapter.venue import Interest, Pace
from venuekit.book.ladder import FastPathTarget
from venuekit.capture.records import Checkpoint, Step
from venuekit.model.events import BookUpdate, State, Trade
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.topic import Timestamp, Topic
from venuekit.session.values import ValueRules

STANDBY_TRADES_MAX = 50_000
# What the `stall` step of older recordings stands for.
_STALLED: Fault = Fault("stalled", "a stream with overflow='block' has fallen behind")
_SKIPPED_AHEAD: Fault = Fault(
    "gap",
    "the connection that was replaced had not delivered its last trades",
)


class Subscription(FastPathTarget):
    """`answered` is false from a request, or a loss, until the venue shows that it is sending.

    `withheld` is why its data, although whole, is not current or not tradable just now.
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
        self.withheld: Fault | None = None
        self.pace: Pace | None = None
        self.value_rules = ValueRules()
        self.accepted_s = -math.inf
        self.timed_ns, self.timed_s = 0, None
        self.on_change: Callable[[], None] = lambda: None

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
            self.answered, self.trusted, self.fault = True, True, None
            self.accepted_s = moment.clock_s
        elif step == "lose":
            self.answered, self.trusted, self.fault = False, False, fault
        elif step == "probe":
            self.answered = False
        self._note_withholding(step, fault)
        self.report(moment)

    def suspend(self, fault: Fault, moment: Timestamp) -> None:
        """The venue has lost sync and will resume by itself, so asking again would not help."""
        self.messages += 1
        self.heard_s = moment.clock_s
        self.step("lose", fault, moment)
        self.answered = True

    def resume(self, moment: Timestamp) -> None:
        """The venue says that it is in sync. For a book, only a snapshot can show that."""
        if self.topic.source is self:
            self.topic.trade_number = None  # Its numbers may start again.
        self.step("accept", None, moment)

    def report(self, moment: Timestamp) -> None:
        if self.topic.source is self:
            # A loss is told even while withheld, since withholding alone loses no trade.
            is_halted = self.withheld is not None and self.withheld.reason == "halted"
            fault = self.withheld if is_halted else self.fault or self.withheld
            state: State = "synchronized" if self.trusted and not fault else "synchronizing"
            self.topic.set_status(state, fault, moment)
        self.on_change()

    def take_over(self, old: "Subscription", moment: Timestamp) -> None:
        self.report(moment)

    def snapshot(self, depth: int | None) -> BookUpdate | None:
        return None

    def save(self, into: Checkpoint) -> None:
        into.trusted = self.trusted
        into.reason, into.detail = self.fault or (None, None)

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        fault = Fault(saved.reason, saved.detail or "") if saved.reason else None
        self.step("accept" if saved.trusted else "lose", fault, moment)

    def _note_withholding(self, step: Step, fault: Fault | None) -> None:
        if step == "resume":
            self.withheld = None
        elif step in ("withhold", "stall"):
            self.withheld = fault or _STALLED

    def _hear(self, ns: int, clock_s: float) -> None:
        self.messages += 1
        self.heard_s = clock_s
        if not (self.answered and self.trusted):
            self.step("accept", None, Timestamp(ns, clock_s))


class TradeSubscription(Subscription):
    """Trades are delivered even while withheld: a late one is still true, and none may be lost."""

    data_type = TradeData

    def __init__(self, topic: Topic, interest: Interest, topics: tuple[str, ...]) -> None:
        super().__init__(topic, interest, topics)
        self._ahead: deque[tuple[TradeData, int, float]] = deque(maxlen=STANDBY_TRADES_MAX)

    def is_news(self, data: TradeData) -> bool:
        # A block trade can be reported well after its own time.
        return (data.venue_ns or 0) > self.timed_ns and not self.topic.has_traded(data.id)

    def receive(self, data: TradeData, ns: int, clock_s: float) -> None:
        if not data.late:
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

    def take_over(self, old: Subscription, moment: Timestamp) -> None:
        ahead = list(self._ahead)
        self._ahead.clear()
        # Whatever is before a trade that was delivered was delivered too, or is too late.
        seen = [at for at, (data, _, _) in enumerate(ahead) if self.topic.has_traded(data.id)]
        if old.withheld and old.withheld.reason != "halted" and not seen:
            self.topic.set_status("synchronizing", _SKIPPED_AHEAD, moment)
        super().take_over(old, moment)
        for received in ahead[max(seen, default=0) :]:
            self._publish(*received)

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        into.trade_ids, into.trade_number = self.topic.trade_ids(), self.topic.trade_number

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        for trade_id in saved.trade_ids or ():
            self.topic.note_trade(trade_id)
        super().restore(saved, moment)
        self.topic.trade_number = saved.trade_number

    def _publish(self, data: TradeData, ns: int, clock_s: float) -> None:
        topic = self.topic
        if topic.has_traded(data.id):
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
        topic.note_trade(data.id)
        if number is not None and (last is None or number > last):
            if last is not None and (missed := number - data.count - last) > 0:
                detail = f"missed {missed} after trade number {last}"
                self._report_loss(Fault("gap", detail), Timestamp(ns, clock_s))
            topic.trade_number = number
        topic.publish(
            Trade(
                self.market, data.id, data.price, data.size, data.side, data.venue_ns, ns, clock_s
            )
        )

    def _report_loss(self, fault: Fault, moment: Timestamp) -> None:
        """Lost trades cannot be had again, so there is nothing to do but say so."""
        log(logging.WARNING, "%s has lost trades (%s: %s)", self.market, *fault)
        self.topic.set_status("synchronizing", fault, moment)
        self.report(moment)
