"""Mark prices: the fresher of what the feed's ticker and a position row from REST last said."""

import logging
import math
from collections.abc import Callable
from decimal import Decimal

import trio

from venuekit.feed.feed import view_of
from venuekit.feed.live import LiveFeed
from venuekit.model.errors import VenuekitError
from venuekit.model.events import Event, Ticker
from venuekit.model.log import log
from venuekit.wire.tasks import Signal


class MarkPrices:
    """The mark prices in use. Each is valid for `age_s_max` from the message or snapshot with it.

    `on_price` is called with each new price from a ticker, and with None for one that has expired.
    """

    def __init__(
        self, feed: LiveFeed, age_s_max: float, on_price: Callable[[str, Decimal | None], None]
    ) -> None:
        self._feed, self._view = feed, view_of(feed)
        self._age_s_max = age_s_max
        self._on_price = on_price
        self._signal = Signal()
        self._wanted: set[str] = set()
        self._waiting: list[str] = []
        self._prices: dict[str, tuple[Decimal, float]] = {}

    def want(self, market: str) -> None:
        if market not in self._wanted:
            self._wanted.add(market)
            self._waiting.append(market)
            self._signal.notify()

    def expires_s(self, market: str) -> float:
        """When its price lapses, which is in the past if it has none."""
        return self._prices[market][1] + self._age_s_max if market in self._prices else -math.inf

    def offer(self, market: str, price: Decimal, as_of_s: float) -> bool:
        """Take a price unless a later one is held. True if the price has changed."""
        held, held_s = self._prices.get(market, (None, -math.inf))
        if price <= 0 or as_of_s < max(held_s, trio.current_time() - self._age_s_max):
            return False
        self._prices[market] = price, as_of_s
        return price != held

    def expire(self, slept_s: float = 0) -> None:
        """Withdraw the prices that are too old. `slept_s` is missing from the monotonic clock."""
        if slept_s:
            self._prices = {x: (price, at_s - slept_s) for x, (price, at_s) in self._prices.items()}
        for market in [x for x in self._prices if self.expires_s(x) < trio.current_time()]:
            del self._prices[market]
            self._on_price(market, None)

    async def run(self) -> None:
        async with self._feed.subscribe(
            channels=["ticker"], handler=self._take, name="mark prices"
        ) as stream:
            while True:
                await self._signal.wait_for(lambda: self._waiting)
                market = self._waiting.pop()
                try:
                    await stream.add(market)
                except VenuekitError as error:
                    log(logging.INFO, "%s has no ticker for its mark price: %s", market, error)

    def _take(self, event: Event) -> None:
        if not (isinstance(event, Ticker) and event.mark_price):
            return
        # A ticker that is merged from several streams repeats a mark price whose stream has died.
        confirmed_s = self._view.confirmed_s(event.market, "ticker")
        as_of_s = event.clock_s if confirmed_s is None else min(event.clock_s, confirmed_s)
        if self.offer(event.market, event.mark_price, as_of_s):
            self._on_price(event.market, event.mark_price)
