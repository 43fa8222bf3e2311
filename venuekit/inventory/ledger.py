"""The ledger of one account segment: messages and snapshots go in, and a delta comes out. No I/O.

- A fill is reported and counted once, however often and by whichever route it arrives.
- A row never replaces a newer one, and a snapshot is taken whole or not at all.
- Whatever is ambiguous is never guessed. It widens the gate's bounds until a snapshot settles it.

`reconciler.py` explains how one position is kept. Times in ns are on the venue's clock.
"""

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal, localcontext
from typing import TypeAlias

import attrs

from venuekit.adapter.account_data import (
    AccountData,
    BalanceData,
    Doubt,
    FillData,
    OrderData,
    PositionData,
)
from venuekit.adapter.ordering import FillRule, RowsOnly
from venuekit.inventory.estimate import ZERO, FillKey, SnapshotWindow, key_of, signed
from venuekit.inventory.events import Balance, DataSource, Fill, Order
from venuekit.inventory.orders import OrderTracker, TrackedOrder
from venuekit.inventory.reconciler import PositionReconciler
from venuekit.model.errors import excerpt
from venuekit.model.events import Side
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, plain

# Fills are asked for from this long before the last snapshot, since a venue may record one late.
OVERLAP_NS = 60 * 10**9
MEMORY_NS = 10 * OVERLAP_NS

MarketRow: TypeAlias = FillData | PositionData | OrderData


@attrs.frozen
class AccountSnapshot:
    """Every open order, position and balance that REST lists, and the recent fills."""

    window: SnapshotWindow
    rows: Sequence[AccountData]


@attrs.frozen
class Correction:
    """A snapshot changed the size of a position. `hint` names a fill that equals the change."""

    market: str
    believed: Decimal
    actual: Decimal
    hint: str | None


@attrs.frozen
class LedgerDelta:
    """What one call changed: the positions and orders to look at again, and the events to send.

    `mark_prices` has a market, its price, and the monotonic time of the snapshot that gave it.
    """

    positions: tuple[PositionReconciler, ...] = ()
    orders: tuple[TrackedOrder, ...] = ()
    events: tuple[Fill | Order | Balance | Correction, ...] = ()
    mark_prices: tuple[tuple[str, Decimal, float], ...] = ()


