"""What a program sees is the same under Trio, under asyncio and in plain code."""

import contextvars
import inspect
from decimal import Decimal

import pytest
import trio

import venuekit
from tests.bridge.support import HOSTS, MARKET, OTHER, drain
from tests.redis.conftest import redis  # noqa: F401
from tests.redis.support import publishing
from venuekit import BookNotSynchronized, BookUpdate, Overrun, Status, Trade, UsageError
from venuekit.blocking import Opener
from venuekit.bridge.block import Block
from venuekit.connection.trust_timer import TrustTimer
from venuekit.testing import open_simulator


def on_every_host(test):
    def run(host, **fixtures):
        host = HOSTS[host]()
        host.run(lambda: test(host, **fixtures))

    run.__signature__ = inspect.signature(test)
    return pytest.mark.realtime(pytest.mark.parametrize("host", HOSTS)(run))


async def still(host, served, feed, stream):
    """Stop the market, and take all that it has sent."""
    await feed.wait_synchronized()
    served.pause()
    await caught_up(host, served, feed)
    return drain(stream)


async def caught_up(host, served, feed):
    await host.until(lambda: levels(feed.book(MARKET)) == levels(served.book(MARKET)))


def levels(book):
    return [[tuple(level) for level in side[:20]] for side in (book.bids, book.asks)]


def apply(sides, update):
    for side, changes in zip(sides, (update.changes.bids, update.changes.asks), strict=True):
        if update.snapshot:
            side.clear()
        side.update(changes)
    bids, asks = ([price for price, size in side.items() if size] for side in sides)
    assert (max(bids), min(asks)) == (update.bid.price, update.ask.price)


@pytest.mark.parametrize("overflow", ["latest", "drop_oldest", "block"])
@on_every_host
async def test_the_events_add_up_to_the_book(host, options, overflow):
    sides, count = ({}, {}), 0
    async with (
        host.api.open_feed(**options) as feed,
        feed.subscribe(MARKET, overflow=overflow, capacity=4) as stream,
    ):
        async for event in stream:
            if isinstance(event, BookUpdate):
                apply(sides, event)
                assert 0 <= feed.age_s(event) < 30
                if (count := count + 1) % 5 == 0:
                    await host.sleep(0.1)
                if count == 15:
                    break


@on_every_host
async def test_calls_and_their_errors(host, options):
    async with host.api.open_feed(**options) as feed, feed.subscribe("BYBIT:btc-usdt-perp") as s:
        await s.add(OTHER)
        await feed.wait_synchronized()
        assert s.markets == (MARKET, OTHER)
        assert feed.best(MARKET).bid.market == feed.book(MARKET).market == MARKET
        assert feed.health().synchronized
        assert await feed.instrument(MARKET) in await feed.instruments("bybit")
        await s.remove(OTHER)
        assert {event.market for event in drain(s)} == {MARKET}
        with pytest.raises(BookNotSynchronized, match="no stream subscribes"):
            feed.book(OTHER)
        with pytest.raises(venuekit.UnknownMarket):
            await s.add("bybit:BTC-USTD")
        with pytest.raises(UsageError, match="capacity"):
            async with feed.subscribe(MARKET, capacity=0):
                pass
    with pytest.raises(UsageError, match="book_levels"):
        async with host.api.open_feed(book_levels=0):
            pass


@on_every_host
async def test_health_tells_of_a_consumer_that_has_stopped(host, served, options):
    async with host.api.open_feed(**options) as feed, feed.subscribe(MARKET, name="desk") as stream:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("venuekit.feed.consumer_stats.STOPPED_S", 0.05)
            await host.until(lambda: feed.health().streams[0].state == "stopped")
        assert feed.health().streams[0].waiting_s > 0.05
        await still(host, served, feed, stream)
        (health,) = feed.health().streams
        assert (health.name, health.state, health.waiting_s) == ("desk", "keeping_up", 0)


@on_every_host
async def test_the_overflow_policy_applies_to_all_that_is_not_taken(host, served, options):
    async with (
        host.api.open_feed(**options) as feed,
        feed.subscribe(MARKET, channels="book,trades", capacity=50) as stream,
    ):
        await still(host, served, feed, stream)
        served.burst(MARKET, trades=40)
        await host.until(lambda: feed.health().streams[0].queued == 40)
        assert isinstance(await anext(stream), Trade)
        assert feed.health().streams[0].queued == 39
        served.burst(MARKET, trades=21)
        await host.until(lambda: feed.health().streams[0].dropped == 10)
        overrun, *trades = drain(stream)
        assert (type(overrun), overrun.dropped, len(trades)) == (Overrun, 10, 50)


@on_every_host
async def test_an_update_that_was_not_taken_goes_with_its_books_trust(host, served, options):
    async with host.api.open_feed(**options) as feed, feed.subscribe(MARKET) as stream:
        await still(host, served, feed, stream)
        served.burst(MARKET, moves=5)
        await caught_up(host, served, feed)
        served.outage("bybit", 60)
        await host.until(lambda: not feed.health().synchronized)
        assert {type(event) for event in drain(stream)} == {Status}


@on_every_host
async def test_waits_that_time_out_lose_nothing(host, served, options):
    async with (
        host.api.open_feed(**options) as feed,
        feed.subscribe(MARKET, channels="book,trades") as stream,
    ):
        await still(host, served, feed, stream)
        with pytest.raises(TimeoutError):
            async with host.timeout(0.01):
                await stream.receive()
        taken = []
        for number in range(60):
            served.burst(MARKET, trades=1)
            try:
                async with host.timeout(number / 30_000):
                    taken.append(await stream.receive())
            except TimeoutError:
                pass
        while len(taken) < 60:
            taken.append(await stream.receive())
        assert [trade.price for trade in taken] == [t.price for t in served.trades(MARKET)[-60:]]
        served.outage("bybit", 60)
        await host.until(lambda: not feed.health().synchronized)
        with pytest.raises(TimeoutError):
            async with host.timeout(0.05):
                await feed.wait_synchronized()


