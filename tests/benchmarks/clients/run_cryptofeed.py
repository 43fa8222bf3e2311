"""cryptofeed, with its default settings, which include uvloop."""

import re

from cryptofeed import FeedHandler
from cryptofeed.defines import L2_BOOK, TICKER, TRADES
from cryptofeed.exchanges import Binance, BinanceFutures, Bybit, Coinbase
from tally import CHANNELS, DEPTH, HOST, STREAM, SYMBOLS, Tally

EXCHANGE = {
    "bybit": Bybit,
    "binance-spot": Binance,
    "binance-usdm": BinanceFutures,
    "coinbase": Coinbase,
}[STREAM]
SUFFIX = "-USDT" if STREAM == "binance-spot" else "-USDT-PERP"
NAMES = {symbol: symbol.replace("USDT", SUFFIX) for symbol in SYMBOLS}
RANKS = range(DEPTH or 0)


def read_book(symbol):
    book = feed._l2_book[NAMES[symbol]].book
    return book.bids.to_list(), book.asks.to_list()


tally = Tally(per_ms=0.001, read_book=read_book, packages=["cryptofeed", "uvloop"])
see, see_quote, see_trade = tally.see, tally.see_quote, tally.see_trade


async def on_book(update, receipt_time):
    book = update.book
    see(book.bids.index(0)[0], book.asks.index(0)[0], update.timestamp or 0)


async def on_depth(update, receipt_time):
    book = update.book
    bids, asks = list(map(book.bids.index, RANKS)), list(map(book.asks.index, RANKS))
    see(bids, asks, update.timestamp or 0)


async def on_quote(quote, receipt_time):
    see_quote(quote.bid, quote.ask, quote.timestamp)


async def on_trade(trade, receipt_time):
    see_trade(trade.price, trade.amount)


CALLBACKS = {
    "book": (L2_BOOK, on_depth if DEPTH else on_book),
    "quotes": (TICKER, on_quote),
    "trades": (TRADES, on_trade),
}

for endpoint in EXCHANGE.websocket_endpoints + EXCHANGE.rest_endpoints:
    endpoint.address = re.sub("//[^/]+", f"//{HOST}", endpoint.address)
callbacks = dict(CALLBACKS[channel] for channel in CHANNELS)
feed = EXCHANGE(symbols=list(NAMES.values()), channels=list(callbacks), callbacks=callbacks)
handler = FeedHandler()
handler.add_feed(feed)
handler.run()
