"""cryptofeed, with its default settings, which include uvloop."""

import re

from cryptofeed import FeedHandler
from cryptofeed.defines import L2_BOOK
from cryptofeed.exchanges import Binance, BinanceFutures, Bybit
from tally import HOST, STREAM, SYMBOLS, Tally

EXCHANGE = {"bybit": Bybit, "binance-spot": Binance, "binance-usdm": BinanceFutures}[STREAM]
SUFFIX = "-USDT" if STREAM == "binance-spot" else "-USDT-PERP"
NAMES = {symbol: symbol.removesuffix("USDT") + SUFFIX for symbol in SYMBOLS}


def read_book(symbol):
    book = feed._l2_book[NAMES[symbol]].book
    return book.bids.to_list(), book.asks.to_list()


see = Tally(per_ms=0.001, read_book=read_book, packages=["cryptofeed", "uvloop"]).see


async def on_book(update, receipt_time):
    book = update.book
    see(book.bids.index(0)[0], book.asks.index(0)[0], update.timestamp or 0)


for endpoint in EXCHANGE.websocket_endpoints + EXCHANGE.rest_endpoints:
    endpoint.address = re.sub("//[^/]+", f"//{HOST}", endpoint.address)
feed = EXCHANGE(symbols=list(NAMES.values()), channels=[L2_BOOK], callbacks={L2_BOOK: on_book})
handler = FeedHandler()
handler.add_feed(feed)
handler.run()
