"""`Inventory`: the accounts' positions, netted by asset, and the gate in front of them."""

import logging
import math
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from decimal import Decimal
from functools import partial

import trio

from venuekit.adapter.accounts import AccountSegment
from venuekit.connection.route import Route
from venuekit.feed.live import LiveFeed, live_source_of
from venuekit.feed.options import check_count
from venuekit.inventory.events import (
    AccountStatus,
    Balance,
    Exposure,
    Halt,
    InventoryEvent,
    Order,
    OrderRefused,
    Position,
    PositionUncertain,
)
from venuekit.inventory.exposures import Exposures, tidy
from venuekit.inventory.gate import Gate
from venuekit.inventory.ledger import Correction
from venuekit.inventory.limits import Pool, Scope, Slot
from venuekit.inventory.listed import Listed, seek_among
from venuekit.inventory.marks import Marks
from venuekit.inventory.outlet import InventoryStream
from venuekit.inventory.publisher import Publisher
from venuekit.inventory.reminders import Reminders
from venuekit.inventory.settings import Account, Settings, is_code
from venuekit.inventory.symbols import Symbols
from venuekit.inventory.trust import HOPELESS
from venuekit.inventory.watcher import Watcher
from venuekit.model.catalog import look_up, unknown
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.model.names import parse_name
from venuekit.wire.tasks import Signal

TICK_S = 0.5
PRICE_WAIT_S = 5
_UNREAD = "that part of the account is not read. Check `segments`."


