"""A subscription to one interval of a market's candles. No I/O.

Closed candles are delivered in order, even while the channel is withheld, since a late one is
still true. The forming one is delivered only while it is trusted and all before it have closed.
"""

import logging
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import msgspec

from venuekit.adapter.candles import Candles
from venuekit.adapter.messages import CandleData
from venuekit.capture.records import Checkpoint, Step
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.candle_series import CandleSeries, check_candle, make_candle
from venuekit.session.state import Trigger
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp

# A candle that starts this far ahead of our clock would hold up all that follow it.
_AHEAD_NS_MAX = 86_400 * 10**9
_EMPTY_RUN_MAX = 5000
_FETCHING: Any = Fault(None, "the candles that were missed are being fetched")


class _Saved(msgspec.Struct):
    series: CandleSeries
    forming: CandleData | None = None
    catch_up_ns: int = 0
    no_history: Fault | None = None


class CandleSubscription(Subscription):
    """With `backfills`, what is missing will come by `take_history` or be given up by `skip`.

    Without it, a hole is reported as soon as it shows. A standby adds to the same series.
    """

    data_type = CandleData

    def __init__(self, *arguments: Any, candles: Candles, backfills: bool, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.candles, self.backfills = candles, backfills
        if self.topic.candles is None:
            self.topic.candles = CandleSeries(self.interest.interval or "")
        self.series: CandleSeries = self.topic.candles
        # The newest open candle, if no message can have been lost since it came.
        self._forming: CandleData | None = None
        self._shown: CandleData | None = None
        # After a break, the candles that ended by this time must close before it is trusted.
        self._catch_up_ns = 0
        self._no_history: Fault | None = None

    @property
    def trusted(self) -> bool:
        return super().trusted and not self.is_behind

    @property
    def is_behind(self) -> bool:
        """Whether more is missing than the one candle whose close may be on its way."""
        series = self.series
        if self._no_history is not None or series.overdue > 1:
            return True
        return series.next_ns is not None and series.next_ns + series.length_ns <= self._catch_up_ns

    def receive(self, data: CandleData, ns: int, clock_s: float) -> None:
        moment, series = Timestamp(ns, clock_s), self.series
        fault = check_candle(data, positive_prices=self.value_rules.positive_prices)
        if fault is None and data.start_ns > ns + _AHEAD_NS_MAX:
            fault = Fault("out_of_range", "a candle starts more than a day ahead of our clock")
        if fault is not None:
            self.step("lose", fault, moment)
            return
        if series.next_ns is None and not data.past:
            series.next_ns = data.start_ns
        series.newest_ns = max(series.newest_ns, data.start_ns)
        if data.volume:
            series.note_volume(data.start_ns)
        empty_until_ns = self._follow(data)
        if not data.past:
            self._hear(ns, clock_s)
        self._deliver(moment, empty_until_ns)
        if not self.backfills and series.overdue > (0 if series.waiting else 1):
            self.skip(series.newest_ns, "there is no history to fetch them from", moment)

    def take_history(
        self, rows: Iterable[CandleData], start_ns: int, end_ns: int, moment: Timestamp
    ) -> None:
        """Take the venue's final candles from `start_ns` up to `end_ns`."""
        series, self._no_history = self.series, None
        if series.next_ns is None:
            series.next_ns = start_ns
        series.take_history(rows, end_ns)
        if not self.venue_topics:
            self._hear(*moment)
        is_whole = self.candles.omits_empty and start_ns <= series.next_ns
        self._deliver(moment, end_ns if is_whole else 0)

    def skip(self, until_ns: int, why: str, moment: Timestamp) -> None:
        """Give up the missing candles before this time, and report each hole."""
        series, topic, self._no_history = self.series, self.topic, None
        while (first_ns := series.next_ns) is not None and (count := series.skip(until_ns)):
            since = f"{datetime.fromtimestamp(first_ns // 10**9, UTC):%Y-%m-%d %H:%M:%S} UTC"
            detail = f"missed {count} of the {series.interval} candles from {since}: {why}"
            log(logging.WARNING, "%s has %s", self.market, detail, **topic.log_fields("gap"))
            topic.report_loss(Fault("gap", detail), moment)
            self._deliver(moment)

    def step(self, step: Step, fault: Fault | None, moment: Timestamp) -> None:
        if step == "no_snapshot":
            self._no_history = fault
        elif step == "confirm":  # By the venue's clock, no candle is due.
            self._catch_up_ns, self._no_history = 0, None
            self.series.newest_ns = min(self.series.newest_ns, self.series.next_ns or 0)
        elif step == "probe":
            self._forming = None
        super().step(step, fault, moment)

    def note_hole(self, fault: Fault, moment: Timestamp) -> None:
        # Each message has the whole candle, so only the last of an interval can be missed.
        self._forming = None

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        saved = _Saved(self.series, self._forming, self._catch_up_ns, self._no_history)
        into.candles = msgspec.to_builtins(saved, str_keys=True)

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        super().restore(saved, moment)
        if saved.candles is not None:
            kept = msgspec.convert(saved.candles, _Saved, str_keys=True)
            for name in ("next_ns", "newest_ns", "last_close", "waiting", "traded"):
                setattr(self.series, name, getattr(kept.series, name))
            self._forming, self._catch_up_ns = kept.forming, kept.catch_up_ns
            self._no_history = kept.no_history
            self._deliver(moment)

    def _follow(self, data: CandleData) -> int:
        """Note what a message makes final. Returns the time up to which absence means no trades."""
        before, closed_by = self._forming, self.candles.closed_by
        is_final = data.closed or data.past
        trusts_stream = closed_by != "history" or not self.backfills
        if is_final and trusts_stream:
            self.series.add(data)
        if before is not None and data.start_ns < before.start_ns:
            return 0
        self._forming = None if is_final else data
        if before is None or before.start_ns == data.start_ns:
            return 0
        if closed_by == "flag" or not trusts_stream:
            return 0
        self.series.add(before)
        is_near = data.start_ns - before.start_ns <= _EMPTY_RUN_MAX * self.series.length_ns
        is_unbroken = before.start_ns <= (self.series.next_ns or 0)
        return data.start_ns if self.candles.omits_empty and is_unbroken and is_near else 0

    def _deliver(self, moment: Timestamp, empty_until_ns: int = 0) -> None:
        topic, instrument = self.topic, self.interest.instrument
        while (final := self.series.pop(empty_until_ns)) is not None:
            self._no_history = None
            topic.publish_closed(make_candle(instrument, final, True, *moment))
        self.report(moment)
        if topic.source is not self and isinstance(topic.source, CandleSubscription):
            topic.source.report(moment)
        forming = self._forming
        is_current = forming is not None and forming.start_ns == self.series.next_ns
        is_news = forming is not self._shown or topic.latest is None
        if forming and is_current and is_news and topic.source is self and topic.synchronized:
            self._shown = forming
            topic.publish_latest(make_candle(instrument, forming, False, *moment))

    def _accept(self, moment: Timestamp) -> None:
        if self.backfills and self.venue_topics and not self.state.is_whole:
            self._catch_up_ns = moment.ns
        super()._accept(moment)

    def _lose(self, fault: Fault | None, trigger: Trigger) -> None:
        self._forming = None
        super()._lose(fault, trigger)

    def _shown_fault(self) -> Fault | None:
        is_fetching = self.backfills and self.is_behind and self.state.is_whole
        return super()._shown_fault() or self._no_history or (_FETCHING if is_fetching else None)
