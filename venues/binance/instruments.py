"""Binance's instrument lists."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import partial
from typing import Literal, TypeAlias

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, InstrumentState, Kind
from venuekit.adapter import MarketName, Request, read_rows, split_rows

from .._adapters import NS_PER_MS

SegmentName: TypeAlias = Literal["spot", "usdm", "coinm"]

REST_ROOTS = {"spot": "/api/v3", "usdm": "/fapi/v1", "coinm": "/dapi/v1"}

# A spot pair is in BREAK both when paused and when delisted, so it never counts as ended.
# A contract that is about to be delivered or settled still takes orders that reduce a position.
_STATES: dict[str, InstrumentState] = {
    "TRADING": "trading",
    "PRE_DELIVERING": "trading",
    "PRE_SETTLE": "trading",
    "DELIVERING": "ended",
    "DELIVERED": "ended",
    "SETTLING": "ended",
    "CLOSE": "ended",
}


class _Filter(Struct, rename="camel"):
    filter_type: str
    tick_size: Decimal | None = None
    step_size: Decimal | None = None
    min_qty: Decimal | None = None
    max_qty: Decimal | None = None


class _RowHead(Struct, rename="camel"):
    symbol: str
    base_asset: str
    quote_asset: str


class _Row(_RowHead, rename="camel"):
    filters: list[_Filter]
    status: str = ""
    contract_status: str = ""
    contract_type: str = ""
    contract_size: Decimal = Decimal(0)
    margin_asset: str | None = None
    delivery_date: int = 0


class _Listing(Struct):
    symbols: list[Raw]


_DATED = re.compile(r"_\d{6}$")
_decode_head = msgspec.json.Decoder(_RowHead).decode


def read_state(status: str) -> InstrumentState:
    """A status that we do not know is a halt. No status at all says nothing against trading."""
    return _STATES.get(status or "TRADING", "halted")


def listings(segment: SegmentName, name: MarketName | None) -> tuple[Request, ...]:
    if name is not None and (name.kind == "option" or _home(name.kind, name.quote) != segment):
        return ()
    path = f"{REST_ROOTS[segment]}/exchangeInfo"
    if segment == "spot":  # The permission sets, which we do not use, are most of the full list.
        return (Request(path, {"showPermissionSets": "false"}, weight=20),)
    return (Request(path),)


def decode_instruments(segment: SegmentName, request: Request, body: bytes) -> Iterator[Instrument]:
    rows = split_rows(body, "symbols", _read_symbols)
    if segment == "spot":
        return read_rows(rows, _Row, partial(_instrument, segment))
    return _read_contracts(segment, rows)


def _read_symbols(body: bytes) -> list[Raw]:
    return msgspec.json.decode(body, type=_Listing).symbols


def _read_contracts(segment: SegmentName, rows: Iterable[Raw]) -> Iterator[Instrument]:
    """A contract that was settled and listed anew can be here twice. The live one gets the name.

    Rows are converted one name at a time, so that the caller can pause between them.
    """
    rivals = defaultdict(list)
    for row in rows:
        rivals[_rough_name(row)].append(row)
    for group in rivals.values():
        yield from _prefer_live(read_rows(group, _Row, partial(_instrument, segment)))


def _rough_name(row: Raw) -> tuple[str, ...]:
    """What two rows have in common if they have the same canonical name."""
    try:
        row_head = _decode_head(row)
    except (msgspec.DecodeError, ValueError):
        return ()
    return row_head.base_asset, row_head.quote_asset, *_DATED.findall(row_head.symbol)


def _prefer_live(instruments: Iterable[Instrument]) -> Iterable[Instrument]:
    rank = ("trading", "halted", "ended").index
    by_name: dict[str, Instrument] = {}
    for instrument in instruments:
        rival = by_name.get(instrument.market)
        if rival is None or rank(instrument.state) < rank(rival.state):
            by_name[instrument.market] = instrument
    return by_name.values()


def _home(kind: str, quote: str) -> SegmentName:
    return "spot" if kind == "spot" else "coinm" if quote == "USD" else "usdm"


def _kind(segment: SegmentName, row: _Row) -> Kind | None:
    # Contract types keep being added (TRADIFI_PERPETUAL), and one that is not trading can have
    # none. Perpetuals have a delivery date too, so only the symbol tells what is dated.
    if segment == "spot":
        return "spot"
    if _DATED.search(row.symbol):
        return "future"
    return "perpetual" if "PERPETUAL" in row.contract_type or not row.contract_type else None


def _instrument(segment: SegmentName, row: _Row) -> Instrument | None:
    kind = _kind(segment, row)
    if kind is None or _home(kind, row.quote_asset) != segment:
        return None
    filters = {each.filter_type: each for each in row.filters}
    prices, sizes = filters["PRICE_FILTER"], filters["LOT_SIZE"]
    if prices.tick_size is None or sizes.step_size is None:
        raise ValueError("no tickSize or no stepSize")
    if kind == "future" and not row.delivery_date:
        raise ValueError("no deliveryDate")
    return Instrument(
        venue="binance",
        segment=segment,
        native=row.symbol,
        kind=kind,
        base=row.base_asset,
        quote=row.quote_asset,
        settle=row.margin_asset,
        tick_size=prices.tick_size,
        lot_size=sizes.step_size,
        unit_size=row.contract_size if segment == "coinm" else Decimal(1),
        unit_asset=row.quote_asset if segment == "coinm" else row.base_asset,
        min_size=sizes.min_qty,
        max_size=sizes.max_qty,
        expiry_ns=row.delivery_date * NS_PER_MS if kind == "future" else None,
        state=read_state(row.contract_status or row.status),
    )
