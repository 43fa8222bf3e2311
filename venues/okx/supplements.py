"""The OKX streams that many tickers share: an index, and the greeks of a family of options."""

from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec import Raw, Struct, field

from venuekit import Instrument
from venuekit.adapter import SharedStream, TickerData, decimal_or_none, ms_to_ns


class _Index(Struct, rename="camel", gc=False):
    ts: str
    idx_px: str


class _Summary(Struct, gc=False):
    """Documented: the greeks that end in BS are in dollars, and the plain ones in the coin."""

    symbol: str = field(name="instId")
    ts: str
    underlying_price: str = field(name="fwdPx", default="")
    mark_iv: str = field(name="markVol", default="")
    bid_iv: str = field(name="bidVol", default="")
    ask_iv: str = field(name="askVol", default="")
    delta: str = field(name="deltaBS", default="")
    gamma: str = field(name="gammaBS", default="")
    vega: str = field(name="vegaBS", default="")
    theta: str = field(name="thetaBS", default="")


_OPTION_FIELDS = _Summary.__struct_fields__[2:]
_read_indexes = msgspec.json.Decoder(list[_Index]).decode
_read_summaries = msgspec.json.Decoder(list[_Summary]).decode


def supplements(instrument: Instrument) -> Iterator[SharedStream]:
    if instrument.kind == "spot":
        return
    family = "-".join(instrument.native.split("-")[:2])
    # Documented: the family BTC-USD_UM has BTC-USD's index. An idle index comes once a minute.
    index = family.partition("_")[0]
    yield SharedStream(f"index-tickers:{index}", fields=("index_price",), age_s_max=75)
    if instrument.kind == "option":
        yield SharedStream(f"opt-summary:{family}", fields=_OPTION_FIELDS, age_s_max=75)


def _indexes(data: Raw) -> list[TickerData]:
    return [
        TickerData("", ms_to_ns(row.ts), index_price=decimal_or_none(row.idx_px) or None)
        for row in _read_indexes(data)
    ]


def _summaries(data: Raw) -> list[TickerData]:
    return [_summary(row) for row in _read_summaries(data)]


def _summary(row: _Summary) -> TickerData:
    figures: dict[str, Any] = {name: decimal_or_none(getattr(row, name)) for name in _OPTION_FIELDS}
    return TickerData(row.symbol, ms_to_ns(row.ts), **figures)


SHARED_READERS = {"index-tickers": _indexes, "opt-summary": _summaries}
