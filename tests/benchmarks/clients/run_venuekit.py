"""venuekit, through its public API, by `async for`, by `handler=` or under asyncio."""

import os
import sys

import trio
from tally import HOST, JOB, STREAM, SYMBOLS, Tally

import venuekit
from venuekit.book.ladder import IMPLEMENTATION

VENUE = STREAM.partition("-")[0]
SUFFIX = "-USDT" if STREAM == "binance-spot" else "-USDT-PERP"
NAMES = {symbol: f"{VENUE}:{symbol.removesuffix('USDT')}{SUFFIX}" for symbol in SYMBOLS}
OPTIONS = {"book_levels": 200, "endpoints": {VENUE: f"https://{HOST}"}}

# The extension is optional, so a failed build would pass the Python version off as the real thing.
if IMPLEMENTATION != "compiled" and "VENUEKIT_PURE_PYTHON" not in os.environ:
    sys.exit("The compiled module was not built. Install a C compiler; delete .bench/venuekit.")


def counter(feed):
    def read_book(symbol):
        book = feed.book(NAMES[symbol])
        return book.bids, book.asks

    return Tally(per_ms=1_000_000, read_book=read_book, packages=["venuekit", "trio"]).see


async def consume(feed, see):
    async with feed.subscribe(*NAMES.values(), overflow="block") as stream:
        async for event in stream:
            if isinstance(event, venuekit.BookUpdate):
                see(event.bid.price, event.ask.price, event.venue_ns or 0)
            else:
                print(event, file=sys.stderr)


async def main_in_asyncio():
    async with venuekit.aio.open_feed(**OPTIONS) as feed:
        await consume(feed, counter(feed))


async def main():
    async with (
        venuekit.open_feed(**OPTIONS) as feed,
        trio.open_nursery() as nursery,
    ):
        if port := JOB.get("dashboard_port"):
            await nursery.start(venuekit.serve_dashboard, feed, f"127.0.0.1:{port}")
        see = counter(feed)

        def handle(event):
            if isinstance(event, venuekit.BookUpdate):
                see(event.bid.price, event.ask.price, event.venue_ns or 0)
            else:
                print(event, file=sys.stderr)

        if "BENCH_HANDLER" in os.environ:
            async with feed.subscribe(*NAMES.values(), handler=handle):
                await trio.sleep_forever()
        await consume(feed, see)


if "BENCH_ASYNCIO" in os.environ:
    import asyncio

    asyncio.run(main_in_asyncio())
else:
    trio.run(main)