class Inventory:
    """Made by `open_inventory`. `gate`, `net` and `gross` are safe from any thread."""

    def __init__(self, settings: Settings, feed: LiveFeed) -> None:
        self._settings = settings
        self._token = trio.lowlevel.current_trio_token()
        clock = trio.lowlevel.current_clock().current_time
        self._exposures = Exposures(
            settings.limits,
            settings.assets,
            clock,
            live_source_of(feed).context.dialer.network.time_ns,
        )
        self._lock = self._exposures.lock
        self._outbox: list[InventoryEvent] = []
        self._watchers: dict[str, list[Watcher]] = {each.name: [] for each in settings.accounts}
        resolvers = {each.name: partial(self._resolve, each) for each in settings.accounts}
        self.gate = Gate(self._exposures, resolvers, self._tell_from_any_thread)
        self._publisher = Publisher(self._exposures, self.gate, self._outbox)
        self._marks = Marks(feed, settings.price_age_s_max, self._set_price)
        self._streams: dict[InventoryStream, None] = {}
        self._signal = Signal()
        self._revisions: dict[Watcher, int] = {}
        self._prepared: set[Watcher] = set()
        # Inverse markets that the gate may be asked about, and how long to wait for each price.
        self._unpriced: dict[str, float] = {}
        self._reminders = Reminders()
        self._symbols = Symbols(settings.assets)
        self._ticked_s = math.inf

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
            return [*map(self._exposures.exposure, self._exposures.names())]

    def positions(self, asset: str | None = None) -> list[Position]:
        """The breakdown by account and market. A closed position stays if it realised anything."""
        wanted = asset and self._asset(asset)
        with self._lock:
            found = [
                self._publisher.position(slot)
                for slot, (_, stake) in self._publisher.stakes.items()
                if wanted in (None, slot.asset) and (slot.gross or slot.doubt or stake.realised)
            ]
        return sorted(found, key=lambda each: (each.asset, each.account, each.market))

    def orders(self) -> list[Order]:
        """The open orders."""
        return [
            watcher.ledger.describe(order.instrument, order.row)
            for watcher in self._all()
            for order in watcher.ledger.orders.live.values()
            if order.row is not None and not order.ended
        ]

    def balances(self) -> list[Balance]:
        return [x for watcher in self._all() for x in watcher.ledger.balances.values() if x.total]

    def accounts(self) -> list[AccountStatus]:
        """Each segment of each account: its trust, its window of inconsistency, its coverage."""
        with self._lock:
            return [*map(self._publisher.status, self._all())]

    async def wait_certain(self, *assets: str) -> None:
        """Wait until the assets, or all, are certain at the same time.

        Raises PositionUncertain if that cannot happen until someone mends a key.
        """

        def certain() -> bool:
            # Each time, since a market's symbol is known for one only once the lists are in.
            names: list[str | None] = [self._asset(code) for code in assets] or [None]
            with self._lock:
                doubts = [why for name in names if (why := self._exposures.doubt(name))]
                hopeless = [why for why in self._exposures.blind.values() if why[0] in HOPELESS]
            if hopeless or self._exposures.closed:
                raise PositionUncertain("Every position", *(hopeless or doubts)[0])
            return not (doubts or self._unpriced)

        await self._signal.wait_for(certain)

    async def prepare(self, market: str) -> None:
        """Let the gate judge a market that was not in the venue's lists at the start.

        Raises UnknownMarket, another UsageError if no account could trade it, or VenueUnavailable.
        """
        name = parse_name(market)
        watchers = [each for each in self._all() if each.account.venue == name.venue]
        if not watchers:
            raise UsageError(f"No account is on {excerpt(name.venue, 60)!r}. Add one.")
        self._want_prices(await seek_among(dict.fromkeys(x.listed for x in watchers), name))
        await self._signal.wait_for(lambda: not self._unpriced or self._exposures.closed)

    @asynccontextmanager
    async def events(self, *, capacity: int = 100_000) -> AsyncIterator[InventoryStream]:
        """Stream how things stand now, and then every change, until the block ends."""
        check_count("capacity", capacity)
        await trio.lowlevel.checkpoint()
        self._review()
        self._flush()
        known = [each for each in self.exposures() if self._publisher.has_told(each.asset)]
        with self._lock:
            statuses = [*map(self._publisher.segment_status, self._all())]
        first: list[InventoryEvent] = [*statuses, *self.balances(), *self.orders()]
        first += [*self.positions(), *known]
        if self.gate.halted:
            first += [*self._exposures.breached.values(), Halt(self.gate.halted)]
        stream = InventoryStream(capacity, first, self._review)
        self._streams[stream] = None
        if self._exposures.closed:
            stream._close()
        try:
            yield stream
        finally:
            stream._close()
            del self._streams[stream]

    def _asset(self, code: str) -> str:
        if not isinstance(code, str) or not (
            is_code(code.strip()) or code in self._exposures.names()
        ):
            raise UsageError(f"An asset is a code such as 'BTC', not {excerpt(repr(code), 60)}.")
        if coin := self._symbols.asset_of(code):
            raise UsageError(
                f"{code.strip()!r} is a market, and positions are netted by asset. Ask for "
                f"{coin!r}; `positions({coin!r})` gives each of its markets."
            )
        asset, count = self._settings.assets.resolve("", code.strip())
        if count != 1:
            raise UsageError(f"Positions are in single coins. Ask for {asset!r}.")
        return asset

    def _certain(self, code: str, account: str | None) -> Pool:
        if account is not None and account not in self._watchers:
            name = excerpt(account, 60)
            raise UsageError(f"There is no account {name!r}. {suggest(name, self._watchers)}")
        scope = Scope(self._asset(code), account)
        if why := self._exposures.doubt(scope.asset, account):
            raise PositionUncertain(str(scope), *why)
        return self._exposures.find(scope)

    def _all(self) -> list[Watcher]:
        return [watcher for watchers in self._watchers.values() for watcher in watchers]

    # Running.

    def _watch(
        self,
        account: Account,
        segment: AccountSegment,
        credentials: dict[str, str] | str,
        route: Route,
        listed: Listed,
    ) -> None:
        watcher = Watcher(
            account, segment, credentials, route, listed, self._review, self._publish, self._awaited
        )
        self._watchers[account.name].append(watcher)
        self._absorb(watcher)

    def _start(self, nursery: trio.Nursery) -> None:
        for watcher in self._all():
            nursery.start_soon(watcher.run, name=watcher.name)
        nursery.start_soon(self._marks.run)
        nursery.start_soon(self._tick)

    def _close(self) -> None:
        with self._lock:
            self._exposures.closed = True
            self._exposures.watch_until(-math.inf)
        self._flush()
        for stream in self._streams:
            stream._close()

    async def _tick(self) -> None:
        while True:
            self._look()
            now_s = trio.current_time()
            for status in self.accounts():
                self._reminders.note(status, now_s)
            # Just after the next lapse at the latest, so that its events are on time.
            await trio.sleep_until(min(now_s + TICK_S, self._exposures.current_until_s + 1e-4))

    def _review(self) -> None:
        """Catch up if anything has lapsed since the last tick, as after a pause."""
        if not (self._exposures.closed or self._exposures.is_current(trio.current_time())):
            self._look()

    def _publish(self, watcher: Watcher) -> None:
        self._review()
        self._absorb(watcher)

    def _look(self) -> None:
        """Do all that the passing of time calls for."""
        exposures, now_s, watchers = self._exposures, trio.current_time(), self._all()
        # In one hold of the lock, so that no thread finds a pause over before its doubts are cast.
        with self._lock:
            paused, slept_s = exposures.pause(), exposures.slept_s(now_s)
            if paused:
                for stream in self._streams:
                    stream._withdraw(paused)
            if paused or now_s - self._ticked_s > 2 * TICK_S:
                for watcher in watchers:
                    watcher.note_pause(slept_s, is_long=paused is not None)
            self._ticked_s = now_s
            self._unpriced = {each: at_s for each, at_s in self._unpriced.items() if at_s > now_s}
            self._marks.expire(slept_s)
            bound_s = min(each.windows.heard_within_s for each in self._settings.accounts)
            until_s = min(now_s + bound_s, self._refresh_marks(now_s))
            for watcher in watchers:
                watcher.tick()
                self._absorb(watcher)
            exposures.watch_until(max(until_s, now_s + 2 * TICK_S))

    def _refresh_marks(self, now_s: float) -> float:
        """Ask REST for the prices that a ticker has let age. Gives when the first would lapse."""
        half_s, first_s = self._settings.price_age_s_max / 2, math.inf
        for slot, (watcher, _) in self._publisher.stakes.items():
            held = slot.instrument
            if slot.gross and held and held.inverse and held.kind != "option":
                expires_s = self._marks.expires_s(slot.market)
                if expires_s - now_s < half_s:
                    watcher.refresh_mark(slot.market, half_s)
                if slot.price:
                    first_s = min(first_s, expires_s)
        return first_s

    def _absorb(self, watcher: Watcher) -> None:
        if watcher.listed.loaded and watcher not in self._prepared:
            if all(each.listed is not watcher.listed for each in self._prepared):
                for instrument in watcher.listed.catalog.instruments():
                    self._symbols.add(instrument)
                _report_idle_limits(watcher, self._settings, self._symbols)
            self._prepared.add(watcher)
            self._want_prices(watcher.listed.catalog.instruments())
            with self._lock:
                self.gate._place_early(watcher.account.name)
        for stake in watcher.ledger.changed:
            if (watcher.account.name, stake.market) not in self._exposures.slots:
                if stake.instrument is None:
                    self._symbols.add_asset(*stake.market.split(":", 1))
                else:
                    self._symbols.add(stake.instrument)
            if stake.instrument is not None and stake.live.gross:
                self._marks.want(stake.market)
        for order in watcher.ledger.orders.changed:
            if order.instrument.inverse:
                self._marks.want(order.instrument.market)
        with self._lock:
            priced = self._redefine(watcher)
            for market, (price, as_of_s) in watcher.marks.items():
                if self._marks.offer(market, price, as_of_s):
                    priced += self._exposures.set_price(market, price)
            watcher.marks.clear()
            self._publisher.absorb(watcher, priced)
        self._flush()

    def _redefine(self, watcher: Watcher) -> list[Slot]:
        """Follow the venue's definitions. Returns the slots whose contract size has changed."""
        listed, ledger = watcher.listed, watcher.ledger
        # A position that changes with no fill is what a new contract size looks like.
        if any(isinstance(news, Correction) and news.hint is None for news in ledger.news):
            listed.recheck()
        if self._revisions.get(watcher, 0) == listed.revision:
            return []
        self._revisions[watcher] = listed.revision
        ledger.redefine()
        return self._exposures.redefine(listed.latest, watcher.account.name)

    def _want_prices(self, instruments: Iterable[Instrument]) -> None:
        limited = {scope.asset for scope in self._settings.limits}
        for each in instruments:
            asset = self._settings.assets.resolve(each.venue, each.base)[0]
            if (
                each.inverse
                and asset in limited
                and each.kind != "option"
                and each.state != "ended"
            ):
                self._marks.want(each.market)
                if each.market not in self._exposures.prices:
                    self._unpriced[each.market] = trio.current_time() + PRICE_WAIT_S

    def _set_price(self, market: str, price: Decimal | None) -> None:
        self._unpriced.pop(market, None)
        with self._lock:
            self._publisher.tell(self._exposures.set_price(market, price))
        self._flush()

    def _tell_from_any_thread(self, event: InventoryEvent) -> None:
        self._outbox.append(event)
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._flush, idempotent=True)

    def _flush(self) -> None:
        with self._lock:
            events = list(self._outbox)
            del self._outbox[: len(events)]  # A signal handler may just have added a Halt.
        for stream in self._streams:
            for event in events:
                stream._push(event)
        self._signal.notify()

    def _awaited(self, watcher: Watcher, since_s: float) -> list[tuple[Instrument, str, float]]:
        with self._lock:
            rooms = self.gate._awaited(watcher.account.name, since_s)
        return [
            (instrument, room.client_order_id, at_s)
            for room, market, at_s in rooms
            for instrument in watcher.listed.catalog.named(market)[:1]
        ]

    def _resolve(self, account: Account, market: str) -> tuple[str, Instrument | None]:
        watchers = self._watchers[account.name]
        try:
            name = parse_name(market)
            if name.venue != account.venue:
                raise UsageError(
                    f"Account {account.name!r} is on {account.venue}, not {name.venue}."
                )
            catalogs = [each.listed.catalog for each in watchers if each in self._prepared]
            # Only a full name is safe while a list is missing: that may hold the same symbol.
            if len(catalogs) < len(watchers) and not any(x.by_name(name) for x in catalogs):
                return str(name), None
            found = look_up(name, catalogs)
            if found is None and not all(each.listed.is_foreign(name) for each in watchers):
                remedy = "If it is newly listed, `await inventory.prepare(market)` first."
                raise unknown(name, [], account.venue, remedy)
        except UsageError as error:
            raise OrderRefused("invalid", str(error)) from None
        if found is None:
            raise OrderRefused("not_covered", f"{name} in account {account.name!r}: {_UNREAD}")
        if problem := _uncovered(account, watchers, found, self._settings):
            raise OrderRefused(
                "not_covered", f"{found.market} in account {account.name!r}: {problem}"
            )
        return found.market, found


