"""A client that follows each venue's rules holds the true book."""

from itertools import pairwise

import attrs
import pytest
import trio

from tests.simulator.clients import (
    BINANCE_COINM,
    BINANCE_SPOT,
    BINANCE_USDM,
    BYBIT,
    DERIBIT,
    EACH_VENUE,
    OKX,
    BookStream,
    NaiveBook,
    by_market,
)
from venuekit.testing import open_simulator

IN_STREAM = [
    BYBIT,
    BookStream("bybit:BABYDOGE-USDT", "/v5/public/spot", "orderbook.200.BABYDOGEUSDT", 200),
    BookStream("bybit:BTC-USD-PERP", "/v5/public/inverse", "orderbook.1000.BTCUSD", 1000),
    OKX,
    BookStream("okx:BTC-USD-20351228-70000-C", OKX.path, "books:BTC-USD-351228-70000-C", 400),
    DERIBIT,
    BookStream("deribit:PEPE-USDC-PERP", DERIBIT.path, "book.PEPE_USDC-PERPETUAL.agg2"),
]
OVER_REST = [
    BINANCE_SPOT,
    BINANCE_USDM,
    BINANCE_COINM,
    attrs.evolve(BINANCE_SPOT, topic="ethusdt@depth"),
    attrs.evolve(BINANCE_USDM, topic="btcusdt@depth@500ms"),
]


def assert_true_throughout(sim, stream, updates, depth=None):
    book = NaiveBook()
    for update in updates:
        book.apply(update)
        true = sim.book(stream.market, update.sequence, depth or stream.depth)
        assert book.sides(depth) == (true.bids, true.asks)


@pytest.mark.parametrize("stream", IN_STREAM, ids=by_market)
async def test_a_book_from_the_stream_is_true_with_no_trimming(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        updates = await stream.updates(socket, 12)
    assert len(updates) > 10
    assert [update.previous for update in updates] == [None, *(u.sequence for u in updates[:-1])]
    assert_true_throughout(sim, stream, updates)


@pytest.mark.parametrize("stream", OVER_REST, ids=by_market)
async def test_a_rest_snapshot_joins_the_stream(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        await trio.sleep(1.5)
        snapshot = await stream.snapshot(sim)
        updates = await stream.updates(socket, 12)
    assert all(later.previous == earlier.sequence for earlier, later in pairwise(updates))
    after = [update for update in updates if update.sequence > snapshot.sequence]
    assert len(after) > 10
    assert len(snapshot.bids) == 1000 < len(sim.book(stream.market).bids)
    assert_true_throughout(sim, stream, [snapshot, *after], depth=500)


@pytest.mark.parametrize("stream", [BINANCE_SPOT, BINANCE_USDM], ids=by_market)
async def test_snapshots_land_inside_updates_and_at_their_ends(stream, autojump_clock):
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        ids = []
        for _ in range(20):
            await trio.sleep(0.3)
            ids.append((await stream.snapshot(sim, limit=5)).sequence)
        updates = [message["data"] for message in await socket.during(1) if "data" in message]
    covering = [next(u for u in updates if u["U"] <= last <= u["u"]) for last in ids]
    assert {u["u"] == last for u, last in zip(covering, ids, strict=True)} == {True, False}
    consecutive = {later["U"] == earlier["u"] + 1 for earlier, later in pairwise(updates)}
    assert consecutive == {stream is BINANCE_SPOT}


async def test_a_late_subscriber_to_a_slow_topic_joins_with_no_gap(autojump_clock):
    stream = attrs.evolve(DERIBIT, topic="book.BTC-PERPETUAL.agg2")
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as early:
        await trio.sleep(1.5)
        async with stream.open(sim) as late:
            for socket in (late, early):
                updates = await stream.updates(socket, 3)
                assert all(b.previous == a.sequence for a, b in pairwise(updates))
                assert_true_throughout(sim, stream, updates)


@pytest.mark.parametrize("stream", EACH_VENUE, ids=by_market)
async def test_books_are_true_over_real_sockets(stream):
    async with open_simulator(stream.venue, updates_per_s=200) as sim, stream.open(sim) as socket:
        updates = []
        if stream.rest:
            await socket.receive()
            updates.append(await stream.snapshot(sim))
        while len(updates) < 30:
            news = await stream.updates(socket, 0.05)
            updates += [new for new in news if not updates or new.sequence > updates[0].sequence]
    assert_true_throughout(sim, stream, updates, depth=50)


async def test_an_update_names_a_level_that_changed_and_changed_back(autojump_clock):
    """A snapshot from inside the update holds the level's passing size."""
    stream = attrs.evolve(BINANCE_SPOT, topic="ethusdt@depth")
    async with open_simulator(in_memory=True) as sim, stream.open(sim) as socket:
        snapshots = []
        for _ in range(100):
            await trio.sleep(0.3)
            snapshots.append(await stream.snapshot(sim, limit=100))
        updates = await stream.updates(socket, 2)
    for snapshot in snapshots:
        bridge = next(update for update in updates if update.sequence > snapshot.sequence)
        assert_true_throughout(sim, stream, [snapshot, bridge], depth=50)
