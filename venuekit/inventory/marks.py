"""Mark prices: from the feed's tickers, and failing those from position rows."""

import logging
from collections.abc import Callable
from decimal import Decimal

import trio

from venuekit.feed.live import LiveFeed
from venuekit.model.errors import VenuekitError
from venuekit.model.events import Event, Status, Ticker
from venuekit.model.log import log
from venuekit.wire.tasks import Signal


class Marks:
    """A price stands while its ticker is synchronized, and otherwise for `age_s_max`."""

    def __init__(
        self, feed: LiveFeed, age_s_max: float, tell: Callable[[str, Decimal | None], None]
    ) -> None:
        self._feed = feed
        self._age_s_max = age_s_max
        self._tell = tell
        self._signal = Signal()
        self._wanted: set[str] = set()
        self._waiting: list[str] = []
        self._ticking: dict[str, Decimal] = {}
        self._lapsing: dict[str, float] = {}

    def want(self, market: str) -> None:
        if market not in self._wanted:
            self._wanted.add(market)
            self._waiting.append(market)
            self._signal.notify()

    def offer(self, market: str, price: Decimal) -> bool:
        """Whether a price from elsewhere is to be used."""
        if usable := market not in self._ticking and price > 0:
            self._lapsing[market] = trio.current_time() + self._age_s_max
        return usable

    def tick(self) -> None:
        for market in [each for each, at_s in self._lapsing.items() if at_s < trio.current_time()]:
            del self._lapsing[market]
            self._tell(market, None)

    async def run(self) -> None:
        async with self._feed.subscribe(channels=["ticker"], handler=self._take) as stream:
            while True:
                await self._signal.wait_for(lambda: self._waiting)
                market = self._waiting.pop()
                try:
                    await stream.add(market)
                except VenuekitError as error:
                    log(logging.INFO, "%s has no ticker for its mark price: %s", market, error)

    def _take(self, event: Event) -> None:
        if isinstance(event, Ticker) and event.mark_price and event.mark_price > 0:
            self._lapsing.pop(event.market, None)
            if self._ticking.get(event.market) != event.mark_price:
                self._ticking[event.market] = event.mark_price
                self._tell(event.market, event.mark_price)
        elif (
            isinstance(event, Ticker)
            or (isinstance(event, Status) and event.state != "synchronized")
        ) and event.market in self._ticking:
            del self._ticking[event.market]
            self._lapsing[event.market] = trio.current_time() + self._age_s_max
