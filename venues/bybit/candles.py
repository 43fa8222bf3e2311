"""Bybit's candles and liquidations.

https://bybit-exchange.github.io/docs/v5/websocket/public/kline
https://bybit-exchange.github.io/docs/v5/websocket/public/all-liquidation
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import Literal

import msgspec
from msgspec import Struct

from venuekit import Instrument, Side
from venuekit.adapter import CandleData, CandleHistory, Candles, LiquidationData, Request

from .._adapters import NS_PER_MS
from .replies import PagedReply

INTERVALS = {
    **{f"{minutes}m": str(minutes) for minutes in (1, 3, 5, 15, 30)},
    **{f"{hours}h": str(60 * hours) for hours in (1, 2, 4, 6, 12)},
    "1d": "D",
    "1w": "W",
}
_OUR_INTERVALS = {theirs: ours for ours, theirs in INTERVALS.items()}
_ROWS_MAX = 1000


class _Kline(Struct, gc=False):
    start: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal
    turnover: Decimal
    confirm: bool


class _KlineFrame(Struct, gc=False):
    ts: int
    data: list[_Kline]


class _Liquidation(Struct, gc=False):
    symbol: str = msgspec.field(name="s")
    price: Decimal = msgspec.field(name="p")
    size: Decimal = msgspec.field(name="v")
    position: Literal["Buy", "Sell"] = msgspec.field(name="S")
    time_ms: int = msgspec.field(name="T")


class _LiquidationFrame(Struct, gc=False):
    data: list[_Liquidation]


_read_klines = msgspec.json.Decoder(_KlineFrame).decode
_read_liquidations = msgspec.json.Decoder(_LiquidationFrame).decode
_read_history = msgspec.json.Decoder(PagedReply[list[Decimal]]).decode


def decode_candles(name: str, frame: bytes, *, inverse: bool) -> Iterator[CandleData]:
    """`name` is the topic after "kline.". Observed: a message can hold the next candle too."""
    theirs, _, symbol = name.partition(".")
    if (interval := _OUR_INTERVALS.get(theirs)) is None:
        return
    message = _read_klines(frame)
    for row in sorted(message.data, key=lambda row: row.start):
        # An inverse contract counts its volume in USD and its turnover in the coin.
        values = row.open, row.high, row.low, row.close, row.turnover if inverse else row.volume
        start_ns, venue_ns = row.start * NS_PER_MS, message.ts * NS_PER_MS
        yield CandleData(symbol, interval, start_ns, *values, row.confirm, venue_ns)


def decode_liquidations(symbol: str, frame: bytes) -> Iterator[LiquidationData]:
    for row in _read_liquidations(frame).data:
        if row.symbol != symbol:
            raise ValueError(f"allLiquidation.{symbol} sent a liquidation of {row.symbol}")
        # Documented: `S` is the side of the position, and a long one is closed by selling.
        side: Side = "sell" if row.position == "Buy" else "buy"
        yield LiquidationData(symbol, row.price, row.size, side, row.time_ms * NS_PER_MS)


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    params: dict[str, str | int] = {
        "category": str(instrument.segment),
        "symbol": instrument.native,
        "interval": INTERVALS[interval],
        "start": start_ns // NS_PER_MS,
        "end": end_ns // NS_PER_MS - 1,
        "limit": _ROWS_MAX,
    }
    return Request("/v5/market/kline", params)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    for start_ms, first, high, low, last, volume, turnover, *_ in _read_history(body).result.rows:
        values = first, high, low, last, turnover if instrument.inverse else volume
        yield CandleData(instrument.native, interval, int(start_ms) * NS_PER_MS, *values)


CANDLES = Candles(
    intervals=tuple(INTERVALS),
    closed_by="flag",
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=_ROWS_MAX),
)
