"""How the simulated Binance writes candles and liquidations."""

from collections.abc import Callable, Sequence
from decimal import Decimal

from venuekit import Instrument
from venuekit.testing import (
    Call,
    CandleTopic,
    Frame,
    LiquidationTopic,
    Response,
    SimulatedMarket,
    Topic,
    TrueCandle,
    TrueTrade,
    whole_number,
)

_INTERVALS = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "1w")
_COINM_SPAN_MS_MAX = 200 * 86_400_000


def _has_interval(instrument: Instrument, interval: str) -> bool:
    return interval in _INTERVALS or (interval == "1s" and instrument.segment == "spot")


def _figures(instrument: Instrument, candle: TrueCandle) -> dict[str, str]:
    turnover = candle.volume if instrument.inverse else candle.quote_volume
    figures = {"o": candle.open, "h": candle.high, "l": candle.low, "c": candle.close}
    return {key: f"{x:f}" for key, x in (figures | {"v": candle.size, "q": turnover}).items()}


def _kline(market: SimulatedMarket, interval: str, candle: TrueCandle) -> dict[str, object]:
    symbol = market.instrument.native
    head = {"t": candle.start_ms, "T": candle.end_ms - 1, "s": symbol, "i": interval}
    row = {**head, **_figures(market.instrument, candle), "n": candle.trades, "x": candle.closed}
    return {"e": "kline", "E": market.time_ms(), "s": symbol, "k": row}


def _force_order(market: SimulatedMarket, trade: TrueTrade) -> dict[str, object]:
    limit = trade.price * Decimal("1.004" if trade.side == "buy" else "0.996")
    order = {"s": market.instrument.native, "S": trade.side.upper(), "o": "LIMIT", "f": "IOC"}
    order |= {"p": f"{limit:f}", "ap": f"{trade.price:f}", "X": "FILLED"}
    order |= dict.fromkeys(("q", "l", "z"), f"{trade.size:f}")
    return {"e": "forceOrder", "E": market.time_ms(), "o": {**order, "T": trade.time_ms}}


def topic(
    name: str, market: SimulatedMarket, wrap: Callable[[dict[str, object]], Frame]
) -> Topic | None:
    kind, spot = name.partition("@")[2], market.instrument.segment == "spot"
    interval = kind.removeprefix("kline_")

    def klines(candles: Sequence[TrueCandle]) -> list[Frame]:
        return [wrap(_kline(market, interval, candle)) for candle in candles]

    def latest_only(trades: Sequence[TrueTrade]) -> Frame:
        return wrap(_force_order(market, trades[-1]))

    if kind.startswith("kline_") and _has_interval(market.instrument, interval):
        every_s = 0.25 if not spot else 1 if interval == "1s" else 2
        return CandleTopic(name, market, klines, interval=interval, interval_s=every_s)
    if kind == "forceOrder" and not spot:
        return LiquidationTopic(name, market, latest_only, interval_s=1)
    return None


def history_weight(segment: str, call: Call) -> int:
    limit = whole_number(call.params.get("limit"), 500)
    tiers = {99: 1, 499: 2, 1000: 5}
    return 2 if segment == "spot" else next((w for top, w in tiers.items() if limit <= top), 10)


def history(market: SimulatedMarket, call: Call) -> Response:
    instrument, params = market.instrument, call.params
    if not _has_interval(instrument, interval := params.get("interval", "")):
        return Response({"code": -1120, "msg": "Invalid interval."}, status=400)
    start_ms = whole_number(params.get("startTime"), 0)
    end_ms = whole_number(params.get("endTime"), call.time_ms)
    if instrument.inverse and start_ms and end_ms - start_ms > _COINM_SPAN_MS_MAX:
        return Response({"code": -4088, "msg": "Maximum time interval is 200 days."}, status=400)
    most = 1000 if instrument.segment == "spot" else 1500
    limit = min(whole_number(params.get("limit"), 500), most)
    found = market.candles.between(interval, start_ms, end_ms)
    rows = []
    # COIN-M gives the latest rows of a range, and the others the earliest.
    for candle in found[-limit:] if instrument.inverse or not start_ms else found[:limit]:
        *figures, turnover = _figures(instrument, candle).values()
        tail = candle.end_ms - 1, turnover, candle.trades, "0", "0", "0"
        rows.append([candle.start_ms, *figures, *tail])
    return Response(rows)
