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
from venuekit.gateway.book_mirror import MirrorSide
from venuekit.gateway.inventory_mirror import InventoryMirror
from venuekit.gateway.limits import GatewayLimits, Refusal, TokenBucket
from venuekit.model.errors import BookNotSynchronized, VenuekitError, excerpt
from venuekit.model.events import BookUpdate, Channel, Event, Status, Ticker, Trade
from venuekit.redis.feed import RedisFeed
from venuekit.wire.tasks import Signal

TRADES_KEPT = 50
STARTS_PER_VENUE_MAX = 16
STARTS_PER_CLIENT_MAX = 8
_START_S_MAX = 10
_DROPS_PER_S, _DROPS_BURST = 0.2, 50


class MarketConsumer(Protocol):
    def take(self, mirror: "MarketMirror", event: Event) -> None:
        """Called once the mirror has taken the event in."""


class MarketMirror:
    """One channel of one market. Its data may be used only while it is `trusted`.

    `failure` is why not. It is None too during an uneventful start, which clients are not told of.
    """

    def __init__(self, market: str, channel: Channel, depth_max: int) -> None:
        self.market = market
        self.channel = channel
        self.consumers: dict[MarketConsumer, None] = {}
        self.changed = Signal()
        self.trusted = False
        self.failure: Status | None = None
        self.bids = MirrorSide(descending=True, depth_max=depth_max)
        self.asks = MirrorSide(descending=False, depth_max=depth_max)
        self.book: BookUpdate | None = None
        self.ticker: Ticker | None = None
        self.trades: deque[Trade] = deque(maxlen=TRADES_KEPT)
        self.is_queued = True
        self.has_started = False
        self.held = trio.CancelScope()
        self.passive_consumers: Iterable[MarketConsumer] = ()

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
        for consumer in (*self.consumers, *self.passive_consumers):
            consumer.take(self, event)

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
        self.trusted, self.failure = False, status
        self.trades.clear()
        return True

    def _trust(self) -> None:
        self.trusted, self.failure = True, None

    def _started(self) -> None:
        self.has_started = True
        self.changed.notify()


class Upstream:
    """`pinned` gives the markets that stay subscribed. `ticker_consumers` see every ticker."""

    def __init__(
        self,
        feed: Feed,
        nursery: trio.Nursery,
        limits: GatewayLimits,
        pinned: Callable[[], Iterable[str]],
        holdings: InventoryMirror | None,
    ) -> None:
        self.holdings = holdings
        self.mirrors: dict[tuple[str, Channel], MarketMirror] = {}
        self.ticker_consumers: dict[MarketConsumer, None] = {}
        self.pinned = pinned
        self._feed = feed
        self._nursery = nursery
        self._limits = limits
        self._start_permits: defaultdict[str, trio.Semaphore] = defaultdict(
            lambda: trio.Semaphore(STARTS_PER_VENUE_MAX)
        )
        self._drops: defaultdict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(_DROPS_PER_S, _DROPS_BURST)
        )

    def review(self) -> None:
        """Have the feed withdraw what has lapsed. After a pause, our copies would not know yet."""
        self._feed._review()

    def lag_s(self, mirror: MarketMirror) -> float | None:
        """How far behind its venue the mirror is, if that is known."""
        try:
            return self._feed.lag_s(mirror.market, channel=mirror.channel)
        except BookNotSynchronized:  # It is still waiting for its turn.
            return None

    def watch(
        self, market: str, channel: Channel, consumer: MarketConsumer, start_permits: trio.Semaphore
    ) -> MarketMirror:
        """`start_permits` are those of the client that asks. Raises Refusal."""
        if (mirror := self.mirrors.get((market, channel))) is None:
            is_full = len(self.mirrors) >= self._limits.upstream_max
            if is_full and market not in self.pinned() and not self._drop_one_unused():
                raise Refusal(
                    "UPSTREAM_LIMIT",
                    f"The gateway follows its limit of {self._limits.upstream_max:,} channels "
                    "(upstream_max). Try again later.",
                )
            mirror = self.mirrors[market, channel] = MarketMirror(
                market, channel, self._limits.depth_max
            )
            mirror.passive_consumers = self.ticker_consumers if channel == "ticker" else ()
            self._nursery.start_soon(self._hold, mirror, start_permits, name=f"{market} {channel}")
        mirror.consumers[consumer] = None
        mirror.changed.notify()
        return mirror

    def release(self, mirror: MarketMirror, consumer: MarketConsumer) -> None:
        del mirror.consumers[consumer]
        if not mirror.consumers:
            mirror.changed.notify()
            if mirror.is_queued:
                self._drop(mirror)

    def _drop_one_unused(self) -> bool:
        """What only waits for its drop must not keep out what a client wants."""
        unused = next((each for each in self.mirrors.values() if not each.consumers), None)
        if unused is not None:
            self._drop(unused)
        return unused is not None

    def _drop(self, mirror: MarketMirror) -> None:
        del self.mirrors[mirror.market, mirror.channel]
        if not mirror.is_queued:
            detail = "no client follows it"
            mirror.take(Status(mirror.market, mirror.channel, "ended", None, detail, 0))
        mirror.passive_consumers = ()
        mirror.held.cancel()

    async def _hold(self, mirror: MarketMirror, start_permits: trio.Semaphore) -> None:
        with mirror.held:
            await self._follow(mirror, start_permits)

    async def _follow(self, mirror: MarketMirror, start_permits: trio.Semaphore) -> None:
        market = mirror.market
        venue = market.partition(":")[0]
        async with AsyncExitStack() as subscribed:
            async with AsyncExitStack() as turn:
                if market not in self.pinned():
                    await turn.enter_async_context(start_permits)
                    await turn.enter_async_context(self._start_permits[venue])
                await trio.lowlevel.checkpoint_if_cancelled()
                mirror.is_queued = False
                try:
                    await subscribed.enter_async_context(
                        self._feed.subscribe(market, channels=[mirror.channel], handler=mirror.take)
                    )
                except VenuekitError as error:
                    mirror.end(excerpt(error))
                with trio.move_on_after(_START_S_MAX):
                    await mirror.changed.wait_for(lambda: mirror.has_started)
            # Behind Redis there is no venue to spare.
            drops = None if isinstance(self._feed, RedisFeed) else self._drops[venue]
            await self._drop_when_unused(mirror, drops)

    async def _drop_when_unused(self, mirror: MarketMirror, drops: TokenBucket | None) -> None:
        while True:
            await mirror.changed.wait_for(lambda: not mirror.consumers)
            with trio.move_on_after(max(self._limits.linger_s, drops.delay_s() if drops else 0)):
                await mirror.changed.wait_for(lambda: mirror.consumers)
            await trio.lowlevel.checkpoint_if_cancelled()  # It may have made way just now.
            if not mirror.consumers and (drops is None or drops.take()):
                self._drop(mirror)
                return
