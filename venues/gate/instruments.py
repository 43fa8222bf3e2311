"""Gate's instrument lists."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Literal, TypeAlias

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, InstrumentState
from venuekit.adapter import MarketName, Request, decimal_or_none, decimal_step, read_rows

SegmentName: TypeAlias = Literal["spot", "usdt"]

_PAIRS, _CONTRACTS = "/api/v4/spot/currency_pairs", "/api/v4/futures/usdt/contracts"
_PAGE_ROWS = 100
# A contract that is being delisted still takes orders that reduce a position.
_CONTRACT_STATES: dict[str, InstrumentState] = {
    "trading": "trading",
    "delisting": "trading",
    "delisted": "ended",
}


class _Pair(Struct):
    id: str
    base: str
    quote: str
    precision: int
    amount_precision: int
    trade_status: str
    min_base_amount: str | None = None
    max_base_amount: str | None = None


class _Contract(Struct):
    name: str
    order_price_round: Decimal
    quanto_multiplier: Decimal
    order_size_min: Decimal
    order_size_max: Decimal | None = None
    enable_decimal: bool = False
    status: str = "trading"
    in_delisting: bool = False
    position_size: Decimal | None = None


def listings(segment: SegmentName, name: MarketName | None) -> tuple[Request, ...]:
    if segment == "spot":
        return (Request(_PAIRS),) if name is None or name.kind == "spot" else ()
    is_ours = name is None or (name.kind, name.quote) == ("perpetual", "USDT")
    return (Request(_CONTRACTS),) if is_ours else ()


def decode_instruments(
    segment: SegmentName, request: Request, body: bytes
) -> Iterator[Instrument | Request]:
    rows = msgspec.json.decode(body, type=list[Raw])
    if segment == "spot":
        yield from read_rows(rows, _Pair, _pair)
        return
    yield from read_rows(rows, _Contract, _contract)
    # Observed: every contract comes at once. Should Gate apply its documented page size, the
    # contracts on later pages must not be taken to be delisted.
    if len(rows) == _PAGE_ROWS:
        offset = int(request.params.get("offset", 0)) + _PAGE_ROWS
        yield Request(_CONTRACTS, {"limit": _PAGE_ROWS, "offset": offset})


def _pair(row: _Pair) -> Instrument:
    return Instrument(
        venue="gate",
        segment="spot",
        native=row.id,
        kind="spot",
        base=row.base.upper(),
        quote=row.quote.upper(),
        tick_size=decimal_step(row.precision),
        lot_size=decimal_step(row.amount_precision),
        min_size=decimal_or_none(row.min_base_amount) or None,
        max_size=decimal_or_none(row.max_base_amount) or None,
        state="trading" if row.trade_status in ("tradable", "buyable", "sellable") else "halted",
    )


def _contract(row: _Contract) -> Instrument:
    base, _, quote = row.name.upper().rpartition("_")
    if quote != "USDT":
        raise ValueError("a contract that is not quoted in USDT")
    # Gate lists no lot. Reported: that of a fractional contract is its smallest order.
    is_fractional = row.enable_decimal and 0 < row.order_size_min < 1
    # Documented: a delisting is over once no position is left.
    is_delisted = row.in_delisting and row.position_size == 0
    return Instrument(
        venue="gate",
        segment="usdt",
        native=row.name,
        kind="perpetual",
        base=base,
        quote=quote,
        settle=quote,
        tick_size=row.order_price_round,
        lot_size=row.order_size_min if is_fractional else Decimal(1),
        unit_size=row.quanto_multiplier,
        min_size=row.order_size_min or None,
        max_size=row.order_size_max or None,
        state="ended" if is_delisted else _CONTRACT_STATES.get(row.status, "halted"),
    )
