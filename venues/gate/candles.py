"""Gate's candles and liquidations."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Raw, Struct, field

from venuekit import Instrument, Side
from venuekit.adapter import CandleData, CandleHistory, Candles, LiquidationData, Request, ms_to_ns

# Documented: a perpetual's `7d` is counted from the start of Unix time, so weeks are left out.
_INTERVALS = ("1m", "5m", "15m", "30m", "1h", "4h", "8h", "1d")


class _Candle(Struct, gc=False):
    start_s: int = field(name="t")
    open: Decimal = field(name="o")
    high: Decimal = field(name="h")
    low: Decimal = field(name="l")
    close: Decimal = field(name="c")
    # Observed: on spot this is in the quote asset. A perpetual's is in contracts.
    turnover: Decimal = field(name="v")


class _Streamed(_Candle, gc=False):
    name: str = field(name="n")
    spot_volume: Decimal | None = field(name="a", default=None)
    closed: bool = field(name="w", default=False)


class _SpotRow(Struct, array_like=True, gc=False):
    start_s: int
    turnover: Decimal
    close: Decimal
    high: Decimal
    low: Decimal
    open: Decimal
    volume: Decimal


class _Liquidation(Struct, gc=False):
    contract: str
    price: Decimal
    size: Decimal
    # Documented as `time_ms`. Reported: the stream calls it `time`, and it is in milliseconds too.
    time_ms: int | None = None
    time: int | None = None


# A time is a string on spot, and a number on perpetuals.
_read_spot = msgspec.json.Decoder(_Streamed, strict=False).decode
_read_perpetual = msgspec.json.Decoder(list[_Streamed]).decode
_read_spot_history = msgspec.json.Decoder(list[_SpotRow], strict=False).decode
_read_perpetual_history = msgspec.json.Decoder(list[_Candle]).decode
_read_liquidations = msgspec.json.Decoder(list[_Liquidation]).decode


def decode_candles(result: Raw, venue_ns: int | None, *, spot: bool) -> Iterator[CandleData]:
    rows = [_read_spot(result)] if spot else _read_perpetual(result)
    for row in sorted(rows, key=lambda row: row.start_s):
        interval, _, symbol = row.name.partition("_")
        # Observed in 2021: spot had no base volume. Such a candle is left to the history.
        volume = row.spot_volume if spot and row.turnover else row.turnover
        if interval in _INTERVALS and volume is not None:
            values = row.start_s * 10**9, row.open, row.high, row.low, row.close, volume
            yield CandleData(symbol, interval, *values, row.closed, venue_ns, in_contracts=not spot)


def decode_liquidations(result: Raw) -> Iterator[LiquidationData]:
    for row in _read_liquidations(result):
        # Reported: the sign is the order's, as in a trade. Over REST it is the position's.
        side: Side = "sell" if row.size.is_signed() else "buy"
        size, venue_ns = row.size.copy_abs(), ms_to_ns(row.time_ms or row.time)
        yield LiquidationData(row.contract, row.price, size, side, venue_ns)


def _request(instrument: Instrument, interval: str, start_ns: int, end_ns: int) -> Request:
    # Documented: `limit` may not be given together with a range.
    params: dict[str, str | int] = {"interval": interval}
    params |= {"from": start_ns // 10**9, "to": end_ns // 10**9 - 1}
    if instrument.kind == "spot":
        return Request("/api/v4/spot/candlesticks", params | {"currency_pair": instrument.native})
    return Request("/api/v4/futures/usdt/candlesticks", params | {"contract": instrument.native})


def _decode_history(instrument: Instrument, interval: str, body: bytes) -> Iterator[CandleData]:
    spot = instrument.kind == "spot"
    for row in _read_spot_history(body) if spot else _read_perpetual_history(body):
        volume = row.volume if isinstance(row, _SpotRow) else row.turnover
        values = row.start_s * 10**9, row.open, row.high, row.low, row.close, volume
        yield CandleData(instrument.native, interval, *values, in_contracts=not spot)


CANDLES = Candles(
    intervals=_INTERVALS,
    closed_by="flag",
    # Documented: a spot request may cover 1,000 candles. One is spared for how Gate counts them.
    history=CandleHistory(request=_request, decode=_decode_history, rows_max=999),
)
