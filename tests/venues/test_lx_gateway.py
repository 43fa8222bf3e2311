"""The lx adapter against the real gateway, which has simulated venues behind it."""

import json
import sys
from contextlib import asynccontextmanager
from functools import partial

import attrs
import pytest
import trio
from msgspec.structs import replace

import venuekit
from tests.gateway.support import World, served
from venuekit import BookUpdate, Status, Ticker, Trade, UnknownMarket, UsageError
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.feed.live import open_feed_on
from venuekit.testing import open_simulator
from venuekit.testing.memory import stream_pair
from venuekit.wire.tasks import open_boundary_nursery
from venues.lx.market import LX

(SEGMENT,) = LX.segments
BYBIT, OKX = "bybit:BTC-USDT-PERP", "okx:BTC-USDT-PERP"
LEVELS = 20


class Judge:
    """Holds each event against the upstream's truth, by the venue's id that its frame gave."""

    def __init__(self, sim):
        self.sim, self.events, self.statuses, self._ids = sim, [], {}, {}
        books = attrs.evolve(SEGMENT.books, templates=())
        self.venue = attrs.evolve(
            LX, segments=(attrs.evolve(SEGMENT, decode=self._decode, books=books),)
        )

    def _decode(self, frame):
        data = json.loads(frame)["data"]
        self._ids[data.get("symbol")] = data.get("venue_sequence")
        return SEGMENT.decode(frame)

    def take(self, event):
        self.events.append(event)
        market = event.market.removeprefix("lx:")
        if isinstance(event, Status):
            self.statuses[market, event.channel] = event
            return
        channel = {BookUpdate: "book", Trade: "trades", Ticker: "ticker"}[type(event)]
        assert self.statuses[market, channel].state == "synchronized"
        if isinstance(event, BookUpdate):
            true = self.sim.book(market, self._ids[market], LEVELS)
            assert (event.bids, event.asks) == (true.bids, true.asks)
        elif isinstance(event, Trade):
            true = next(each for each in reversed(self.sim.trades(market)) if each.id == event.id)
            assert (event.price, event.size, event.side) == (true.price, true.size, true.side)

    def subscribe(self, feed, *markets):
        names = [f"lx:{market}" for market in markets]
        return feed.subscribe(
            *names, channels=SEGMENT.channels[:3], depth=LEVELS, handler=self.take
        )

    def reasons(self, market, channel="book", since=0):
        statuses = (each for each in self.events[since:] if isinstance(each, Status))
        ours = (e for e in statuses if (e.market, e.channel) == (f"lx:{market}", channel))
        return [each.reason for each in ours if each.reason]

    async def until_flowing(self, *markets, within_s=60):
        since = len(self.events)
        wanted = {(f"lx:{m}", kind) for m in markets for kind in (BookUpdate, Trade, Ticker)}
        with trio.fail_after(within_s):
            while wanted - {(each.market, type(each)) for each in self.events[since:]}:
                await trio.sleep(0.05)


@asynccontextmanager
async def reading(world, scheme="ws", **options):
    """A feed whose only way out is to `world.gateway`, in memory."""

    async def open_stream(host, port):
        await trio.lowlevel.checkpoint()
        ours, theirs = stream_pair()
        world.gateway._server.admit(theirs, lines=scheme == "tcp", peer="memory")
        return ours

    network = attrs.evolve(world.sim.network, open_stream=open_stream)
    options = {"book_levels": LEVELS, "endpoints": {"lx": f"{scheme}://gw.invalid:1"}} | options
    async with open_feed_on(network, **options) as feed:
        yield feed


async def test_every_instrument_is_the_upstreams_under_its_own_name(autojump_clock):
    venues = ("binance", "bybit", "deribit", "kraken", "okx")
    async with served(*venues) as world, reading(world) as feed:
        true = [each for venue in venues for each in await world.feed.instruments(venue)]
        assert len(await feed.instruments("lx")) == len(true)
        for each in true:
            name = f"lx:{each.market}"
            names = {"venue": "lx", "market": name, "native": each.market}
            relayed = attrs.evolve(each, **names, segment=None, extra={})
            assert await feed.instrument(name) == relayed


