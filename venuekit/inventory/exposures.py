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
from venuekit.model.assets import Assets
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import plain

STALLED: Why = ("stalled", "the inventory is closed, or its Trio loop has been held up")


class Exposures:
    def __init__(
        self, limits: Mapping[Scope, Limit], assets: Assets, clock: Callable[[], float]
    ) -> None:
        # Re-entrant, so that a signal handler can halt the gate whatever it has interrupted.
        self.lock = threading.RLock()
        self.clock = clock
        # The Trio thread keeps moving this on. Past it, nobody is watching the accounts.
        self.watched_until_s = math.inf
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
            one_way=instrument is None,
        )
        slot.set_price(self.prices.get(market))
        self.slots[account, market] = slot
        self.by_market.setdefault(market, []).append(slot)
        return slot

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

    def doubt(self, asset: str | None, account: str | None = None) -> Why | None:
        """Why an asset, or any, is uncertain in one account, or in any."""
        if self.clock() > self.watched_until_s:
            return STALLED
        for (name, _), why in self.blind.items():
            if account in (None, name):
                return why
        for name in self._accounts if asset is None else [asset]:
            pool = self._pools.get(Scope(name))
            for slot, why in pool.doubts.items() if pool else ():
                if account in (None, slot.account):
                    return why
        return None

    def is_blind(self, account: str, segment: str | None) -> bool:
        return (account, segment) in self.blind or self.clock() > self.watched_until_s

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


def is_option(instrument: Instrument | None) -> bool:
    return instrument is not None and instrument.kind == "option"


def tidy(value: Decimal) -> Decimal:
    """Without the trailing zeros that sums gather."""
    return Decimal(plain(value))
