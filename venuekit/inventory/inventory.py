"""`Inventory`: the accounts' positions, netted by asset, and the gate in front of them."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from decimal import Decimal
from weakref import WeakKeyDictionary

import trio

from venuekit.feed.options import check_count
from venuekit.inventory.event_stream import ConsumerQueue, InventoryStream
from venuekit.inventory.events import (
    AccountStatus,
    Balance,
    Exposure,
    Halt,
    InventoryEvent,
    Order,
    Position,
    PositionUncertain,
)
from venuekit.inventory.exposures import tidy
from venuekit.inventory.instruments import seek_among
from venuekit.inventory.limits import LimitBucket, Scope
from venuekit.inventory.runtime import InventoryRuntime
from venuekit.inventory.settings import is_code
from venuekit.inventory.trust import HOPELESS
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.names import parse_name

_RUNTIMES: "WeakKeyDictionary[Inventory, InventoryRuntime]" = WeakKeyDictionary()


def runtime_of(inventory: "Inventory") -> InventoryRuntime:
    """How the gateway and the dashboard read what an inventory's public methods do not give."""
    return _RUNTIMES[inventory]


class Inventory:
    """The positions of several accounts. `gate`, `net` and `gross` are safe from any thread."""

    def __init__(self, runtime: InventoryRuntime) -> None:
        self.gate = runtime.gate
        self._runtime = _RUNTIMES[self] = runtime
        self._exposures, self._updater = runtime.exposures, runtime.updater
        self._lock = runtime.exposures.lock

    def net(self, asset: str, *, account: str | None = None) -> Decimal:
        """Longs less shorts, in all accounts or in one. Raises PositionUncertain."""
        with self._lock:
            return tidy(self._certain(asset, account).net)

    def gross(self, asset: str, *, account: str | None = None) -> Decimal:
        """Longs plus shorts, leg by leg. Raises PositionUncertain."""
        with self._lock:
            return tidy(self._certain(asset, account).gross)

    def exposures(self) -> list[Exposure]:
        """Each asset that is held or has a limit, certain or not."""
        with self._lock:
            return [*map(self._exposures.describe, self._exposures.assets())]

    def positions(self, asset: str | None = None) -> list[Position]:
        """The breakdown by account and market. A closed position stays if it realised anything."""
        wanted = asset and self._asset(asset)
        with self._lock:
            found = [
                self._updater.position(exposure)
                for exposure, (_, position) in self._updater.sources.items()
                if wanted in (None, exposure.asset)
                if exposure.position.gross or exposure.position.fault or position.realised
            ]
        return sorted(found, key=lambda each: (each.asset, each.account, each.market))

    def orders(self) -> list[Order]:
        """The open orders."""
        return [
            sync.ledger.describe(order.instrument, order.row)
            for sync in self._runtime.syncs
            for order in sync.ledger.orders.live.values()
            if order.row is not None and not order.ended
        ]

    def balances(self) -> list[Balance]:
        return [x for sync in self._runtime.syncs for x in sync.ledger.balances.values() if x.total]

    def accounts(self) -> list[AccountStatus]:
        """The status of each segment of each account: its trust, freshness and coverage."""
        with self._lock:
            return [*map(self._updater.status, self._runtime.syncs)]

    async def wait_certain(self, *assets: str) -> None:
        """Wait until the assets, or all, are certain at the same time.

        Raises PositionUncertain if that cannot happen until someone fixes a key.
        """

        def certain() -> bool:
            # Checked each time, since a market's symbol is recognized only once its list loads.
            names: list[str | None] = [self._asset(code) for code in assets] or [None]
            with self._lock:
                faults = [fault for name in names if (fault := self._exposures.fault(name))]
                segments = self._exposures.uncertain_segments.values()
                hopeless = [fault for fault in segments if fault.reason in HOPELESS]
            if hopeless or self._exposures.closed:
                raise PositionUncertain("Every position", *(hopeless or faults)[0])
            return not (faults or self._runtime.unpriced)

        await self._runtime.signal.wait_for(certain)

    async def prepare(self, market: str) -> None:
        """Let the gate judge a market that was not in the venue's lists at the start.

        Raises UnknownMarket, another UsageError if no account could trade it, or VenueUnavailable.
        """
        name = parse_name(market)
        syncs = [each for each in self._runtime.syncs if each.account.venue == name.venue]
        if not syncs:
            raise UsageError(f"No account is on {excerpt(name.venue, 60)!r}. Add one.")
        self._runtime.want_prices(
            await seek_among(dict.fromkeys(x.instruments for x in syncs), name)
        )
        await self._runtime.signal.wait_for(
            lambda: not self._runtime.unpriced or self._exposures.closed
        )

    @asynccontextmanager
    async def events(self, *, capacity: int = 100_000) -> AsyncIterator[InventoryStream]:
        """Stream how things stand now, and then every change, until the block ends."""
        check_count("capacity", capacity)
        await trio.lowlevel.checkpoint()
        self._runtime.review()
        self._runtime.flush()
        known = [each for each in self.exposures() if self._updater.has_reported(each.asset)]
        with self._lock:
            statuses = [*map(self._updater.segment_status, self._runtime.syncs)]
        first: list[InventoryEvent] = [*statuses, *self.balances(), *self.orders()]
        first += [*self.positions(), *known]
        if self.gate.halted:
            first += [*self._exposures.breached.values(), Halt(self.gate.halted)]
        queue = ConsumerQueue(capacity, first)
        self._runtime.queues.append(queue)
        if self._exposures.closed:
            queue.close()
        try:
            yield InventoryStream(queue, self._runtime.review)
        finally:
            queue.close()
            self._runtime.queues.remove(queue)

    def _asset(self, code: str) -> str:
        if not isinstance(code, str) or not (
            is_code(code.strip()) or code in self._exposures.assets()
        ):
            raise UsageError(f"An asset is a code such as 'BTC', not {excerpt(repr(code), 60)}.")
        if coin := self._runtime.symbols.asset_of(code):
            raise UsageError(
                f"{code.strip()!r} is a market, and positions are netted by asset. Ask for "
                f"{coin!r}; `positions({coin!r})` gives each of its markets."
            )
        asset, count = self._runtime.settings.assets.resolve("", code.strip())
        if count != 1:
            raise UsageError(f"Positions are in single coins. Ask for {asset!r}.")
        return asset

    def _certain(self, code: str, account: str | None) -> LimitBucket:
        if account is not None and account not in self._runtime.accounts:
            name = excerpt(account, 60)
            raise UsageError(
                f"There is no account {name!r}. {suggest(name, self._runtime.accounts)}"
            )
        scope = Scope(self._asset(code), account)
        if fault := self._exposures.fault(scope.asset, account):
            raise PositionUncertain(str(scope), *fault)
        return self._exposures.bucket(scope)