@pytest.mark.parametrize("scheme", ["ws", "tcp"])
async def test_an_upstream_fault_arrives_with_its_reason(scheme, autojump_clock):
    async with served("bybit", "okx", simulator={"updates_per_s": 2}) as world:
        sim, judge = world.sim, Judge(world.sim)
        faults = {
            "gap": partial(sim.lose_update, BYBIT),
            "crossed": partial(sim.spoil_update, BYBIT, "crossed"),
            "closed": partial(sim.disconnect, "bybit"),
        }
        async with (
            reading(world, scheme, venues=[judge.venue]) as feed,
            judge.subscribe(feed, BYBIT, OKX),
        ):
            await judge.until_flowing(BYBIT, OKX)
            for reason, cause in faults.items():
                since = len(judge.events)
                cause()
                await trio.sleep(1)
                await judge.until_flowing(BYBIT, OKX)
                assert judge.reasons(BYBIT, since=since) == [reason]
        assert [judge.reasons(OKX, channel) for channel in SEGMENT.channels[:3]] == [[], [], []]
        assert sim.violations == []


async def test_nothing_is_trusted_through_a_long_outage_upstream(autojump_clock):
    async with served(simulator={"updates_per_s": 2}) as world:
        judge = Judge(world.sim)
        async with reading(world, venues=[judge.venue]) as feed, judge.subscribe(feed, BYBIT):
            await judge.until_flowing(BYBIT)
            world.sim.outage("bybit", 300)
            await trio.sleep(0.1)
            since = len(judge.events)
            await trio.sleep(299)
            during = [*judge.statuses.values(), *judge.events[since:]]
            assert {each.state for each in during} == {"synchronizing"}
            assert {each.reason for each in during} <= {"closed", "unreachable"}
            await judge.until_flowing(BYBIT)


async def test_a_venue_with_no_list_holds_up_no_other_and_is_waited_for(autojump_clock):
    async with served("bybit", "okx", simulator={"updates_per_s": 2}) as world:
        world.sim.outage("okx", 60)
        judge = Judge(world.sim)
        async with reading(world, venues=[judge.venue]) as feed, judge.subscribe(feed, BYBIT, OKX):
            await judge.until_flowing(BYBIT, within_s=30)
            assert "cannot get the markets of okx" in judge.statuses[OKX, "book"].detail
            await judge.until_flowing(OKX, within_s=180)


async def test_a_market_outlasts_a_gateway_that_stops_serving_it(autojump_clock):
    serving = ["bybit", "okx"]
    slow = {"updates_per_s": 0.5}
    async with served(*serving, simulator=slow) as world:
        serve = partial(venuekit.serve_gateway, world.feed, venues=lambda: serving)
        world.gateway, judge = await world.nursery.start(serve), Judge(world.sim)
        world.sim.pause(BYBIT)
        spot = "okx:BTC-USDT"
        async with reading(world, venues=[judge.venue]) as feed:
            await feed.instruments("lx")
            async with judge.subscribe(feed, spot):
                await judge.until_flowing(spot)
                serving.remove("okx")
                feed.resync(f"lx:{spot}")
                await trio.sleep(300)
                assert "does not serve 'okx'" in judge.statuses[spot, "book"].detail
                serving.append("okx")
                await judge.until_flowing(spot)


async def test_a_delisting_ends_every_channel(autojump_clock):
    async with served(simulator={"updates_per_s": 1}) as world:
        judge = Judge(world.sim)
        async with reading(world, venues=[judge.venue]) as feed, judge.subscribe(feed, BYBIT):
            await judge.until_flowing(BYBIT)
            world.sim.amend(BYBIT, state="ended")
            await trio.sleep(300)
            ends = {(each.state, each.reason) for each in judge.statuses.values()}
            assert ends == {("ended", "delisted")}
            assert not world.gateway.health().clients


