"""The private channels. A key includes its accounts, so no client sees another token's data.

Unlike a book's, their updates continue after a status: a fill must not wait for recovery, and one
account's fault must not hide the other accounts. So every message says whether it is `certain`.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar, TypeVar

import trio

from venuekit.gateway.fanout import FanoutGroup
from venuekit.gateway.inventory_mirror import Record
from venuekit.gateway.messages import Data, MessageKind, milliseconds
from venuekit.inventory.events import Balance, Fill, Order, Position
from venuekit.model.numbers import plain_or_none

_R = TypeVar("_R", bound=Record)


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
            "orders": [*map(_order_data, self._visible(holdings.orders.values()))],
            "recent_fills": [*map(_fill_data, fills)],
        }

    def _update_data(self, records: list[Record]) -> Data:
        return {
            "orders": [_order_data(each) for each in records if isinstance(each, Order)],
            "fills": [_fill_data(each) for each in records if isinstance(each, Fill)],
        }


class PositionsGroup(PrivateGroup):
    record_types = (Position,)

    def _snapshot_data(self) -> Data:
        held = self._visible(self._holdings.positions.values())
        return self._update_data([x for x in held if x.legs or x.realised or not x.certain])

    def _update_data(self, records: list[Record]) -> Data:
        return {"positions": [_position_data(x) for x in records if isinstance(x, Position)]}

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
        return {"balances": [_balance_data(x) for x in records if isinstance(x, Balance)]}


def _doubt(
    account: str, segment: str | None, market: str | None, reason: str | None, detail: str | None
) -> Data:
    where: Data = {"account": account, "segment": segment, "symbol": market}
    return where | {"reason": reason, "detail": detail}


def _order_data(order: Order) -> Data:
    return {
        "account": order.account,
        "symbol": order.market,
        "id": order.id,
        "client_order_id": order.client_order_id,
        "side": order.side,
        "status": order.state,
        "size": plain_or_none(order.size),
        "filled": plain_or_none(order.filled),
        "price": plain_or_none(order.price),
        "reduce_only": order.reduce_only,
        "venue_time": milliseconds(order.venue_ns),
    }


def _fill_data(fill: Fill) -> Data:
    return {
        "account": fill.account,
        "symbol": fill.market,
        "id": fill.id,
        "order_id": fill.order_id,
        "client_order_id": fill.client_order_id,
        "side": fill.side,
        "size": plain_or_none(fill.size),
        "price": plain_or_none(fill.price),
        "fee": plain_or_none(fill.fee),
        "fee_asset": fill.fee_asset,
        "cause": fill.cause,
        "source": fill.source,
        "venue_time": milliseconds(fill.venue_ns),
    }


def _position_data(position: Position) -> Data:
    return {
        "account": position.account,
        "symbol": position.market,
        "asset": position.asset,
        "size": plain_or_none(position.size),
        "quantity": plain_or_none(position.quantity),
        "legs": [
            {
                "name": leg.name,
                "size": plain_or_none(leg.size),
                "entry_price": plain_or_none(leg.entry_price),
            }
            for leg in position.legs
        ],
        "mark_price": plain_or_none(position.mark_price),
        "realised": plain_or_none(position.realised),
        "unrealised": plain_or_none(position.unrealised),
        "netted": position.netted,
        "certain": position.certain,
        "source": position.source,
        "venue_time": milliseconds(position.venue_ns),
    }


def _balance_data(balance: Balance) -> Data:
    return {
        "account": balance.account,
        "segment": balance.segment,
        "asset": balance.asset,
        "total": plain_or_none(balance.total),
        "available": plain_or_none(balance.available),
    }