@attrs.define(eq=False, repr=False)
class Ledger:
    """The positions, orders and balances of one segment of an account.

    `find` looks up a segment's symbol. `is_position` says whether an asset's balance counts as one.
    """

    _account: str
    _venue: str
    _segment: str | None
    _rule: FillRule
    _find: Callable[[str | None, str], Instrument | None]
    _is_position: Callable[[str], bool]
    positions: dict[str, PositionReconciler] = attrs.Factory(dict)
    orders: OrderTracker = attrs.Factory(OrderTracker)
    balances: dict[str, Balance] = attrs.Factory(dict)
    # The window of the last snapshot.
    window: SnapshotWindow | None = None
    # What puts the whole segment in doubt, until a snapshot that starts after `_fault_ns`.
    fault: Fault[str] | None = None
    # Positions whose two estimates differ, and since when.
    disagreeing: dict[PositionReconciler, int] = attrs.Factory(dict)
    # Positions that the last snapshot did not confirm, and the last window that did.
    unconfirmed: dict[PositionReconciler, SnapshotWindow | None] = attrs.Factory(dict)
    fills_since_snapshot: int = 0
    _seen: dict[FillKey, int] = attrs.Factory(dict)
    _balance_ns: dict[str, int] = attrs.Factory(dict)
    _began_ns: int | None = None
    _forgotten_ns: int = 0
    _fault_ns: int = 0
    # These become the delta of the call in progress.
    _events: list[Fill | Order | Balance | Correction] = attrs.Factory(list)
    _changed: dict[PositionReconciler, None] = attrs.Factory(dict)

    @property
    def snapshot_s(self) -> float | None:
        """The monotonic time up to which the last snapshot included everything."""
        return self.window.start_s if self.window else None

    def cast_doubt(self, fault: Fault[str], at_ns: int) -> None:
        self.fault, self._fault_ns = fault, max(at_ns, self._fault_ns)

    def redefine(self) -> LedgerDelta:
        """Take the latest definitions. A venue that resizes a contract restates its positions."""
        resized = []
        for position in self.positions.values():
            if (old := position.instrument) is None:
                continue
            position.instrument = new = self._find(old.segment, old.native) or old
            if new.unit_size != old.unit_size:
                resized.append(position)
                if position.live.gross and self.window is not None:
                    detail = f"the contract size of {position.market} has changed"
                    self.cast_doubt(Fault("unconfirmed", detail), self.window.end_ns)
        return LedgerDelta(tuple(resized))

    def receive(self, messages: Iterable[AccountData], now_ns: int) -> LedgerDelta:
        """Take what the stream has sent."""
        with localcontext(EXACT):
            for data in messages:
                if isinstance(data, Doubt):
                    self.cast_doubt(Fault("not_understood", data.detail), data.venue_ns or now_ns)
                elif isinstance(data, BalanceData):
                    self._take_balance(data, data.venue_ns or now_ns)
                    if holding := self._holding(data.asset):
                        self._note_change(holding).take_row(_as_row(data), now_ns)
                elif (instrument := self._find(data.segment, data.symbol)) is None:
                    if _matters(data):
                        self.cast_doubt(_unlisted(data), now_ns)
                elif isinstance(data, FillData):
                    self._take_fill(instrument, data, "stream")
                elif isinstance(data, OrderData):
                    self._take_order(instrument, data)
                else:
                    self._note_change(self._position(instrument)).take_row(data, now_ns)
            return self._pop_delta(now_ns)

    def differs(self, snapshot: AccountSnapshot) -> bool:
        """Whether a snapshot would change a position or add a fill, as when the stream is late."""
        with localcontext(EXACT):
            rows = self._group_rows(snapshot)
            return any(
                isinstance(row, FillData) and key_of(row) not in self._seen for row in snapshot.rows
            ) or any(
                {leg: row.size for leg, row in rows.get(position, {}).items() if row.size}
                != {leg: lot.size for leg, lot in position.lots(pessimistic=False).items()}
                for position in self.positions.values()
            )

    def reconcile(self, snapshot: AccountSnapshot, now_ns: int) -> LedgerDelta:
        """Take a snapshot from REST."""
        with localcontext(EXACT):
            window, before, rows = snapshot.window, self.window, self._group_rows(snapshot)
            if self._began_ns is None:
                self._began_ns = window.start_ns
            if self._fault_ns < window.start_ns:
                self.fault, self._fault_ns = None, 0
            believed = {x: (x.live.size, x.live.gross) for x in self.positions.values()}
            open_orders = self._take_orders_and_fills(snapshot)
            for position in self.positions.values():
                self._note_change(position)
                confirmed = self.unconfirmed.get(position) or before
                if position.take_snapshot(rows.get(position, {}), window, first=before is None):
                    self.unconfirmed.pop(position, None)
                    # Only activity since the snapshot can excuse estimates that still differ.
                    if position.has_moved(window.start_ns):
                        self.disagreeing.pop(position, None)
                else:
                    self.unconfirmed.setdefault(position, before)
                size, gross = believed.get(position, (ZERO, ZERO))
                if before and (size, gross) != (position.live.size, position.live.gross):
                    hint = _hint(position, size, (confirmed or before).start_ns)
                    self._events.append(Correction(position.market, size, position.live.size, hint))
            self._take_balances(snapshot)
            for order in self.orders.take_snapshot(open_orders, window, self._is_confirmed):
                assert order.row is not None
                self._events.append(self.describe(order.instrument, order.row))
            self.window, self.fills_since_snapshot = window, 0
            self._forget(self.history_ns(window.start_ns) - MEMORY_NS)
            prices = {
                found.market: (found.market, row.mark_price, window.start_s)
                for row in snapshot.rows
                if isinstance(row, PositionData) and row.mark_price
                if (found := self._find(row.segment, row.symbol))
            }
            return attrs.evolve(self._pop_delta(now_ns), mark_prices=tuple(prices.values()))

    def history_ns(self, now_ns: int) -> int:
        """The time from which the next snapshot must list fills."""
        windows = [window for window in (self.window, *self.unconfirmed.values()) if window]
        return min((window.start_ns for window in windows), default=now_ns) - OVERLAP_NS

    def describe(self, instrument: Instrument, row: OrderData) -> Order:
        return Order(
            account=self._account,
            market=instrument.market,
            **{name: getattr(row, name) for name in _ORDER_FIELDS},
        )

    def _group_rows(
        self, snapshot: AccountSnapshot
    ) -> dict[PositionReconciler, dict[str, PositionData]]:
        rows: dict[PositionReconciler, dict[str, PositionData]] = {}
        for data in snapshot.rows:
            if isinstance(data, BalanceData) and (position := self._holding(data.asset)):
                rows[position] = {(row := _as_row(data)).leg: row}
            elif isinstance(data, PositionData):
                found = self._find(data.segment, data.symbol)
                if found and (data.size or found.market in self.positions):
                    rows.setdefault(self._position(found), {})[data.leg] = data
        return rows

    def _take_orders_and_fills(self, snapshot: AccountSnapshot) -> list[tuple[str, str]]:
        """Return the keys of the orders that the snapshot lists as open."""
        window, open_orders, fills = snapshot.window, [], []
        for data in snapshot.rows:
            if isinstance(data, Doubt):
                if (data.venue_ns or window.end_ns) >= window.start_ns:
                    at_ns = data.venue_ns or window.end_ns
                    self.cast_doubt(Fault("not_understood", data.detail), at_ns)
            elif isinstance(data, BalanceData):
                continue
            elif (instrument := self._find(data.segment, data.symbol)) is None:
                if _matters(data):
                    at_ns = data.venue_ns if isinstance(data, FillData) else window.end_ns
                    if at_ns >= window.start_ns:
                        self.cast_doubt(_unlisted(data), at_ns)
            elif isinstance(data, FillData):
                fills.append((instrument, data))
            elif isinstance(data, OrderData):
                self._take_order(instrument, data)
                open_orders += [(instrument.market, data.id)] if data.state == "open" else []
        for instrument, fill in sorted(fills, key=lambda x: (x[1].venue_ns, x[1].sequence or 0)):
            self._take_fill(instrument, fill, "rest")
        return open_orders

    def _take_balances(self, snapshot: AccountSnapshot) -> None:
        found = {asset: BalanceData(asset=asset, total=ZERO) for asset in self.balances}
        found |= {data.asset: data for data in snapshot.rows if isinstance(data, BalanceData)}
        for asset, data in found.items():
            if self.positions.get(holding_name(self._venue, asset)) not in self.unconfirmed:
                self._take_balance(data, max(data.venue_ns or 0, snapshot.window.start_ns))

    def _take_fill(self, instrument: Instrument, fill: FillData, source: DataSource) -> None:
        if key_of(fill) in self._seen or fill.venue_ns < self._forgotten_ns:
            return
        self._seen[key_of(fill)] = fill.venue_ns
        self.fills_since_snapshot += 1
        # A fill from before the start is in the first snapshot, and must not be hedged again.
        is_history = source == "rest" and fill.venue_ns < (self._began_ns or 0)
        if not is_history:
            self.orders.take_fill(instrument, fill)
            fields = {name: getattr(fill, name) for name in _FILL_FIELDS}
            self._events.append(
                Fill(account=self._account, market=instrument.market, source=source, **fields)
            )
        if instrument.kind != "spot":
            self._note_change(self._position(instrument)).take_fill(fill, source)
            return
        bought, paid = signed(fill) * instrument.unit_size, signed(fill) * fill.price
        for asset, change in ((instrument.base, bought), (instrument.quote, -paid)):
            change -= (fill.fee or 0) if fill.fee_asset == asset else 0
            if change and (position := self._holding(asset)):
                side: Side = "buy" if change > 0 else "sell"
                self._note_change(position).take_fill(
                    attrs.evolve(fill, side=side, size=abs(change)), source
                )

    def _take_order(self, instrument: Instrument, row: OrderData) -> None:
        if self.orders.take_row(instrument, row):
            self._events.append(self.describe(instrument, row))

    def _take_balance(self, data: BalanceData, at_ns: int) -> None:
        balance = Balance(
            account=self._account,
            segment=self._segment,
            asset=data.asset,
            total=data.total,
            available=data.available,
        )
        if at_ns >= self._balance_ns.get(data.asset, 0):
            self._balance_ns[data.asset] = at_ns
            if balance != self.balances.get(data.asset):
                self.balances[data.asset] = balance
                self._events.append(balance)

    def _position(self, instrument: Instrument) -> PositionReconciler:
        return self._open(instrument.market, instrument, self._rule)

    def _holding(self, asset: str) -> PositionReconciler | None:
        if not self._is_position(asset):
            return None
        return self._open(holding_name(self._venue, asset), None, RowsOnly())

    def _open(self, name: str, instrument: Instrument | None, rule: FillRule) -> PositionReconciler:
        if name not in self.positions:
            self.positions[name] = PositionReconciler(name, instrument, rule, self.window)
        return self.positions[name]

    def _note_change(self, position: PositionReconciler) -> PositionReconciler:
        self._changed[position] = None
        return position

    def _is_confirmed(self, instrument: Instrument) -> bool:
        spot = instrument.kind == "spot"
        market = holding_name(self._venue, instrument.base) if spot else instrument.market
        return self.positions.get(market) not in self.unconfirmed

    def _pop_delta(self, now_ns: int) -> LedgerDelta:
        delta = LedgerDelta(tuple(self._changed), self.orders.pop_changed(), tuple(self._events))
        self._changed, self._events = {}, []
        for position in delta.positions:
            if position.agrees:
                self.disagreeing.pop(position, None)
            else:
                self.disagreeing.setdefault(position, now_ns)
        return delta

    def _forget(self, before_ns: int) -> None:
        self._forgotten_ns = max(self._forgotten_ns, before_ns)
        self._seen = {key: at_ns for key, at_ns in self._seen.items() if at_ns >= before_ns}
        self.orders.forget(before_ns)


