"""Bitget's candles. Nothing marks the last change of one, so each close is fetched."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Struct

from venuekit import Instrument
from venuekit.adapter import CandleData, CandleHistory, Candles, Request, ms_to_ns

from .._adapters import NS_PER_MS, count_intervals

# Documented: from 6 h up, the names without `utc` are aligned to UTC+8.
_LONG = {"6h": "6Hutc", "12h": "12Hutc", "1d": "1Dutc"}
_MINUTES = ("1m", "5m", "15m", "30m")
_NAMES = {**{each: each for each in _MINUTES}, "1h": "1H", "4h": "4H", **_LONG}
_SPOT_HISTORY_NAMES = {**{each: f"{each}in" for each in _MINUTES}, "1h": "1h", "4h": "4h", **_LONG}
CANDLE_CHANNELS = {interval: f"candle{name}" for interval, name in _NAMES.items()}


class _Row(Struct, array_like=True, gc=False):
    start_ms: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal


class _Rows(Struct, gc=False):
    data: list[_Row]
    action: str = ""
    ts: int | None = None


_read_rows = msgspec.json.Decoder(_Rows, strict=False).decode


def decode_candles(interval: str, symbol: str, frame: bytes) -> list[CandleData]:
    message, candles = _read_rows(frame), []
    rows, venue_ns = sorted(message.data, key=lambda row: row.start_ms), ms_to_ns(message.ts)
    for row in rows:
        values = row.start_ms * NS_PER_MS, row.open, row.high, row.low, row.close, row.volume
        past = message.action == "snapshot" and row is not rows[-1]
        candles.append(CandleData(symbol, interval, *values, venue_ns=venue_ns, past=past))
    return candles


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    # Rows are counted back from the end. One more is asked for, in case the end is included.
    params: dict[str, str | int] = {
        "symbol": instrument.native,
        "endTime": end_ns // NS_PER_MS,
        "limit": count_intervals(interval, start_ns, end_ns) + 1,
    }
    if instrument.kind == "spot":
        params["granularity"] = _SPOT_HISTORY_NAMES[interval]
        return Request("/api/v2/spot/market/history-candles", params)
    params |= {"granularity": _NAMES[interval], "productType": "USDT-FUTURES"}
    return Request("/api/v2/mix/market/history-candles", params)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    yield from decode_candles(interval, instrument.native, body)


def candles(segment: str) -> Candles:
    # Reported: a reply has at most 200 rows, and a perpetual's at most 90 days.
    rows_max = 199 if segment == "spot" else 89
    history = CandleHistory(request=_request, decode=_decode_history, rows_max=rows_max)
    return Candles(intervals=tuple(_NAMES), closed_by="history", history=history)
