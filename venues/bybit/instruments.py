"""Bybit's instrument lists: https://bybit-exchange.github.io/docs/v5/market/instrument"""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import Literal, TypeAlias

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, InstrumentState, Kind
from venuekit.adapter import MarketName, Request, decimal_or_none, read_rows

from .._adapters import NS_PER_MS
from .replies import PagedReply

Category: TypeAlias = Literal["spot", "linear", "inverse", "option"]


class _PriceFilter(Struct, rename="camel"):
    tick_size: Decimal


class _SizeFilter(Struct, rename="camel"):
    qty_step: str = ""
    base_precision: str = ""
    min_order_qty: str = ""
    max_order_qty: str = ""
    max_limit_order_qty: str = ""


class _PreListing(Struct, rename="camel"):
    cur_auction_phase: str | None = None


class _Row(Struct, rename="camel"):
    symbol: str
    status: str
    base_coin: str
    quote_coin: str
    price_filter: _PriceFilter
    lot_size_filter: _SizeFilter
    contract_type: str = ""
    settle_coin: str | None = None
    delivery_time: str = ""
    options_type: Literal["Call", "Put", ""] = ""
    pre_listing_info: _PreListing | None = None


_KINDS: dict[tuple[Category, str], Kind] = {
    ("spot", ""): "spot",
    ("linear", "LinearPerpetual"): "perpetual",
    ("linear", "LinearFutures"): "future",
    ("inverse", "InversePerpetual"): "perpetual",
    ("inverse", "InverseFutures"): "future",
    ("option", ""): "option",
}
_RIGHTS: dict[str, Literal["call", "put"]] = {"Call": "call", "Put": "put"}
_STATES: dict[str, InstrumentState] = {
    "Trading": "trading",
    "Delivering": "ended",
    "Closed": "ended",
}


def listings(category: Category, name: MarketName | None) -> tuple[Request, ...]:
    if name is not None:
        contracts = "inverse" if name.quote == "USD" else "linear"
        if category != (name.kind if name.kind in ("spot", "option") else contracts):
            return ()
    paging: dict[str, str | int] = {} if category == "spot" else {"limit": 1000}
    if category == "option":  # Documented: without a coin, only BTC's options are listed.
        paging["baseCoin"] = "All" if name is None else name.base
    return (Request("/v5/market/instruments-info", {"category": category, **paging}),)


def decode_instruments(
    category: Category, request: Request, body: bytes
) -> Iterator[Instrument | Request]:
    try:
        page = msgspec.json.decode(body, type=PagedReply[Raw]).result
    except msgspec.DecodeError:
        if request.optional:
            return
        raise
    yield from read_rows(page.rows, _Row, partial(_instrument, category))
    if page.next_page_cursor:
        params = {**request.params, "cursor": page.next_page_cursor}
        yield Request(request.path, params, optional=request.optional)
    elif request.params.get("category") == "linear" and "status" not in request.params:
        # Documented: a pre-launch perpetual is listed only under its own status. It is a page of
        # the same list, so that a contract that is launched does not seem to have gone.
        params = {"category": category, "status": "PreLaunch", "limit": 1000}
        yield Request(request.path, params, optional=True)


def _state(row: _Row) -> InstrumentState:
    phase = row.pre_listing_info and row.pre_listing_info.cur_auction_phase
    if row.status == "PreLaunch" and phase == "ContinuousTrading":
        return "trading"
    if not row.status:
        raise ValueError("no status")
    return _STATES.get(row.status, "halted")


def _instrument(category: Category, row: _Row) -> Instrument:
    kind, sizes = _KINDS[category, row.contract_type], row.lot_size_filter
    option = kind == "option"
    return Instrument(
        venue="bybit",
        segment=category,
        native=row.symbol,
        kind=kind,
        base=row.base_coin,
        # An option is priced in the coin that settles it, which some lists have quoted as USD.
        quote=row.settle_coin if option and row.settle_coin else row.quote_coin,
        settle=row.settle_coin,
        tick_size=row.price_filter.tick_size,
        lot_size=Decimal(sizes.qty_step or sizes.base_precision),
        unit_asset=row.quote_coin if category == "inverse" else row.base_coin,
        min_size=decimal_or_none(sizes.min_order_qty),
        max_size=decimal_or_none(sizes.max_limit_order_qty or sizes.max_order_qty),
        # Documented: a perpetual that is to be delisted has a delivery time too.
        expiry_ns=int(row.delivery_time) * NS_PER_MS if option or kind == "future" else None,
        strike=Decimal(row.symbol.split("-")[2]) if option else None,
        right=_RIGHTS[row.options_type] if option else None,
        state=_state(row),
    )
