"""How the simulated Gate writes candles and liquidations."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import TypeAlias

from venuekit import Instrument
from venuekit.testing import Call, Response, TrueCandle, TrueTrade, plain, whole_number

INTERVALS = ("1m", "5m", "15m", "30m", "1h", "4h", "8h", "1d")
# A perpetual's sizes are exact or rounded, as the client has asked.
WriteSize: TypeAlias = Callable[[Decimal], str | int]


def _prices(candle: TrueCandle) -> dict[str, object]:
    prices = {"c": candle.close, "h": candle.high, "l": candle.low, "o": candle.open}
    return {key: plain(price) for key, price in prices.items()}


def _row(instrument: Instrument, size: WriteSize, candle: TrueCandle) -> dict[str, object]:
    start_s, turnover = candle.start_ms // 1000, plain(candle.quote_volume)
    if instrument.kind == "spot":
        return {"t": str(start_s), "v": turnover, **_prices(candle), "a": plain(candle.volume)}
    return {"t": start_s, "v": size(candle.size), **_prices(candle), "a": turnover}


def results(
    instrument: Instrument, interval: str, size: WriteSize, candles: Sequence[TrueCandle]
) -> Sequence[object]:
    """The `result` of each message. Spot sends one candle at a time, and perpetuals a list."""
    name = f"{interval}_{instrument.native}"
    rows = [_row(instrument, size, each) | {"n": name, "w": each.closed} for each in candles]
    return rows if instrument.kind == "spot" else [rows]


def liquidations(symbol: str, size: WriteSize, trades: Sequence[TrueTrade]) -> list[object]:
    return [
        {
            "contract": symbol,
            "price": plain(trade.price),
            "size": size(trade.size if trade.side == "buy" else trade.size.copy_negate()),
            "time": trade.time_ms,
        }
        for trade in trades
    ]


def history(call: Call, segment: str, size: WriteSize) -> Response:
    params, spot = call.params, segment == "spot"
    market = call.market(params.get("currency_pair" if spot else "contract", ""), segment)
    if market is None:
        label = "INVALID_CURRENCY_PAIR" if spot else "CONTRACT_NOT_FOUND"
        return Response({"label": label}, status=400)
    if (interval := params.get("interval", "")) not in INTERVALS:
        return Response({"label": "INVALID_PARAM_VALUE", "message": "Bad interval"}, status=400)
    start_ms, end_ms = (1000 * whole_number(params.get(key), 0) for key in ("from", "to"))
    candles = market.candles.between(interval, start_ms, end_ms)
    if len(candles) > (1000 if spot else 2000):
        return Response({"label": "INVALID_PARAM_VALUE", "message": "Too broad"}, status=400)
    rows = [_row(market.instrument, size, each) for each in candles]
    if spot:
        flags = (str(each.closed).lower() for each in candles)
        return Response([[*row.values(), flag] for row, flag in zip(rows, flags, strict=True)])
    return Response([{"sum": row.pop("a"), **row} for row in rows])
