"""How the simulated OKX writes candles and liquidations.

It lacks the candles that OKX aligns to UTC+8, such as `1D`.
"""

from collections.abc import Sequence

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
    plain,
    whole_number,
)

from .account_simulator import error, success

_BARS = (
    "1s",
    "1m",
    "3m",
    "5m",
    "15m",
    "30m",
    "1H",
    "2H",
    "4H",
    "6Hutc",
    "12Hutc",
    "1Dutc",
    "1Wutc",
)


def _interval(instrument: Instrument, bar: str) -> str | None:
    is_offered = bar in _BARS and (bar, instrument.kind) != ("1s", "option")
    return bar.removesuffix("utc").lower() if is_offered else None


def _row(instrument: Instrument, candle: TrueCandle) -> list[str]:
    in_currency = candle.quote_volume if instrument.kind == "spot" else candle.volume
    prices = candle.open, candle.high, candle.low, candle.close
    figures = map(plain, (*prices, candle.size, in_currency, candle.quote_volume))
    return [str(candle.start_ms), *figures, "1" if candle.closed else "0"]


def candle_topic(name: str, market: SimulatedMarket, arg: dict[str, str]) -> Topic | None:
    def write(candles: Sequence[TrueCandle]) -> list[Frame]:
        return [{"arg": arg, "data": [_row(market.instrument, each)]} for each in candles]

    if interval := _interval(market.instrument, arg["channel"].removeprefix("candle")):
        return CandleTopic(name, market, write, interval=interval, snapshot=True, interval_s=1)
    return None


def liquidation_topic(name: str, market: SimulatedMarket, arg: dict[str, str]) -> Topic:
    def write(trades: Sequence[TrueTrade]) -> Frame:
        details = [
            {
                "bkLoss": "0",
                "bkPx": plain(trade.price),
                "posSide": "long" if trade.side == "sell" else "short",
                "side": trade.side,
                "sz": plain(trade.size),
                "ts": str(trade.time_ms),
            }
            for trade in trades
        ]
        names = {"instId": market.instrument.native, "instType": arg["instType"]}
        return {"arg": arg, "data": [{"details": details, **names}]}

    return LiquidationTopic(name, market, write)


def history(call: Call) -> Response:
    params = call.params
    if (market := call.market(params.get("instId", ""))) is None:
        return error("51001", "Instrument ID doesn't exist.")
    if (interval := _interval(market.instrument, params.get("bar", "1m"))) is None:
        return error("51000", "Parameter bar error", 400)
    # `before` means newer than, and `after` older than.
    start_ms = whole_number(params.get("before"), 0) + 1
    found = market.candles.between(interval, start_ms, whole_number(params.get("after"), 2**62) - 1)
    limit = min(whole_number(params.get("limit"), 100), 300)
    return success([_row(market.instrument, candle) for candle in found[::-1][:limit]])
