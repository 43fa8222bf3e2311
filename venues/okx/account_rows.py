"""The rows of an OKX account, which are much the same on the stream and over REST.

Cross and isolated positions in one instrument are apart, so the margin mode is in a leg's name.
Numbers are strings, and "" means that there is none.
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import Literal

from msgspec import Struct

from venuekit import FillCause, Side
from venuekit.adapter import decimal_or_none, ms_to_ns
from venuekit.adapter.accounts import (
    AccountData,
    BalanceData,
    Doubt,
    FillData,
    OrderData,
    PositionData,
)

from .._adapters import NS_PER_MS

PositionSide = Literal["net", "long", "short", ""]

_PAIRS = ("SPOT", "MARGIN")
# Event contracts pay a fixed sum or nothing, and are no quantity of any asset.
_EVENTS = "EVENTS"


class _Order(Struct, rename="camel", kw_only=True):
    inst_type: str
    inst_id: str
    side: Side
    sz: str
    pos_side: PositionSide = ""
    ord_type: str = ""
    tgt_ccy: str = ""
    reduce_only: str | bool = False


class OkxOrder(_Order, kw_only=True):
    ord_id: str
    state: str
    acc_fill_sz: str
    u_time: int
    cl_ord_id: str = ""
    px: str = ""


class PushedOrder(OkxOrder, kw_only=True):
    td_mode: str
    trade_id: str
    fill_sz: str
    category: str = ""
    fill_px: str = ""
    fill_time: str = ""
    fill_fee: str = ""
    fill_fee_ccy: str = ""


class StopOrder(_Order, kw_only=True):
    algo_id: str
    c_time: int
    state: str = ""
    u_time: str = ""
    algo_cl_ord_id: str = ""


class OkxFill(Struct, rename="camel"):
    inst_type: str
    inst_id: str
    bill_id: str
    sub_type: int
    ts: int
    trade_id: str = ""
    ord_id: str = ""
    cl_ord_id: str = ""
    side: str = ""
    pos_side: PositionSide = ""
    fill_sz: str = ""
    fill_px: str = ""
    fill_time: str = ""
    fee: str = ""
    fee_ccy: str = ""


class OkxPosition(Struct, rename="camel"):
    inst_type: str
    inst_id: str
    mgn_mode: Literal["cross", "isolated"]
    pos_side: Literal["net", "long", "short"]
    pos: Decimal
    trade_id: str = ""
    u_time: str = ""
    avg_px: str = ""
    mark_px: str = ""


class _Currency(Struct, rename="camel"):
    ccy: str
    cash_bal: Decimal
    avail_bal: str = ""
    u_time: str = ""


class OkxWallet(Struct):
    details: list[_Currency]


_SIDES: dict[str, Side] = {"buy": "buy", "sell": "sell"}
_STATES: dict[str, Literal["filled", "cancelled"]] = {
    "filled": "filled",
    "canceled": "cancelled",
    "mmp_canceled": "cancelled",
}
_FORCED = ("full_liquidation", "partial_liquidation", "adl", "delivery")

# The `subType` of a fill. Only those that were matched in the book are ordered by `tradeId`:
# block trades, spreads and moved positions may be numbered apart.
_MATCHED = (*range(1, 7), 131, 132)
_CAUSES: dict[int, FillCause] = {
    **dict.fromkeys((*_MATCHED, *range(204, 210), *range(270, 276), *range(324, 330)), "trade"),
    **dict.fromkeys(range(100, 108), "liquidation"),
    **dict.fromkeys(range(125, 129), "adl"),
    **dict.fromkeys((112, 113), "delivery"),
}
# Conversions and loans, which move only balances.
_TRANSFERS = (110, 111, 118, 119, 212, 213, 236, 237, 376, 377)


def _sequence(trade_id: str) -> int | None:
    # Documented: what was not matched in the book has an id of zero or below.
    return max(int(trade_id or 0), 0) or None


def _paid(fee: str) -> Decimal | None:
    return Decimal(fee).copy_negate() if fee else None


def _legs(inst_type: str, pos_side: PositionSide, *modes: str) -> tuple[str, ...]:
    if inst_type in _PAIRS:
        return ("net",)
    side = pos_side or "net"
    return tuple(f"isolated {side}" if mode == "isolated" else side for mode in modes)


def _size(row: _Order, *, at_market: bool) -> Decimal | None:
    # Documented: a market order on a pair may count the quote currency, and a buy does by default.
    unit = row.tgt_ccy or ("quote_ccy" if row.side == "buy" and at_market else "base_ccy")
    return None if row.inst_type in _PAIRS and unit == "quote_ccy" else decimal_or_none(row.sz)


def _reduces(row: _Order) -> bool:
    closes = (row.pos_side, row.side) in (("long", "sell"), ("short", "buy"))
    return row.inst_type not in _PAIRS and (closes or row.reduce_only in ("true", True))


def read_order(row: OkxOrder) -> Iterator[AccountData]:
    if row.inst_type != _EVENTS:
        yield OrderData(
            symbol=row.inst_id,
            id=row.ord_id,
            client_order_id=row.cl_ord_id,
            side=row.side,
            # An unknown state keeps its reservation until REST no longer lists the order.
            state=_STATES.get(row.state, "open"),
            size=_size(row, at_market=row.ord_type == "market"),
            filled=Decimal(row.acc_fill_sz or 0),
            price=decimal_or_none(row.px) or None,
            reduce_only=_reduces(row),
            venue_ns=row.u_time * NS_PER_MS,
        )


def read_stop_order(row: StopOrder) -> Iterator[AccountData]:
    """It never fills: once triggered, it places an order that has an id of its own."""
    yield OrderData(
        symbol=row.inst_id,
        id=f"algo-{row.algo_id}",
        client_order_id=row.algo_cl_ord_id,
        side=row.side,
        # Once triggered it keeps its reservation, since its order may not have been seen yet.
        state=_STATES.get(row.state, "open"),
        size=_size(row, at_market=False),
        filled=Decimal(0),
        reduce_only=_reduces(row),
        venue_ns=ms_to_ns(row.u_time) or row.c_time * NS_PER_MS,
    )


def read_pushed_order(row: PushedOrder) -> Iterator[AccountData]:
    # Documented: a market order can end with a push that has no trade in it.
    if (size := decimal_or_none(row.fill_sz)) and row.inst_type != _EVENTS:
        venue_ns = ms_to_ns(row.fill_time) or row.u_time * NS_PER_MS
        sequence = _sequence(row.trade_id)
        if sequence is None or row.category in _FORCED:
            # Only history gives it an id, without which it could be counted twice.
            yield Doubt(f"{row.inst_id} had a fill of category {row.category}", venue_ns)
        else:
            yield FillData(
                symbol=row.inst_id,
                id=row.trade_id,
                order_id=row.ord_id,
                client_order_id=row.cl_ord_id,
                side=row.side,
                size=size,
                price=Decimal(row.fill_px),
                venue_ns=venue_ns,
                sequence=sequence,
                legs=_legs(row.inst_type, row.pos_side, row.td_mode),
                fee=_paid(row.fill_fee),  # `fee` is the order's running total.
                fee_asset=row.fill_fee_ccy or None,
            )
    yield from read_order(row)


def read_fill(row: OkxFill) -> Iterator[AccountData]:
    if row.sub_type in _TRANSFERS or row.inst_type == _EVENTS:
        return
    venue_ns = ms_to_ns(row.fill_time) or row.ts * NS_PER_MS
    cause = _CAUSES.get(row.sub_type)
    is_matched = row.sub_type in _MATCHED
    # The other kinds have no documented example, and an odd one must not fail every snapshot.
    is_whole = row.side in _SIDES and row.fill_px and decimal_or_none(row.fill_sz)
    if cause is None or not (is_matched or is_whole):
        yield Doubt(f"{row.inst_id} had a record of subType {row.sub_type}", venue_ns)
        return
    sequence = _sequence(row.trade_id) if cause == "trade" else None
    yield FillData(
        symbol=row.inst_id,
        id=row.trade_id if sequence else f"bill-{row.bill_id}",
        order_id=row.ord_id,
        client_order_id=row.cl_ord_id,
        side=_SIDES[row.side],
        size=Decimal(row.fill_sz),
        price=Decimal(row.fill_px),
        venue_ns=venue_ns,
        sequence=sequence if is_matched else None,
        # Documented: history does not give the margin mode.
        legs=_legs(row.inst_type, row.pos_side, "cross", "isolated"),
        fee=_paid(row.fee),
        fee_asset=row.fee_ccy or None,
        cause=cause,
    )


def read_position(row: OkxPosition) -> Iterator[AccountData]:
    if row.inst_type == "MARGIN" and row.pos:
        # Its coins are in no balance, and a short's `pos` is in the quote currency.
        yield Doubt(
            f"it has a spot margin position in {row.inst_id}, which cannot be counted. "
            "Close it, or keep it in another sub-account"
        )
    if row.inst_type in ("MARGIN", _EVENTS):
        return
    if row.pos < 0 and row.pos_side != "net":
        raise ValueError(f"a position cannot be {row.pos_side} {row.pos}")
    (leg,) = _legs(row.inst_type, row.pos_side, row.mgn_mode)
    yield PositionData(
        symbol=row.inst_id,
        leg=leg,
        size=row.pos.copy_negate() if row.pos_side == "short" and row.pos else row.pos,
        entry_price=decimal_or_none(row.avg_px) or None,
        mark_price=decimal_or_none(row.mark_px) or None,
        sequence=_sequence(row.trade_id),
        venue_ns=ms_to_ns(row.u_time),
    )


def read_wallet(wallet: OkxWallet, *, pushed: bool = False) -> Iterator[AccountData]:
    for row in wallet.details:
        # Inferred: a pushed balance holds every fill up to its currency's `uTime`.
        venue_ns = ms_to_ns(row.u_time) if pushed else None
        yield BalanceData(
            asset=row.ccy,
            total=row.cash_bal,
            available=decimal_or_none(row.avail_bal),
            venue_ns=venue_ns,
        )
