"""Kraken's candles. They have no flag for a close, and only a trade causes an update."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument
from venuekit.adapter import CandleData, CandleHistory, Candles, Request, rfc3339_to_ns

from .._adapters import read_result

# Weeks are left out. Reported: Kraken counts them from the start of Unix time, a Thursday.
MINUTES = {"1m": 1, "5m": 5, "15m": 15, "30m": 30, "1h": 60, "4h": 240, "1d": 1440}
_INTERVALS = {minutes: interval for interval, minutes in MINUTES.items()}
# Reported: REST still has the old codes, and v2 refuses them.
REST_CODES = {"BTC": "XBT", "DOGE": "XDG"}
_ROWS_MAX = 720


class _Row(Struct, gc=False):
    symbol: str
    interval: int
    interval_begin: str
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal


class _Push(Struct, gc=False):
    type: str
    data: list[_Row]
    timestamp: str | None = None


class _HistoryRow(Struct, array_like=True, gc=False):
    start_s: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    average_price: Decimal
    volume: Decimal


_read_push = msgspec.json.Decoder(_Push).decode
_read_history = msgspec.json.Decoder(list[_HistoryRow]).decode


def decode_candles(frame: bytes) -> Iterator[CandleData]:
    push = _read_push(frame)
    rows = sorted(push.data, key=lambda row: row.interval_begin)
    newest, venue_ns = {row.symbol: row for row in rows}, rfc3339_to_ns(push.timestamp)
    for row in rows:
        if interval := _INTERVALS.get(row.interval):
            start_ns = rfc3339_to_ns(row.interval_begin) or 0
            values = row.open, row.high, row.low, row.close, row.volume
            past = push.type == "snapshot" and row is not newest[row.symbol]
            yield CandleData(row.symbol, interval, start_ns, *values, venue_ns=venue_ns, past=past)


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    pair = "".join(REST_CODES.get(code, code) for code in (instrument.base, instrument.quote))
    since_s = start_ns // 10**9 - 1
    return Request(
        "/0/public/OHLC", {"pair": pair, "interval": MINUTES[interval], "since": since_s}
    )


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    # The rows are under the pair's oldest name, such as XXBTZUSD.
    (rows,) = (value for key, value in read_result(body, dict[str, Raw]).items() if key != "last")
    for row in _read_history(rows):
        values = row.open, row.high, row.low, row.close, row.volume
        yield CandleData(instrument.native, interval, row.start_s * 10**9, *values)


CANDLES = Candles(
    intervals=tuple(MINUTES),
    closed_by="next",
    omits_empty=True,
    # Documented: only the last 720 exist. One is still open, and more may fall out of the history
    # while a request waits its turn. Those must not be taken for intervals without trades.
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=_ROWS_MAX, reach=715),
)
