"""Fetching the candles that a stream has missed, or that it never closes."""

import math

import attrs
import trio

from venuekit.adapter.candles import CandleHistory
from venuekit.capture.records import CandlesRecord
from venuekit.connection.route import Route
from venuekit.model.errors import VenueUnavailable
from venuekit.model.fault import Fault
from venuekit.model.intervals import start_of
from venuekit.session.candle_subscription import CandleSubscription
from venuekit.session.session import Session
from venuekit.session.venue_clock import CHECK_EVERY_S_MAX
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal

# Later candles wait this long for those that the history will not give.
GIVE_UP_S = 60
# After a longer break, the older candles are reported as a hole.
BACKFILL_MAX = 5000
_CLOCK_AGE_S_MAX, _FRESH_CLOCK_AGE_S_MAX = 60, 3
_CLOCK_WAIT_S_MAX = CHECK_EVERY_S_MAX + 10
_SLEEP_S_MAX = 60


@attrs.define(eq=False, repr=False, slots=False)
class Backfiller:
    """The task that fetches each candle that has not closed `settle_s` after its end.

    It goes by the venue's clock: by a fast one of ours, a forming candle would pass for final.
    """

    _subscription: CandleSubscription
    _history: CandleHistory
    _route: Route
    _session: Session
    _changed: Signal

    def __attrs_post_init__(self) -> None:
        self._series = self._subscription.series
        self._clock = self._route.context.clocks[self._route.venue]
        self._backoff = Backoff(self._route.context.dialer.network.rng, first_s=1)
        self._stuck_since_s = math.inf

    async def run(self) -> None:
        subscription, series = self._subscription, self._series
        await self._check_clock(_CLOCK_AGE_S_MAX)
        # A stream begins with the forming candle. Polling begins with the last closed one.
        first_ns = start_of(series.interval, self._venue_ns())
        if not subscription.venue_topics:
            first_ns = self._final_ns() - series.length_ns
        while True:
            await self._changed.wait_for(lambda: subscription.topic.source is subscription)
            await self._wait_for_end(series.next_ns or first_ns)
            start_ns = series.next_ns or first_ns
            if start_ns < self._final_ns() or subscription.is_behind:
                # Unless the stream has shown a later candle, the clock alone says that it is over.
                is_over = series.newest_ns >= self._final_ns()
                await self._check_clock(_CLOCK_AGE_S_MAX if is_over else _FRESH_CLOCK_AGE_S_MAX)
            start_ns = series.next_ns or first_ns
            if start_ns < self._final_ns():
                await self._fill(start_ns)
                continue
            self._stuck_since_s = math.inf
            if subscription.is_behind and self._venue_ns() < start_ns + series.length_ns:
                self._session.step(subscription, "confirm", None, self._route.context.now())
            await trio.sleep(min(1, subscription.candles.settle_s / 2 + 0.1))

    async def _wait_for_end(self, start_ns: int) -> None:
        subscription, series = self._subscription, self._series
        wait_s = (start_ns + series.length_ns - self._venue_ns()) / 1e9
        with trio.move_on_after(min(max(wait_s + subscription.candles.settle_s, 0), _SLEEP_S_MAX)):
            await self._changed.wait_for(
                lambda: subscription.is_behind or series.next_ns not in (None, start_ns)
            )

    async def _fill(self, start_ns: int) -> None:
        """Ask for one page. If it brings nothing, wait before the next try, or give it up."""
        series, history, final_ns = self._series, self._history, self._final_ns()
        reach = min(history.reach or BACKFILL_MAX, BACKFILL_MAX)
        if start_ns < (oldest_ns := final_ns - reach * series.length_ns):
            self._take(start_ns, oldest_ns, why="they are too old to fetch")
            start_ns = max(series.next_ns or 0, oldest_ns)
        # The row before them is asked for too, since an empty interval repeats its close.
        end_ns = min(final_ns, start_ns + (history.rows_max - 1) * series.length_ns)
        if end_ns <= start_ns:
            return
        instrument, pause_s = self._subscription.interest.instrument, 0.0
        request = history.request(instrument, series.interval, start_ns - series.length_ns, end_ns)
        why = "the venue's history does not have them"
        try:
            reply = await self._route.rest.fetch(request)
            text = reply.body.decode(errors="replace")
            self._take(start_ns, end_ns, url=reply.url, text=text)
        except VenueUnavailable as error:
            why, pause_s = f"no history: {error.detail}", error.retry_after_s
            if (series.next_ns or 0) <= start_ns:
                fault, now = Fault(error.reason, why), self._route.context.now()
                self._session.step(self._subscription, "no_snapshot", fault, now)
        if (series.next_ns or 0) > start_ns:
            self._stuck_since_s = math.inf
            self._backoff.reset()
            return
        self._stuck_since_s = min(self._stuck_since_s, trio.current_time())
        # Giving up helps only if there is something later to deliver.
        has_later = series.waiting or series.overdue
        if has_later and trio.current_time() - self._stuck_since_s >= GIVE_UP_S:
            self._take(start_ns, min([*series.waiting, series.newest_ns or end_ns]), why=why)
            self._stuck_since_s = math.inf
        with trio.move_on_after(max(pause_s, min(self._backoff.next_s(), GIVE_UP_S / 4))):
            await self._changed.wait_for(lambda: (series.next_ns or 0) > start_ns)

    def _take(self, start_ns: int, end_ns: int, **outcome: str) -> None:
        topic, now = self._subscription.topic, self._route.context.now()
        conn = self._session.opened.conn
        record = CandlesRecord(
            now.ns, conn, topic.market, topic.channel, start_ns, end_ns, **outcome
        )
        self._session.receive_history(self._subscription, record, now)

    def _venue_ns(self) -> int:
        return self._clock.venue_ns(self._route.context.now())

    def _final_ns(self) -> int:
        """The end of the latest candle that is final in the history."""
        settle_ns = round(self._subscription.candles.settle_s * 1e9)
        return start_of(self._series.interval, self._venue_ns() - settle_ns)

    async def _check_clock(self, age_s_max: float) -> None:
        """Have the venue's time read, unless that was done lately. Its markets share one read."""
        clock, since_s = self._clock, trio.current_time() - age_s_max
        if self._route.segment.timing is None or clock.answered_s >= since_s:
            return
        clock.suspect()
        with trio.move_on_after(_CLOCK_WAIT_S_MAX):
            while clock.answered_s < since_s:  # noqa: ASYNC110
                await trio.sleep(0.25)
