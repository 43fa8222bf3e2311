"""The gateway's copy of an inventory, from which the private channels are served.

Snapshots come from this copy because the inventory may be ahead of its own events. A new client
would then be sent changes that are older than its snapshot.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import TypeAlias

import trio

from venuekit.gateway.messages import Data
from venuekit.inventory.event_stream import InventoryStream
from venuekit.inventory.events import (
    AccountStatus,
    Balance,
    Fill,
    InventoryEvent,
    Missed,
    Order,
    Position,
)
from venuekit.inventory.inventory import Inventory, runtime_of
from venuekit.inventory.ledger import holding_name
from venuekit.model.catalog import look_up
from venuekit.model.errors import UnknownMarket, excerpt
from venuekit.model.instruments import Instrument
from venuekit.model.names import parse_name

FILLS_KEPT = 100
_EVENTS_MAX = 100_000
# The inventory sends no event when only a mark price changes, so positions are also polled.
_REVALUE_S = 1
_LIST_POLL_S = 0.05

Record: TypeAlias = Fill | Order | Position | Balance


class InventoryMirror:
    """Orders, fills, positions and balances, as of the last event taken from the inventory.

    `failure` is the status to send while none of it can be trusted. `consumers` are called after
    each batch of changes, which is empty if only a status changed.
    """

    def __init__(self, inventory: Inventory) -> None:
        self.consumers: dict[Callable[[list[Record]], None], None] = {}
        self.statuses: dict[tuple[str, str | None], AccountStatus] = {}
        self.orders: dict[tuple[str, str, str], Order] = {}
        self.positions: dict[tuple[str, str], Position] = {}
        self.balances: dict[tuple[str, str | None, str], Balance] = {}
        self.fills: defaultdict[str, deque[Fill]] = defaultdict(lambda: deque(maxlen=FILLS_KEPT))
        self.failure: Data | None = None
        self._inventory = inventory
        self._events: InventoryStream | None = None

    async def run(self, task_status: "trio.TaskStatus[None]") -> None:
        """Follow the inventory until it is closed."""
        with suppress(trio.EndOfChannel):
            while True:
                async with self._inventory.events(capacity=_EVENTS_MAX) as events:
                    self._events = events
                    is_first, self.failure = self.failure is None, None
                    for copy in (self.statuses, self.orders, self.positions, self.balances):
                        copy.clear()
                    self._take(list(_drain(events)))
                    if is_first:
                        task_status.started()
                    await self._follow(events)
        self.failure = {"state": "ended", "reason": "closed", "detail": "the inventory is closed"}
        self._take([])

    def review(self) -> None:
        """Apply the waiting events. The inventory first withdraws what went stale in a pause."""
        if self._events is not None and (waiting := list(_drain(self._events))):
            self._take(waiting)

    def fault_of(self, position: Position) -> tuple[str, str] | None:
        """Return why this position is uncertain, apart from any fault of its account."""
        exposures = runtime_of(self._inventory).exposures
        return exposures.markets[position.account, position.market].fault

    async def find(
        self, symbol: str, accounts: Collection[str], default_venue: str | None
    ) -> Instrument:
        """Find a symbol at these accounts' venues, once their lists load. Raises UsageError."""
        syncs = (runtime_of(self._inventory).accounts[account][0] for account in sorted(accounts))
        lists = {sync.account.venue: sync.instruments for sync in syncs}
        prefix, colon, _ = symbol.partition(":")
        spellings = [symbol] if colon and "/" not in prefix else [f"{v}:{symbol}" for v in lists]
        names = [name for name in map(parse_name, spellings) if name.venue in lists]
        while not all(lists[name.venue].loaded for name in names):  # noqa: ASYNC110
            await trio.sleep(_LIST_POLL_S)
        found = [x for name in names if (x := look_up(name, [lists[name.venue].catalog]))]
        found = [each for each in found if each.venue == default_venue] or found
        if len(found) == 1:
            return found[0]
        shown = excerpt(symbol, 60)
        if found:
            choices = " or ".join(each.market for each in found)
            raise UnknownMarket(f"{shown!r} could be {choices}. Use one of those.")
        raise UnknownMarket(
            f"No venue of this token's accounts ({', '.join(lists)}) lists {shown!r}. "
            "With no symbol you get every market."
        )

    async def _follow(self, events: InventoryStream) -> None:
        """Apply events until the inventory reports that some were missed."""
        revalue_s = trio.current_time() + _REVALUE_S
        while self.failure is None:
            batch: list[InventoryEvent] = []
            with trio.move_on_at(revalue_s):
                batch.append(await events.receive())
            batch += _drain(events)
            if trio.current_time() >= revalue_s:
                revalue_s = trio.current_time() + _REVALUE_S
                batch += self._inventory.positions()
            self._take(batch)

    def _take(self, events: list[InventoryEvent]) -> None:
        changes: list[Record] = []
        for event in events:
            match event:
                case Missed():
                    detail = "the gateway fell behind its inventory, and fills may be missing"
                    self.failure = {"state": "synchronizing", "reason": "missed", "detail": detail}
                case AccountStatus():
                    self.statuses[event.account, event.segment] = event
                case Fill() | Order() | Position() | Balance() if self._store(event):
                    changes.append(event)
        for consumer in self.consumers:
            consumer(changes)

    def _store(self, record: Record) -> bool:
        """Store a record, and return whether it changed anything."""
        match record:
            case Fill():
                self.fills[record.account].append(record)
            case Order():
                self.orders[order := (record.account, record.market, record.id)] = record
                if record.state != "open":
                    del self.orders[order]
            case Balance():
                self.balances[balance := (record.account, record.segment, record.asset)] = record
                if not record.total:
                    del self.balances[balance]
            case Position():
                if self.positions.get(position := (record.account, record.market)) == record:
                    return False
                self.positions[position] = record
        return True


def position_name(instrument: Instrument) -> str:
    """Return the `market` of the position that trading this instrument changes."""
    if instrument.kind == "spot":
        return holding_name(instrument.venue, instrument.base)
    return instrument.market


def _drain(events: InventoryStream) -> Iterator[InventoryEvent]:
    with suppress(trio.WouldBlock, trio.EndOfChannel):
        while True:
            yield events.receive_nowait()
