"""The private channels. A key includes its accounts, so no client sees another token's data.

Unlike a book's, their updates continue after a status: a fill must not wait for recovery, and one
account's fault must not hide the other accounts. So every message says whether it is `certain`.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar, TypeVar

import attrs
import trio

from venuekit.gateway.fanout import FanoutGroup
from venuekit.gateway.inventory_mirror import Record
from venuekit.gateway.messages import Data, MessageKind, milliseconds
from venuekit.inventory.events import Balance, Fill, Leg, Order, Position
from venuekit.model.numbers import plain_or_none

_R = TypeVar("_R", bound=Record)
_RENAMED = {"market": "symbol", "state": "status", "venue_ns": "venue_time"}
# These are sent as strings, so that they keep every digit.
_DECIMALS = {"size", "filled", "quantity", "total", "available"}
_DECIMALS |= {"price", "entry_price", "mark_price", "fee", "realised", "unrealised"}


class PrivateGroup(FanoutGroup):
    record_types: ClassVar[tuple[type[Record], ...]]

    def attach(self, permits: trio.Semaphore) -> None:
        assert self._upstream.holdings is not None
        self._holdings = self._upstream.holdings
        self._doubts = list(self._find_doubts())
        self._failure = self._mirror_failure = self._holdings.failure
        self._holdings.consumers[self.take] = None

    def detach(self) -> None:
        del self._holdings.consumers[self.take]

    def snapshot(self) -> Data | None:
        return None if self._mirror_failure else self._snapshot_data() | self._certainty()

    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        if kind == "status":  # This includes the status for a client that fell behind.
            data = {"certain": False, "doubts": self._doubts, **data}
        return super().write(kind, data, sequence, follows=follows)

    def take(self, changes: list[Record]) -> None:
        failure, doubts = self._mirror_failure, self._doubts
        self._mirror_failure, self._doubts = self._holdings.failure, list(self._find_doubts())
        if failure and not self._mirror_failure:
            self.restart()
            return
        has_changed = (self._mirror_failure, self._doubts) != (failure, doubts)
        if has_changed and (self._mirror_failure or self._doubts):
            self.announce(self._status())
        if visible := self._visible(x for x in changes if isinstance(x, self.record_types)):
            # Only the snapshot that follows may say that the data is certain again.
            self.update(self._update_data(visible) | self._certainty(regained=not has_changed))
        if has_changed and not (self._mirror_failure or self._doubts):
            self.restart()

    def _certainty(self, *, regained: bool = True) -> Data:
        certain = regained and not (self._mirror_failure or self._doubts)
        return {"certain": certain, "doubts": self._doubts}

    def _status(self) -> Data:
        if self._mirror_failure:
            return self._mirror_failure
        first = self._doubts[0]
        return {"state": "synchronizing", "reason": first["reason"], "detail": first["detail"]}

    def _find_doubts(self) -> Iterator[Data]:
        venue = self.key.market and self.key.market.partition(":")[0]
        for each in self._holdings.statuses.values():
            is_visible = each.account in self.key.accounts and venue in (None, each.venue)
            if is_visible and not each.certain:
                yield _doubt(each.account, each.segment, None, each.reason, each.detail)

    def _visible(self, records: Iterable[_R]) -> list[_R]:
        accounts, market = self.key.accounts, self.key.market
        return [
            each
            for each in records
            if each.account in accounts and market in (None, getattr(each, "market", None))
        ]

    @abstractmethod
    def _snapshot_data(self) -> Data: ...

    @abstractmethod
    def _update_data(self, records: list[Record]) -> Data: ...


class OrdersGroup(PrivateGroup):
    record_types = (Order, Fill)
    replaceable = False

    def _snapshot_data(self) -> Data:
        holdings = self._holdings
        fills = self._visible(fill for kept in holdings.fills.values() for fill in kept)
        fills.sort(key=lambda fill: fill.venue_ns)
        # These are not under `fills`, or a client that acts on each fill would act on them twice.
        return {
            "orders": [*map(_record_data, self._visible(holdings.orders.values()))],
            "recent_fills": [*map(_record_data, fills)],
        }

    def _update_data(self, records: list[Record]) -> Data:
        return {
            "orders": [_record_data(each) for each in records if isinstance(each, Order)],
            "fills": [_record_data(each) for each in records if isinstance(each, Fill)],
        }


class PositionsGroup(PrivateGroup):
    record_types = (Position,)

    def _snapshot_data(self) -> Data:
        held = self._visible(self._holdings.positions.values())
        return self._update_data([x for x in held if x.legs or x.realised or not x.certain])

    def _update_data(self, records: list[Record]) -> Data:
        return {"positions": [*map(_record_data, records)]}

    def _find_doubts(self) -> Iterator[Data]:
        yield from super()._find_doubts()
        for each in self._visible(self._holdings.positions.values()):
            if not each.certain and (fault := self._holdings.fault_of(each)):
                yield _doubt(each.account, None, each.market, *fault)


class BalancesGroup(PrivateGroup):
    record_types = (Balance,)

    def _snapshot_data(self) -> Data:
        return self._update_data([*self._visible(self._holdings.balances.values())])

    def _update_data(self, records: list[Record]) -> Data:
        return {"balances": [*map(_record_data, records)]}


def _doubt(
    account: str, segment: str | None, market: str | None, reason: str | None, detail: str | None
) -> Data:
    where: Data = {"account": account, "segment": segment, "symbol": market}
    return where | {"reason": reason, "detail": detail}


def _record_data(record: Record | Leg) -> Data:
    """Return every field of a record, under the protocol's name for it."""
    data: Data = {}
    for name, value in attrs.asdict(record, recurse=False).items():
        if name in _DECIMALS:
            value = plain_or_none(value)
        elif name == "venue_ns":
            value = milliseconds(value)
        elif name == "legs":
            value = [*map(_record_data, value)]
        data[_RENAMED.get(name, name)] = value
    return data
