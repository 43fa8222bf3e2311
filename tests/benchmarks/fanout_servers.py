"""The three servers of the fan-out benchmark. Each runs as a process, on the same updates.

The gateway is handed book events, and works out its windows and its messages. The other two are
handed finished messages, which spares them that work.

A line `RATE COUNT` on standard input sends that many updates. Any other line is answered with the
process's CPU time, its resident memory and how often a client was conflated.
"""

import asyncio
import json
import os
import random
import sys
import time
from decimal import Decimal
from functools import partial
from pathlib import Path

import trio
import trio_websocket
import websockets.asyncio.server

import venuekit
from venuekit.session.topic import Timestamp

MARKET = "bench:BTC-USDT"
DEPTH = 20
LEVELS_A_MESSAGE = 11
# Low, so that the stalled client reaches it within a trial.
QUEUE_BYTES_MAX = 128 * 1024
BIDS = [f"{64_999 - n}.5" for n in range(100)]
ASKS = [f"{65_000 + n}.5" for n in range(100)]


def changes(count):
    dice = random.Random(count)

    def side(prices, levels):
        chosen = sorted(dice.sample(prices[:DEPTH], levels))
        return [(price, f"{dice.randrange(10)}.{dice.randrange(10**5):05}1") for price in chosen]

    bids = LEVELS_A_MESSAGE // 2
    return [(side(BIDS, bids), side(ASKS, LEVELS_A_MESSAGE - bids)) for _ in range(count)]


def as_changes(bids, asks):
    return venuekit.Changes(
        *(tuple(venuekit.Level(*map(Decimal, row)) for row in side) for side in (bids, asks))
    )


def message(sequence, bids, asks):
    """As the gateway writes it. `venue_sequence` carries the time at which the update was due."""
    data = {"symbol": MARKET, "bids": bids, "asks": asks}
    data |= {"venue_sequence": time.monotonic_ns(), "venue_time": None}
    fields = {"type": "orderbook_update", "channel": "orderbook", "sequence": sequence}
    fields |= {"prev_sequence": sequence - 1, "timestamp": time.time_ns() // 10**6, "data": data}
    return json.dumps(fields, separators=(",", ":"))


def report(conflations=0):
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    figures = [time.process_time(), pages * os.sysconf("SC_PAGE_SIZE"), conflations]
    print(json.dumps(figures), flush=True)


async def obey(read_line, sleep, send, prepare=lambda *sides: sides, conflations=int):
    while line := await read_line(sys.stdin.readline):
        if len(words := line.split()) != 2:
            report(conflations())
            continue
        updates = [prepare(*each) for each in changes(int(words[1]))]
        report(conflations())
        began_ns = time.monotonic_ns()
        for number, update in enumerate(updates):
            due_ns = began_ns + int(number * 1e9 / float(words[0]))
            if (wait_ns := due_ns - time.monotonic_ns()) > 0:
                await sleep(wait_ns / 1e9)
            await send(number + 2, update, due_ns)


class OneBook(venuekit.Feed):
    """A feed with no venue behind it, so that only the fan-out is measured."""

    def _now(self):
        return Timestamp(time.time_ns(), trio.current_time())

    async def instrument(self, market):
        sizes = {"tick_size": Decimal("0.5"), "lot_size": Decimal("0.000001")}
        names = {"venue": "bench", "native": "BTCUSDT", "base": "BTC", "quote": "USDT"}
        return venuekit.Instrument(kind="spot", **names, **sizes)

    async def _add(self, stream, markets):
        if markets:
            self.topic = self._create(MARKET, "book", None)
            self._join(stream, self.topic)
            self.topic.set_status("synchronized", None, self._now())
            whole = as_changes(*([(price, "1") for price in side] for side in (BIDS, ASKS)))
            self.publish(whole, 0, snapshot=True)

    def publish(self, levels, due_ns, snapshot=False):
        self.topic.publish(
            venuekit.BookUpdate(
                MARKET, due_ns, snapshot, None, None, levels, None, None, None, *self._now()
            )
        )


async def gateway():
    async def send(_, levels, due_ns):
        feed.publish(levels, due_ns)

    feed = OneBook()
    # The benchmark's clients answer no pings.
    limits = {"queue_bytes_max": QUEUE_BYTES_MAX, "ping_every_s": 3600}
    async with trio.open_nursery() as nursery:
        serve = partial(venuekit.serve_gateway, feed, "127.0.0.1:0", venues=["bench"], **limits)
        running = await nursery.start(serve)
        print(running.addresses[0].rpartition(":")[2], flush=True)
        read_line = trio.to_thread.run_sync
        await obey(read_line, trio.sleep, send, as_changes, lambda: running.health().conflations)
        nursery.cancel_scope.cancel()


async def plain_loop():
    async def serve(request):
        clients.append(client := await request.accept())
        await client.get_message()
        await client.send_message("orderbook_snapshot")
        await trio.sleep_forever()

    async def send(sequence, update, _):
        text = message(sequence, *update)
        for client in clients:
            await client.send_message(text)

    clients = []
    async with trio.open_nursery() as nursery:
        server = await nursery.start(trio_websocket.serve_websocket, serve, "127.0.0.1", 0, None)
        print(server.port, flush=True)
        await obey(trio.to_thread.run_sync, trio.sleep, send)


async def broadcast():
    async def serve(client):
        clients.append(client)
        await client.recv()
        await client.send("orderbook_snapshot")
        await client.wait_closed()

    async def send(sequence, update, _):
        websockets.asyncio.server.broadcast(clients, message(sequence, *update))
        await asyncio.sleep(0)

    clients = []
    options = {"compression": None, "ping_interval": None}
    async with websockets.asyncio.server.serve(serve, "127.0.0.1", 0, **options) as server:
        print(server.sockets[0].getsockname()[1], flush=True)
        await obey(asyncio.to_thread, asyncio.sleep, send)


if __name__ == "__main__":
    if sys.argv[1] == "websockets.broadcast":
        asyncio.run(broadcast())
    else:
        trio.run({"gateway": gateway, "trio-websocket loop": plain_loop}[sys.argv[1]])
