"""Bitget's lists of spot pairs and USDT perpetuals."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, InstrumentState
from venuekit.adapter import (
    MarketName,
    Poll,
    Request,
    TickerData,
    decimal_or_none,
    decimal_step,
    read_rows,
    split_rows,
)

SUCCESS = "00000"
_CONTRACTS = Request("/api/v2/mix/market/contracts", {"productType": "USDT-FUTURES"})

# `limit_open` still takes orders that close a position. `restrictedAPI` takes none from a program.
_CONTRACT_STATES: dict[str, InstrumentState] = {
    "normal": "trading",
    "limit_open": "trading",
    "off": "ended",
}


class _Reply(Struct):
    code: str
    data: list[Raw]


class _Row(Struct, rename="camel"):
    symbol: str
    base_coin: str
    quote_coin: str


class _Pair(_Row):
    status: str
    price_precision: str
    quantity_precision: str
    min_trade_amount: str | None = None
    max_trade_amount: str | None = None


class _Contract(_Row):
    symbol_type: str
    symbol_status: str
    price_place: str
    price_end_step: str
    size_multiplier: Decimal
    min_trade_num: str | None = None
    max_order_qty: str | None = None


class _Funding(Struct, rename="camel"):
    symbol: str
    fund_interval: str | None = None  # In hours.


def list_pairs(name: MarketName | None) -> tuple[Request, ...]:
    if name is not None and name.kind != "spot":
        return ()
    return (Request("/api/v2/spot/public/symbols"),)


def list_contracts(name: MarketName | None) -> tuple[Request, ...]:
    if name is not None and name.kind != "perpetual":
        return ()
    return (_CONTRACTS,)


def decode_pairs(request: Request, body: bytes) -> Iterator[Instrument]:
    yield from read_rows(split_rows(body, "data", _rows), _Pair, _pair)


def decode_contracts(request: Request, body: bytes) -> Iterator[Instrument]:
    yield from read_rows(split_rows(body, "data", _rows), _Contract, _contract)


def supplements(instrument: Instrument) -> Iterator[Poll]:
    """Only the list has the funding interval, which can change while a contract trades."""
    if instrument.kind == "perpetual":
        yield Poll(
            _CONTRACTS, _intervals, fields=("funding_interval_s",), every_s=120, age_s_max=600
        )


def _intervals(body: bytes) -> Iterator[TickerData]:
    return read_rows(_rows(body), _Funding, _interval)


def _interval(row: _Funding) -> TickerData:
    return TickerData(row.symbol, funding_interval_s=int(row.fund_interval or 0) * 3600 or None)


def _rows(body: bytes) -> list[Raw]:
    reply = msgspec.json.decode(body, type=_Reply)
    if reply.code != SUCCESS:
        raise ValueError(f"the list came with the error code {reply.code}")
    return reply.data


def _size_limit(text: str | None) -> Decimal | None:
    """Bitget writes 0 where there is no limit."""
    return decimal_or_none(text) or None


def _pair(row: _Pair) -> Instrument:
    if not row.status:
        raise ValueError("no status")
    return Instrument(
        venue="bitget",
        segment="spot",
        native=row.symbol,
        kind="spot",
        base=row.base_coin,
        quote=row.quote_coin,
        tick_size=decimal_step(int(row.price_precision)),
        lot_size=decimal_step(int(row.quantity_precision)),
        min_size=_size_limit(row.min_trade_amount),
        max_size=_size_limit(row.max_trade_amount),
        # Nothing says that `offline` is final, so it does not end a subscription.
        state="trading" if row.status == "online" else "halted",
    )


def _contract(row: _Contract) -> Instrument | None:
    if row.symbol_type == "delivery":
        return None
    if row.symbol_type != "perpetual" or not row.symbol_status:
        raise ValueError("an unknown type of contract, or no status")
    return Instrument(
        venue="bitget",
        segment="usdt",
        native=row.symbol,
        kind="perpetual",
        base=row.base_coin,
        quote=row.quote_coin,
        settle=row.quote_coin,
        tick_size=decimal_step(int(row.price_place), int(row.price_end_step)),
        # Despite its name, this is the step of a size. Sizes are in the base, not in contracts.
        lot_size=row.size_multiplier,
        min_size=_size_limit(row.min_trade_num),
        max_size=_size_limit(row.max_order_qty),
        state=_CONTRACT_STATES.get(row.symbol_status, "halted"),
    )
