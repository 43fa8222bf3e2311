"""The gateway's subscriptions to its feed: opened for the first client, dropped after the last.

The feed keeps within a venue's rates whatever it is asked, by making requests wait. What is left
to do here is to keep clients from filling that queue, in which a resync would wait too:

- Only a few subscriptions of a venue are starting at a time, and fewer for any one client. One
  that is given up before its turn never reaches the venue.
- Drops are paced. What is not dropped cannot be opened again, so that bounds churn, and it does so
  without refusing anybody.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from typing import Protocol

import trio

from venuekit.feed.feed import Feed
from venuekit.gateway.holdings import Holdings
from venuekit.gateway.limits import Bucket, Limits, Refusal
from venuekit.gateway.mirror import MirrorSide
from venuekit.model.errors import VenuekitError, excerpt
from venuekit.model.events import BookUpdate, Channel, Event, Status, Ticker, Trade
from venuekit.wire.tasks import Signal

TRADES_KEPT = 50
STARTING_A_VENUE_MAX = 16
STARTING_A_CLIENT_MAX = 8
_START_S_MAX = 10
_DROPS_PER_S, _DROPS_BURST = 0.2, 50


class Watcher(Protocol):
    def take(self, source: "Source", event: Event) -> None:
        """Called once the source has taken the event in."""


class Source:
    """One channel of one market. Its data may be used only while it is `trusted`.

    `trouble` is why not. It is None too during an uneventful start, which clients are not told of.
    """

    def __init__(self, market: str, channel: Channel, depth_max: int) -> None:
        self.market = market
        self.channel = channel
        self.watchers: dict[Watcher, None] = {}
        self.changed = Signal()
        self.trusted = False
        self.trouble: Status | None = None
        self.bids = MirrorSide(descending=True, depth_max=depth_max)
        self.asks = MirrorSide(descending=False, depth_max=depth_max)
        self.book: BookUpdate | None = None
        self.ticker: Ticker | None = None
        self.trades: deque[Trade] = deque(maxlen=TRADES_KEPT)
        self.queued: trio.CancelScope | None = trio.CancelScope()
        self.has_started = False
        self.bystanders: Iterable[Watcher] = ()

    def take(self, event: Event) -> None:
        if isinstance(event, BookUpdate):
            if event.snapshot:
                self.bids.clear()
                self.asks.clear()
                self._trust()
            elif not self.trusted:
                return
            self.bids.apply(event.changes.bids)
            self.asks.apply(event.changes.asks)
            self.book = event
        elif isinstance(event, Trade):
            self.trades.append(event)
        elif isinstance(event, Ticker):
            self.ticker = event
            self._trust()
        elif not (isinstance(event, Status) and self._take_status(event)):
            return
        for watcher in (*self.watchers, *self.bystanders):
            watcher.take(self, event)

    def end(self, detail: str) -> None:
        self.take(Status(self.market, self.channel, "ended", "refused", detail, 0))

    def _take_status(self, status: Status) -> bool:
        """Says whether it is news to clients."""
        if status.state == "synchronized":
            self._started()
            if self.channel == "trades" and not self.trusted:  # The others wait for their data.
                self._trust()
                return True
            return False
        if status.state == "ended":
            self._started()
        elif not (self.trusted or status.reason):
            return False
        self.trusted, self.trouble = False, status
        self.trades.clear()
        return True

    def _trust(self) -> None:
        self.trusted, self.trouble = True, None

    def _started(self) -> None:
        self.has_started = True
        self.changed.notify()


class Upstream:
    """`pinned` gives the markets that stay subscribed. `ticker_watchers` see every ticker."""

    def __init__(
        self,
        feed: Feed,
        nursery: trio.Nursery,
        limits: Limits,
        pinned: Callable[[], Iterable[str]],
        holdings: Holdings | None,
    ) -> None:
        self.holdings = holdings
        self.sources: dict[tuple[str, Channel], Source] = {}
        self.ticker_watchers: dict[Watcher, None] = {}
        self.pinned = pinned
        self._feed = feed
        self._nursery = nursery
        self._limits = limits
        self._turns: defaultdict[str, trio.Semaphore] = defaultdict(
            lambda: trio.Semaphore(STARTING_A_VENUE_MAX)
        )
        self._drops: defaultdict[str, Bucket] = defaultdict(
            lambda: Bucket(_DROPS_PER_S, _DROPS_BURST)
        )

    def watch(
        self, market: str, channel: Channel, watcher: Watcher, turns: trio.Semaphore
    ) -> Source:
        """`turns` are those of the client that asks. Raises Refusal."""
        if (source := self.sources.get((market, channel))) is None:
            if len(self.sources) >= self._limits.upstream_max and market not in self.pinned():
                raise Refusal(
                    "UPSTREAM_LIMIT",
                    f"The gateway follows its limit of {self._limits.upstream_max:,} channels "
                    "(upstream_max). Try again later.",
                )
            source = self.sources[market, channel] = Source(market, channel, self._limits.depth_max)
            source.bystanders = self.ticker_watchers if channel == "ticker" else ()
            self._nursery.start_soon(self._follow, source, turns, name=f"{market} {channel}")
        source.watchers[watcher] = None
        source.changed.notify()
        return source

    def release(self, source: Source, watcher: Watcher) -> None:
        del source.watchers[watcher]
        if not source.watchers:
            source.changed.notify()
            if source.queued is not None:
                source.queued.cancel()
                del self.sources[source.market, source.channel]

    async def _follow(self, source: Source, turns: trio.Semaphore) -> None:
        market, queued = source.market, source.queued
        venue = market.partition(":")[0]
        assert queued is not None
        async with AsyncExitStack() as subscribed:
            async with AsyncExitStack() as turn:
                with queued:
                    if market not in self.pinned():
                        await turn.enter_async_context(turns)
                        await turn.enter_async_context(self._turns[venue])
                if queued.cancel_called:
                    return
                source.queued = None
                try:
                    await subscribed.enter_async_context(
                        self._feed.subscribe(market, channels=[source.channel], handler=source.take)
                    )
                except VenuekitError as error:
                    source.end(excerpt(error))
                with trio.move_on_after(_START_S_MAX):
                    await source.changed.wait_for(lambda: source.has_started)
            await self._outlast_watchers(source, self._drops[venue])
            del self.sources[market, source.channel]
            source.take(Status(market, source.channel, "ended", None, "no client follows it", 0))
            source.bystanders = ()

    async def _outlast_watchers(self, source: Source, drops: Bucket) -> None:
        while True:
            await source.changed.wait_for(lambda: not source.watchers)
            with trio.move_on_after(max(self._limits.linger_s, drops.delay_s())):
                await source.changed.wait_for(lambda: source.watchers)
            if not source.watchers and drops.take():
                return
