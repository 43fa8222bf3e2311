"""The running parts of an inventory, and how they are wired together.

A fill goes from the private stream to its segment's `AccountSync`, which gives it to the `Ledger`.
The ledger returns a delta, which comes to `_publish` here. `RiskUpdater` applies that to the
`Exposures`, which the `Gate` reads, and the resulting events go to each consumer's queue.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial

import attrs
import trio

from venuekit.adapter.accounts import AccountSegment
from venuekit.connection.route import Route
from venuekit.feed.live import LiveFeed, live_source_of
from venuekit.inventory.account_sync import AccountSync
from venuekit.inventory.coverage import resolve_market, warn_of_idle_limits
from venuekit.inventory.event_stream import ConsumerQueue
from venuekit.inventory.events import InventoryEvent
from venuekit.inventory.exposures import Exposures
from venuekit.inventory.gate import Gate
from venuekit.inventory.instruments import InstrumentCache
from venuekit.inventory.ledger import LedgerDelta
from venuekit.inventory.marks import MarkPrices
from venuekit.inventory.reminders import Reminders
from venuekit.inventory.reservations import ReservationBook
from venuekit.inventory.settings import Account, Settings
from venuekit.inventory.symbols import SymbolIndex
from venuekit.inventory.updater import RiskUpdater
from venuekit.model.instruments import Instrument
from venuekit.wire.tasks import Signal

TICK_S = 0.5
PRICE_WAIT_S = 5


class InventoryRuntime:
    """The state and the tasks behind an `Inventory`. Use it only from the Trio thread."""

    def __init__(self, settings: Settings, feed: LiveFeed) -> None:
        clock = trio.lowlevel.current_clock().current_time
        wall_ns = live_source_of(feed).context.dialer.network.time_ns
        self.settings = settings
        self.exposures = Exposures(settings.limits, settings.assets, clock, wall_ns)
        self.symbols = SymbolIndex(settings.assets)
        self.accounts: dict[str, list[AccountSync]] = {each.name: [] for each in settings.accounts}
        self.syncs: list[AccountSync] = []
        self.queues: list[ConsumerQueue] = []
        # Notified after every change.
        self.signal = Signal()
        # Inverse markets that the gate may be asked about, and until when to wait for each price.
        self.unpriced: dict[str, float] = {}
        self._token = trio.lowlevel.current_trio_token()
        self._outbox: list[InventoryEvent] = []
        resolvers = {each.name: partial(self._resolve, each) for each in settings.accounts}
        self._reservations = ReservationBook(self.exposures, resolvers)
        self.gate = Gate(self.exposures, self._reservations, self._emit_from_any_thread)
        self.updater = RiskUpdater(self.exposures, self._reservations, self._outbox)
        self._marks = MarkPrices(feed, settings.price_age_s_max, self._set_price)
        # Each segment whose instruments have loaded, and the revision of them that it uses.
        self._ready: dict[AccountSync, int] = {}
        self._ticked_s = math.inf

    def add_segment(
        self,
        account: Account,
        segment: AccountSegment,
        credentials: dict[str, str] | str,
        route: Route,
        instruments: InstrumentCache,
    ) -> None:
        sync = AccountSync(
            *(account, segment, credentials, route, instruments),
            *(self._reservations, self.review, self._publish),
        )
        self.accounts[account.name].append(sync)
        self.syncs.append(sync)
        self._apply(sync, LedgerDelta())

    def start(self, nursery: trio.Nursery) -> None:
        for sync in self.syncs:
            nursery.start_soon(sync.run, name=sync.name)
        nursery.start_soon(self._marks.run)
        nursery.start_soon(self._keep_ticking)

    def close(self) -> None:
        with self.exposures.lock:
            self.exposures.closed = True
            self.exposures.watch_until(-math.inf)
        self.flush()
        for queue in self.queues:
            queue.close()

    def review(self) -> None:
        """Catch up if anything has lapsed since the last tick, as after a pause."""
        if self._is_tick_overdue():
            self._tick({})

    def flush(self) -> None:
        """Deliver the events that have gathered."""
        with self.exposures.lock:
            events = list(self._outbox)
            del self._outbox[: len(events)]  # A signal handler may just have added a Halt.
        for queue in self.queues:
            for event in events:
                queue.push(event)
        self.signal.notify()

    def want_prices(self, instruments: Iterable[Instrument]) -> None:
        """Follow the mark prices of those inverse contracts whose asset has a limit."""
        limited = {scope.asset for scope in self.settings.limits}
        for each in instruments:
            asset = self.settings.assets.resolve(each.venue, each.base)[0]
            if (
                each.inverse
                and asset in limited
                and each.kind != "option"
                and each.state != "ended"
            ):
                self._marks.want(each.market)
                if each.market not in self.exposures.prices:
                    self.unpriced[each.market] = trio.current_time() + PRICE_WAIT_S

    async def _keep_ticking(self) -> None:
        reminders = Reminders()
        while True:
            self._tick({})
            now_s = trio.current_time()
            with self.exposures.lock:
                for sync in self.syncs:
                    reminders.note(self.updater.status(sync), now_s)
            # Wake just after the next lapse at the latest, so that its events are on time.
            await trio.sleep_until(min(now_s + TICK_S, self.exposures.current_until_s + 1e-4))

    def _is_tick_overdue(self) -> bool:
        return not (self.exposures.closed or self.exposures.is_current(trio.current_time()))

    def _publish(self, sync: AccountSync, delta: LedgerDelta) -> None:
        if self._is_tick_overdue():
            # A tick renews every verdict, and this segment's must not precede its new positions.
            self._tick({sync: delta})
        else:
            self._apply(sync, delta)

    def _tick(self, deltas: Mapping[AccountSync, LedgerDelta]) -> None:
        """Notice a pause, expire prices, start the snapshots that are due, and renew verdicts."""
        exposures, now_s = self.exposures, trio.current_time()
        # In one hold of the lock, so that no thread sees a pause end before trust is withdrawn.
        with exposures.lock:
            stall, slept_s = exposures.stall_fault(), exposures.slept_s(now_s)
            if stall:
                for queue in self.queues:
                    queue.withdraw_trust(stall)
            if stall or now_s - self._ticked_s > 2 * TICK_S:
                for sync in self.syncs:
                    sync.note_pause(slept_s, is_long=stall is not None)
            self._ticked_s = now_s
            self.unpriced = {each: at_s for each, at_s in self.unpriced.items() if at_s > now_s}
            self._marks.expire(slept_s)
            bound_s = min(each.windows.heard_within_s for each in self.settings.accounts)
            until_s = min(now_s + bound_s, self._refresh_marks(now_s))
            for sync in self.syncs:
                sync.tick()
                self._apply(sync, deltas.get(sync, LedgerDelta()))
            exposures.watch_until(max(until_s, now_s + 2 * TICK_S))

    def _refresh_marks(self, now_s: float) -> float:
        """Ask REST for the prices that a ticker has let age. Return when the first one expires."""
        half_s, first_s = self.settings.price_age_s_max / 2, math.inf
        for exposure, (sync, _) in self.updater.sources.items():
            if exposure.position.gross and exposure.is_inverse and not exposure.is_option:
                expires_s = self._marks.expires_s(exposure.market)
                if expires_s - now_s < half_s:
                    sync.refresh_mark(exposure.market, half_s)
                if exposure.price:
                    first_s = min(first_s, expires_s)
        return first_s

    def _apply(self, sync: AccountSync, delta: LedgerDelta) -> None:
        cache, revalued = sync.instruments, []
        if cache.loaded and sync not in self._ready:
            self._make_ready(sync)
        self._follow_markets(sync, delta)
        with self.exposures.lock:
            if sync in self._ready and self._ready[sync] != cache.revision:
                self._ready[sync] = cache.revision
                resized = sync.ledger.redefine().positions
                delta = attrs.evolve(delta, positions=delta.positions + resized)
                revalued += self.exposures.redefine(cache.latest, sync.account.name)
            for market, price, as_of_s in delta.mark_prices:
                if self._marks.offer(market, price, as_of_s):
                    revalued += self.exposures.set_price(market, price)
            self.updater.apply(sync, delta, revalued)
        self.flush()

    def _make_ready(self, sync: AccountSync) -> None:
        """Let the gate use a segment's instruments, which have just loaded."""
        cache = sync.instruments
        if all(each.instruments is not cache for each in self._ready):
            for instrument in cache.catalog.instruments():
                self.symbols.add(instrument)
            warn_of_idle_limits(sync.account.venue, cache, self.settings, self.symbols)
        self._ready[sync] = 0
        self.want_prices(cache.catalog.instruments())
        with self.exposures.lock:
            self._reservations.locate_early_orders(sync.account.name)

    def _follow_markets(self, sync: AccountSync, delta: LedgerDelta) -> None:
        """Learn the symbols of new positions, and follow the mark prices that are now needed."""
        for position in delta.positions:
            if (sync.account.name, position.market) not in self.exposures.markets:
                if position.instrument is None:
                    self.symbols.add_asset(*position.market.split(":", 1))
                else:
                    self.symbols.add(position.instrument)
            if position.instrument is not None and position.live.gross:
                self._marks.want(position.market)
        for order in delta.orders:
            if order.instrument.inverse:
                self._marks.want(order.instrument.market)

    def _set_price(self, market: str, price: Decimal | None) -> None:
        self.unpriced.pop(market, None)
        with self.exposures.lock:
            self.updater.report(self.exposures.set_price(market, price))
        self.flush()

    # The gate calls these two, from any thread.

    def _emit_from_any_thread(self, event: InventoryEvent) -> None:
        self._outbox.append(event)
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self.flush, idempotent=True)

    def _resolve(self, account: Account, market: str) -> tuple[str, Instrument | None]:
        syncs = self.accounts[account.name]
        ready = [each.instruments for each in syncs if each in self._ready]
        return resolve_market(market, account, [x.instruments for x in syncs], ready, self.settings)