def _report_idle_limits(watcher: Watcher, settings: Settings, symbols: Symbols) -> None:
    """No error, since a future leaves the lists at its expiry and a market may be yet to come."""
    listed = watcher.listed
    for code in {scope.asset for scope in settings.limits}:
        if coin := symbols.asset_of(code):
            message = "the limit on %s is not enforced: that is a market. Write [limits.%s]"
            log(logging.WARNING, message, code, coin)
    for name in (parse_name(scope.market) for scope in settings.limits if scope.market):
        # Options are often in no list that is loaded at the start.
        if name.venue != watcher.account.venue or (name.parts and name.parts.kind == "option"):
            continue
        if not (listed.is_foreign(name) or listed.catalog.by_name(name)):
            message = "the limit on %s holds nothing: no such market is listed. Check its name"
            log(logging.WARNING, message, name)


def _uncovered(
    account: Account, watchers: list[Watcher], instrument: Instrument, settings: Settings
) -> str | None:
    """Why the fills of an order in that market would not be held against the limits."""
    segments = (watcher.segment for watcher in watchers)
    if not any(instrument.segment in x.markets and instrument.kind in x.kinds for x in segments):
        return _UNREAD
    if instrument.kind != "spot":
        return None
    if not account.holds(instrument.base):
        return f"its holding of {instrument.base} is not counted. Add that to `spot`."
    quote = settings.assets.resolve(instrument.venue, instrument.quote)[0]
    if account.holds(instrument.quote) and Scope(quote) in settings.limits:
        return f"the order would also move {quote}, which has a limit, by an unknown amount."
    return None
