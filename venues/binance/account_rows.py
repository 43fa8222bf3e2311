"""What Binance says of an account, on a stream and over REST.

COIN-M has USD-M's shapes, with sizes in contracts. A row of the stream is a subclass of REST's that
renames its fields, so that one function reads both.
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import Literal

from attrs import evolve
from msgspec import Struct, field

from venuekit import FillCause, Side
from venuekit.adapter.accounts import (
    AccountData,
    BalanceData,
    Doubt,
    FillData,
    OrderData,
    PositionData,
)

from .._adapters import EXACT, NS_PER_MS
from .instruments import SegmentName

_Side = Literal["BUY", "SELL"]
_Leg = Literal["BOTH", "LONG", "SHORT"]

_ZERO = Decimal(0)
_SIDES: dict[str, Side] = {"BUY": "buy", "SELL": "sell"}
_LEGS = {"BOTH": "net", "LONG": "long", "SHORT": "short"}
_ENDINGS: dict[str, Literal["filled", "cancelled", "rejected"]] = {
    "FILLED": "filled",
    "CANCELED": "cancelled",
    "EXPIRED": "cancelled",
    "EXPIRED_IN_MATCH": "cancelled",
    "REJECTED": "rejected",
}
# Documented: only the start of its client order id marks a forced fill.
_CAUSES: dict[str, FillCause] = {
    "autoclose-": "liquidation",
    "adl_autoclose": "adl",
    "settlement_autoclose-": "delivery",
    "delivery_autoclose-": "delivery",
}


# Orders and fills


class OrderRow(Struct, kw_only=True, rename="camel"):
    symbol: str
    order_id: int
    client_order_id: str
    side: _Side
    status: str
    price: Decimal
    orig_qty: Decimal
    executed_qty: Decimal
    update_time: int
    position_side: _Leg = "BOTH"
    reduce_only: bool = False


class ExecutionReport(OrderRow, kw_only=True):
    """Spot's `executionReport`, or the order in an `ORDER_TRADE_UPDATE`."""

    symbol: str = field(name="s")
    order_id: int = field(name="i")
    client_order_id: str = field(name="c")
    side: _Side = field(name="S")
    status: str = field(name="X")
    price: Decimal = field(name="p")
    orig_qty: Decimal = field(name="q")
    executed_qty: Decimal = field(name="z")
    update_time: int = field(name="T")
    position_side: _Leg = field(name="ps", default="BOTH")
    reduce_only: bool = field(name="R", default=False)
    original_client_order_id: str | None = field(name="C", default=None)
    trade_id: int = field(name="t")
    last_qty: Decimal = field(name="l")
    last_price: Decimal = field(name="L")
    fee: Decimal | None = field(name="n", default=None)
    fee_asset: str | None = field(name="N", default=None)


class Conditional(Struct, kw_only=True, rename="camel"):
    """A stop or the like. It waits in Binance's algo service, which then places a new order."""

    symbol: str
    algo_id: int
    client_algo_id: str
    side: _Side
    position_side: _Leg
    algo_status: str
    quantity: Decimal
    price: Decimal = _ZERO
    actual_order_id: int | str = ""
    reduce_only: bool = False
    close_position: bool = False
    update_time: int


class ConditionalReport(Conditional, kw_only=True):
    symbol: str = field(name="s")
    algo_id: int = field(name="aid")
    client_algo_id: str = field(name="caid")
    side: _Side = field(name="S")
    position_side: _Leg = field(name="ps")
    algo_status: str = field(name="X")
    quantity: Decimal = field(name="q")
    price: Decimal = field(name="p", default=_ZERO)
    actual_order_id: int | str = field(name="ai", default="")
    reduce_only: bool = field(name="R", default=False)
    close_position: bool = field(name="cp", default=False)
    update_time: int = 0  # It is in the event around it.


class TradeRow(Struct, rename="camel"):
    """Futures give `side`, and spot `is_buyer`."""

    symbol: str
    id: int
    order_id: int
    price: Decimal
    qty: Decimal
    time: int
    side: _Side | None = None
    is_buyer: bool | None = None
    position_side: _Leg = "BOTH"
    commission: Decimal | None = None
    commission_asset: str | None = None


def _reduces(row: OrderRow | Conditional) -> bool:
    # Documented: hedge mode takes no `reduceOnly`, and there an order against its leg closes it.
    return row.reduce_only or (row.position_side, row.side) in (("LONG", "SELL"), ("SHORT", "BUY"))


def read_order(segment: SegmentName, row: OrderRow) -> Iterator[AccountData]:
    # Documented: a forced order can be NEW although it has filled. Any other status that we do
    # not know keeps its reservation until REST no longer lists the order.
    is_filled = 0 < row.orig_qty <= row.executed_qty
    yield OrderData(
        segment=segment,
        symbol=row.symbol,
        id=str(row.order_id),
        client_order_id=row.client_order_id,
        side=_SIDES[row.side],
        state=_ENDINGS.get(row.status) or ("filled" if is_filled else "open"),
        size=row.orig_qty or None,
        filled=row.executed_qty,
        price=row.price or None,
        reduce_only=_reduces(row),
        venue_ns=row.update_time * NS_PER_MS,
    )