_FILL_FIELDS = [f.name for f in attrs.fields(Fill) if f.name in attrs.fields_dict(FillData)]
_ORDER_FIELDS = [f.name for f in attrs.fields(Order) if f.name in attrs.fields_dict(OrderData)]


def holding_name(venue: str, asset: str) -> str:
    return f"{venue}:{asset}"


def _as_row(data: BalanceData) -> PositionData:
    return PositionData(symbol=data.asset, size=data.total, venue_ns=data.venue_ns)


def _matters(data: MarketRow) -> bool:
    return data.state == "open" if isinstance(data, OrderData) else bool(data.size)


def _unlisted(data: MarketRow) -> Fault[str]:
    name = excerpt(data.symbol, 60)
    return Fault(
        "unlisted", f"it trades {name!r}, which is in none of the venue's instrument lists"
    )


def _hint(position: PositionReconciler, believed: Decimal, confirmed_ns: int) -> str | None:
    """Name a fill that equals a correction. One from before `confirmed_ns` was not missed."""
    difference = position.live.size - believed
    for fill in reversed(position.recent_fills):
        missed = signed(fill) == difference and fill.venue_ns >= confirmed_ns
        if missed or signed(fill) == -difference:
            how = "was missed" if missed else "may have been undone"
            return f"it equals fill {fill.id}, a {fill.side} of {plain(fill.size)}, which {how}"
    return None
