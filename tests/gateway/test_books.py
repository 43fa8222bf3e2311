"""A client's book is the true one, or the client has been told that it is not."""

from decimal import Decimal, localcontext

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from tests.gateway.support import BTC, Book, served
from venuekit import Level
from venuekit.gateway.book_mirror import MirrorSide

MARKETS = [
    "binance:BTC-USDT",
    "binance:BTC-USDT-PERP",
    "bybit:BTC-USDT-PERP",
    "okx:BTC-USDT",
    "deribit:BTC-USD-PERP",
    "kraken:BTC-USD",
    "kucoin:BTC-USDT",
    "gate:BTC-USDT",
    "gate:BTC-USDT-PERP",
    "bitfinex:BTC-USD",
]
LEVELS = st.lists(st.tuples(st.integers(100, 112), st.integers(0, 2)), max_size=8)


@given(st.lists(LEVELS, max_size=12), st.booleans())
def test_the_changes_within_any_depth_give_exactly_that_window(updates, descending):
    side, true = MirrorSide(descending=descending, depth_max=6), {}
    windows = {depth: {} for depth in range(1, 7)}
    for update in updates:
        with localcontext(prec=1):
            side.apply([Level(Decimal(price), Decimal(size)) for price, size in update])
        true = {price: size for price, size in (true | dict(update)).items() if size}
        rows = [(str(p), str(s)) for p, s in sorted(true.items(), reverse=descending)]
        assert side.rows == rows
        for depth, held in windows.items():
            for price, size in side.changed_within(depth):
                assert held.pop(price, "0") != size
                held |= {} if size == "0" else {price: size}
            assert held == dict(rows[:depth])


@pytest.mark.parametrize("market", MARKETS)
async def test_every_depth_is_true_or_withdrawn_under_faults(autojump_clock, market):
    venue = market.partition(":")[0]
    async with served(venue) as world:
        sim, clients = world.sim, []
        whole, whole_book = await world.connect(), Book()
        await whole.ask({"method": "SUBSCRIBE", "params": [f"depth.{market}"], "id": 1})
        faults = [
            lambda: sim.sweep(market, "buy", 30),
            lambda: sim.spoil_update(market, "crossed"),
            lambda: sim.lose_update(market),
            lambda: sim.disconnect(venue),
            lambda: sim.burst(market, moves=100),
        ]
        # A book that starts from a snapshot of 100 levels knows fewer once the market has moved.
        deepest = 40 if market in ("kucoin:BTC-USDT", "gate:BTC-USDT") else 100
        for depth, fault in zip([1, deepest, 20, 20, 7], faults, strict=True):
            await trio.sleep(1)
            fault()
            await trio.sleep(0.15)
            peer = await world.connect(lines=len(clients) % 2)  # It joins in the thick of it.
            assert (await peer.subscribe("orderbook", market, depth=depth))["type"] == "subscribed"
            clients.append((peer, depth))
            await trio.sleep(5)
        sim.pause()
        await trio.sleep(2)
        books = [Book().follow(peer.drain(), sim, market, depth) for peer, depth in clients]
        for book, (_, depth) in zip(books, clients, strict=True):
            true = sim.book(market, depth=depth)
            assert book.levels() == (true.bids, true.asks)
            assert book.updates > 10
        now = world.feed.book(market)
        assert whole_book.follow(whole.drain(), sim, market, None).levels() == (now.bids, now.asks)
        for book in (books[0], books[1], whole_book):
            assert "closed" in book.reasons
            assert {"gap", "checksum"} & set(book.reasons)
        assert sim.violations == []


async def test_a_late_client_shares_the_numbering_and_gets_its_own_spelling(autojump_clock):
    async with served() as world:
        first, late, other = [await world.connect() for _ in range(3)]
        await first.subscribe("orderbook", BTC)
        await trio.sleep(3)
        await late.subscribe("orderbook", BTC)
        await other.subscribe("orderbook", "btc/usdt")
        await trio.sleep(3.05)
        early, (snapshot, *updates) = first.drain(), late.drain()
        assert early[0]["type"] == snapshot["type"] == "orderbook_snapshot"
        assert len(snapshot["data"]["bids"]) == 20
        assert updates == [each for each in early if each["sequence"] > snapshot["sequence"]]
        assert {each["data"]["symbol"] for each in other.drain()} == {"btc/usdt"}


async def test_one_who_joins_during_an_outage_is_told_and_then_served(autojump_clock):
    async with served(markets=[BTC]) as world:
        await world.feed.wait_synchronized()
        world.sim.outage("bybit", 5)
        await trio.sleep(1)
        peer = await world.connect()
        await peer.subscribe("orderbook", BTC)
        status = await peer.receive()
        assert (status["type"], status["data"]["symbol"]) == ("orderbook_status", BTC)
        await trio.sleep(40)
        assert Book().follow([status, *peer.drain()], world.sim, BTC, 20).snapshots == 1


async def test_a_stalled_client_gets_a_snapshot_and_harms_nobody(autojump_clock):
    simulator = {"history": 10_000}
    async with served(simulator=simulator, queue_bytes_max=20_000) as world:
        sim, healthy, slow = world.sim, await world.connect(), await world.connect()
        for peer in (healthy, slow):
            await peer.subscribe("orderbook", BTC, depth=5)
        half = world.dial()
        await half.send_all(b"GET / HTTP/1.1\r\nHo")
        await half.aclose()
        slow.stalled = True
        while not world.gateway.health().conflations:
            sim.burst(BTC, moves=30)
            await trio.sleep(0.1)
            assert all(each.queued_bytes < 21_000 for each in world.gateway.health().clients)
        assert [each.behind for each in world.gateway.health().clients] == [0, 1]
        await trio.sleep(1)
        sim.outage("bybit", 3)
        await trio.sleep(1)
        slow.stalled = False  # It catches up while there is no book to give it.
        await world.feed.wait_synchronized()
        await trio.sleep(1)
        whole, thinned = (Book().follow(peer.drain(), sim, BTC, 5, 20) for peer in (healthy, slow))
        assert whole.reasons[0] == "closed"
        assert thinned.reasons[0] == "stalled"
        assert thinned.reasons[-1] == whole.reasons[-1]
        assert thinned.updates < whole.updates
        assert thinned.snapshots == 2
        assert thinned.levels() == whole.levels()


async def test_a_slow_depth_stream_starts_again_from_the_whole_book(autojump_clock):
    async with served(queue_bytes_max=20_000) as world:
        peer = await world.connect()
        await peer.ask({"method": "SUBSCRIBE", "params": ["depth.BTC_USDT"], "id": 1})
        await trio.sleep(1)
        peer.stalled = True
        while not world.gateway.health().conflations:
            world.sim.burst(BTC, moves=300)
            await trio.sleep(0.2)
        peer.stalled = False
        await trio.sleep(1.05)
        book, now = Book().follow(peer.drain(), world.sim, BTC, None), world.feed.book(BTC)
        assert (book.reasons, book.snapshots) == (["stalled"], 2)
        assert book.levels() == (now.bids, now.asks)
