"""Coinbase's candles. Only those of five minutes are streamed, and none is marked as closed."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument
from venuekit.adapter import CandleData, CandleHistory, Candles, Request

STREAMED = "5m"
_GRANULARITIES = {
    "1m": "ONE_MINUTE",
    "5m": "FIVE_MINUTE",
    "15m": "FIFTEEN_MINUTE",
    "30m": "THIRTY_MINUTE",
    "1h": "ONE_HOUR",
    "2h": "TWO_HOUR",
    "4h": "FOUR_HOUR",
    "6h": "SIX_HOUR",
    "1d": "ONE_DAY",
}


class _Row(Struct, gc=False):
    start: str
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal

    @property
    def values(self) -> tuple[int, Decimal, Decimal, Decimal, Decimal, Decimal]:
        return int(self.start) * 10**9, self.open, self.high, self.low, self.close, self.volume


class _StreamedRow(_Row):
    product_id: str


class _History(Struct):
    candles: list[_Row]


_read_rows = msgspec.json.Decoder(list[_StreamedRow]).decode
_read_history = msgspec.json.Decoder(_History).decode


def decode_candles(data: Raw, venue_ns: int | None, *, snapshot: bool) -> Iterator[CandleData]:
    rows = sorted(_read_rows(data), key=lambda row: int(row.start))
    newest = {row.product_id: row for row in rows}
    for row in rows:
        past = snapshot and row is not newest[row.product_id]
        yield CandleData(row.product_id, STREAMED, *row.values, venue_ns=venue_ns, past=past)


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    params: dict[str, str | int] = {
        "granularity": _GRANULARITIES[interval],
        "start": start_ns // 10**9,
        "end": end_ns // 10**9,
    }
    return Request(f"/api/v3/brokerage/market/products/{instrument.native}/candles", params)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    for row in _read_history(body).candles:
        yield CandleData(instrument.native, interval, *row.values)


CANDLES = Candles(
    intervals=tuple(_GRANULARITIES),
    # Observed: updates come seconds apart, so the last of an interval can lack its last trades.
    closed_by="history",
    # Reported: a range of 350 candles or more is refused.
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=300),
    polled=tuple(interval for interval in _GRANULARITIES if interval != STREAMED),
    omits_empty=True,
    # Coinbase does not say when a candle is final, and its public replies are cached.
    settle_s=10,
)
