"""How the simulated Kraken Futures writes candles. An interval without trades has none."""

from collections.abc import Sequence
from functools import partial

from msgspec import Raw

from venuekit.testing import CandleTopic, Frame, SimulatedMarket, Topic, TrueCandle, plain, rfc3339

_INTERVALS = {1: "1m", 5: "5m", 15: "15m", 30: "30m", 60: "1h", 240: "4h", 1440: "1d"}
_FIGURES = ("open", "high", "low", "close", "volume")


def _write(symbol: str, minutes: int, kind: str, candles: Sequence[TrueCandle]) -> list[Frame]:
    rows = [
        {"symbol": symbol, "interval": minutes, "interval_begin": rfc3339(each.start_ms, 9)}
        | {name: Raw(plain(getattr(each, name)).encode()) for name in _FIGURES}
        | {"trades": each.trades}
        for each in candles
    ]
    return [{"channel": "ohlc", "type": kind, "data": rows}]


def candle_topic(name: str, market: SimulatedMarket, minutes: int) -> Topic:
    write = partial(_write, market.instrument.native, minutes)
    return CandleTopic(
        name,
        market,
        partial(write, "update"),
        interval=_INTERVALS[minutes],
        flags=False,
        empty=False,
        snapshot=True,
        replay=10,
        write_replay=partial(write, "snapshot"),
    )
