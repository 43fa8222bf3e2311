"""Binance's candles and liquidations."""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import Literal

import msgspec
from msgspec import Raw, Struct, field

from venuekit import Instrument, Side
from venuekit.adapter import CandleData, CandleHistory, Candles, LiquidationData, Request, ms_to_ns

from .._adapters import NS_PER_MS, count_intervals
from .instruments import REST_ROOTS, SegmentName

_COMMON = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d")
# Documented: a request to COIN-M may span 200 days, which is too few weeks to make a page.
_INTERVALS = {"spot": ("1s", *_COMMON, "1w"), "usdm": (*_COMMON, "1w"), "coinm": _COMMON}
_ROWS_MAX = {"spot": 1000, "usdm": 1000, "coinm": 199}


class _Kline(Struct, gc=False):
    start_ms: int = field(name="t")
    interval: str = field(name="i")
    open: Decimal = field(name="o")
    high: Decimal = field(name="h")
    low: Decimal = field(name="l")
    close: Decimal = field(name="c")
    volume: Decimal = field(name="v")
    turnover: Decimal = field(name="q")
    closed: bool = field(name="x")


class _KlineEvent(Struct, gc=False):
    symbol: str = field(name="s")
    time_ms: int = field(name="E")
    kline: _Kline = field(name="k")


class _HistoryRow(Struct, array_like=True, gc=False):
    start_ms: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal
    last_ms: int
    turnover: Decimal


class _Order(Struct, gc=False):
    symbol: str = field(name="s")
    side: Literal["BUY", "SELL"] = field(name="S")
    average_price: Decimal = field(name="ap")
    filled: Decimal = field(name="z")
    time_ms: int = field(name="T")


class _OrderEvent(Struct, gc=False):
    order: _Order = field(name="o")


_read_kline = msgspec.json.Decoder(_KlineEvent).decode
_read_order = msgspec.json.Decoder(_OrderEvent).decode
_read_history = msgspec.json.Decoder(list[_HistoryRow]).decode


def _values(
    segment: SegmentName, row: _Kline | _HistoryRow
) -> tuple[int, Decimal, Decimal, Decimal, Decimal, Decimal]:
    # Observed: COIN-M counts its volume in contracts and its turnover in the coin.
    volume = row.turnover if segment == "coinm" else row.volume
    return row.start_ms * NS_PER_MS, row.open, row.high, row.low, row.close, volume


def decode_candle(segment: SegmentName, data: Raw) -> CandleData | None:
    event = _read_kline(data)
    if (row := event.kline).interval not in _INTERVALS[segment]:
        return None
    venue_ns = ms_to_ns(event.time_ms)
    return CandleData(event.symbol, row.interval, *_values(segment, row), row.closed, venue_ns)


def decode_liquidation(data: Raw) -> LiquidationData | None:
    """What was filled, at its average price. The order's limit can be far from any trade."""
    order = _read_order(data).order
    if not order.filled:
        return None
    side: Side = "buy" if order.side == "BUY" else "sell"
    venue_ns = ms_to_ns(order.time_ms)
    return LiquidationData(order.symbol, order.average_price, order.filled, side, venue_ns)


def _request(
    segment: SegmentName, instrument: Instrument, interval: str, start_ns: int, end_ns: int
) -> Request:
    limit = count_intervals(interval, start_ns, end_ns)
    # Documented: on futures the weight goes by the limit, whatever the number of rows.
    weight = 2 if segment == "spot" else 1 if limit < 100 else 2 if limit < 500 else 5
    params: dict[str, str | int] = {
        "symbol": instrument.native,
        "interval": interval,
        "startTime": start_ns // NS_PER_MS,
        "endTime": end_ns // NS_PER_MS - 1,
        "limit": limit,
    }
    return Request(f"{REST_ROOTS[segment]}/klines", params, weight=weight)


def _decode_history(
    segment: SegmentName, instrument: Instrument, interval: str, body: bytes
) -> Iterator[CandleData]:
    for row in _read_history(body):
        yield CandleData(instrument.native, interval, *_values(segment, row))


def candles(segment: SegmentName) -> Candles:
    history = CandleHistory(
        request=partial(_request, segment),
        decode=partial(_decode_history, segment),
        rows_max=_ROWS_MAX[segment],
    )
    return Candles(intervals=_INTERVALS[segment], closed_by="flag", history=history)
