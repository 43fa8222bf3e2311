"""An account's orders, and how much of each may yet reach the ledger. No I/O.

An order holds room until it has ended and all that it filled is in the ledger. Its updates and
its fills come in either order, twice, or not at all.
"""

from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import TypeAlias

import attrs

from venuekit.adapter.account_data import FillData, OrderData
from venuekit.inventory.tally import ZERO, Span
from venuekit.model.events import Side
from venuekit.model.instruments import Instrument

OrderKey: TypeAlias = tuple[str, str]


@attrs.define(eq=False)
class Tracked:
    """`counted` is what the ledger has of it, which takes in every fill before `counted_ns`."""

    instrument: Instrument
    id: str
    side: Side
    client_order_id: str
    heard_ns: int
    row: OrderData | None = None
    counted: Decimal = ZERO
    counted_ns: int = 0
    # The ceiling of the first read that did not list it as open.
    missing_ns: int | None = None
    done: bool = False
    # Whether the gate has been shown its client order id, which a later order may use again.
    introduced: bool = False

    @property
    def ended(self) -> bool:
        return self.row is not None and self.row.state != "open"

    @property
    def most(self) -> Decimal | None:
        """The most that it can fill in all, if that is known."""
        if self.row is None:
            return None
        return self.row.filled if self.ended else self.row.size


class Orders:
    """`changed` gathers the orders whose room may have changed."""

    def __init__(self) -> None:
        self.live: dict[OrderKey, Tracked] = {}
        self.changed: dict[Tracked, None] = {}
        self._done: dict[OrderKey, Tracked] = {}

    def fill(self, instrument: Instrument, fill: FillData) -> None:
        if fill.order_id:
            order = self._track(instrument, fill.order_id, fill)
            if fill.venue_ns >= order.counted_ns:
                order.counted += fill.size
            self._review(order)

    def update(self, instrument: Instrument, row: OrderData) -> bool:
        """True if the row is news."""
        order = self._track(instrument, row.id, row)
        old = order.row
        if old is not None:
            # Our own guess that it had ended gives way to anything newer from the venue.
            final = old.state not in ("open", "ended")
            older = (row.filled, row.venue_ns) < (old.filled, old.venue_ns)
            if final or (older and row.state == "open"):
                return False
        order.row = row
        if order.done and row.state == "open":
            key = instrument.market, row.id
            order.done, order.missing_ns, self.live[key] = False, None, self._done.pop(key)
        self._review(order)
        return old is None or row != attrs.evolve(old, venue_ns=row.venue_ns)

    def read(
        self, listed: Iterable[OrderKey], span: Span, is_confirmed: Callable[[Instrument], bool]
    ) -> list[Tracked]:
        """Take a whole list of open orders, and give those that are found to have vanished."""
        listed, vanished = set(listed), []
        for key, order in list(self.live.items()):
            if key in listed:
                order.missing_ns = None
            elif order.missing_ns is None:
                order.missing_ns = span.ceiling_ns
            if not is_confirmed(order.instrument):
                continue
            if order.row and order.heard_ns < span.floor_ns and order.counted < order.row.filled:
                order.counted, order.counted_ns = order.row.filled, span.floor_ns
                self._review(order)
            # Its last fill came before the read that missed it, and so is in this later one.
            gone = order.missing_ns and max(order.missing_ns, order.heard_ns) < span.floor_ns
            if gone and not order.done:
                if order.row is not None and not order.ended:
                    filled = max(order.row.filled, order.counted)
                    order.row = attrs.evolve(order.row, state="ended", filled=filled)
                    vanished.append(order)
                self._finish(order)
        return vanished

    def is_waiting(self, since_ns: int) -> bool:
        """Whether an order last heard of before that time needs a read to free its room."""
        return any(
            order.missing_ns or (order.heard_ns < since_ns and (order.ended or not order.row))
            for order in self.live.values()
        )

    def instruments(self, since_ns: int) -> list[Instrument]:
        lately = (each for each in self._done.values() if each.heard_ns >= since_ns)
        return [each.instrument for each in (*self.live.values(), *lately)]

    def forget(self, before_ns: int) -> None:
        self._done = {key: each for key, each in self._done.items() if each.heard_ns >= before_ns}

    def _track(self, instrument: Instrument, order_id: str, data: FillData | OrderData) -> Tracked:
        key = instrument.market, order_id
        if (order := self.live.get(key) or self._done.get(key)) is None:
            order = self.live[key] = Tracked(instrument, order_id, data.side, "", data.venue_ns)
        order.client_order_id = order.client_order_id or data.client_order_id
        order.heard_ns = max(order.heard_ns, data.venue_ns)
        return order

    def _review(self, order: Tracked) -> None:
        self.changed[order] = None
        if order.ended and order.counted >= (order.most or 0) and not order.done:
            self._finish(order)

    def _finish(self, order: Tracked) -> None:
        key = order.instrument.market, order.id
        order.done, self._done[key] = True, self.live.pop(key)
        self.changed[order] = None
