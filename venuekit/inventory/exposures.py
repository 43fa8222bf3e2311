"""The state that the gate reads: the exposures, their sums, and what is uncertain. No I/O.

Hold `lock` for every call. A fill moves size from an order to a position within one hold of the
lock, so that no thread sees it counted in neither.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal

from venuekit.inventory.events import Breach, Exposure, LimitRule
from venuekit.inventory.ledger import holding_name
from venuekit.inventory.limits import Limit, LimitBucket, MarketExposure, PositionFigures, Scope
from venuekit.inventory.trust import STALLED, Lapse
from venuekit.model.assets import Assets
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import plain

CLOSED: Fault[str] = Fault("stalled", "the inventory is closed")
# The wall clock may run this far ahead of the monotonic one before it counts as a sleep.
_CLOCK_JITTER_S = 0.25


class Exposures:
    """The exposures of every account and market, and the buckets that sum them by asset."""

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
        self.halt_reason: str | None = None
        # The first instant at which any trust lapses, unless the Trio thread renews it.
        self.current_until_s = math.inf
        self._wall_ns = wall_ns
        self._wall_ahead_s = wall_ns() / 1e9 - clock()
        self._watched_until_s = math.inf
        self._lapses: dict[tuple[str, str | None], Lapse] = {}
        self.account_faults: dict[str, dict[MarketExposure, Fault[str]]] = {}
        # The segments, by account and name, in which no position can be trusted.
        self.uncertain_segments: dict[tuple[str, str | None], Fault[str]] = {}
        self.markets: dict[tuple[str, str], MarketExposure] = {}
        self._by_market: dict[str, list[MarketExposure]] = {}
        self.prices: dict[str, Decimal] = {}
        self.breached: dict[tuple[LimitBucket, LimitRule], Breach] = {}
        self._assets = assets
        self._limits = limits
        self._buckets: dict[Scope, LimitBucket] = {}
        self._accounts: dict[str, dict[str, LimitBucket]] = {}
        for scope in limits:
            self._open_bucket(Scope(scope.asset))

    def _open_bucket(self, scope: Scope) -> LimitBucket:
        if scope not in self._buckets:
            bucket = self._buckets[scope] = LimitBucket(scope, self._limits.get(scope, Limit()))
            accounts = self._accounts.setdefault(scope.asset, {})
            if scope.account is not None:
                accounts[scope.account] = bucket
        return self._buckets[scope]

    def assets(self) -> list[str]:
        return sorted(self._accounts)

    def for_order(self, account: str, instrument: Instrument) -> MarketExposure:
        """The exposure in which an order counts. For a spot pair, it is that of the base asset."""
        if instrument.kind == "spot":
            return self.for_market(account, holding_name(instrument.venue, instrument.base), None)
        return self.for_market(account, instrument.market, instrument)

    def for_market(
        self, account: str, market: str, instrument: Instrument | None
    ) -> MarketExposure:
        if (exposure := self.markets.get((account, market))) is not None:
            return exposure
        venue, _, code = market.partition(":")
        asset, bundle = self._assets.resolve(venue, instrument.base if instrument else code)
        scopes = [Scope(asset), Scope(asset, account=account), Scope(asset, market=market)]
        if instrument is not None and instrument.kind == "option":
            del scopes[:2]  # An option is not netted, so only a limit on its own market applies.
        buckets = tuple(map(self._open_bucket, scopes))
        exposure = MarketExposure(
            *(account, market, asset, instrument, bundle, buckets),
            checked=(buckets[0], *(each for each in buckets[1:] if each.has_limit)),
            has_limit=any(each.has_limit for each in buckets),
            has_gross_limit=any(each.limit.max_gross is not None for each in buckets),
            account_faults=self.account_faults.setdefault(account, {}),
            position=PositionFigures(one_way=instrument is None),
        )
        exposure.set_price(self.prices.get(market))
        self.markets[account, market] = exposure
        self._by_market.setdefault(market, []).append(exposure)
        return exposure

    def redefine(
        self, latest: Callable[[Instrument], Instrument], account: str
    ) -> list[MarketExposure]:
        """Follow changes of contract size in one account. Return the exposures that changed."""
        resized = []
        for exposure in self.markets.values():
            old = exposure.instrument
            if exposure.account == account and old and latest(old).unit_size != old.unit_size:
                exposure.set_instrument(latest(old))
                resized.append(exposure)
        return resized

    def set_price(self, market: str, price: Decimal | None) -> list[MarketExposure]:
        """Set or withdraw a mark price. Return the exposures whose quantity it changes."""
        if price is None:
            self.prices.pop(market, None)
        else:
            self.prices[market] = price
        exposures = self._by_market.get(market, ())
        for exposure in exposures:
            exposure.set_price(price)
        return [x for x in exposures if x.is_inverse and (x.position.gross or any(x.ordered))]

    def watch_until(self, at_s: float) -> None:
        """Note that the Trio thread is running. Unless it does so again by `at_s`, it stalled."""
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
        ahead_s = self._wall_ns() / 1e9 - now_s - self._wall_ahead_s
        return now_s <= self.current_until_s and ahead_s <= _CLOCK_JITTER_S

    def stall_fault(self) -> Fault[str] | None:
        """Why the accounts are not being watched, if that is so."""
        if self.closed:
            return CLOSED
        now_s = self.clock()
        return STALLED if now_s > self._watched_until_s or self.slept_s(now_s) else None

    def fault(self, asset: str | None, account: str | None = None) -> Fault[str] | None:
        """Why an asset is uncertain in an account. None for either argument means any."""
        if paused := self.stall_fault():
            return paused
        for (name, _), fault in self.uncertain_segments.items():
            if account in (None, name):
                return fault
        if (now_s := self.clock()) > self.current_until_s:
            for (name, _), lapse in self._lapses.items():
                if account in (None, name) and now_s > lapse.at_s:
                    return lapse.fault
        for name in self._accounts if asset is None else [asset]:
            bucket = self._buckets.get(Scope(name))
            for exposure, fault in bucket.faults.items() if bucket else ():
                if account in (None, exposure.account):
                    return fault
        return None

    def segment_fault(self, account: str, segment: str | None) -> Fault[str] | None:
        """Why no position of one segment can be trusted."""
        lapse = self._lapses.get(key := (account, segment))
        return (
            self.stall_fault()
            or self.uncertain_segments.get(key)
            or (lapse.fault_at(self.clock()) if lapse else None)
        )

    def bucket(self, scope: Scope) -> LimitBucket:
        """A scope's bucket, for reading. An unknown scope gives an empty one, which is not kept."""
        return self._buckets.get(scope) or LimitBucket(scope, Limit())

    def describe(self, asset: str) -> Exposure:
        bucket, fault = self.bucket(Scope(asset)), self.fault(asset)
        accounts = self._accounts.get(asset, {})
        return Exposure(
            asset=asset,
            net=tidy(bucket.net),
            gross=tidy(bucket.gross),
            certain=fault is None,
            reason=fault.reason if fault else None,
            detail=fault.detail if fault else None,
            accounts={name: tidy(each.net) for name, each in accounts.items() if each.gross},
            max_net=bucket.limit.max_net,
            max_gross=bucket.limit.max_gross,
        )

    def find_breaches(self, exposure: MarketExposure) -> Iterator[Breach]:
        """Yield the limits of this exposure that have newly been passed."""
        for bucket in exposure.checked:
            scope = bucket.scope
            if self.fault(scope.asset, scope.account):
                continue  # With half of a hedge unknown, as at start-up, it could be a false alarm.
            measures: tuple[tuple[LimitRule, Decimal, Decimal | None], ...] = (
                ("max_net", bucket.net, bucket.limit.max_net),
                ("max_gross", bucket.gross, bucket.limit.max_gross),
            )
            for rule, value, limit in measures:
                if limit is None or value.copy_abs() <= limit:
                    self.breached.pop((bucket, rule), None)
                elif (bucket, rule) not in self.breached:
                    breach = Breach(**scope._asdict(), rule=rule, value=tidy(value), limit=limit)
                    self.breached[bucket, rule] = breach
                    yield breach

    def _find_first_lapse(self) -> None:
        self.current_until_s = min(
            [self._watched_until_s, *(x.at_s for x in self._lapses.values())]
        )


def tidy(value: Decimal) -> Decimal:
    """Drop the trailing zeros that sums gather."""
    return Decimal(plain(value))
