"""A real Redis server that can be made to fail, and the parts on either side of it."""

import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import asynccontextmanager

import trio

from venuekit import BookUpdate, Status
from venuekit.redis.address import read_address
from venuekit.redis.feed import open_redis_feed_at
from venuekit.redis.link import Connector
from venuekit.redis.publisher import RedisPublisher
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

# Point it at valkey-server to run the same tests there.
SERVER = shutil.which(os.environ.get("VENUEKIT_TEST_REDIS", "redis-server"))
HEARTBEAT_S = 0.2
PATIENCE_S = 20
MARKET = "bybit:BTC-USDT-PERP"
OTHER = "bybit:ETH-USDT-PERP"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Redis:
    def __init__(self, folder):
        self.folder, self.port, self.process = folder, free_port(), None
        self.url = f"redis://127.0.0.1:{self.port}"

    def start(self, *options):
        command = [SERVER, "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self.process = subprocess.Popen(
            [*command, *map(str, options)], cwd=self.folder, stdout=subprocess.DEVNULL
        )
        deadline_s = time.monotonic() + PATIENCE_S
        while self.process.poll() is None and time.monotonic() < deadline_s:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.005)
        raise RuntimeError("Redis did not start")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self, *options):
        self.kill()
        self.start(*options)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    async def call(self, command, *words):
        replies = []

        async def work(link):
            replies.append(await link.call(command.encode(), *words))

        await Connector(read_address(self.url), PATIENCE_S).once(work)
        return replies[0]


async def until(condition):
    with trio.fail_after(PATIENCE_S):
        while not condition():
            await trio.sleep(0.005)


def open_reader(url, heartbeat_s=HEARTBEAT_S):
    return open_redis_feed_at(url, heartbeat_s)


@asynccontextmanager
async def publishing(
    sim, url, *markets, channels=("book", "trades", "ticker"), book_levels=100, **options
):
    """Gives the publisher, whose `scope` stops it."""
    publisher = RedisPublisher(read_address(url), **{"heartbeat_s": HEARTBEAT_S} | options)
    publisher.scope = trio.CancelScope()

    async def run():
        with publisher.scope:
            await publisher.run(feed, markets or [MARKET], channels)

    async with sim.open_feed(book_levels=book_levels) as feed, open_boundary_nursery() as nursery:
        publisher.feed = feed
        nursery.start_soon(run)
        yield publisher
        publisher.scope.cancel()


def die(publisher):
    """As if its process were killed: no goodbye, and the leases stay."""
    publisher._senders.clear()
    publisher.scope.cancel()


class Follower:
    """Keeps a book from events alone, and holds it against the true one after each."""

    def __init__(self, sim, market=MARKET, depth=50):
        self.sim, self.market, self.depth = sim, market, depth
        self.events, self.reasons, self.sides = [], [], None
        self.snapshots = self.updates = 0
        self.status = None

    def __call__(self, event):
        self.events.append(event)
        if isinstance(event, Status) and event.channel == "book":
            self.status, self.sides = event, None
            self.reasons.append(event.reason)
        elif isinstance(event, BookUpdate):
            assert self.status.state == "synchronized"
            if event.snapshot:
                self.sides = {}, {}
            self.snapshots += event.snapshot
            self.updates += not event.snapshot
            true = self.sim.book(self.market, event.sequence, self.depth)
            changes = event.changes.bids, event.changes.asks
            for side, levels, best in zip(self.sides, changes, (true.bids, true.asks), strict=True):
                for price, size in levels:
                    side.update({price: size}) if size else side.pop(price, None)
                ours = sorted(side.items(), reverse=side is self.sides[0])
                assert ours[: self.depth] == [tuple(level) for level in best]

    async def moving(self):
        """Wait until the book is synchronized and has been seen to move."""
        updates = self.updates
        await until(lambda: self.sides and self.updates >= updates + 3)

    async def told(self, *reasons):
        await until(lambda: set(reasons) & set(self.reasons))
        self.reasons.clear()


@asynccontextmanager
async def open_hop(redis, **options):
    """A simulator, a publisher, a reader, and a follower whose book is moving."""
    async with (
        open_simulator("bybit", in_memory=True, updates_per_s=50) as sim,
        publishing(sim, redis.url, **options) as publisher,
        open_reader(redis.url) as feed,
    ):
        await until(lambda: feed.venues)
        follower = Follower(sim)
        async with feed.subscribe(MARKET, channels="book,trades,ticker", handler=follower):
            await follower.moving()
            yield sim, publisher, feed, follower
