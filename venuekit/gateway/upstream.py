"""The gateway's subscriptions to its feed: opened for the first client, dropped after the last.

The feed keeps within a venue's rates whatever it is asked, by making requests wait. What is left
to do here is to keep clients from filling that queue, in which a resync would wait too:

- Only a few subscriptions of a venue are starting at a time, and fewer for any one client. One
  that is given up before its turn never reaches the venue.
- Drops are paced. What is not dropped cannot be opened again, so that bounds churn, and it does so
  without refusing anybody: at the limit, one that nobody watches makes way at once.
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
from venuekit.model.errors import BookNotSynchronized, VenuekitError, excerpt
from venuekit.model.events import BookUpdate, Channel, Event, Status, Ticker, Trade
from venuekit.redis.feed import RedisFeed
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
        self.is_queued = True
        self.has_started = False
        self.held = trio.CancelScope()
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

    def review(self) -> None:
        """Have the feed withdraw what has lapsed. After a pause, our copies would not know yet."""
        self._feed._review()

    def lag_s(self, source: Source) -> float | None:
        """How far behind its venue the source is, if that is known."""
        try:
            return self._feed.lag_s(source.market, channel=source.channel)
        except BookNotSynchronized:  # It is still waiting for its turn.
            return None

    def watch(
        self, market: str, channel: Channel, watcher: Watcher, turns: trio.Semaphore
    ) -> Source:
        """`turns` are those of the client that asks. Raises Refusal."""
        if (source := self.sources.get((market, channel))) is None:
            is_full = len(self.sources) >= self._limits.upstream_max
            if is_full and market not in self.pinned() and not self._drop_one_unwatched():
                raise Refusal(
                    "UPSTREAM_LIMIT",
                    f"The gateway follows its limit of {self._limits.upstream_max:,} channels "
                    "(upstream_max). Try again later.",
                )
            source = self.sources[market, channel] = Source(market, channel, self._limits.depth_max)
            source.bystanders = self.ticker_watchers if channel == "ticker" else ()
            self._nursery.start_soon(self._hold, source, turns, name=f"{market} {channel}")
        source.watchers[watcher] = None
        source.changed.notify()
        return source

    def release(self, source: Source, watcher: Watcher) -> None:
        del source.watchers[watcher]
        if not source.watchers:
            source.changed.notify()
            if source.is_queued:
                self._drop(source)

    def _drop_one_unwatched(self) -> bool:
        """What only waits for its drop must not keep out what a client wants."""
        unwatched = next((each for each in self.sources.values() if not each.watchers), None)
        if unwatched is not None:
            self._drop(unwatched)
        return unwatched is not None

    def _drop(self, source: Source) -> None:
        del self.sources[source.market, source.channel]
        if not source.is_queued:
            detail = "no client follows it"
            source.take(Status(source.market, source.channel, "ended", None, detail, 0))
        source.bystanders = ()
        source.held.cancel()

    async def _hold(self, source: Source, turns: trio.Semaphore) -> None:
        with source.held:
            await self._follow(source, turns)

    async def _follow(self, source: Source, turns: trio.Semaphore) -> None:
        market = source.market
        venue = market.partition(":")[0]
        async with AsyncExitStack() as subscribed:
            async with AsyncExitStack() as turn:
                if market not in self.pinned():
                    await turn.enter_async_context(turns)
                    await turn.enter_async_context(self._turns[venue])
                await trio.lowlevel.checkpoint_if_cancelled()
                source.is_queued = False
                try:
                    await subscribed.enter_async_context(
                        self._feed.subscribe(market, channels=[source.channel], handler=source.take)
                    )
                except VenuekitError as error:
                    source.end(excerpt(error))
                with trio.move_on_after(_START_S_MAX):
                    await source.changed.wait_for(lambda: source.has_started)
            # Behind Redis there is no venue to spare.
            drops = None if isinstance(self._feed, RedisFeed) else self._drops[venue]
            await self._outlast_watchers(source, drops)

    async def _outlast_watchers(self, source: Source, drops: Bucket | None) -> None:
        while True:
            await source.changed.wait_for(lambda: not source.watchers)
            with trio.move_on_after(max(self._limits.linger_s, drops.delay_s() if drops else 0)):
                await source.changed.wait_for(lambda: source.watchers)
            await trio.lowlevel.checkpoint_if_cancelled()  # It may have made way just now.
            if not source.watchers and (drops is None or drops.take()):
                self._drop(source)
                return
