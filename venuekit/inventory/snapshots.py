"""Reading one segment of an account over REST: its orders, positions, balances and fills."""

import math
from contextlib import suppress

import attrs
import trio

from venuekit.adapter.account_data import AccountData, OrderData, PositionData
from venuekit.adapter.accounts import History
from venuekit.inventory.client import AccountClient
from venuekit.inventory.estimate import SnapshotWindow
from venuekit.inventory.history import FillHistory
from venuekit.inventory.instruments import InstrumentCache
from venuekit.inventory.ledger import AccountSnapshot, Ledger, MarketRow
from venuekit.inventory.reservations import FindUnseen
from venuekit.model.errors import VenueUnavailable
from venuekit.model.instruments import Instrument

# How many reserved orders one snapshot asks for by their ids.
LOOKUPS_MAX = 20


@attrs.define(eq=False, repr=False)
class SnapshotReader:
    """Makes the requests of one snapshot. It uses the ledger only to know what to ask for."""

    _client: AccountClient
    _history: FillHistory
    _ledger: Ledger
    _instruments: InstrumentCache
    _find_unseen: FindUnseen

    async def read(self) -> AccountSnapshot:
        """Raises VenueUnavailable if any part cannot be read."""
        client, segment = self._client, self._client.segment
        await client.set_clock()
        start_s = trio.current_time() - segment.lag_s
        start_ns = client.now_ns() - round(segment.lag_s * 1e9)
        # Orders come before positions, and positions before fills, so that each list explains the
        # one before it. One request goes alone first, so that a bad key is offered only once.
        rows = await client.ask(segment.orders[:1])
        rows += await client.ask(segment.orders[1:])
        rows += await self._look_up_orders(rows, start_s)
        rows += await client.ask([*segment.positions, *segment.balances])
        end_ns = client.now_ns() + round(client.clock.error_s * 1e9)
        history = History(
            since_ns=self._ledger.history_ns(start_ns),
            now_ns=end_ns,
            instruments=await self._find_active(rows),
        )
        held = {found.market for row in rows if (found := self._find_held(row))}
        fills = await self._history.read(history, held)
        await self._find_active(fills)
        return AccountSnapshot(SnapshotWindow(start_ns, end_ns, start_s), rows + fills)

    async def _look_up_orders(self, listed: list[AccountData], before_s: float) -> list[OrderData]:
        """Ask for reserved orders that may have come and gone while the stream was down."""
        client, find_order = self._client, self._client.segment.find_order
        if find_order is None:
            return []
        shown = {row.client_order_id for row in listed if isinstance(row, OrderData)}
        unseen = self._find_unseen(-math.inf)
        missing = [x for x in unseen if x.client_order_id not in shown and x.reserved_s < before_s]
        rng, rows = client.route.context.dialer.network.rng, []
        for order in rng.sample(missing, min(len(missing), LOOKUPS_MAX)):
            # A venue may refuse to look for an order that was never sent. It then stays reserved.
            with suppress(VenueUnavailable):
                with client.blaming("ask for an order"):
                    query = find_order(order.instrument, order.client_order_id)
                # An older order may have had the same id.
                made_ns = client.clock.past_ns(order.reserved_s - 0.001)
                found = await client.ask([query])
                rows += [x for x in found if isinstance(x, OrderData) and x.venue_ns >= made_ns]
        return rows

    async def _find_active(self, rows: list[AccountData]) -> tuple[Instrument, ...]:
        """Look up any unknown symbols in the rows. Return the instruments that are in use."""
        cache, ledger = self._instruments, self._ledger
        names = [(x.segment, x.symbol) for x in rows if isinstance(x, MarketRow) and x.size != 0]
        for name in dict.fromkeys(name for name in names if not cache.find(*name)):
            await cache.seek(*name)
        since_ns = ledger.history_ns(self._client.now_ns())
        found = [
            *(cache.find(*name) for name in names),
            *(x.instrument for x in ledger.positions.values() if x.is_active(since_ns)),
            *ledger.orders.instruments(since_ns),
            *(order.instrument for order in self._find_unseen(-math.inf)),
        ]
        return tuple({each.market: each for each in found if each}.values())

    def _find_held(self, row: AccountData) -> Instrument | None:
        """The instrument of an open position or an open order."""
        if (isinstance(row, PositionData) and row.size) or (
            isinstance(row, OrderData) and row.state == "open"
        ):
            return self._instruments.find(row.segment, row.symbol)
        return None
