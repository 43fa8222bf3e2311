"""How the simulated Bitget writes candles. It lacks those aligned to UTC+8, such as `1D`."""

from venuekit.testing import Call, TrueCandle, plain, whole_number

_LONG = {"6Hutc": "6h", "12Hutc": "12h", "1Dutc": "1d"}
INTERVALS = {"1m": "1m", "5m": "5m", "15m": "15m", "30m": "30m", "1H": "1h", "4H": "4h", **_LONG}
_SPOT_HISTORY = {f"{n}min": f"{n}m" for n in (1, 5, 15, 30)} | {"1h": "1h", "4h": "4h", **_LONG}
_UNITS_MS = {"m": 60_000, "h": 3_600_000, "d": 86_400_000}


def candle_row(candle: TrueCandle) -> list[str]:
    prices = candle.open, candle.high, candle.low, candle.close
    volumes = candle.volume, candle.quote_volume, candle.quote_volume
    return [str(candle.start_ms), *map(plain, (*prices, *volumes))]


def history(segment: str, call: Call) -> object:
    """The closed candles before `endTime`, oldest first, or None if a parameter is wrong."""
    params, spot = call.params, segment == "spot"
    market = call.market(params.get("symbol", ""), segment)
    interval = (_SPOT_HISTORY if spot else INTERVALS).get(params.get("granularity", ""))
    limit, end_ms = whole_number(params.get("limit"), 100), whole_number(params.get("endTime"), 0)
    has_product = spot or params.get("productType", "").upper() == "USDT-FUTURES"
    if market is None or interval is None or limit > 200 or not (end_ms and has_product):
        return None
    span_ms = limit * int(interval[:-1]) * _UNITS_MS[interval[-1]]
    if not spot:
        span_ms = min(span_ms, 90 * _UNITS_MS["d"])
    candles = market.candles.between(interval, end_ms - span_ms, end_ms - 1)
    return [candle_row(each) for each in candles if each.closed]
