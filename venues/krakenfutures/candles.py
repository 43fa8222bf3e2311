"""Kraken Futures' candles. Only a trade causes an update, and this host has no history."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Raw, Struct

from venuekit.adapter import CandleData, Candles, Interest, rfc3339_to_ns

from .instruments import is_inverse

# Weeks are left out, since nothing says on which day they begin.
MINUTES = {"1m": 1, "5m": 5, "15m": 15, "30m": 30, "1h": 60, "4h": 240, "1d": 1440}
_INTERVALS = {minutes: interval for interval, minutes in MINUTES.items()}
CANDLES = Candles(intervals=tuple(MINUTES), closed_by="next", omits_empty=True)


class _Candle(Struct, gc=False):
    symbol: str
    interval_begin: str
    interval: int
    volume: Decimal
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal


_read_candles = msgspec.json.Decoder(list[_Candle]).decode


def decode_candles(data: Raw, *, snapshot: bool) -> Iterator[CandleData]:
    rows = [(rfc3339_to_ns(row.interval_begin) or 0, row) for row in _read_candles(data)]
    rows.sort(key=lambda each: each[0])
    newest_ns = {(row.symbol, row.interval): start_ns for start_ns, row in rows}
    for start_ns, row in rows:
        if interval := _INTERVALS.get(row.interval):
            past = snapshot and start_ns < newest_ns[row.symbol, row.interval]
            prices = row.open, row.high, row.low, row.close
            yield CandleData(row.symbol, interval, start_ns, *prices, row.volume, past=past)


def why_unserved(interest: Interest) -> str | None:
    if interest.interval and is_inverse(interest.instrument.native):
        return "Kraken does not give the unit of an inverse contract's volume. Use a linear one."
    return None
