"""nautilus_trader's Rust node, with a Python actor as the consumer.

The actor keeps its own Rust books, which costs much less than reading managed ones from the
cache. The WebSocket is plain, since its client trusts no certificate but the built-in roots.
"""

from nautilus_trader.core import nautilus_pyo3 as nautilus
from tally import CHANNELS, DEPTH, HOST, STREAM, SYMBOLS, Tally

SUFFIX = {
    "bybit": "-LINEAR.BYBIT",
    "binance-spot": ".BINANCE",
    "binance-usdm": "-PERP.BINANCE",
    "coinbase": ".COINBASE",
}
IDS = {symbol: nautilus.InstrumentId.from_str(symbol + SUFFIX[STREAM]) for symbol in SYMBOLS}
BOOKS = {id_: nautilus.OrderBook(id_, nautilus.BookType.L2_MBP) for id_ in IDS.values()}


def read_book(symbol):
    book = BOOKS[IDS[symbol]]
    return book.bids_to_dict().items(), book.asks_to_dict().items()


tally = Tally(per_ms=1_000_000, read_book=read_book, packages=["nautilus_trader"])
see, see_quote, see_trade = tally.see, tally.see_quote, tally.see_trade


class Consumer(nautilus.DataActor):
    def on_start(self):
        depth = 200 if STREAM == "bybit" else None
        for instrument_id in BOOKS:
            if "book" in CHANNELS:
                self.subscribe_book_deltas(instrument_id, nautilus.BookType.L2_MBP, depth=depth)
            if "quotes" in CHANNELS:
                self.subscribe_quotes(instrument_id)
            if "trades" in CHANNELS:
                self.subscribe_trades(instrument_id)

    def on_book_deltas(self, deltas):
        book = BOOKS[deltas.instrument_id]
        book.apply_deltas(deltas)
        if DEPTH:
            bids, asks = book.bids_to_dict(DEPTH).items(), book.asks_to_dict(DEPTH).items()
            see(list(bids), list(asks), deltas.ts_event)
        else:
            bid, ask = book.best_bid_price(), book.best_ask_price()
            see(bid.as_decimal(), ask.as_decimal(), deltas.ts_event)

    def on_quote(self, quote):
        see_quote(quote.bid_price.as_decimal(), quote.ask_price.as_decimal(), quote.ts_event)

    def on_trade(self, trade):
        see_trade(trade.price.as_decimal(), trade.size.as_decimal())


def data_client():
    if STREAM == "bybit":
        return nautilus.BybitDataClientFactory(), nautilus.BybitDataClientConfig(
            product_types=[nautilus.BybitProductType.LINEAR],
            base_url_http=f"https://{HOST}",
            base_url_ws_public=f"ws://{HOST}/v5/public/linear",
            base_url_ws_private=f"ws://{HOST}/v5/private",
        )
    if STREAM == "coinbase":
        return nautilus.CoinbaseDataClientFactory(), nautilus.CoinbaseDataClientConfig(
            base_url_rest=f"https://{HOST}", base_url_ws=f"ws://{HOST}"
        )
    spot = STREAM == "binance-spot"
    return nautilus.BinanceDataClientFactory(), nautilus.BinanceDataClientConfig(
        product_type=nautilus.BinanceProductType.SPOT
        if spot
        else nautilus.BinanceProductType.USD_M,
        base_url_http=f"https://{HOST}",
        base_url_ws=f"ws://{HOST}/ws",
        spot_market_data_mode=nautilus.BinanceSpotMarketDataMode.Json,
        us=spot,  # Otherwise it wants spot's REST answers in Binance's binary encoding.
    )


node = (
    nautilus.LiveNode.builder("bench", nautilus.TraderId("BENCH-1"), nautilus.Environment.LIVE)
    .with_logging(nautilus.LoggerConfig(stdout_level=nautilus.LogLevel.WARNING))
    .add_data_client(None, *data_client())
    .build()
)
CONFIG = "nautilus_trader.core.nautilus_pyo3:DataActorConfig"
node.add_actor_from_config(nautilus.ImportableActorConfig("__main__:Consumer", CONFIG, {}))
node.run()
