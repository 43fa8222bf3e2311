"""Simulator, publisher, Redis and gateways, as seen by clients of the `websockets` library."""

import json
import signal
import subprocess
import sys
import threading
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from decimal import Decimal
from functools import partial

import pytest
import trio
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

import venuekit
from tests.redis.support import (
    MARKET,
    PATIENCE_S,
    Follower,
    die,
    open_reader,
    publishing,
    until,
)
from venuekit.cli import main
from venuekit.gateway import serve_gateway
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery


class Client:
    """A thread gathers the texts, and `read` takes them in on Trio's."""

    def __init__(self, socket):
        self.socket, self.texts = socket, []

    def gather(self):
        with suppress(ConnectionClosed):
            for text in self.socket:
                self.texts.append(text)

    async def ask(self, request):
        self.socket.send(json.dumps(request))
        return json.loads(await self.next())

    async def next(self):
        await until(lambda: self.texts)
        return self.texts.pop(0)


@asynccontextmanager
async def open_client(address):
    socket = await trio.to_thread.run_sync(lambda: connect(address, proxy=None).__enter__())
    client = Client(socket)
    (thread := threading.Thread(target=client.gather)).start()
    try:
        yield client
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(socket.close)
            await trio.to_thread.run_sync(thread.join)


class BookClient:
    """Applies the channel protocol, and holds its book against the true one after each message."""

    def __init__(self, client, sim, depth):
        self.client, self.sim, self.depth = client, sim, depth
        self.sides = self.sequence = None

    async def subscribe(self):
        data = {"symbol": MARKET, "depth": self.depth}
        request = {"type": "subscribe", "channel": "orderbook", "data": data}
        with trio.fail_after(PATIENCE_S):  # The gateway may have yet to hear of the publisher.
            while (reply := await self.client.ask(request))["type"] != "subscribed":
                assert reply["data"]["code"] == "INVALID_SYMBOL"
                await trio.sleep(0.2)

    async def step(self):
        message = json.loads(await self.client.next())
        kind, data = message["type"].removeprefix("orderbook_"), message["data"]
        if kind != "snapshot" and self.sequence is not None:
            assert (message["prev_sequence"], message["sequence"]) == (
                self.sequence,
                self.sequence + 1,
            )
        self.sequence = message["sequence"]
        if kind == "status":
            self.sides = None
            return data["reason"]
        if kind == "snapshot":
            self.sides = {"bids": {}, "asks": {}}
        true = self.sim.book(MARKET, int(data["venue_sequence"]), self.depth)
        for name, side in self.sides.items():
            for price, size in (map(Decimal, level) for level in data[name]):
                side.update({price: size}) if size else side.pop(price)
            assert side == dict(getattr(true, name))
        return kind

    async def see(self, *words):
        with trio.fail_after(PATIENCE_S):
            while await self.step() not in words:
                pass


@asynccontextmanager
async def open_gateway(url, **options):
    async with open_reader(url) as feed, open_boundary_nursery() as nursery:
        gateway = await nursery.start(partial(serve_gateway, feed, "127.0.0.1:0", **options))
        yield gateway.addresses[0]
        nursery.cancel_scope.cancel()


async def test_with_faults_at_every_hop_a_clients_book_is_true_or_it_has_been_told(redis):
    async with AsyncExitStack() as stack:
        enter, books = stack.enter_async_context, []
        sim = await enter(open_simulator("bybit", in_memory=True, updates_per_s=50))
        # The gateways come first: a market on the command line waits for its publisher.
        addresses = [await enter(open_gateway(redis.url, markets=[MARKET])) for _ in range(2)]
        publisher = await enter(publishing(sim, redis.url))
        await until(lambda: publisher._listings)

        async def join(address, depth):
            books.append(BookClient(await enter(open_client(address)), sim, depth))
            await books[-1].subscribe()

        async def all_see(*words):
            for book in books:
                await book.see(*words)

        async def recover():
            for word in ("snapshot", "update"):
                await all_see(word)

        for address, depth in zip(addresses * 2, (1, 7, 100, 20), strict=True):
            await join(address, depth)
        await recover()

        sim.lose_update(MARKET)
        await all_see("gap")
        await recover()

        sim.disconnect("bybit")
        await all_see("closed")
        await recover()

        publisher._senders[MARKET]["book"].sequence += 1
        await all_see("gap")
        await recover()

        await redis.call("PUBLISH", f"venuekit:0:book:{MARKET}", "{")
        await all_see("unreadable")
        await recover()

        redis.restart()
        await all_see("closed")
        await recover()

        redis.freeze()
        await all_see("silent")
        redis.thaw()
        await recover()

        die(publisher)
        await all_see("silent")
        books.pop().client.socket.socket.shutdown(2)  # A client vanishes, and another comes.
        await join(addresses[1], 50)
        await enter(publishing(sim, redis.url))
        await recover()


