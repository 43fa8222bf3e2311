"""Hyperliquid's candles. They have no flag for a close."""

import math
from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Raw, Struct, field

from venuekit import Instrument
from venuekit.adapter import CandleData, CandleHistory, Candles, Request, write_json

from .._adapters import NS_PER_MS, count_intervals

# Weeks are left out. Reported: they are counted from the start of Unix time, a Thursday.
_INTERVALS = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "8h", "12h", "1d")


class _Row(Struct, gc=False):
    coin: str = field(name="s")
    interval: str = field(name="i")
    start_ms: int = field(name="t")
    open: Decimal = field(name="o")
    high: Decimal = field(name="h")
    low: Decimal = field(name="l")
    close: Decimal = field(name="c")
    volume: Decimal = field(name="v")


# The stream is documented to send a list, and reported to send one object.
_read_push = msgspec.json.Decoder(_Row | list[_Row]).decode
_read_history = msgspec.json.Decoder(list[_Row]).decode


def _candle(row: _Row) -> CandleData:
    values = row.open, row.high, row.low, row.close, row.volume
    return CandleData(row.coin, row.interval, row.start_ms * NS_PER_MS, *values)


def decode_candles(data: Raw) -> list[CandleData]:
    rows = _read_push(data)
    rows = sorted(rows, key=lambda row: row.start_ms) if isinstance(rows, list) else [rows]
    return [_candle(row) for row in rows if row.interval in _INTERVALS]


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    times = {"startTime": start_ns // NS_PER_MS, "endTime": end_ns // NS_PER_MS - 1}
    query = {"coin": instrument.native, "interval": interval, **times}
    body = write_json({"type": "candleSnapshot", "req": query})
    # Documented: every 60 rows of the reply add 1 to the weight.
    weight = 20 + math.ceil(count_intervals(interval, start_ns, end_ns) / 60)
    return Request("/info", weight=weight, method="POST", body=body)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    for row in _read_history(body):
        if (row.coin, row.interval) != (instrument.native, interval):
            raise ValueError(f"the reply has {row.interval} candles of {row.coin}")
        yield _candle(row)


CANDLES = Candles(
    intervals=_INTERVALS,
    closed_by="next",
    omits_empty=True,
    # Documented: only the last 5,000 exist. The margin keeps one that has just fallen out of the
    # history from being taken for an interval without trades.
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=5000, reach=4990),
    # A request is dear, so the next trade is given longer to show the close.
    settle_s=10,
)
