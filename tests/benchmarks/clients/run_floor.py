"""The floor: venuekit's wire layer hands over frames, and they are only counted."""

import json

import trio
from tally import HOST, JOB, STREAM, SYMBOLS, Tally

from venuekit.wire.dial import Dialer
from venuekit.wire.network import Network
from venuekit.wire.websocket import open_link

if STREAM == "bybit":
    PATH = "/v5/public/linear"
    REQUEST = {"op": "subscribe", "args": [f"orderbook.200.{symbol}" for symbol in SYMBOLS]}
else:
    PATH = "/stream"
    REQUEST = {"method": "SUBSCRIBE", "params": ["btcusdt@depth@100ms"], "id": 1}


async def main():
    see = Tally(per_ms=1, read_book=None, packages=["venuekit", "trio"]).see
    async with open_link(f"wss://{HOST}{PATH}", Dialer(Network())) as link:
        await link.send(json.dumps(REQUEST))
        frames = (await link.receive())[1:]  # The first is the acknowledgement.
        time_ms = JOB["epoch_ms"]
        while True:
            for _ in frames:
                see(None, None, time_ms)
                time_ms += 1
            if (fd := link.idle_fd()) < 0:
                frames = await link.receive()
            else:
                await link.wait_readable(fd)
                frames = link.read()


trio.run(main)
