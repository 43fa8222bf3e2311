"""venuekit, through its public API, by `async for`, by `handler=` or under asyncio."""

import os
import sys

import trio
from tally import CHANNELS, DEPTH, HOST, JOB, STREAM, SYMBOLS, Tally

import venuekit
from venuekit import BookUpdate, Quote, Ticker, Trade
from venuekit.book.ladder import IMPLEMENTATION

VENUE = STREAM.partition("-")[0]
SUFFIX = "-USDT" if STREAM == "binance-spot" else "-USDT-PERP"
NAMES = {symbol: f"{VENUE}:{symbol.replace('USDT', SUFFIX)}" for symbol in SYMBOLS}
ADDRESS = f"{os.environ.get('BENCH_SCHEME', 'https')}://{HOST}"
OPTIONS = {"book_levels": 200, "endpoints": {VENUE: ADDRESS}, "record": JOB["record"]}
# Lag is still checked. But a burst is a backlog, which the server's pongs wait behind, and at the
# default limit a long one would rightly be withheld from the consumer.
OPTIONS["lag_s_max"] = 3600
if "BENCH_BUSY_POLL" in os.environ:
    OPTIONS["busy_poll"] = True
WANTED = {
    "channels": ["ticker" if (VENUE, c) == ("coinbase", "quotes") else c for c in CHANNELS],
    "depth": DEPTH,
}

# The extension is optional, so a failed build would pass the Python version off as the real thing.
if IMPLEMENTATION != "compiled" and "VENUEKIT_PURE_PYTHON" not in os.environ:
    sys.exit(f"The compiled module was not built. Install a C compiler; delete {sys.prefix}.")


def open_tally(feed, stop=None):
    def read_book(symbol):
        book = feed.book(NAMES[symbol])
        return book.bids, book.asks

    return Tally(per_ms=1_000_000, read_book=read_book, packages=["venuekit", "trio"], stop=stop)


def handler_for(tally):
    see, see_quote, see_trade = tally.see, tally.see_quote, tally.see_trade

    def handle(event):
        kind = type(event)
        if kind is BookUpdate:
            if DEPTH:
                bids = [(level.price, level.size) for level in event.bids]
                asks = [(level.price, level.size) for level in event.asks]
                see(bids, asks, event.venue_ns or 0)
            else:
                see(event.bid.price, event.ask.price, event.venue_ns or 0)
        elif kind is Trade:
            see_trade(event.price, event.size)
        elif kind is Quote or kind is Ticker:
            see_quote(event.bid.price, event.ask.price, event.venue_ns)
        else:
            print(event, file=sys.stderr)

    return handle


async def consume(feed, handle):
    async with feed.subscribe(*NAMES.values(), **WANTED, overflow="block") as stream:
        async for event in stream:
            handle(event)


async def main_in_asyncio():
    async with venuekit.aio.open_feed(**OPTIONS) as feed:
        await consume(feed, handler_for(open_tally(feed)))


async def main():
    async with venuekit.open_feed(**OPTIONS) as feed, trio.open_nursery() as nursery:
        if port := JOB["dashboard_port"]:
            await nursery.start(venuekit.serve_dashboard, feed, f"127.0.0.1:{port}")
        # A recording is whole, and paid for, only once the feed has closed.
        tally = open_tally(feed, nursery.cancel_scope.cancel if JOB["record"] else None)
        if "BENCH_HANDLER" in os.environ:
            async with feed.subscribe(*NAMES.values(), **WANTED, handler=handler_for(tally)):
                await trio.sleep_forever()
        await consume(feed, handler_for(tally))
    tally.finish()


if "BENCH_ASYNCIO" in os.environ:
    import asyncio

    asyncio.run(main_in_asyncio())
else:
    trio.run(main)
