"""OKX's candles and liquidations."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Literal

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, Side
from venuekit.adapter import CandleData, CandleHistory, Candles, LiquidationData, Request, ms_to_ns

from .._adapters import NS_PER_MS
from .instruments import DataReply

LIQUIDATIONS = "liquidation-orders"
# Documented: from six hours up, a candle is aligned to UTC+8 unless its name ends in "utc".
BARS = {
    **{interval: interval for interval in ("1s", "1m", "3m", "5m", "15m", "30m")},
    **{interval: interval.upper() for interval in ("1h", "2h", "4h")},
    **{interval: f"{interval.upper()}utc" for interval in ("6h", "12h", "1d", "1w")},
}
CANDLE_INTERVALS = {f"candle{bar}": interval for interval, bar in BARS.items()}
_ROWS_MAX = 300


class _Row(Struct, array_like=True, gc=False):
    start_ms: str
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    size: Decimal
    currency_volume: Decimal
    # Observed: the messages of 2022 end here.
    quote_volume: str = ""
    confirm: Literal["0", "1"] = "0"


class _Order(Struct, rename="camel", gc=False):
    bk_px: Decimal
    sz: Decimal
    side: Side
    ts: str


class _Orders(Struct, rename="camel", gc=False):
    inst_id: str
    details: list[_Order]


_read_rows = msgspec.json.Decoder(list[_Row]).decode
_read_history = msgspec.json.Decoder(DataReply[_Row]).decode
_read_orders = msgspec.json.Decoder(list[_Orders]).decode


def _candle(symbol: str, interval: str, row: _Row) -> CandleData:
    # Documented: the second volume is in the quote on spot, but in the base on derivatives.
    volume = row.size if symbol.count("-") == 1 else row.currency_volume
    start_ns, prices = int(row.start_ms) * NS_PER_MS, (row.open, row.high, row.low, row.close)
    return CandleData(symbol, interval, start_ns, *prices, volume, row.confirm == "1")


def decode_candles(symbol: str, interval: str, data: Raw) -> list[CandleData]:
    found = (_candle(symbol, interval, row) for row in _read_rows(data))
    return sorted(found, key=lambda candle: candle.start_ns)


def decode_liquidations(data: Raw) -> Iterator[LiquidationData]:
    """Documented: `side` is the closing order's, and `bkPx` the bankruptcy price."""
    for market in _read_orders(data):
        for row in market.details:
            yield LiquidationData(market.inst_id, row.bk_px, row.sz, row.side, ms_to_ns(row.ts))


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    # Documented: `after` means older than, and `before` newer than.
    params: dict[str, str | int] = {
        "instId": instrument.native,
        "bar": BARS[interval],
        "after": end_ns // NS_PER_MS,
        "before": start_ns // NS_PER_MS - 1,
        "limit": _ROWS_MAX,
    }
    return Request("/api/v5/market/history-candles", params)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    # A row that is not confirmed may still change, however long ago its interval ended.
    rows = _read_history(body).data
    return (_candle(instrument.native, interval, row) for row in rows if row.confirm == "1")


CANDLES = Candles(
    intervals=tuple(BARS),
    closed_by="flag",
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=_ROWS_MAX),
)
