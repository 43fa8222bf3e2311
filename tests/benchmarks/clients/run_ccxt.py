"""ccxt pro on uvloop, with only the instruments that it needs.

`watch_*` hands over just the latest of the updates that arrive together, which would spare ccxt
nearly all of the consumer's work in a burst. So it is called only to subscribe, and the consumer
takes the place of the method that would wake it. That also saves ccxt a future for each update.
"""

import asyncio
import os
import re

import ccxt.pro
import uvloop
from ccxt.async_support.base.ws.client import Client
from tally import CHANNELS, DEPTH, HOST, STREAM, SYMBOLS, Tally

VENUE = STREAM.partition("-")[0]
SPOT = STREAM == "binance-spot"
SUFFIX = "/USDT" if SPOT else "/USDT:USDT"
NAMES = {symbol: symbol.replace("-", "/").replace("USDT", SUFFIX) for symbol in SYMBOLS}


def on_loopback(urls):
    if isinstance(urls, dict):
        return {name: on_loopback(url) for name, url in urls.items()}
    return re.sub("//[^/]+", f"//{HOST}", urls)


def consumers(tally):
    """The consumer of each result, by the name under which ccxt announces it."""
    see, see_quote, see_trade = tally.see, tally.see_quote, tally.see_trade

    def on_book(book):
        see(book["bids"][0][0], book["asks"][0][0], book["timestamp"] or 0)

    def on_depth(book):
        see(book["bids"][:DEPTH], book["asks"][:DEPTH], book["timestamp"] or 0)

    def on_quote(quote):
        see_quote(quote["bid"], quote["ask"], quote["timestamp"])

    def on_trades(cache):
        for trade in cache:
            see_trade(trade["price"], trade["amount"])
        cache.clear()

    by_prefix = {
        **dict.fromkeys(["orderbook:", "orderbook::", "level2::"], on_depth if DEPTH else on_book),
        **dict.fromkeys(["bidask:bookTicker@", "ticker::"], on_quote),
        **dict.fromkeys(["trade:", "trade::", "market_trades::"], on_trades),
    }
    return {prefix + name: each for prefix, each in by_prefix.items() for name in NAMES.values()}


def subscribe(exchange, channel, name):
    if channel == "book":
        return exchange.watch_order_book(name, 200 if VENUE == "bybit" else None)
    if channel == "trades":
        return exchange.watch_trades(
            name, params={"name": "aggTrade"} if VENUE == "binance" else {}
        )
    return exchange.watch_bids_asks([name]) if VENUE == "binance" else exchange.watch_ticker(name)


async def main():
    options = {"fetchMarkets": {"types": ["spot" if SPOT else "linear"]}}
    settings = {"cafile": os.environ["SSL_CERT_FILE"], "options": options}
    if VENUE == "coinbase":
        del settings["options"]
    exchange = getattr(ccxt.pro, VENUE)(settings)
    exchange.urls["api"] = on_loopback(exchange.urls["api"])
    exchange.has["fetchCurrencies"] = False
    await exchange.load_markets()

    def read_book(symbol):
        book = exchange.orderbooks[NAMES[symbol]]
        return book["bids"], book["asks"]

    find = consumers(
        Tally(per_ms=1, read_book=read_book, packages=["ccxt", "orjson", "uvloop"])
    ).get

    def resolve(client, result, message_hash):
        if consume := find(message_hash):
            consume(result)

    Client.resolve = resolve
    await asyncio.gather(*(subscribe(exchange, c, n) for c in CHANNELS for n in NAMES.values()))


uvloop.run(main())
