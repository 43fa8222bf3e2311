"""The books of one segment of one account: messages and reads go in, and changes come out. No I/O.

- A fill is told and counted once, however often and by whichever way it comes.
- A row never replaces a newer one, and a read is taken whole or not at all.
- What cannot be placed is never guessed: it widens the gate's bounds until a read settles it.

All times are nanoseconds on the venue's clock.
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
from venuekit.inventory.events import Balance, Fill, Order, Source, Why
from venuekit.inventory.orders import Orders
from venuekit.inventory.stake import Stake
from venuekit.inventory.tally import ZERO, FillKey, Span, key_of, signed
from venuekit.model.errors import excerpt
from venuekit.model.events import Side
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, plain

# History is asked for from this long before the last read, since a venue may record a fill late.
OVERLAP_NS = 60 * 10**9
MEMORY_NS = 10 * OVERLAP_NS
# Past this many fills that no read has confirmed, one is called for.
UNCONFIRMED_MAX = 50_000

Placed: TypeAlias = FillData | PositionData | OrderData


@attrs.frozen
class Read:
    """Every open order, position and balance, and the recent fills."""

    span: Span
    rows: Sequence[AccountData]


@attrs.frozen
class Correction:
    stake: Stake
    believed: Decimal
    actual: Decimal
    hint: str | None


News: TypeAlias = Fill | Order | Balance | Correction


class Ledger:
    """`news`, `changed` and `orders.changed` gather what has happened, for the caller to clear.

    `find` gives an instrument by segment and symbol. `holds` says whether a balance is a position.
    """

    def __init__(
        self,
        account: str,
        venue: str,
        segment: str | None,
        rule: FillRule,
        find: Callable[[str | None, str], Instrument | None],
        holds: Callable[[str], bool],
    ) -> None:
        self.stakes: dict[str, Stake] = {}
        self.orders = Orders()
        self.balances: dict[str, Balance] = {}
        self.news: list[News] = []
        self.changed: dict[Stake, None] = {}
        self.span: Span | None = None
        # What puts the whole segment in doubt, and the time that a read must be after.
        self.doubt: tuple[Why, int] | None = None
        # Since when a stake's counts have differed, and the last read that confirmed it.
        self.disagreeing: dict[Stake, int] = {}
        self.unconfirmed: dict[Stake, Span | None] = {}
        self.fills_since_read = 0
        self._account = account
        self._venue = venue
        self._segment = segment
        self._rule = rule
        self._find = find
        self._holds = holds
        self._seen: dict[FillKey, int] = {}
        self._balance_ns: dict[str, int] = {}
        self._began_ns: int | None = None
        self._forgotten_ns = 0

    def cast_doubt(self, why: Why, at_ns: int) -> None:
        self.doubt = why, max(at_ns, self.doubt[1] if self.doubt else 0)

    def redefine(self) -> None:
        """Take the latest definitions. A venue that resizes a contract restates its positions."""
        for stake in self.stakes.values():
            if (old := stake.instrument) is None:
                continue
            stake.instrument = new = self._find(old.segment, old.native) or old
            if new.unit_size != old.unit_size:
                self.changed[stake] = None
                if stake.live.gross and self.span is not None:
                    why = "unconfirmed", f"the contract size of {stake.market} has changed"
                    self.cast_doubt(why, self.span.ceiling_ns)

    def receive(self, messages: Iterable[AccountData], now_ns: int) -> None:
        """Take what the stream has sent."""
        with localcontext(EXACT):
            for data in messages:
                if isinstance(data, Doubt):
                    self.cast_doubt(("not_understood", data.detail), data.venue_ns or now_ns)
                elif isinstance(data, BalanceData):
                    self._balance(data, data.venue_ns or now_ns)
                    if stake := self._holding(data.asset):
                        stake.push(_as_row(data), now_ns)
                elif (instrument := self._find(data.segment, data.symbol)) is None:
                    if _matters(data):
                        self.cast_doubt(_unlisted(data), now_ns)
                elif isinstance(data, FillData):
                    self._fill(instrument, data, "stream")
                elif isinstance(data, OrderData):
                    self._order(instrument, data)
                else:
                    self._stake(instrument).push(data, now_ns)
            self._review(now_ns)

    def differs(self, read: Read) -> bool:
        """Whether a read would change a position or add a fill, as when it outruns the stream."""
        with localcontext(EXACT):
            rows = self._rows(read)
            return any(
                isinstance(data, FillData) and key_of(data) not in self._seen for data in read.rows
            ) or any(
                {leg: row.size for leg, row in rows.get(stake, {}).items() if row.size}
                != {leg: lot.size for leg, lot in stake.lots(pessimistic=False).items()}
                for stake in self.stakes.values()
            )

    def reconcile(self, read: Read, now_ns: int) -> None:
        with localcontext(EXACT):
            span, before, rows = read.span, self.span, self._rows(read)
            if self._began_ns is None:
                self._began_ns = span.floor_ns
            if self.doubt and self.doubt[1] < span.floor_ns:
                self.doubt = None
            believed = {each: (each.live.size, each.live.gross) for each in self.stakes.values()}
            listed = self._read_records(read)
            for stake in self.stakes.values():
                self.changed[stake] = None
                confirmed = self.unconfirmed.get(stake) or before
                if stake.read(rows.get(stake, {}), span, first=before is None):
                    self.unconfirmed.pop(stake, None)
                    # Only what came after the read can excuse counts that still differ.
                    if stake.has_moved(span.floor_ns):
                        self.disagreeing.pop(stake, None)
                else:
                    self.unconfirmed.setdefault(stake, before)
                size, gross = believed.get(stake, (ZERO, ZERO))
                if before and (size, gross) != (stake.live.size, stake.live.gross):
                    hint = _hint(stake, size, (confirmed or before).floor_ns)
                    self.news.append(Correction(stake, size, stake.live.size, hint))
            self._read_balances(read)
            for order in self.orders.read(listed, span, self._is_confirmed):
                assert order.row is not None
                self.news.append(self.describe(order.instrument, order.row))
            self.span, self.fills_since_read = span, 0
            self._forget(self.history_ns(span.floor_ns) - MEMORY_NS)
            self._review(now_ns)

    def history_ns(self, now_ns: int) -> int:
        """From when the next read must list fills."""
        spans = [span for span in (self.span, *self.unconfirmed.values()) if span]
        return min((span.floor_ns for span in spans), default=now_ns) - OVERLAP_NS

    def describe(self, instrument: Instrument, row: OrderData) -> Order:
        return Order(
            account=self._account,
            market=instrument.market,
            **{name: getattr(row, name) for name in _ORDER_FIELDS},
        )

    def _rows(self, read: Read) -> dict[Stake, dict[str, PositionData]]:
        rows: dict[Stake, dict[str, PositionData]] = {}
        for data in read.rows:
            if isinstance(data, BalanceData) and (stake := self._holding(data.asset)):
                rows[stake] = {(row := _as_row(data)).leg: row}
            elif isinstance(data, PositionData):
                found = self._find(*_name(data))
                if found and (data.size or found.market in self.stakes):
                    rows.setdefault(self._stake(found), {})[data.leg] = data
        return rows

    def _read_records(self, read: Read) -> list[tuple[str, str]]:
        """Take all but the positions and balances, and give the open orders."""
        span, listed, fills = read.span, [], []
        for data in read.rows:
            if isinstance(data, Doubt):
                if (data.venue_ns or span.ceiling_ns) >= span.floor_ns:
                    at_ns = data.venue_ns or span.ceiling_ns
                    self.cast_doubt(("not_understood", data.detail), at_ns)
            elif isinstance(data, BalanceData):
                continue
            elif (instrument := self._find(*_name(data))) is None:
                if _matters(data):
                    at_ns = data.venue_ns if isinstance(data, FillData) else span.ceiling_ns
                    if at_ns >= span.floor_ns:
                        self.cast_doubt(_unlisted(data), at_ns)
            elif isinstance(data, FillData):
                fills.append((instrument, data))
            elif isinstance(data, OrderData):
                self._order(instrument, data)
                listed += [(instrument.market, data.id)] if data.state == "open" else []
        for instrument, fill in sorted(fills, key=lambda x: (x[1].venue_ns, x[1].sequence or 0)):
            self._fill(instrument, fill, "rest")
        return listed

    def _read_balances(self, read: Read) -> None:
        found = {asset: BalanceData(asset=asset, total=ZERO) for asset in self.balances}
        found |= {data.asset: data for data in read.rows if isinstance(data, BalanceData)}
        for asset, data in found.items():
            if self.stakes.get(holding_name(self._venue, asset)) not in self.unconfirmed:
                self._balance(data, max(data.venue_ns or 0, read.span.floor_ns))

    def _fill(self, instrument: Instrument, fill: FillData, source: Source) -> None:
        if key_of(fill) in self._seen or fill.venue_ns < self._forgotten_ns:
            return
        self._seen[key_of(fill)] = fill.venue_ns
        self.fills_since_read += 1
        # What was over before the start is in the first read, and is no news to hedge from.
        is_history = source == "rest" and fill.venue_ns < (self._began_ns or 0)
        if not is_history:
            self.orders.fill(instrument, fill)
            fields = {name: getattr(fill, name) for name in _FILL_FIELDS}
            self.news.append(
                Fill(account=self._account, market=instrument.market, source=source, **fields)
            )
        if instrument.kind != "spot":
            self._stake(instrument).fill(fill, source)
            return
        bought, paid = signed(fill) * instrument.unit_size, signed(fill) * fill.price
        for asset, change in ((instrument.base, bought), (instrument.quote, -paid)):
            change -= (fill.fee or 0) if fill.fee_asset == asset else 0
            if change and (stake := self._holding(asset)):
                side: Side = "buy" if change > 0 else "sell"
                stake.fill(attrs.evolve(fill, side=side, size=abs(change)), source)

    def _order(self, instrument: Instrument, row: OrderData) -> None:
        if self.orders.update(instrument, row):
            self.news.append(self.describe(instrument, row))

    def _balance(self, data: BalanceData, at_ns: int) -> None:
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
                self.news.append(balance)

    def _stake(self, instrument: Instrument) -> Stake:
        return self._open(instrument.market, instrument, self._rule)

    def _holding(self, asset: str) -> Stake | None:
        if not self._holds(asset):
            return None
        return self._open(holding_name(self._venue, asset), None, RowsOnly())

    def _open(self, market: str, instrument: Instrument | None, rule: FillRule) -> Stake:
        if (stake := self.stakes.get(market)) is None:
            stake = self.stakes[market] = Stake(market, instrument, rule, self.span)
        self.changed[stake] = None
        return stake

    def _is_confirmed(self, instrument: Instrument) -> bool:
        spot = instrument.kind == "spot"
        market = holding_name(self._venue, instrument.base) if spot else instrument.market
        return self.stakes.get(market) not in self.unconfirmed

    def _review(self, now_ns: int) -> None:
        for stake in self.changed:
            if stake.agrees:
                self.disagreeing.pop(stake, None)
            else:
                self.disagreeing.setdefault(stake, now_ns)

    def _forget(self, before_ns: int) -> None:
        self._forgotten_ns = max(self._forgotten_ns, before_ns)
        self._seen = {key: at_ns for key, at_ns in self._seen.items() if at_ns >= before_ns}
        self.orders.forget(before_ns)


_FILL_FIELDS = [f.name for f in attrs.fields(Fill) if f.name in attrs.fields_dict(FillData)]
_ORDER_FIELDS = [f.name for f in attrs.fields(Order) if f.name in attrs.fields_dict(OrderData)]


def holding_name(venue: str, asset: str) -> str:
    return f"{venue}:{asset}"


def _name(data: Placed) -> tuple[str | None, str]:
    return data.segment, data.symbol


def _as_row(data: BalanceData) -> PositionData:
    return PositionData(symbol=data.asset, size=data.total, venue_ns=data.venue_ns)


def _matters(data: Placed) -> bool:
    return data.state == "open" if isinstance(data, OrderData) else bool(data.size)


def _unlisted(data: Placed) -> Why:
    symbol = excerpt(data.symbol, 60)
    return "unlisted", f"it trades {symbol!r}, which is in none of the venue's instrument lists"


def _hint(stake: Stake, believed: Decimal, confirmed_ns: int) -> str | None:
    """A fill from before `confirmed_ns` was in an earlier read, and so was not missed."""
    difference = stake.live.size - believed
    for fill in reversed(stake.recent_fills):
        missed = signed(fill) == difference and fill.venue_ns >= confirmed_ns
        if missed or signed(fill) == -difference:
            how = "was missed" if missed else "may have been undone"
            return f"it equals fill {fill.id}, a {fill.side} of {plain(fill.size)}, which {how}"
    return None
