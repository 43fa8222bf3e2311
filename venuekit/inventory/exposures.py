"""All accounts' positions by asset, and what is in doubt. No I/O.

Hold `lock` for every call. A position and the room of the order that moved it change within one
hold of it, so that no thread sees a fill counted in neither.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal

from venuekit.inventory.events import Breach, Exposure, Measure, Why
from venuekit.inventory.ledger import holding_name
from venuekit.inventory.limits import Limit, Pool, Scope, Slot
from venuekit.inventory.trust import STALLED, Lapse
from venuekit.model.assets import Assets
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import plain

CLOSED: Why = ("stalled", "the inventory is closed")
# The wall clock may run this far ahead of the monotonic one before it counts as a sleep.
_CLOCK_JITTER_S = 0.25


class Exposures:
    def __init__(
        self,
        limits: Mapping[Scope, Limit],
        assets: Assets,
        clock: Callable[[], float],
        wall_ns: Callable[[], int],
    ) -> None:
        # Re-entrant, so that a signal handler can halt the gate whatever it has interrupted.
        self.lock = threading.RLock()
        self.clock = clock
        self.closed = False
        # The first instant at which trust in anything lapses, unless the Trio thread moves it on.
        self.current_until_s = math.inf
        self._wall_ns = wall_ns
        self._wall_ahead_s = wall_ns() / 1e9 - clock()
        self._watched_until_s = math.inf
        self._lapses: dict[tuple[str, str | None], Lapse] = {}
        self.account_doubts: dict[str, dict[Slot, Why]] = {}
        # Each account and segment of which nothing is known for sure.
        self.blind: dict[tuple[str, str | None], Why] = {}
        self.slots: dict[tuple[str, str], Slot] = {}
        self.by_market: dict[str, list[Slot]] = {}
        self.prices: dict[str, Decimal] = {}
        self.breached: dict[tuple[Pool, Measure], Breach] = {}
        self.assets = assets
        self.limits = limits
        self._pools: dict[Scope, Pool] = {}
        self._accounts: dict[str, dict[str, Pool]] = {}
        for scope in limits:
            self.pool(Scope(scope.asset))

    def pool(self, scope: Scope) -> Pool:
        if scope not in self._pools:
            pool = self._pools[scope] = Pool(scope, self.limits.get(scope, Limit()))
            accounts = self._accounts.setdefault(scope.asset, {})
            if scope.account is not None:
                accounts[scope.account] = pool
        return self._pools[scope]

    def names(self) -> list[str]:
        return sorted(self._accounts)

    def slot_for(self, account: str, instrument: Instrument) -> Slot:
        """Where an order in that instrument counts."""
        if instrument.kind == "spot":
            return self.slot(account, holding_name(instrument.venue, instrument.base), None)
        return self.slot(account, instrument.market, instrument)

    def slot(self, account: str, market: str, instrument: Instrument | None) -> Slot:
        if (slot := self.slots.get((account, market))) is not None:
            return slot
        venue, _, code = market.partition(":")
        asset, bundle = self.assets.resolve(venue, instrument.base if instrument else code)
        scopes = [Scope(asset), Scope(asset, account=account), Scope(asset, market=market)]
        # An option is not coins, so only a limit on its own market holds it.
        pools = tuple(map(self.pool, scopes[2:] if is_option(instrument) else scopes))
        limited = [p for p in pools if (p.limit.max_net, p.limit.max_gross) != (None, None)]
        slot = Slot(
            *(account, market, asset, instrument, bundle, pools),
            guards=tuple(dict.fromkeys([pools[0], *limited])),
            limited=bool(limited),
            gross_limited=any(pool.limit.max_gross is not None for pool in pools),
            account_doubts=self.account_doubts.setdefault(account, {}),
            one_way=instrument is None,
        )
        slot.set_price(self.prices.get(market))
        self.slots[account, market] = slot
        self.by_market.setdefault(market, []).append(slot)
        return slot

    def redefine(self, find: Callable[[Instrument], Instrument], account: str) -> list[Slot]:
        """Give an account's slots their latest definitions. Returns those of a new size."""
        resized = []
        for slot in self.slots.values():
            if slot.account == account and (old := slot.instrument) is not None:
                new = find(old)
                if new.unit_size != old.unit_size:
                    slot.count(-1)
                    slot.instrument = new
                    slot.set_price(slot.price)
                    slot.count(1)
                    resized.append(slot)
        return resized

    def set_price(self, market: str, price: Decimal | None) -> list[Slot]:
        """Give the slots whose quantity it changes."""
        if price is None:
            self.prices.pop(market, None)
        else:
            self.prices[market] = price
        moved = []
        for slot in self.by_market.get(market, ()):
            slot.count(-1)
            slot.set_price(price)
            slot.count(1)
            if slot.instrument and slot.instrument.inverse and (slot.gross or any(slot.ordered)):
                moved.append(slot)
        return moved

    def watch_until(self, at_s: float) -> None:
        """The Trio thread is running. If it has not said so again by `at_s`, it is held up."""
        self._watched_until_s, self._wall_ahead_s = at_s, self._wall_ns() / 1e9 - self.clock()
        self._find_first_lapse()

    def expect_lapse(self, account: str, segment: str | None, lapse: Lapse | None) -> None:
        """Note when a segment's evidence runs out, so that a reader on any thread can tell."""
        self._lapses.pop((account, segment), None)
        if lapse is not None:
            self._lapses[account, segment] = lapse
        self._find_first_lapse()

    def slept_s(self, now_s: float) -> float:
        """How long the machine may have slept since `watch_until`. A clock step looks the same."""
        ahead_s = self._wall_ns() / 1e9 - now_s - self._wall_ahead_s
        return ahead_s if ahead_s > _CLOCK_JITTER_S else 0

    def is_current(self, now_s: float) -> bool:
        """Whether nothing has lapsed since the Trio thread last looked."""
        return now_s <= self.current_until_s and not self.slept_s(now_s)

    def pause(self) -> Why | None:
        """Why nobody is watching the accounts, if that is so."""
        if self.closed:
            return CLOSED
        now_s = self.clock()
        return STALLED if now_s > self._watched_until_s or self.slept_s(now_s) else None

    def doubt(self, asset: str | None, account: str | None = None) -> Why | None:
        """Why an asset, or any, is uncertain in one account, or in any."""
        if paused := self.pause():
            return paused
        for (name, _), why in self.blind.items():
            if account in (None, name):
                return why
        if (now_s := self.clock()) > self.current_until_s:
            for (name, _), lapse in self._lapses.items():
                if account in (None, name) and now_s > lapse.at_s:
                    return lapse.why
        for name in self._accounts if asset is None else [asset]:
            pool = self._pools.get(Scope(name))
            for slot, why in pool.doubts.items() if pool else ():
                if account in (None, slot.account):
                    return why
        return None

    def segment_doubt(self, account: str, segment: str | None) -> Why | None:
        """Why no position of one segment can be trusted."""
        lapse = self._lapses.get(key := (account, segment))
        return self.pause() or self.blind.get(key) or (lapse.doubt(self.clock()) if lapse else None)

    def find(self, scope: Scope) -> Pool:
        """A pool to read, without keeping one for every name that is asked about."""
        return self._pools.get(scope) or Pool(scope, Limit())

    def exposure(self, asset: str) -> Exposure:
        pool, why = self.find(Scope(asset)), self.doubt(asset)
        accounts = self._accounts.get(asset, {})
        return Exposure(
            asset=asset,
            net=tidy(pool.net),
            gross=tidy(pool.gross),
            certain=why is None,
            reason=why[0] if why else None,
            detail=why[1] if why else None,
            accounts={name: tidy(each.net) for name, each in accounts.items() if each.gross},
            max_net=pool.limit.max_net,
            max_gross=pool.limit.max_gross,
        )

    def find_breaches(self, slot: Slot) -> Iterator[Breach]:
        """Those of the slot's limits that have just been passed."""
        for pool in slot.guards:
            scope = pool.scope
            if self.doubt(scope.asset, scope.account):
                continue  # Half of a hedge, as at start-up, would look like a breach.
            measures: tuple[tuple[Measure, Decimal, Decimal | None], ...] = (
                ("max_net", pool.net, pool.limit.max_net),
                ("max_gross", pool.gross, pool.limit.max_gross),
            )
            for rule, value, limit in measures:
                if limit is None or value.copy_abs() <= limit:
                    self.breached.pop((pool, rule), None)
                elif (pool, rule) not in self.breached:
                    breach = Breach(**scope._asdict(), rule=rule, value=tidy(value), limit=limit)
                    self.breached[pool, rule] = breach
                    yield breach

    def _find_first_lapse(self) -> None:
        self.current_until_s = min(
            [self._watched_until_s, *(x.at_s for x in self._lapses.values())]
        )


def is_option(instrument: Instrument | None) -> bool:
    return instrument is not None and instrument.kind == "option"


def tidy(value: Decimal) -> Decimal:
    """Without the trailing zeros that sums gather."""
    return Decimal(plain(value))
