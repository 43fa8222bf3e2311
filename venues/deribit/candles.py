"""Deribit's candles. Observed: their `volume` is in the base asset, on inverse contracts too."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Literal

import msgspec
from msgspec import Struct

from venuekit import Instrument
from venuekit.adapter import CandleData, CandleHistory, Candles, Request

from .._adapters import NS_PER_MS, read_result

# Reported: a day's candle runs from one settlement to the next, at 08:00 UTC. It is left out.
RESOLUTIONS = {
    **{f"{minutes}m": str(minutes) for minutes in (1, 3, 5, 10, 15, 30)},
    **{f"{hours}h": str(60 * hours) for hours in (1, 2, 3, 6, 12)},
}
_INTERVALS = {resolution: interval for interval, resolution in RESOLUTIONS.items()}


class _Row(Struct, gc=False):
    tick: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal


class _Params(Struct, gc=False):
    data: _Row


class _Push(Struct, gc=False):
    params: _Params


class _Columns(Struct):
    status: Literal["ok", "no_data"]
    ticks: list[int] = []
    open: list[Decimal] = []
    high: list[Decimal] = []
    low: list[Decimal] = []
    close: list[Decimal] = []
    volume: list[Decimal] = []


_read_push = msgspec.json.Decoder(_Push).decode


def _candle(symbol: str, interval: str, row: _Row) -> CandleData:
    values = row.open, row.high, row.low, row.close, row.volume
    return CandleData(symbol, interval, row.tick * NS_PER_MS, *values)


def decode_candles(channel: str, frame: bytes) -> tuple[CandleData, ...]:
    match channel.split("."):
        case ["chart", "trades", symbol, resolution] if resolution in _INTERVALS:
            return (_candle(symbol, _INTERVALS[resolution], _read_push(frame).params.data),)
    return ()


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    params: dict[str, str | int] = {
        "instrument_name": instrument.native,
        "resolution": RESOLUTIONS[interval],
        # Reported: a candle that starts at this very time can be left out.
        "start_timestamp": start_ns // NS_PER_MS - 1,
        # A time inside the last candle might cut off its last trades.
        "end_timestamp": end_ns // NS_PER_MS,
    }
    return Request("/api/v2/public/get_tradingview_chart_data", params)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    reply = read_result(body, _Columns)
    columns = reply.ticks, reply.open, reply.high, reply.low, reply.close, reply.volume
    for values in zip(*columns, strict=True):
        yield _candle(instrument.native, interval, _Row(*values))


CANDLES = Candles(
    intervals=tuple(RESOLUTIONS),
    closed_by="next",
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=1000),
)