def read_report(segment: SegmentName, row: ExecutionReport) -> Iterator[AccountData]:
    # Documented: when a spot order is cancelled, `c` names the cancellation.
    name = row.client_order_id = row.original_client_order_id or row.client_order_id
    venue_ns = row.update_time * NS_PER_MS
    # Forced fills come under several execution types, so only the quantity tells a fill.
    if row.last_qty and row.trade_id <= 0:
        yield Doubt(f"{row.symbol} had a fill with no trade id", venue_ns)
    elif row.last_qty:
        causes = (cause for start, cause in _CAUSES.items() if name.startswith(start))
        yield FillData(
            segment=segment,
            symbol=row.symbol,
            id=str(row.trade_id),
            order_id=str(row.order_id),
            client_order_id=name,
            side=_SIDES[row.side],
            size=row.last_qty,
            price=row.last_price,
            venue_ns=venue_ns,
            legs=(_LEGS[row.position_side],),
            fee=row.fee,
            fee_asset=row.fee_asset,
            cause=next(causes, "trade"),
        )
    yield from read_order(segment, row)


def read_conditional(segment: SegmentName, row: Conditional) -> Iterator[AccountData]:
    waiting = OrderData(
        segment=segment,
        symbol=row.symbol,
        id=f"algo-{row.algo_id}",
        client_order_id=row.client_algo_id,
        side=_SIDES[row.side],
        state="open",
        size=row.quantity or None,
        filled=_ZERO,
        price=row.price or None,
        reduce_only=row.close_position or _reduces(row),
        venue_ns=row.update_time * NS_PER_MS,
    )
    if placed := int(row.actual_order_id or 0):
        # The new order's own report may come later, so it takes over the reservation.
        yield evolve(waiting, id=str(placed))
        yield evolve(waiting, state="ended")
    else:
        yield evolve(waiting, state=_ENDINGS.get(row.algo_status) or "open")


def read_trade(segment: SegmentName, row: TradeRow) -> FillData:
    if row.side is None and row.is_buyer is None:
        raise ValueError(f"trade {row.id} has no side")
    return FillData(
        segment=segment,
        symbol=row.symbol,
        id=str(row.id),
        order_id=str(row.order_id),
        side=_SIDES[row.side or ("BUY" if row.is_buyer else "SELL")],
        size=row.qty,
        price=row.price,
        venue_ns=row.time * NS_PER_MS,
        legs=(_LEGS[row.position_side],),
        fee=row.commission,
        fee_asset=row.commission_asset,
    )


# Positions and balances


class PositionRow(Struct, kw_only=True, rename="camel"):
    symbol: str
    position_side: _Leg
    position_amt: Decimal
    entry_price: Decimal
    mark_price: Decimal = _ZERO
    update_time: int = 0


class _PushedPosition(PositionRow, kw_only=True):
    symbol: str = field(name="s")
    position_side: _Leg = field(name="ps")
    position_amt: Decimal = field(name="pa")
    entry_price: Decimal = field(name="ep")


class WalletRow(Struct, kw_only=True, rename="camel"):
    asset: str
    balance: Decimal
    available_balance: Decimal | None = None


class _PushedWallet(WalletRow, kw_only=True):
    asset: str = field(name="a")
    balance: Decimal = field(name="wb")


class _CoinWallet(WalletRow, kw_only=True):
    balance: Decimal = field(name="walletBalance")


class AccountUpdate(Struct):
    """What an `ACCOUNT_UPDATE` holds: only what has changed, each as it now stands."""

    wallets: list[_PushedWallet] = field(name="B", default_factory=list)
    positions: list[_PushedPosition] = field(name="P", default_factory=list)


class CoinAccount(Struct):
    assets: list[_CoinWallet]
    positions: list[PositionRow]


class Holding(Struct):
    asset: str
    free: Decimal
    locked: Decimal


class PushedHolding(Holding):
    asset: str = field(name="a")
    free: Decimal = field(name="f")
    locked: Decimal = field(name="l")


class SpotAccount(Struct):
    balances: list[Holding]


def read_position(segment: SegmentName, row: PositionRow) -> Iterator[AccountData]:
    # Documented: a short leg is already negative.
    if {"LONG": row.position_amt < 0, "SHORT": row.position_amt > 0}.get(row.position_side):
        raise ValueError(f"a position cannot be {row.position_side} {row.position_amt}")
    yield PositionData(
        segment=segment,
        symbol=row.symbol,
        leg=_LEGS[row.position_side],
        size=row.position_amt,
        entry_price=row.entry_price or None,
        mark_price=row.mark_price or None,
        venue_ns=row.update_time * NS_PER_MS or None,
    )


def read_wallet(segment: SegmentName, row: WalletRow) -> Iterator[AccountData]:
    if row.balance:  # Every asset is listed, and one that is left out counts as zero.
        yield BalanceData(asset=row.asset, total=row.balance, available=row.available_balance)


def read_update(segment: SegmentName, update: AccountUpdate, time_ms: int) -> Iterator[AccountData]:
    for wallet in update.wallets:
        yield BalanceData(asset=wallet.asset, total=wallet.balance, venue_ns=time_ms * NS_PER_MS)
    for position in update.positions:
        position.update_time = time_ms
        yield from read_position(segment, position)


def read_coin_account(segment: SegmentName, account: CoinAccount) -> Iterator[AccountData]:
    for wallet in account.assets:
        yield from read_wallet(segment, wallet)
    # Documented: COIN-M's `positionRisk` lists only symbols that are trading, and a position in
    # a halted one must not be taken for closed.
    for position in account.positions:
        if position.position_amt:
            yield from read_position(segment, position)


def read_holding(row: Holding, venue_ns: int | None = None) -> BalanceData:
    total = EXACT.add(row.free, row.locked)
    return BalanceData(asset=row.asset, total=total, available=row.free, venue_ns=venue_ns)


def read_spot_account(segment: SegmentName, account: SpotAccount) -> Iterator[AccountData]:
    # Its `updateTime` is not promised to follow every fill, so the time of the snapshot decides.
    return map(read_holding, account.balances)
