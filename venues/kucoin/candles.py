"""KuCoin's candles. Nothing marks the last change of one, so each close is fetched."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument
from venuekit.adapter import CandleData, CandleHistory, Candles, Request

CANDLE_CHANNEL = "/market/candles"
# Weeks are left out, since nothing says on which day they begin.
CANDLE_TYPES = {
    **{f"{minutes}m": f"{minutes}min" for minutes in (1, 3, 5, 15, 30)},
    **{f"{hours}h": f"{hours}hour" for hours in (1, 2, 4, 6, 8, 12)},
    "1d": "1day",
}
_INTERVALS = {theirs: ours for ours, theirs in CANDLE_TYPES.items()}


class _Row(Struct, array_like=True, gc=False):
    start_s: int
    open: Decimal
    close: Decimal  # Observed: it comes before the high and the low.
    high: Decimal
    low: Decimal
    volume: Decimal

    def as_candle(self, symbol: str, interval: str, venue_ns: int | None = None) -> CandleData:
        values = self.open, self.high, self.low, self.close, self.volume
        return CandleData(symbol, interval, self.start_s * 10**9, *values, venue_ns=venue_ns)


class _Update(Struct, gc=False):
    symbol: str
    candles: _Row
    time: int | None = None  # In nanoseconds.


class _History(Struct, gc=False):
    data: list[_Row]


_read_update = msgspec.json.Decoder(_Update, strict=False).decode
_read_history = msgspec.json.Decoder(_History, strict=False).decode


def decode_candle(name: str, data: Raw) -> tuple[CandleData, ...]:
    """`name` is the topic after its colon, such as "BTC-USDT_1min"."""
    symbol, _, theirs = name.rpartition("_")
    if (interval := _INTERVALS.get(theirs)) is None:
        return ()
    update = _read_update(data)
    if update.symbol != symbol:
        raise ValueError(f"{CANDLE_CHANNEL}:{name} sent data of {update.symbol}")
    return (update.candles.as_candle(symbol, interval, update.time or None),)


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    # KuCoin does not say whether the ends are included, and a row left out would pass for empty.
    params: dict[str, str | int] = {"startAt": start_ns // 10**9 - 1, "endAt": end_ns // 10**9}
    params |= {"symbol": instrument.native, "type": CANDLE_TYPES[interval]}
    return Request("/api/v1/market/candles", params, weight=3)


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    for row in _read_history(body).data:
        yield row.as_candle(instrument.native, interval)


CANDLES = Candles(
    intervals=tuple(CANDLE_TYPES),
    closed_by="history",
    omits_empty=True,
    # A row that reached the history late would pass for an empty one, so it is given longer.
    settle_s=10,
    # Documented: a reply has 1,500 rows. Two are spared for the ends of the range.
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=1498),
)
