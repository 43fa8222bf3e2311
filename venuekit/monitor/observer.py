"""Collects the state that the dashboard shows, and keeps a short history of it.

It subscribes to nothing, so it causes no request to a venue and handles no book update.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import NamedTuple, NoReturn

import attrs
import trio

from venuekit.feed.feed import find_view
from venuekit.feed.health import MarketHealth
from venuekit.feed.source import BookReader, FeedView, StreamView
from venuekit.gateway import Gateway
from venuekit.inventory import AccountStatus, Drift, Fill, Inventory
from venuekit.inventory.inventory import runtime_of
from venuekit.model.errors import BookNotSynchronized
from venuekit.model.events import BookUpdate, Level
from venuekit.monitor.recent_trades import RecentTrades
from venuekit.monitor.snapshot import InventorySnapshot, Snapshot, by_market
from venuekit.monitor.timeline import (
    ENTRIES_KEPT,
    ChannelSample,
    Timeline,
    TimelineEntry,
    entry_for,
)

SAMPLE_S = 0.4
HISTORY_STEP_S = 1
HISTORY_POINTS = 300
DRIFT_ALARM_S = 600

_SCAN_PAUSE_S = 0.05


class HistoryPoint(NamedTuple):
    """One step of history: the totals of all streams, and the worst of their event ages."""

    queued: int
    dropped_per_s: float
    consumed_per_s: float
    age_median_s: float | None
    age_p99_s: float | None


class Observer:
    """The dashboard's source of data.

    A command may supply `pending`, which lists the channels that wait for their venue's instrument
    list, and `unpublished`, which says why publishing to Redis is down.
    """

    def __init__(
        self,
        feed: BookReader | None,
        inventory: Inventory | None = None,
        gateway: Gateway | None = None,
        pending: Callable[[], Iterable[MarketHealth]] = tuple,
        unpublished: Callable[[], str | None] | None = None,
    ) -> None:
        self.feed, self.inventory = feed, inventory
        # A sharded feed keeps its topics in other processes, so it has no view and is polled.
        self._view = find_view(feed) if feed else None
        self.recent_trades = RecentTrades(self._view)
        self.timeline = Timeline()
        # These are kept apart, so that a busy or flapping account cannot push out a drift or halt.
        self.alerts: deque[TimelineEntry] = deque(maxlen=ENTRIES_KEPT)
        self.fills: deque[TimelineEntry] = deque(maxlen=ENTRIES_KEPT)
        self.account_changes: deque[TimelineEntry] = deque(maxlen=ENTRIES_KEPT)
        self.history: deque[HistoryPoint] = deque(maxlen=HISTORY_POINTS)
        self._gateway, self._pending, self._unpublished = gateway, pending, unpublished
        self._drifts: Counter[tuple[str, bool]] = Counter()
        self._drift_alerts: deque[tuple[float, TimelineEntry]] = deque(maxlen=ENTRIES_KEPT)
        self._polled_faults: dict[tuple[str, str], MarketHealth] = {}
        self._numbers: dict[StreamView, int] = {}
        self._counter = count(1)
        self._sampled: tuple[float, int, Snapshot] | None = None

    def read(self) -> Snapshot:
        health = self.feed.health() if self.feed else None
        streams = self._view.streams() if self._view else ()
        self._numbers = {each: self._numbers.get(each) or next(self._counter) for each in streams}
        channels = self._with_lasting_reasons(health.markets if health else ())
        return Snapshot(
            health=health,
            markets=by_market(self._pending()) | by_market(channels),
            streams=[*self._numbers.values()],
            replayed=self._view.progress() if self._view else None,
            unpublished=self._unpublished() if self._unpublished else None,
            inventory=self._read_inventory(self.inventory) if self.inventory else None,
            gateway=self._gateway.health() if self._gateway else None,
        )

    def sample(self) -> Snapshot:
        """Like `read`, but reuse recent counts and rates if no channel has changed state.

        States are always current, and many open pages cost little more than one.
        """
        if self._view is None:
            return self.read()
        self._view.review()
        now_s, changes = trio.current_time(), self._view.revision
        if self._sampled is not None:
            sampled_s, sampled_changes, snapshot = self._sampled
            if changes == sampled_changes and now_s - sampled_s < SAMPLE_S:
                inventory = self._read_inventory(self.inventory) if self.inventory else None
                return attrs.evolve(snapshot, inventory=inventory)
        self._sampled = now_s, changes, (snapshot := self.read())
        return snapshot

    def levels(self, market: str, depth: int) -> tuple[Sequence[Level], Sequence[Level]] | None:
        """Return the best bids and asks, or None unless the book is synchronized right now."""
        if self._view is not None:
            self._view.review()
            now = self._view.snapshot(market, depth)  # `book` would make every level a Decimal.
            return (now.bids or (), now.asks or ()) if isinstance(now, BookUpdate) else None
        try:
            book = self.feed.book(market) if self.feed else None
        except BookNotSynchronized:
            return None
        return None if book is None else (book.bids[:depth], book.asks[:depth])

    def drift_alerts(self) -> list[TimelineEntry]:
        """The drifts above `drift_alert` that are recent enough for a banner, oldest first."""
        since_s = trio.current_time() - DRIFT_ALARM_S
        return [entry for at_s, entry in self._drift_alerts if at_s > since_s]

    async def run(self, task_status: "trio.TaskStatus[None]") -> None:
        try:
            async with trio.open_nursery() as nursery:
                if self._view is not None:
                    nursery.start_soon(self._follow_states, self._view)
                    nursery.start_soon(self._keep_history, self._view)
                elif self.feed is not None:
                    nursery.start_soon(self._poll_states)
                if self.inventory is not None:
                    nursery.start_soon(self._follow_inventory, self.inventory)
                task_status.started()
        finally:
            self.recent_trades.close_idle(math.inf)

    def _with_lasting_reasons(self, channels: Iterable[MarketHealth]) -> list[MarketHealth]:
        """Give a channel that is recovering the reason for its break, which later steps omit."""
        found, earlier, self._polled_faults = [], self._polled_faults, {}
        for each in channels:
            shown, key = each, (each.market, each.channel)
            if each.state not in ("synchronized", "ended"):
                topic = self._view.topic(*key) if self._view else None
                if not each.reason and (fault := topic.last_fault if topic else earlier.get(key)):
                    shown = attrs.evolve(each, reason=fault.reason, detail=fault.detail)
                self._polled_faults[key] = shown
            found.append(shown)
        return found

    def _read_inventory(self, inventory: Inventory) -> InventorySnapshot:
        exposures = runtime_of(inventory).exposures
        with exposures.lock:
            # A breach holds the value that first passed the limit, which may have grown since.
            breaches = [
                attrs.evolve(breach, value=bucket.net if rule == "max_net" else bucket.gross)
                if not exposures.fault(breach.asset, breach.account)
                else breach
                for (bucket, rule), breach in exposures.breached.items()
            ]
        return InventorySnapshot(
            exposures=inventory.exposures(),
            accounts=inventory.accounts(),
            breaches=breaches,
            halted=inventory.gate.halted,
            drifts=dict(self._drifts),
        )

    async def _follow_states(self, view: FeedView) -> NoReturn:
        while True:
            revision = view.revision
            self.timeline.note(
                ChannelSample(x.status, x.resyncs, x.last_fault) for x in view.topics()
            )
            await trio.sleep(_SCAN_PAUSE_S)
            await view.wait_changed(revision)

    async def _poll_states(self) -> NoReturn:
        while True:
            markets = self.sample().markets.values()
            self.timeline.note(ChannelSample(x, x.resyncs, None) for each in markets for x in each)
            await trio.sleep(HISTORY_STEP_S)

    async def _keep_history(self, view: FeedView) -> NoReturn:
        while True:
            began_s = trio.current_time()
            earlier = {stream: stream.counts() for stream in view.streams()}
            await trio.sleep(HISTORY_STEP_S)
            span_s = trio.current_time() - began_s
            queued = dropped = consumed = 0
            medians, tails = [], []
            for stream in view.streams():
                queued_now, dropped_now, consumed_now = stream.counts()
                _, dropped_before, consumed_before = earlier.get(stream, (0, 0, 0))
                queued += queued_now
                dropped += dropped_now - dropped_before
                consumed += consumed_now - consumed_before
                # The ages of a stream that consumed nothing in this step are out of date.
                if consumed_now > consumed_before:
                    health = stream.health()
                    if health.age_median_s is not None and health.age_p99_s is not None:
                        medians.append(health.age_median_s)
                        tails.append(health.age_p99_s)
            ages = max(medians, default=None), max(tails, default=None)
            self.history.append(HistoryPoint(queued, dropped / span_s, consumed / span_s, *ages))
            self.recent_trades.close_idle(trio.current_time())

    async def _follow_inventory(self, inventory: Inventory) -> None:
        async with inventory.events() as events:
            async for event in events:
                if (entry := entry_for(event, inventory)) is None:
                    continue
                if isinstance(event, Drift):
                    self._drifts[event.account, event.alert] += 1
                    if event.alert:
                        self._drift_alerts.append((trio.current_time(), entry))
                if isinstance(event, Fill):
                    self.fills.append(entry)
                elif isinstance(event, AccountStatus):
                    self.account_changes.append(entry)
                else:
                    self.alerts.append(entry)
