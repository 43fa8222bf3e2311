"""What the dashboard reads, and the little that it remembers.

It subscribes to nothing, so no venue hears of it and no book update passes through it.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import NamedTuple, NoReturn

import attrs
import trio

from venuekit.feed.feed import Feed
from venuekit.feed.health import MarketHealth, stream_health
from venuekit.feed.replay import Replay
from venuekit.feed.stream import Stream
from venuekit.gateway import Gateway
from venuekit.inventory import Drift, Fill, Inventory
from venuekit.model.errors import BookNotSynchronized
from venuekit.model.events import BookUpdate, Level
from venuekit.monitor.news import NEWS_KEPT, News, news_of
from venuekit.monitor.reading import Holdings, Reading, by_market
from venuekit.monitor.taps import Taps
from venuekit.monitor.timeline import Timeline
from venuekit.shard.reader import ShardReader
from venuekit.wire.tasks import open_boundary_nursery

SAMPLE_S = 0.4
HISTORY_STEP_S = 1
HISTORY_POINTS = 300

_SCAN_PAUSE_S = 0.05


class Point(NamedTuple):
    """All streams over one step: the sum of their queues, and the worst of their ages."""

    queued: int
    dropped_per_s: float
    consumed_per_s: float
    age_median_s: float | None
    age_p99_s: float | None


class Observer:
    """What only a command knows comes from `awaited` and `unpublished`.

    The first gives the channels that the feed lacks until their venue has said what it lists.
    """

    def __init__(
        self,
        feed: Feed | ShardReader | None,
        inventory: Inventory | None = None,
        gateway: Gateway | None = None,
        awaited: Callable[[], Iterable[MarketHealth]] = tuple,
        unpublished: Callable[[], str | None] | None = None,
    ) -> None:
        self.feed, self.inventory = feed, inventory
        self.taps = Taps(feed if isinstance(feed, Feed) else None)
        self.timeline = Timeline()
        # Apart, so that a busy account's fills push out no drift or halt.
        self.alerts: deque[News] = deque(maxlen=NEWS_KEPT)
        self.fills: deque[News] = deque(maxlen=NEWS_KEPT)
        self.history: deque[Point] = deque(maxlen=HISTORY_POINTS)
        self._gateway, self._awaited, self._unpublished = gateway, awaited, unpublished
        self._drifts: Counter[tuple[str, bool]] = Counter()
        self._numbers: dict[Stream, int] = {}
        self._counter = count(1)
        self._sampled: tuple[float, int, Reading] | None = None

    def read(self) -> Reading:
        health = self.feed.health() if self.feed else None
        streams = self.feed._streams if isinstance(self.feed, Feed) else {}
        self._numbers = {each: self._numbers.get(each) or next(self._counter) for each in streams}
        return Reading(
            health=health,
            markets=by_market(self._awaited()) | by_market(health.markets if health else ()),
            streams=[*self._numbers.values()],
            replayed=self.feed.progress if isinstance(self.feed, Replay) else None,
            unpublished=self._unpublished() if self._unpublished else None,
            holdings=self._holdings(self.inventory) if self.inventory else None,
            gateway=self._gateway.health() if self._gateway else None,
        )

    def sample(self) -> Reading:
        """A reading whose verdicts are of this instant.

        Open pages share the feed's counts and rates for as long as no channel changes its state,
        so that more of them cost little more.
        """
        if not isinstance(self.feed, Feed):
            return self.read()
        self.feed._review()
        now_s, changes = trio.current_time(), self.feed._changed.count
        if self._sampled is not None:
            sampled_s, sampled_changes, reading = self._sampled
            if changes == sampled_changes and now_s - sampled_s < SAMPLE_S:
                holdings = self._holdings(self.inventory) if self.inventory else None
                return attrs.evolve(reading, holdings=holdings)
        self._sampled = now_s, changes, (reading := self.read())
        return reading

    def levels(self, market: str, depth: int) -> tuple[Sequence[Level], Sequence[Level]] | None:
        """The best bids and asks, only if the book is synchronized at this instant."""
        if isinstance(self.feed, Feed):
            self.feed._review()
            now = self.feed._snapshot(market, depth)  # `book` would make every level a Decimal.
            return (now.bids or (), now.asks or ()) if isinstance(now, BookUpdate) else None
        try:
            book = self.feed.book(market) if self.feed else None
        except BookNotSynchronized:
            return None
        return None if book is None else (book.bids[:depth], book.asks[:depth])

    async def run(self, task_status: "trio.TaskStatus[None]") -> None:
        try:
            async with open_boundary_nursery() as nursery:
                if isinstance(self.feed, Feed):
                    nursery.start_soon(self._follow_states, self.feed)
                    nursery.start_soon(self._keep_history, self.feed)
                elif self.feed is not None:
                    nursery.start_soon(self._poll_states)
                if self.inventory is not None:
                    nursery.start_soon(self._follow_inventory, self.inventory)
                task_status.started()
        finally:
            self.taps.close_idle(math.inf)

    def _holdings(self, inventory: Inventory) -> Holdings:
        with inventory._lock:
            breaches = [*inventory._exposures.breached.values()]
        return Holdings(
            exposures=inventory.exposures(),
            accounts=inventory.accounts(),
            breaches=breaches,
            halted=inventory.gate.halted,
            drifts=dict(self._drifts),
        )

    async def _follow_states(self, feed: Feed) -> NoReturn:
        while True:
            changes = feed._changed.count
            self.timeline.note((topic.status, topic.resyncs) for topic in feed._topics.values())
            await trio.sleep(_SCAN_PAUSE_S)
            await feed._changed.wait_for(lambda: feed._changed.count != changes)  # noqa: B023

    async def _poll_states(self) -> NoReturn:
        while True:
            markets = self.sample().markets.values()
            self.timeline.note((each, each.resyncs) for channels in markets for each in channels)
            await trio.sleep(HISTORY_STEP_S)

    async def _keep_history(self, feed: Feed) -> NoReturn:
        while True:
            began_s = trio.current_time()
            earlier = {x: (x._queue.gauge.dropped, x._queue.gauge.consumed) for x in feed._streams}
            await trio.sleep(HISTORY_STEP_S)
            span_s = trio.current_time() - began_s
            queued = dropped = consumed = 0
            medians, tails = [], []
            for stream in feed._streams:
                gauge, before = stream._queue.gauge, earlier.get(stream, (0, 0))
                queued += len(stream._queue)
                dropped += gauge.dropped - before[0]
                consumed += gauge.consumed - before[1]
                # A stream that took nothing has only old ages to give.
                if gauge.consumed > before[1]:
                    health = stream_health((), stream._queue)
                    if health.age_median_s is not None and health.age_p99_s is not None:
                        medians.append(health.age_median_s)
                        tails.append(health.age_p99_s)
            ages = max(medians, default=None), max(tails, default=None)
            self.history.append(Point(queued, dropped / span_s, consumed / span_s, *ages))
            self.taps.close_idle(trio.current_time())

    async def _follow_inventory(self, inventory: Inventory) -> None:
        async with inventory.events() as events:
            async for event in events:
                if isinstance(event, Drift):
                    self._drifts[event.account, event.alert] += 1
                if news := news_of(event):
                    (self.fills if isinstance(event, Fill) else self.alerts).append(news)
