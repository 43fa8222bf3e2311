"""The reserved and open orders that count against the limits. No I/O.

Hold the exposures' lock for every call, except where a method says that it takes the lock.
"""

from collections.abc import Callable, Mapping
from decimal import Decimal
from itertools import takewhile
from typing import NamedTuple, TypeAlias

import attrs

from venuekit.inventory.estimate import ZERO
from venuekit.inventory.events import OrderRefused
from venuekit.inventory.exposures import Exposures
from venuekit.inventory.limits import SIDES, MarketExposure, subtract
from venuekit.inventory.orders import TrackedOrder
from venuekit.model.catalog import Catalog
from venuekit.model.errors import excerpt, suggest
from venuekit.model.instruments import Instrument

_SPELLINGS_MAX = 100_000


class UnseenOrder(NamedTuple):
    """An order that was reserved at `reserved_s`, and that the venue has not reported."""

    instrument: Instrument
    client_order_id: str
    reserved_s: float


# Gives an account's unseen orders that were reserved since a time.
FindUnseen: TypeAlias = Callable[[float], list[UnseenOrder]]
# Gives a market's full name and its instrument, which is None until the venue's lists have loaded.
# Raises OrderRefused.
Resolve: TypeAlias = Callable[[str], tuple[str, Instrument | None]]


@attrs.define(eq=False, weakref_slot=False)
class ReservedOrder:
    """An order as the gate counts it. `remaining` is the part of `size` that may still fill.

    `exposure` is None for a reduce-only order that passed before its instrument was known.
    """

    account: str
    client_order_id: str
    market: str
    exposure: MarketExposure | None
    side: int
    size: Decimal
    remaining: Decimal
    reduce_only: bool
    is_seen: bool = False


class ReservationBook:
    """Matches reservations with the venue's orders, so that each order is counted once."""

    def __init__(self, exposures: Exposures, accounts: Mapping[str, Resolve]) -> None:
        # Both are keyed by account first, then by client order id or by the market as typed.
        self.by_id: dict[tuple[str, str], ReservedOrder] = {}
        self.markets: dict[tuple[str, str], tuple[str, MarketExposure]] = {}
        # Those that the venue has not reported, oldest first, with the time of each reservation.
        self.unseen: dict[ReservedOrder, float] = {}
        self._exposures = exposures
        self._accounts = accounts
        self._by_order: dict[TrackedOrder, ReservedOrder] = {}

    def locate(self, account: str, market: str) -> tuple[str, MarketExposure | None]:
        """A market's full name, and the exposure in which its orders count. Raises OrderRefused."""
        if not isinstance(account, str) or account not in self._accounts:
            hint = suggest(excerpt(account, 60), self._accounts)
            raise OrderRefused("invalid", f"There is no account {excerpt(account, 60)!r}. {hint}")
        if isinstance(market, str) and (account, market) in self.markets:
            return self.markets[account, market]
        name, instrument = self._accounts[account](market)
        if instrument is None:
            return name, None
        if len(self.markets) >= _SPELLINGS_MAX:
            self.markets.clear()
        found = self.markets[account, market] = name, self._exposures.for_order(account, instrument)
        return found

    def release(self, reserved: ReservedOrder) -> None:
        """Free a reservation unless the venue has reported its order. This takes the lock."""
        with self._exposures.lock:
            if not reserved.is_seen:
                self._free(reserved)

    def locate_early_orders(self, account: str) -> None:
        """Count the reduce-only orders that passed before their instruments were known."""
        for early in [x for x in self.unseen if not x.exposure and x.account == account]:
            try:
                early.market, early.exposure = self.locate(account, early.market)
            except OrderRefused:
                self._free(early)  # The venue has no such market, and so no such order.
            if early.exposure is not None and early.remaining:
                early.exposure.add_order(early.side, early.remaining, early.reduce_only)

    def track(self, account: str, order: TrackedOrder) -> None:
        """Count an order that the venue has reported, in place of its reservation if it has one."""
        is_new, order.introduced = not order.introduced, bool(order.client_order_id)
        market, side = order.instrument.market, SIDES[order.side]
        key = account, order.client_order_id
        reserved, ours = self._by_order.get(order), self.by_id.get(key) if is_new else None
        if ours and not ours.is_seen and (ours.market, ours.side) == (market, side):
            if reserved is not None:
                self._free(reserved)
            reserved = ours
            del self.unseen[reserved]
        if reserved is None:
            exposure = self._exposures.for_order(account, order.instrument)
            reserved = ReservedOrder(*key, market, exposure, side, ZERO, ZERO, reduce_only=False)
        reserved.is_seen, self._by_order[order] = True, reserved
        if order.done:
            self._free(self._by_order.pop(order))
            return
        if order.client_order_id:
            reserved.client_order_id = order.client_order_id
            self.by_id.setdefault(key, reserved)
        if order.row is not None and order.row.reduce_only != reserved.reduce_only:
            self.resize(reserved, ZERO)
            reserved.reduce_only = order.row.reduce_only
        fillable = reserved.size if order.fillable is None else order.fillable
        self.resize(reserved, max(subtract(fillable, order.counted), ZERO))

    def resize(self, reserved: ReservedOrder, remaining: Decimal) -> None:
        if reserved.exposure is not None and (change := subtract(remaining, reserved.remaining)):
            reserved.exposure.add_order(reserved.side, change, reserved.reduce_only)
        reserved.remaining = remaining

    def find_unseen(self, account: str, catalog: Catalog, since_s: float) -> list[UnseenOrder]:
        """An account's unseen orders in the catalog's markets. This takes the lock.

        Only those reserved since `since_s` are visited, so old ones cost an idle account nothing.
        """
        with self._exposures.lock:
            recent = [*takewhile(lambda item: item[1] >= since_s, reversed(self.unseen.items()))]
        return [
            UnseenOrder(instrument, reserved.client_order_id, reserved_s)
            for reserved, reserved_s in recent
            if reserved.account == account
            for instrument in catalog.named(reserved.market)[:1]
        ]

    def _free(self, reserved: ReservedOrder) -> None:
        self.resize(reserved, ZERO)
        self.unseen.pop(reserved, None)
        if self.by_id.get(key := (reserved.account, reserved.client_order_id)) is reserved:
            del self.by_id[key]
