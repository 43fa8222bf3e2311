"""A simulated feed on the mock clock, and ways to look at what it delivered."""

import json
from contextlib import asynccontextmanager

import attrs
import trio

import venuekit
from venuekit.adapter.discovery import find_venues
from venuekit.testing import open_simulator

# One market of every segment.
MARKETS = [
    "binance:BTC-USDT",
    "binance:BTC-USDT-PERP",
    "binance:BTC-USD-PERP",
    "bybit:BTC-USDT",
    "bybit:BTC-USDT-PERP",
    "bybit:BTC-USD-PERP",
    "okx:BTC-USDT-PERP",
    "deribit:BTC-USD-PERP",
]
# Two markets on one connection of every venue.
NEIGHBOURS = [
    ("binance:BTC-USDT", "binance:ETH-USDT"),
    ("bybit:BTC-USDT-PERP", "bybit:ETH-USDT-PERP"),
    ("okx:BTC-USDT", "okx:ETH-USDT"),
    ("deribit:BTC-USD-PERP", "deribit:ETH-USD-PERP"),
]
CHANNELS = ["book", "trades", "quotes", "ticker"]


def venue_of(market):
    return market.partition(":")[0]


@asynccontextmanager
async def simulated(*markets, updates_per_s=10, **options):
    venues = dict.fromkeys(map(venue_of, markets))
    async with (
        open_simulator(*venues, in_memory=True, updates_per_s=updates_per_s) as sim,
        sim.open_feed(**options) as feed,
    ):
        with trio.fail_after(100_000):
            yield sim, feed


def altered(name, **changes):
    """A built-in adapter with some fields of its segments replaced; a callable gets the old one."""
    venue = find_venues().get(name)
    segments = tuple(
        attrs.evolve(segment, **{k: change(getattr(segment, k)) for k, change in changes.items()})
        for segment in venue.segments
    )
    return attrs.evolve(venue, segments=segments)


def drain(stream):
    events = []
    while True:
        try:
            events.append(stream.receive_nowait())
        except trio.WouldBlock:
            return events


def only(events, kind, market=None):
    return [e for e in events if isinstance(e, kind) and market in (None, e.market)]


def states(events, market=None, channel="book"):
    found = only(events, venuekit.Status, market)
    return [(status.state, status.reason) for status in found if status.channel == channel]


def connects(sim, venue):
    return [request.at_s for request in sim.requests(venue) if request.kind == "connect"]


def pings(sim, venue):
    return [r.at_s for r in sim.requests(venue) if r.kind == "text" and "ping" in r.text]


class Follower:
    """Keeps a book from `changes` alone, as a consumer of deltas would."""

    def __init__(self):
        self.sides = None

    def take(self, event):
        if isinstance(event, venuekit.Status) and event.channel == "book":
            self.sides = None
        elif isinstance(event, venuekit.BookUpdate):
            if event.snapshot:
                self.sides = {}, {}
            for held, levels in zip(
                self.sides, (event.changes.bids, event.changes.asks), strict=True
            ):
                for price, size in levels:
                    held[price] = size
                    if not size:
                        del held[price]

    def top(self, depth):
        bids, asks = self.sides
        return tuple(sorted(bids.items(), reverse=True)[:depth]), tuple(
            sorted(asks.items())[:depth]
        )


def assert_true(sim, events, depth=20):
    """Each update, and a follower of the updates, equals the true book at that sequence."""
    followers = {}
    for event in events:
        follower = followers.setdefault(event.market, Follower())
        follower.take(event)
        if isinstance(event, venuekit.BookUpdate):
            true = sim.book(event.market, event.sequence, depth)
            assert (event.bid, event.ask) == (true.bids[0], true.asks[0])
            assert follower.top(depth) == (true.bids, true.asks)
            if event.bids is not None:
                assert (event.bids[:depth], event.asks[:depth]) == (true.bids, true.asks)


async def replayed(*files, channels=CHANNELS, **options):
    async with (
        venuekit.open_replay(*files) as replay,
        replay.subscribe(channels=channels, **options) as stream,
    ):
        return [event async for event in stream]


def write_records(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records), encoding="utf-8")
    return path
