"""The gateway's subscriptions to its feed: opened for the first client, dropped after the last.

The feed queues requests to keep within a venue's rate limits, and a resync waits in the same queue.
Two rules keep clients from filling it:

- Only a few subscriptions start at a time for each venue, and fewer for each client. One that is
  cancelled while it waits never reaches the venue.
- Drops are rate-limited, which also limits how often a market can be subscribed again. No client is
  refused because of this: at `upstream_max`, an unused subscription is evicted at once.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from typing import TypeAlias

import attrs
import trio

from venuekit.feed.feed import Feed, view_of
from venuekit.gateway.book_mirror import MirrorSide
from venuekit.gateway.inventory_mirror import InventoryMirror
from venuekit.gateway.limits import GatewayLimits, Refusal, TokenBucket
from venuekit.model.errors import BookNotSynchronized, VenuekitError, excerpt
from venuekit.model.events import (
    BookUpdate,
    Candle,
    Channel,
    Event,
    Liquidation,
    Reason,
    Status,
    Ticker,
    Trade,
)
from venuekit.session.topic import CANDLES_KEPT
from venuekit.wire.tasks import Signal

TRADES_KEPT = 50
STARTS_PER_VENUE_MAX = 16
STARTS_PER_CLIENT_MAX = 8
_START_S_MAX = 10
_DROPS_PER_S, _DROPS_BURST = 0.2, 50


# A consumer is called with each event after the mirror has applied it.
MarketConsumer: TypeAlias = Callable[[Event], None]
Consumers: TypeAlias = dict[MarketConsumer, None]


class MarketMirror:
    """The gateway's copy of one channel of one market. It may be used only while `trusted`.

    `failure` says why it is not. It is also None during a normal start, which clients do not see.
    """

    def __init__(self, market: str, channel: Channel, depth_max: int, passive: Consumers) -> None:
        self.market = market
        self.channel = channel
        self.consumers: Consumers = {}
        self.changed = Signal()
        self.trusted = False
        self.failure: Status | None = None
        self.bids = MirrorSide(descending=True, depth_max=depth_max)
        self.asks = MirrorSide(descending=False, depth_max=depth_max)
        self.book: BookUpdate | None = None
        self.ticker: Ticker | None = None
        self.trades: deque[Trade] = deque(maxlen=TRADES_KEPT)
        self.closed_candles: deque[Candle] = deque(maxlen=CANDLES_KEPT)
        self.forming: Candle | None = None
        self.is_queued = True
        self.has_started = False
        self.scope = trio.CancelScope()
        self.passive_consumers = passive  # These get its events, but do not keep it subscribed.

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
        elif isinstance(event, Candle):
            self.forming = None if event.closed else event
            if event.closed:
                self.closed_candles.append(event)
        elif not isinstance(event, Status | Liquidation):
            return
        if isinstance(event, Status) and not self._take_status(event):
            return
        for consumer in self.consumers | self.passive_consumers:
            consumer(event)

    def end(self, reason: Reason | None, detail: str) -> None:
        self.take(Status(self.market, self.channel, "ended", reason, detail, 0))

    def _take_status(self, status: Status) -> bool:
        """Apply a status, and return whether clients must hear of it."""
        if status.state in ("synchronized", "ended"):
            self.has_started = True
            self.changed.notify()
        if status.state == "synchronized":
            # A book or a ticker is trusted only once its data has arrived.
            if is_news := self.channel not in ("book", "ticker") and not self.trusted:
                self._trust()
            return is_news
        if not (status.state == "ended" or self.trusted or status.reason):
            return False
        self.trusted, self.failure, self.forming = False, status, None
        self.trades.clear()
        return True

    def _trust(self) -> None:
        self.trusted, self.failure = True, None


@attrs.define(eq=False, slots=False)
class Upstream:
    """The mirrors of all subscribed markets. `pinned` gives the markets that are never dropped."""

    _feed: Feed
    _nursery: trio.Nursery
    _limits: GatewayLimits
    pinned: Callable[[], Iterable[str]]
    holdings: InventoryMirror | None

    def __attrs_post_init__(self) -> None:
        self.mirrors: dict[tuple[str, Channel], MarketMirror] = {}
        self.ticker_consumers: Consumers = {}
        self.view = view_of(self._feed)
        self._start_permits = defaultdict[str, trio.Semaphore](
            lambda: trio.Semaphore(STARTS_PER_VENUE_MAX)
        )
        self._drops = defaultdict[str, TokenBucket](lambda: TokenBucket(_DROPS_PER_S, _DROPS_BURST))

    def lag_s(self, mirror: MarketMirror) -> float | None:
        """Return how far the mirror is behind its venue, if that is known."""
        try:
            return self._feed.lag_s(mirror.market, channel=mirror.channel)
        except BookNotSynchronized:  # The subscription has not started yet.
            return None

    def watch(
        self, market: str, channel: Channel, consumer: MarketConsumer, permits: trio.Semaphore
    ) -> MarketMirror:
        """Add a consumer, and subscribe with its client's permits if needed. Raises Refusal."""
        if (mirror := self.mirrors.get((market, channel))) is None:
            if len(self.mirrors) >= self._limits.upstream_max and market not in self.pinned():
                self._evict_unused()
            passive = self.ticker_consumers if channel == "ticker" else {}
            mirror = MarketMirror(market, channel, self._limits.depth_max, passive)
            self.mirrors[market, channel] = mirror
            self._nursery.start_soon(self._follow, mirror, permits, name=f"{market} {channel}")
        mirror.consumers[consumer] = None
        mirror.changed.notify()
        return mirror

    def release(self, mirror: MarketMirror, consumer: MarketConsumer) -> None:
        del mirror.consumers[consumer]
        if not mirror.consumers:
            mirror.changed.notify()
            if mirror.is_queued:
                self._drop(mirror)

    def _evict_unused(self) -> None:
        unused = next((each for each in self.mirrors.values() if not each.consumers), None)
        if unused is None:
            raise Refusal(
                "UPSTREAM_LIMIT",
                f"The gateway follows its limit of {self._limits.upstream_max:,} channels "
                "(upstream_max). Try again later.",
            )
        self._drop(unused)

    def _drop(self, mirror: MarketMirror) -> None:
        del self.mirrors[mirror.market, mirror.channel]
        if not mirror.is_queued:
            mirror.end(None, "no client follows it")
        mirror.passive_consumers = {}
        mirror.scope.cancel()

    async def _follow(self, mirror: MarketMirror, start_permits: trio.Semaphore) -> None:
        market, channel = mirror.market, mirror.channel
        venue = market.partition(":")[0]
        with mirror.scope:
            async with AsyncExitStack() as subscribed:
                async with AsyncExitStack() as permits:
                    if market not in self.pinned():
                        await permits.enter_async_context(start_permits)
                        await permits.enter_async_context(self._start_permits[venue])
                    await trio.lowlevel.checkpoint_if_cancelled()
                    mirror.is_queued = False
                    try:
                        await subscribed.enter_async_context(
                            self._feed.subscribe(
                                market, channels=[channel], handler=mirror.take, name="gateway"
                            )
                        )
                    except VenuekitError as error:
                        mirror.end("refused", excerpt(error))
                    with trio.move_on_after(_START_S_MAX):
                        await mirror.changed.wait_for(lambda: mirror.has_started)
                # Through Redis, a drop costs the venue nothing, so it is not rate-limited.
                drops = None if self.view.relay else self._drops[venue]
                await self._drop_when_unused(mirror, drops)

    async def _drop_when_unused(self, mirror: MarketMirror, drops: TokenBucket | None) -> None:
        while True:
            await mirror.changed.wait_for(lambda: not mirror.consumers)
            with trio.move_on_after(max(self._limits.linger_s, drops.delay_s() if drops else 0)):
                await mirror.changed.wait_for(lambda: mirror.consumers)
            await trio.lowlevel.checkpoint_if_cancelled()  # It may have just been evicted.
            if not mirror.consumers and (drops is None or drops.take()):
                self._drop(mirror)
                return
