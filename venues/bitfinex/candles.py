"""Bitfinex's candles. Nothing marks the last change of one, so each close is fetched."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Struct

from venuekit import Instrument
from venuekit.adapter import CandleData, CandleHistory, Candles, Request

from .._adapters import NS_PER_MS

# Weeks are left out, since nothing says on which day they begin.
_FRAMES = {name.lower(): name for name in ("1m", "5m", "15m", "30m", "1h", "3h", "6h", "12h", "1D")}
_INTERVALS = {f"trade:{frame}": interval for interval, frame in _FRAMES.items()}
_ROWS_MAX = 2000


class _Row(Struct, array_like=True, gc=False):
    start_ms: int
    open: Decimal
    close: Decimal  # Documented: it comes before the high and the low.
    high: Decimal
    low: Decimal
    volume: Decimal

    def as_candle(self, symbol: str, interval: str, *, past: bool = False) -> CandleData:
        values = self.open, self.high, self.low, self.close, self.volume
        return CandleData(symbol, interval, self.start_ms * NS_PER_MS, *values, past=past)


_read_rows = msgspec.json.Decoder(list[_Row]).decode


def candle_key(interval: str, symbol: str) -> str:
    return f"trade:{_FRAMES[interval]}:{symbol}"


def decode_candles(key: str, rows: bytes) -> list[CandleData]:
    """`rows` is a JSON list. A channel's first message has recent history, newest first."""
    kind, frame, symbol = key.split(":", 2)  # A symbol can have a colon too.
    if (interval := _INTERVALS.get(f"{kind}:{frame}")) is None:
        return []
    found = sorted(_read_rows(rows), key=lambda row: row.start_ms)
    return [row.as_candle(symbol, interval, past=row is not found[-1]) for row in found]


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    params = {"start": start_ns // NS_PER_MS, "end": end_ns // NS_PER_MS - 1, "limit": _ROWS_MAX}
    return Request(f"/v2/candles/{candle_key(interval, instrument.native)}/hist", params)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    for row in _read_rows(body):
        yield row.as_candle(instrument.native, interval)


CANDLES = Candles(
    intervals=tuple(_FRAMES),
    closed_by="history",
    omits_empty=True,
    # A row that reached the history late would pass for an empty one, and Bitfinex has no clock to
    # check ours against, so the history is given longer than usual.
    settle_s=10,
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=_ROWS_MAX),
)
