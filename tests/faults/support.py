"""A simulated feed whose every event is held against the truth as it is delivered."""

from contextlib import asynccontextmanager

import attrs
import pytest
import trio

from tests.feed import support
from tests.feed.support import connects, only, states, venue_of
from venuekit import Status
from venuekit.adapter.discovery import find_venues
from venuekit.testing import open_simulator
from venuekit.testing.oracle import EventOracle

ADAPTERS = find_venues()
# Two markets on one connection: of every venue, and then of every segment.
VENUES = [*support.NEIGHBOURS, ("kraken:BTC-USD", "kraken:ETH-USD")]
BINANCE = [(f"binance:BTC-{k}", f"binance:ETH-{k}") for k in ("USDT", "USDT-PERP", "USD-PERP")]
BYBIT = [(f"bybit:BTC-{k}", f"bybit:ETH-{k}") for k in ("USDT", "USDT-PERP", "USD-PERP")]
SEGMENTS = [*BINANCE, *BYBIT, *VENUES[2:]]
KRAKEN_TICKER = ("kraken", "ticker")
BACK = ("synchronized", None)


def on(pairs):
    return pytest.mark.parametrize(("market", "neighbour"), pairs, ids=[m for m, _ in pairs])


@attrs.define
class Scene:
    """`events` are those since all was first synchronized."""

    sim: object
    feed: object
    oracle: EventOracle
    events: list = attrs.field(factory=list)
    stream: object = None

    def take(self, event):
        self.oracle.take(event)
        self.events.append(event)

    def states(self, market=None, channel="book"):
        return states(self.events, market, channel)

    def details(self, market):
        return [status.detail for status in only(self.events, Status, market) if status.detail]

    def connects(self, market):
        return connects(self.sim, venue_of(market))

    async def assert_level(self, *markets, channels=("book",)):
        """Once the markets stand still, the consumer has all that the venue has."""
        self.sim.pause()
        await trio.sleep(2.5)  # Binance sends a futures ticker every 2 s.
        # Kraken sends a ticker only after a trade, so its best prices are rightly older.
        pairs = [(m, c) for m in markets for c in channels if (venue_of(m), c) != KRAKEN_TICKER]
        behind = [self.oracle.behind(*pair) for pair in pairs]
        assert not any(behind), behind
        self.sim.resume()


@asynccontextmanager
async def watching(
    *markets, channels=("book",), lossless=False, simulated=(), rate=5, extra=0, **options
):
    names = dict.fromkeys(map(venue_of, markets))
    async with (
        open_simulator(
            *(simulated or names), in_memory=True, updates_per_s=rate, extra_markets=extra
        ) as sim,
        sim.open_feed(**options) as feed,
    ):
        scene = Scene(
            sim, feed, EventOracle(sim._world, map(ADAPTERS.get, names), 10, lossless=lossless)
        )
        async with feed.subscribe(*markets, channels=channels, handler=scene.take) as scene.stream:
            with trio.fail_after(600):
                while not feed.health().synchronized:
                    await trio.sleep(1)
            scene.events.clear()
            with trio.fail_after(10**6):
                yield scene
        assert sim.violations == []