async def test_many_markets_stay_within_the_gateways_limits(autojump_clock):
    async with served(simulator={"updates_per_s": 0.2, "extra_markets": 15}) as world:
        judge = Judge(world.sim)
        async with reading(world, "tcp", venues=[judge.venue]) as feed:
            async with judge.subscribe(feed, *world.sim.markets):
                await trio.sleep(30)
                assert {each.state for each in judge.statuses.values()} == {"synchronized"}
                assert len(world.gateway.health().clients) > 2
        assert [each for each in judge.events if isinstance(each, Status) and each.reason] == []


async def test_what_the_gateway_cannot_give_is_named(autojump_clock):
    async with served() as world, reading(world, book_levels=101) as feed:
        with pytest.raises(UnknownMarket, match=f"Did you mean 'lx:{BYBIT}'"):
            await feed.instrument(f"lx:{OKX}")
        with pytest.raises(UsageError, match="It has: book, trades, ticker"):
            async with feed.subscribe(f"lx:{BYBIT}", channels=["quotes"]):
                pass
        async with feed.subscribe(f"lx:{BYBIT}"):
            with pytest.raises(venuekit.BookNotSynchronized, match=r"1 to 100\. Lower book_levels"):
                await feed.wait_synchronized(f"lx:{BYBIT}")


@pytest.mark.parametrize("scheme", ["ws", "tcp"])
async def test_a_full_gateway_says_so_and_is_not_hammered(scheme, autojump_clock):
    async with served(connections_max=1) as world, reading(world, scheme) as feed:
        for listed in (False, True):
            other, events = await world.connect(lines=True), []
            before = world.gateway.health().refusals
            async with feed.subscribe(f"lx:{BYBIT}", handler=events.append):
                await trio.sleep(60)
                assert any("connections" in (each.detail or "") for each in events), listed
                # The stream and the list each back off, with jitter, from 1 s to 30 s.
                assert world.gateway.health().refusals - before < 30
                await other.stream.aclose()
                await feed.wait_synchronized(f"lx:{BYBIT}")
            await trio.sleep(1)


@pytest.mark.parametrize("market", [BYBIT, "kraken:BTC-USD"])
async def test_the_gateways_updates_fit_the_templates(market, autojump_clock):
    if IMPLEMENTATION != "compiled":
        pytest.skip("the Python version reads no templates")
    decoded, events = [], []
    counting = attrs.evolve(SEGMENT, decode=lambda f: decoded.append(f) or SEGMENT.decode(f))
    async with (
        served(market.partition(":")[0]) as world,
        reading(world, venues=[attrs.evolve(LX, segments=(counting,))]) as feed,
        feed.subscribe(f"lx:{market}", handler=events.append),
    ):
        await trio.sleep(5)
        world.sim.pause()
        await trio.sleep(0.5)
        assert feed.book(f"lx:{market}").asks == world.sim.book(market, depth=LEVELS).asks
    assert sum(b'"pong"' not in each for each in decoded) < 5 < 30 < len(events)


