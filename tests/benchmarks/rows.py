"""The streams, and the rows of the summary: what each compares, and the figure to reach."""

import attrs

from tests.benchmarks.coinbase import Coinbase
from tests.benchmarks.streams import Binance, Bybit

STREAMS = {
    "bybit-trades": lambda: Bybit("trades"),
    "binance-mix": lambda: Binance("usdm", ("book", "quotes", "trades")),
    "bybit": Bybit,
    "bybit-depth": lambda: Bybit(depth=10),
    "binance-usdm": lambda: Binance("usdm"),
    "binance-spot": lambda: Binance("spot"),
    "coinbase": Coinbase,
}
# These run only when they are named.
OPTIONAL_STREAMS = {"binance-spot"}


@attrs.frozen
class Row:
    """One of our clients against whichever peer has the least of `figure` on the stream.

    For a burst the ratio is the peer's over ours, and should be at least `target`. At the steady
    rate it is ours over the peer's, and should be at most `target`.
    """

    title: str
    stream: str
    client: str
    figure: str
    target: float | None

    @property
    def measure(self):
        return "burst" if self.figure == "cpu_us" else "latency"


ROWS = [
    Row("CPU, burst of Bybit trades", "bybit-trades", "venuekit", "cpu_us", 3),
    Row("CPU, burst of USD-M quotes, trades and books", "binance-mix", "venuekit", "cpu_us", 4),
    Row("CPU, burst of Bybit books, recording to `.gz`", "bybit", "recording", "cpu_us", 3),
    Row("CPU, burst of Bybit books", "bybit", "venuekit", "cpu_us", 4.4),
    Row("CPU, burst of USD-M books", "binance-usdm", "venuekit", "cpu_us", 4.4),
    Row("CPU, burst of Binance spot books", "binance-spot", "venuekit", "cpu_us", 4.4),
    Row("CPU, burst of Bybit books, reading `depth=10`", "bybit-depth", "venuekit", "cpu_us", None),
    Row("CPU, burst of Coinbase books, trades and tickers", "coinbase", "venuekit", "cpu_us", 3),
    Row("Steady, `async for`: median latency", "bybit", "venuekit", "median_us", 1),
    Row("Steady, `async for`: CPU", "bybit", "venuekit", "steady_cpu_us", 1),
    Row("Steady, `handler=`: median latency", "bybit", "handler", "median_us", 0.7),
    Row("Steady, `handler=`: CPU", "bybit", "handler", "steady_cpu_us", 0.75),
    Row("Steady, `busy_poll=True`: median latency", "bybit", "busy-poll", "median_us", 0.5),
    Row("Steady, `busy_poll=True`: CPU", "bybit", "busy-poll", "steady_cpu_us", None),
    # What stands between us and the targets that we miss.
    Row("Without TLS: CPU, the USD-M burst", "binance-mix", "plain", "cpu_us", None),
    Row("Without TLS: CPU, the Coinbase burst", "coinbase", "plain", "cpu_us", None),
    Row("Without TLS: steady, `handler=`: latency", "bybit", "plain-handler", "median_us", None),
    Row("Without TLS: steady, `handler=`: CPU", "bybit", "plain-handler", "steady_cpu_us", None),
    Row("Steady, Trio and TLS with no decoding: latency", "bybit", "floor", "median_us", None),
    Row("Steady, Trio and TLS with no decoding: CPU", "bybit", "floor", "steady_cpu_us", None),
]
