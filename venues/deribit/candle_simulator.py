"""How the simulated Deribit writes candles. It lacks the daily ones, which start at 08:00 UTC."""

from collections.abc import Mapping, Sequence
from typing import Any

from venuekit.testing import CandleTopic, Frame, SimulatedMarket, Topic, TrueCandle, whole_number

from .simulator_rpc import bad_param, notice, numbers

_INTERVALS = {
    str(minutes): f"{minutes}m" if minutes < 60 else f"{minutes // 60}h"
    for minutes in (1, 3, 5, 10, 15, 30, 60, 120, 180, 360, 720)
}
_COLUMNS = ("volume", "open", "low", "high", "cost", "close")


def _figures(candle: TrueCandle) -> dict[str, object]:
    prices = numbers(open=candle.open, low=candle.low, high=candle.high, close=candle.close)
    return prices | numbers(volume=candle.volume, cost=candle.quote_volume)


def topic(name: str, market: SimulatedMarket, resolution: str) -> Topic | None:
    def write(candles: Sequence[TrueCandle]) -> list[Frame]:
        return [notice(name, {"tick": each.start_ms, **_figures(each)}) for each in candles]

    if interval := _INTERVALS.get(resolution):
        return CandleTopic(name, market, write, interval=interval, flags=False, snapshot=True)
    return None


def history(market: SimulatedMarket, params: Mapping[str, Any]) -> object:
    if (interval := _INTERVALS.get(str(params.get("resolution")))) is None:
        raise bad_param("resolution")
    times_ms = []
    for name in ("start_timestamp", "end_timestamp"):
        times_ms.append(whole_number(str(params.get(name)), -1))
        if times_ms[-1] < 0:
            raise bad_param(name)
    candles = market.candles.between(interval, times_ms[0] + 1, times_ms[1])
    rows = [*map(_figures, candles)]
    columns = {name: [row[name] for row in rows] for name in _COLUMNS}
    ticks = [candle.start_ms for candle in candles]
    return {**columns, "ticks": ticks, "status": "ok" if candles else "no_data"}