@on_every_host
async def test_a_handler_can_call_the_feed_and_its_error_ends_the_block(host, options):
    desk = contextvars.ContextVar("desk")
    desk.set("ours")

    def handle(event):
        if isinstance(event, BookUpdate):
            raise LookupError(feed.book(MARKET).market, desk.get())

    async with host.api.open_feed(**options) as feed:
        with pytest.raises(LookupError) as raised:
            async with feed.subscribe(MARKET, handler=handle) as stream:
                await stream.receive()
        assert raised.value.args == (MARKET, "ours")
        assert feed.health().streams == ()


@on_every_host
async def test_a_bug_in_the_feed_comes_out_as_itself(host, options, monkeypatch):
    broken = []

    async def run(_):
        while not broken:
            await trio.sleep(0.005)
        raise ZeroDivisionError

    monkeypatch.setattr(TrustTimer, "run", run)
    with pytest.raises(ZeroDivisionError):
        async with host.api.open_feed(**options) as feed, feed.subscribe(MARKET) as stream:
            async for _ in stream:
                broken.append(True)


@on_every_host
async def test_a_closed_feed_says_so(host, options):
    async with host.api.open_feed(**options) as feed:
        async with feed.subscribe(MARKET) as stream:
            await feed.wait_synchronized()
            await stream.aclose()
            with pytest.raises(trio.ClosedResourceError):
                await stream.receive()
    assert (feed.health().closed, stream.markets) == (True, ())
    with pytest.raises(BookNotSynchronized):
        feed.book(MARKET)
    with pytest.raises(BookNotSynchronized):
        await feed.wait_synchronized(MARKET)
    with pytest.raises(trio.ClosedResourceError):
        await anext(stream)
    with pytest.raises(trio.ClosedResourceError):
        await feed.instrument(MARKET)
    with pytest.raises(trio.ClosedResourceError):
        async with feed.subscribe(MARKET):
            pass


@on_every_host
async def test_an_error_leaves_a_recording_that_replays_alike(host, options, tmp_path, caplog):
    path, live = tmp_path / "run.jsonl.gz", []
    with pytest.raises(KeyError):
        async with (
            host.api.open_feed(**options, record=path) as feed,
            feed.subscribe(MARKET, overflow="block") as stream,
        ):
            async for event in stream:
                live += [event.sequence] if isinstance(event, BookUpdate) else []
                if len(live) == 10:
                    raise KeyError
    caplog.clear()
    async with host.api.open_replay(path) as replay, replay.subscribe(capacity=2) as stream:
        events = [event async for event in stream]
        await replay.wait_finished()
        assert replay.progress == 1
        with pytest.raises(trio.EndOfChannel):
            await stream.receive()
    assert [e.sequence for e in events if isinstance(e, BookUpdate)][:10] == live
    async with host.api.open_replay(path) as replay, replay.subscribe() as stream:
        assert sum([len(batch) async for batch in stream.batches()]) == len(events)
    assert caplog.messages == []  # A recording that was cut short would be warned of.


@pytest.mark.parametrize("shares_feed", [True, False])
@on_every_host
async def test_an_inventory_and_its_gate(host, served, options, shares_feed):
    account = served.add_account("bybit", "main")
    config = {"accounts": {"main": account.settings}, "limits": {"BTC": {"max_net": 10}}}
    order = {"account": "main", "market": MARKET, "side": "buy", "client_order_id": "a"}
    async with host.api.open_feed(**options) as feed:
        where = {"feed": feed} if shares_feed else {"endpoints": served.endpoints}
        async with host.api.open_inventory(config, **where) as inventory:
            async with inventory.events() as events:
                await inventory.wait_certain()
                account.trade(MARKET, "buy", Decimal(6))
                while not isinstance(await events.receive(), venuekit.Fill):
                    pass
                await host.until(lambda: inventory.net("BTC") == 6)
                assert [position.market for position in inventory.positions()] == [MARKET]
                with pytest.raises(venuekit.OrderRefused, match="max_net"):
                    inventory.gate.reserve(**order, size=Decimal(5))
                inventory.gate.halt()
                async for event in events:
                    if isinstance(event, venuekit.Halt):
                        break
    with pytest.raises(venuekit.PositionUncertain):
        inventory.net("BTC")
    with pytest.raises(venuekit.OrderRefused):
        inventory.gate.reserve(**order, size=Decimal(1))


@pytest.fixture
def published(redis):  # noqa: F811
    simulating = Block(lambda: open_simulator("bybit"), lambda block, sim: (block, sim))
    with Opener(simulating) as (block, sim):
        with Opener(Block(lambda: publishing(sim, redis.url, heartbeat_s=1), print, block)):
            yield redis.url


@on_every_host
async def test_a_feed_from_redis(host, published):
    async with host.api.open_redis_feed(published) as feed:
        await host.until(lambda: feed.venues == ("bybit",))
        async with feed.subscribe(MARKET) as stream:
            while not isinstance(await stream.receive(), BookUpdate):
                pass
            assert feed.book(MARKET).spread > 0
        assert [each.market for each in await feed.instruments("bybit")] == [MARKET]