async def test_a_gateway_trusts_no_book_that_is_shallower_than_it_promises(redis):
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        publishing(sim, redis.url) as publisher,
        open_gateway(redis.url, depth_max=150, markets=[MARKET]) as address,
        open_client(address) as client,
    ):
        await until(lambda: publisher._listings)
        await (book := BookClient(client, sim, 150)).subscribe()
        while (data := json.loads(await client.next())["data"])["reason"] != "refused":
            pass
        assert "--depth 150" in data["detail"]
        assert book.sides is None


TRADE = (
    '{ "stream":"trade.SOL_USDC",\n"data":{"e":"trade","t":1,"m":false,"p":"9.50","q":2.0,'
    '"s":"SOL_USDC","note":"\u00e9"}}'
)
DEPTH = '{"data":{"e":"depth","s":"SOL_USDC","b":[["9.5","0"]],"a":[]},"stream":"depth.SOL_USDC"}'


def streams(*names, method="SUBSCRIBE"):
    return {"method": method, "params": names, "id": 1}


async def test_another_programs_messages_reach_clients_of_two_gateways_unchanged(redis):
    async with (
        open_gateway(redis.url, forward=["SOL-USDC"]) as one,
        open_gateway(redis.url, forward=["SOL_USDC"]) as two,
        open_client(one) as first,
        open_client(two) as second,
    ):
        assert "error" in await first.ask(streams("trade.ETH_USDC"))
        assert await redis.call("PUBLISH", "trade.SOL_USDC", TRADE) == 0
        for client in (first, second):
            reply = await client.ask(streams("trade.SOL_USDC", "DEPTH.sol_usdc"))
            assert reply == {"result": None, "id": 1}
        for rubbish in (b"{", b'{"stream":"trade.SOL_USDC","data":"\xff"}', DEPTH):
            await redis.call("PUBLISH", "trade.SOL_USDC", rubbish)
        for channel, text in (("trade.SOL_USDC", TRADE), ("depth.SOL_USDC", DEPTH)):
            assert await redis.call("PUBLISH", channel, text) == 2
            assert [await first.next(), await second.next()] == [text, text]

        await first.ask(streams("depth.SOL_USDC", method="UNSUBSCRIBE"))
        redis.restart()
        told = [json.loads(await first.next()) for _ in range(2)]
        assert [(each["stream"], each["data"]["state"]) for each in told] == [
            ("trade.SOL_USDC", "disconnected"),
            ("trade.SOL_USDC", "connected"),
        ]
        await redis.call("PUBLISH", "trade.SOL_USDC", TRADE)
        assert await first.next() == TRADE


@asynccontextmanager
async def spawn(*arguments):
    command = [sys.executable, "-m", "venuekit", *arguments]
    async with open_boundary_nursery() as nursery:
        run = partial(trio.run_process, command, check=False, deliver_cancel=kill)
        yield await nursery.start(partial(run, stdout=subprocess.PIPE))
        nursery.cancel_scope.cancel()


async def kill(process):
    process.kill()
    await trio.lowlevel.checkpoint()


async def test_the_commands_at_their_real_pace(redis):
    async with open_simulator("bybit") as sim, venuekit.open_redis_feed(redis.url) as feed:
        publish = ("publish", MARKET, "--redis", redis.url)
        serve = ("gateway", "--redis", redis.url, "--listen", "127.0.0.1:0", "--json")
        async with (
            spawn(*publish, f"--endpoint=bybit={sim.endpoints['bybit']}") as publisher,
            spawn(*serve) as gateway,
        ):
            with trio.fail_after(PATIENCE_S):
                (address,) = json.loads(await gateway.stdout.receive_some())["addresses"]
            await until(lambda: feed.venues)
            follower = Follower(sim, depth=100)
            async with (
                feed.subscribe(MARKET, channels="book,trades,ticker", handler=follower),
                open_client(address) as client,
            ):
                await follower.moving()
                await until(lambda: feed.health().synchronized)
                await (book := BookClient(client, sim, 100)).subscribe()
                await book.see("update")

                publisher.send_signal(signal.SIGSTOP)
                await book.see("silent")
                publisher.send_signal(signal.SIGCONT)
                await book.see("update")

                publisher.terminate()
                await book.see("closed")
                assert await publisher.wait() == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["publish", MARKET], "--redis"),
        (["publish", "--redis", "{url}"], "at least one market"),
        (["publish", MARKET, "--redis", "http://:hunter2@h"], "must be redis://"),
        (["gateway", "--redis", "redis://:hunter2/@h"], "must be redis://"),
        (["gateway", "--redis", "{url}", "--record", "x"], "contacts no venue"),
        (["gateway", "--redis", "{url}", "--forward", "a b*"], "not a pair"),
        (["gateway", "--venue", "bybit", "--forward", "A_B"], "--redis too"),
    ],
)
def test_a_mistake_is_one_line(redis, capfd, arguments, words):
    assert main([*(each.format(url=redis.url) for each in arguments), "--duration", "5"]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert words in line
    assert "hunter2" not in line
