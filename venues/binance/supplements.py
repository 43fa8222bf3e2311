"""What no Binance stream carries, and so is polled: open interest and the funding interval."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Struct

from venuekit import Instrument
from venuekit.adapter import Poll, Request, TickerData, ms_to_ns

from .instruments import REST_ROOTS, SegmentName


class _OpenInterest(Struct, rename="camel"):
    symbol: str
    open_interest: Decimal
    time: int = 0


class _Funding(Struct, rename="camel"):
    symbol: str
    funding_interval_hours: int | None = None


def supplements(segment: SegmentName, instrument: Instrument) -> Iterator[Poll]:
    root = REST_ROOTS[segment]
    if instrument.kind == "perpetual":
        request = Request(f"{root}/fundingInfo")
        yield Poll(request, _intervals, fields=("funding_interval_s",), every_s=60, age_s_max=600)
    request = Request(f"{root}/openInterest", {"symbol": instrument.native})
    yield Poll(request, _open_interest, fields=("open_interest",), every_s=10, age_s_max=120)


def _open_interest(body: bytes) -> Iterator[TickerData]:
    row = msgspec.json.decode(body, type=_OpenInterest)
    yield TickerData(row.symbol, ms_to_ns(row.time), open_interest=row.open_interest)


def _intervals(body: bytes) -> Iterator[TickerData]:
    # Documented: only contracts whose terms were adjusted are listed. The rest have eight hours.
    yield TickerData("", funding_interval_s=8 * 3600)
    for row in msgspec.json.decode(body, type=list[_Funding]):
        hours = row.funding_interval_hours
        yield TickerData(row.symbol, funding_interval_s=hours * 3600 if hours else None)
