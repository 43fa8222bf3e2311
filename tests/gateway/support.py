"""A gateway on the mock clock, and clients that hold it to its protocols."""

import json
from collections import deque
from contextlib import asynccontextmanager
from decimal import Decimal
from functools import partial

import trio
from wsproto import ConnectionType, WSConnection, events

import venuekit
from venuekit.testing import open_simulator
from venuekit.testing.memory import stream_pair
from venuekit.wire.tasks import open_boundary_nursery

BTC, ETH = "bybit:BTC-USDT", "bybit:ETH-USDT"


class Peer:
    """A client in memory. It reads in the background, unless it is stalled."""

    def __init__(self, stream, lines):
        self.stream = stream
        self.inbox = deque()
        self.closed = self.status = None
        self.pings = 0
        self.answers_pings = True
        self.stalled = False
        self.ended = trio.Event()
        self.websocket = None if lines else WSConnection(ConnectionType.CLIENT)
        self._sending = trio.Lock()

    async def write(self, data):
        async with self._sending:
            await self.stream.send_all(data)

    async def send(self, request):
        text = request if isinstance(request, str | bytes) else json.dumps(request)
        if self.websocket is None:
            await self.write((text.encode() if isinstance(text, str) else text) + b"\n")
        else:
            kind = events.TextMessage if isinstance(text, str) else events.BytesMessage
            await self.write(self.websocket.send(kind(text)))

    async def receive(self):
        with trio.fail_after(30):
            while not self.inbox:
                await trio.sleep(0.01)
        return self.inbox.popleft()

    async def ask(self, request):
        """The next reply. Market data stays in the inbox."""
        await self.send(request)
        with trio.fail_after(10):
            while not (replies := [each for each in self.inbox if "id" in each]):
                await trio.sleep(0.01)
        self.inbox.remove(replies[0])
        return replies[0]

    async def subscribe(self, channel, symbol=None, **more):
        data = {"symbol": symbol, **more}
        return await self.ask({"id": "s", "type": "subscribe", "channel": channel, "data": data})

    def drain(self):
        messages = list(self.inbox)
        self.inbox.clear()
        return messages

    async def read(self):
        held = b""
        try:
            async for data in self.stream:
                if self.websocket is None:
                    *lines, held = (held + data).split(b"\n")
                    self.inbox.extend(map(json.loads, lines))
                else:
                    self.websocket.receive_data(data)
                    held = await self._take_events(held)
                while self.stalled:
                    await trio.sleep(0.1)
        except (trio.ClosedResourceError, trio.BrokenResourceError):
            pass
        self.ended.set()

    async def _take_events(self, held):
        for event in self.websocket.events():
            match event:
                case events.AcceptConnection():
                    self.status = 101
                case events.RejectConnection():
                    self.status = event.status_code
                case events.TextMessage():
                    held += event.data.encode()
                    if event.message_finished:
                        self.inbox.append(json.loads(held))
                        held = b""
                case events.Ping():
                    self.pings += 1
                    if self.answers_pings:
                        await self.write(self.websocket.send(event.response()))
                case events.CloseConnection():
                    self.closed = event.code, event.reason
        return held


class World:
    def __init__(self, sim, feed, gateway, nursery):
        self.sim, self.feed, self.gateway, self.nursery = sim, feed, gateway, nursery

    def dial(self, lines=False):
        ours, theirs = stream_pair()
        self.gateway._server.admit(theirs, lines=lines, peer="memory")
        return ours

    async def connect(self, lines=False, origin=None, host="gateway"):
        peer = Peer(self.dial(lines), lines)
        self.nursery.start_soon(peer.read)
        if not lines:
            headers = [(b"origin", origin.encode())] if origin else []
            await peer.write(peer.websocket.send(events.Request(host, "/any", [], headers)))
            with trio.fail_after(30):
                while peer.status is None and not peer.ended.is_set():
                    await trio.sleep(0.01)
        return peer

    def followed(self):
        return {(each.market, each.channel) for each in self.feed.health().markets}


@asynccontextmanager
async def served(*venues, listen=(), simulator=None, book_levels=100, **settings):
    venues = venues or ("bybit",)
    options = {"in_memory": True} | (simulator or {})
    async with (
        open_simulator(*venues, **options) as sim,
        sim.open_feed(book_levels=book_levels) as feed,
        open_boundary_nursery() as nursery,
    ):
        settings = {"venues": tuple(sim.endpoints)} | settings
        gateway = await nursery.start(partial(venuekit.serve_gateway, feed, *listen, **settings))
        with trio.fail_after(10_000):
            yield World(sim, feed, gateway, nursery)
        nursery.cancel_scope.cancel()


class Book:
    """What a client of either protocol holds. `sides` is None while it has been told not to."""

    def __init__(self):
        self.sides = self.sequence = self.venue_sequence = None
        self.reasons = []
        self.snapshots = self.updates = 0

    def take(self, message):
        data = message["data"]
        if "stream" in message:
            kind = "snapshot" if data.get("snapshot") else data["e"]
            sequence, previous, sides = data["u"], data["pu"], (data.get("b"), data.get("a"))
        else:
            kind = message["type"].removeprefix("orderbook_")
            sequence, previous = message["sequence"], message.get("prev_sequence")
            sides = data.get("bids"), data.get("asks")
        if kind != "snapshot" and self.sequence is not None:
            assert (sequence, previous) == (self.sequence + 1, self.sequence)
        self.sequence, self.venue_sequence = sequence, data.get("venue_sequence")
        if kind == "status":
            assert data["state"] != "synchronized"
            self.sides = None
            self.reasons.append(data["reason"])
            return
        if kind == "snapshot":
            self.sides = {}, {}
        self.snapshots += kind == "snapshot"
        self.updates += kind != "snapshot"
        for held, rows in zip(self.sides, sides, strict=True):
            for price, size in rows:
                if size == "0":
                    del held[price]
                else:
                    held[price] = size

    def levels(self):
        bids, asks = ([(Decimal(p), Decimal(s)) for p, s in side.items()] for side in self.sides)
        return tuple(sorted(bids, reverse=True)), tuple(sorted(asks))

    def follow(self, messages, sim, market, depth, every=1):
        """Each message leaves exactly the true book as of that message, or none."""
        for left, message in enumerate(messages, 1 - len(messages)):
            self.take(message)
            if left % every:  # The simulator is slow to look far back.
                continue
            if self.sides is not None and self.venue_sequence is not None:
                true = sim.book(market, self.venue_sequence, depth)
                assert self.levels() == (true.bids, true.asks)
        return self
