"""ccxt pro on uvloop, with one task for each market, and only the instruments that it needs."""

import asyncio
import os
import re

import ccxt.pro
import uvloop
from tally import HOST, STREAM, SYMBOLS, Tally

SPOT = STREAM == "binance-spot"
NAMES = {s: s.removesuffix("USDT") + ("/USDT" if SPOT else "/USDT:USDT") for s in SYMBOLS}


def on_loopback(urls):
    if isinstance(urls, dict):
        return {name: on_loopback(url) for name, url in urls.items()}
    return re.sub("//[^/]+", f"//{HOST}", urls)


async def consume(exchange, name, see):
    depth = 200 if STREAM == "bybit" else None
    while True:
        book = await exchange.watch_order_book(name, depth)
        see(book["bids"][0][0], book["asks"][0][0], book["timestamp"] or 0)


async def main():
    options = {"fetchMarkets": {"types": ["spot" if SPOT else "linear"]}}
    settings = {"cafile": os.environ["SSL_CERT_FILE"], "options": options}
    exchange = (ccxt.pro.bybit if STREAM == "bybit" else ccxt.pro.binance)(settings)
    exchange.urls["api"] = on_loopback(exchange.urls["api"])
    await exchange.load_markets()

    def read_book(symbol):
        book = exchange.orderbooks[NAMES[symbol]]
        return book["bids"], book["asks"]

    tally = Tally(per_ms=1, read_book=read_book, packages=["ccxt", "orjson", "uvloop"])
    await asyncio.gather(*(consume(exchange, name, tally.see) for name in NAMES.values()))


uvloop.run(main())
