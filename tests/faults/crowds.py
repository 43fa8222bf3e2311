"""Scenes with many books or many messages, for tests and, at full size, for the benchmark."""

import itertools

import attrs
import trio

import venuekit
from tests.feed.support import only
from venuekit.testing import open_simulator
from venuekit.testing.running import installed

# The benchmark's published figures are for these venues and shares.
VENUES = ("binance", "bybit", "okx", "deribit", "kraken")
# Of every hundred books. A thousand take twelve connections.
_SHARES = {
    "binance:SIM{}-USDT": 8,
    "binance:SIM{}-USDT-PERP": 4,
    "binance:SIM{}-USD-PERP": 4,
    "bybit:SIM{}-USDT": 13,
    "bybit:SIM{}-USDT-PERP": 13,
    "bybit:SIM{}-USD-PERP": 13,
    "okx:SIM{}-USDT": 11,
    "deribit:SIM{}-USDC-PERP": 17,
    "kraken:SIM{}-USD": 17,
}


def spread(books):
    """That many markets, over every segment."""
    return [
        m for pattern, share in _SHARES.items() for m in numbered(pattern, share * books // 100)
    ]


def spread_over(venues, books):
    """That many markets, taken in turn from each segment of those venues."""
    simulated = [installed().get(venue) for venue in venues]
    markets = (
        listing.instrument.market
        for number in itertools.count(1)
        for each in simulated
        for listing in each.extra_listings(f"SIM{number}")
    )
    return list(itertools.islice(markets, books))


def shallow(venue, levels=30):
    """Its extra markets have few levels, since writing deep books is most of what a test costs."""
    simulated = installed().get(venue)

    def extra(base):
        return [attrs.evolve(each, levels=levels) for each in simulated.extra_listings(base)]

    return attrs.evolve(simulated, extra_listings=extra)


def numbered(pattern, count):
    return [pattern.format(number) for number in range(1, count + 1)]


async def assert_all_true(sim, feed, markets, depth=10):
    sim.pause()
    await trio.sleep(1.5)
    for market in markets:
        book, true = feed.book(market), sim.book(market, None, depth)
        assert (book.bids[:depth], book.asks[:depth]) == (true.bids, true.asks), market
    assert sim.violations == []


async def flood(messages, levels):
    """A reconnect, a deep snapshot and a burst of four times a stream's capacity."""
    market, other = "deribit:BTC-USD-PERP", "bybit:BTC-USDT"
    simulated = installed().get("deribit")
    (listing,) = [each for each in simulated.listings if each.instrument.market == market]
    listing = attrs.evolve(listing, levels=levels, price=listing.price * 10)
    simulated = attrs.evolve(simulated, listings=(listing,))
    trades, beside, trades_ahead = [], [], []

    def note(event):
        beside.append(event)
        trades_ahead.append(len(trades))

    async with (
        open_simulator(
            simulated, "bybit", in_memory=True, history=messages, backlog_bytes_max=2**30
        ) as sim,
        sim.open_feed() as feed,
        feed.subscribe(other, handler=note),
        feed.subscribe(market, channels=["book", "trades"], capacity=messages // 4) as stream,
        trio.open_nursery() as nursery,
    ):

        async def consume():
            async for event in stream:
                assert not isinstance(event, venuekit.Overrun)
                if isinstance(event, venuekit.Trade):
                    trades.append(event)

        nursery.start_soon(consume)
        await feed.wait_synchronized()
        sim.disconnect("deribit")
        await trio.sleep(0.1)
        await feed.wait_synchronized()
        await trio.sleep(0.5)
        trades.clear()
        sim.burst(market, moves=messages // 10, trades=messages - messages // 10)
        # The mock clock stands still meanwhile, so starving shows as the order of delivery.
        while not trades:
            await trio.lowlevel.checkpoint()
        trades_ahead.clear()
        sim.burst(other, moves=1)
        await trio.sleep(1)
        assert trades_ahead[0] < messages / 2
        await assert_all_true(sim, feed, [market, other])
        book, true = feed.book(market), sim.book(market)
        assert (book.bids, book.asks) == (true.bids, true.asks)
        assert len(trades) >= messages * 0.9
        kept = sim.trades(market)
        count = min(len(trades), len(kept))
        assert [each.id for each in trades[-count:]] == [each.id for each in kept[-count:]]
        assert [each.reconnects for each in feed.health().connections] == [0, 1]
        assert [each.reason for each in only(beside, venuekit.Status)] == [None] * 4
        nursery.cancel_scope.cancel()