@pytest.mark.parametrize("scheme", ["ws", "tcp", "unix"])
async def test_over_sockets_through_a_restart_and_then_in_replay(scheme, tmp_path):
    listen = f"unix://{tmp_path}/A b" if scheme == "unix" else f"{scheme}://127.0.0.1:0"
    path = tmp_path / "recording.jsonl"

    async def serve(address, task_status):
        async with sim.open_feed() as upstream, open_boundary_nursery() as inner:
            run = partial(venuekit.serve_gateway, upstream, address, venues=["bybit", "okx"])
            task_status.started(((await inner.start(run)).addresses[0], inner.cancel_scope))

    async with (
        open_simulator("bybit", "okx", updates_per_s=30) as sim,
        open_boundary_nursery() as nursery,
    ):
        (address, first), judge = await nursery.start(serve, listen), Judge(sim)
        options = {"venues": [judge.venue], "book_levels": LEVELS, "record": path, "proxy": ""}
        async with (
            venuekit.open_feed(endpoints={"lx": address}, **options) as feed,
            judge.subscribe(feed, BYBIT, OKX),
        ):
            await judge.until_flowing(BYBIT, OKX)
            sim.lose_update(OKX)
            with trio.fail_after(30):
                while "gap" not in judge.reasons(OKX):
                    await trio.sleep(0.02)
            await judge.until_flowing(BYBIT, OKX)
            first.cancel()
            with trio.fail_after(30):
                while any(each.state == "synchronized" for each in judge.statuses.values()):
                    await trio.sleep(0.02)
            assert {each.reason for each in judge.statuses.values()} == {"closed"}
            await nursery.start(serve, address)
            await judge.until_flowing(BYBIT, OKX)
        nursery.cancel_scope.cancel()
    async with (
        venuekit.open_replay(path) as replay,
        replay.subscribe(channels=SEGMENT.channels[:3], depth=LEVELS) as stream,
    ):
        assert [event async for event in stream] == judge.events


async def test_the_command_reads_from_a_unix_socket(tmp_path):
    address = f"unix://{tmp_path}/S"
    async with served(listen=[address], simulator={"in_memory": False}):
        command = [sys.executable, "-m", "venuekit", "watch", "lx:btc-usdt-perp", "--json"]
        command += ["--endpoint", f"lx={address}", "--duration", "3"]
        done = await trio.run_process(command, capture_stdout=True)
    books = [each for each in map(json.loads, done.stdout.splitlines()) if each["type"] == "book"]
    assert {each["market"] for each in books} == {f"lx:{BYBIT}"}


async def test_a_gateway_can_serve_what_it_reads_from_another(autojump_clock):
    async with served() as world, reading(world) as middle, open_boundary_nursery() as nursery:
        serve = partial(venuekit.serve_gateway, middle, venues=["lx"])
        second = World(world.sim, middle, await nursery.start(serve), nursery)
        name, events = f"lx:lx:{BYBIT}", []
        async with reading(second) as feed, feed.subscribe(name, handler=events.append):
            await feed.wait_synchronized(name)
            world.sim.lose_update(BYBIT)
            await trio.sleep(2)
            world.sim.pause()
            await trio.sleep(0.5)
            assert feed.book(name).bids == world.sim.book(BYBIT, depth=LEVELS).bids
        nursery.cancel_scope.cancel()
    assert [each.reason for each in events if isinstance(each, Status) and each.reason] == ["gap"]


async def test_no_trade_is_lost_or_doubted_when_a_quiet_market_is_probed(autojump_clock):
    async with served() as world:
        judge = Judge(world.sim)
        async with reading(world, venues=[judge.venue]) as feed, judge.subscribe(feed, BYBIT):
            for _ in range(3):
                await judge.until_flowing(BYBIT)
                world.sim.pause()
                await trio.sleep(200)
                world.sim.resume()
    ours = [each.id for each in judge.events if isinstance(each, Trade)]
    assert ours == [each.id for each in world.sim.trades(BYBIT)][-len(ours) :]
    assert [judge.reasons(BYBIT, channel) for channel in SEGMENT.channels[:3]] == [[], [], []]


@pytest.mark.parametrize("market", [OKX, "deribit:BTC-USD-20351228-70000-P"])
async def test_every_figure_of_a_ticker_is_relayed(autojump_clock, market):
    ours, theirs = [], []
    async with (
        served(market.partition(":")[0]) as world,
        reading(world) as feed,
        world.feed.subscribe(market, channels=["ticker"], handler=theirs.append),
        feed.subscribe(f"lx:{market}", channels=["ticker"], handler=ours.append),
    ):
        await trio.sleep(5)
        world.sim.pause()
        await trio.sleep(2)
    assert ours[-1].greeks or ours[-1].funding_interval_s
    assert replace(ours[-1], market=market, recv_ns=theirs[-1].recv_ns) == theirs[-1]
