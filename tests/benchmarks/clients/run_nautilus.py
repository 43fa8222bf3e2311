"""nautilus_trader's Rust node, with a Python actor as the consumer.

The actor keeps its own Rust books, which costs much less than reading managed ones from the
cache. The WebSocket is plain, since its client trusts no certificate but the built-in roots.
"""

from nautilus_trader.core import nautilus_pyo3 as nautilus
from tally import HOST, STREAM, SYMBOLS, Tally

SUFFIX = {"bybit": "-LINEAR.BYBIT", "binance-spot": ".BINANCE", "binance-usdm": "-PERP.BINANCE"}
IDS = {symbol: nautilus.InstrumentId.from_str(symbol + SUFFIX[STREAM]) for symbol in SYMBOLS}
BOOKS = {id_: nautilus.OrderBook(id_, nautilus.BookType.L2_MBP) for id_ in IDS.values()}


def read_book(symbol):
    book = BOOKS[IDS[symbol]]
    return book.bids_to_dict().items(), book.asks_to_dict().items()


see = Tally(per_ms=1_000_000, read_book=read_book, packages=["nautilus_trader"]).see


class Consumer(nautilus.DataActor):
    def on_start(self):
        depth = 200 if STREAM == "bybit" else None
        for instrument_id in BOOKS:
            self.subscribe_book_deltas(instrument_id, nautilus.BookType.L2_MBP, depth=depth)

    def on_book_deltas(self, deltas):
        book = BOOKS[deltas.instrument_id]
        book.apply_deltas(deltas)
        see(book.best_bid_price().as_decimal(), book.best_ask_price().as_decimal(), deltas.ts_event)


def data_client():
    if STREAM == "bybit":
        return nautilus.BybitDataClientFactory(), nautilus.BybitDataClientConfig(
            product_types=[nautilus.BybitProductType.LINEAR],
            base_url_http=f"https://{HOST}",
            base_url_ws_public=f"ws://{HOST}/v5/public/linear",
            base_url_ws_private=f"ws://{HOST}/v5/private",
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
