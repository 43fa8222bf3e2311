"""An account's orders, and how much of each may still fill. No I/O.

An order counts against the limits until it has ended and all its fills are in the ledger. Its
updates and its fills can come in either order, twice, or not at all.
"""

from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import TypeAlias

import attrs

from venuekit.adapter.account_data import FillData, OrderData
from venuekit.inventory.estimate import ZERO, SnapshotWindow
from venuekit.model.events import Side
from venuekit.model.instruments import Instrument

OrderKey: TypeAlias = tuple[str, str]


@attrs.define(eq=False)
class TrackedOrder:
    """An order, of which `counted` has filled. That includes every fill before `counted_ns`."""

    instrument: Instrument
    id: str
    side: Side
    client_order_id: str
    updated_ns: int
    row: OrderData | None = None
    counted: Decimal = ZERO
    counted_ns: int = 0
    # The end of the first snapshot that did not list it as open.
    missing_ns: int | None = None
    done: bool = False
    # Whether the gate has been shown its client order id, which a later order may use again.
    introduced: bool = False

    @property
    def ended(self) -> bool:
        return self.row is not None and self.row.state != "open"

    @property
    def fillable(self) -> Decimal | None:
        """The most that it can fill in all, if that is known."""
        if self.row is None:
            return None
        return self.row.filled if self.ended else self.row.size


class OrderTracker:
    """The orders that still count against the limits (`live`), and those that lately did."""

    def __init__(self) -> None:
        self.live: dict[OrderKey, TrackedOrder] = {}
        self._changed: dict[TrackedOrder, None] = {}
        self._done: dict[OrderKey, TrackedOrder] = {}

    def take_fill(self, instrument: Instrument, fill: FillData) -> None:
        if fill.order_id:
            order = self._track(instrument, fill.order_id, fill)
            if fill.venue_ns >= order.counted_ns:
                order.counted += fill.size
            self._review(order)

    def take_row(self, instrument: Instrument, row: OrderData) -> bool:
        """Take an order update. Return whether it says anything new."""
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

    def take_snapshot(
        self,
        listed: Iterable[OrderKey],
        window: SnapshotWindow,
        is_confirmed: Callable[[Instrument], bool],
    ) -> list[TrackedOrder]:
        """Take the complete list of open orders. Return those that ended without an update."""
        listed, vanished = set(listed), []
        for key, order in list(self.live.items()):
            if key in listed:
                order.missing_ns = None
            elif order.missing_ns is None:
                order.missing_ns = window.end_ns
            if not is_confirmed(order.instrument):
                continue
            if (
                order.row
                and order.updated_ns < window.start_ns
                and order.counted < order.row.filled
            ):
                order.counted, order.counted_ns = order.row.filled, window.start_ns
                self._review(order)
            # Its last fill came before the snapshot that omitted it, so this later one has it.
            gone = order.missing_ns and max(order.missing_ns, order.updated_ns) < window.start_ns
            if gone and not order.done:
                if order.row is not None and not order.ended:
                    filled = max(order.row.filled, order.counted)
                    order.row = attrs.evolve(order.row, state="ended", filled=filled)
                    vanished.append(order)
                self._finish(order)
        return vanished

    def is_waiting(self, since_ns: int) -> bool:
        """Whether an order that was last updated before that time needs a snapshot to end it."""
        return any(
            order.missing_ns or (order.updated_ns < since_ns and (order.ended or not order.row))
            for order in self.live.values()
        )

    def instruments(self, since_ns: int) -> list[Instrument]:
        lately = (each for each in self._done.values() if each.updated_ns >= since_ns)
        return [each.instrument for each in (*self.live.values(), *lately)]

    def pop_changed(self) -> tuple[TrackedOrder, ...]:
        changed, self._changed = tuple(self._changed), {}
        return changed

    def forget(self, before_ns: int) -> None:
        self._done = {key: each for key, each in self._done.items() if each.updated_ns >= before_ns}

    def _track(
        self, instrument: Instrument, order_id: str, data: FillData | OrderData
    ) -> TrackedOrder:
        key = instrument.market, order_id
        if (order := self.live.get(key) or self._done.get(key)) is None:
            order = self.live[key] = TrackedOrder(
                instrument, order_id, data.side, "", data.venue_ns
            )
        order.client_order_id = order.client_order_id or data.client_order_id
        order.updated_ns = max(order.updated_ns, data.venue_ns)
        return order

    def _review(self, order: TrackedOrder) -> None:
        self._changed[order] = None
        if order.ended and order.counted >= (order.fillable or 0) and not order.done:
            self._finish(order)

    def _finish(self, order: TrackedOrder) -> None:
        key = order.instrument.market, order.id
        order.done, self._done[key] = True, self.live.pop(key)
        self._changed[order] = None
