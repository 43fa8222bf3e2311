"""Carries each ledger's changes into the exposures that the gate reads, and into events."""

import logging
from collections.abc import Iterable
from decimal import localcontext

import attrs

from venuekit.inventory.account_sync import AccountSync
from venuekit.inventory.coverage import describe_coverage
from venuekit.inventory.estimate import ZERO, profit
from venuekit.inventory.events import (
    AccountStatus,
    Breach,
    Drift,
    Exposure,
    Halt,
    InventoryEvent,
    Leg,
    Position,
)
from venuekit.inventory.exposures import Exposures, tidy
from venuekit.inventory.ledger import Correction, LedgerDelta
from venuekit.inventory.limits import MarketExposure, PositionFigures, Scope
from venuekit.inventory.reconciler import PositionReconciler
from venuekit.inventory.reservations import ReservationBook
from venuekit.inventory.trust import Lapse
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.model.numbers import EXACT, plain, readable


@attrs.define(eq=False, repr=False)
class RiskUpdater:
    """Applies ledger deltas and trust verdicts to the exposures, and adds events to `outbox`.

    Hold the exposures' lock for every call.
    """

    _exposures: Exposures
    _reservations: ReservationBook
    _outbox: list[InventoryEvent]
    sources: dict[MarketExposure, tuple[AccountSync, PositionReconciler]] = attrs.Factory(dict)
    _lapses: dict[AccountSync, Lapse] = attrs.Factory(dict)
    # What the last event said of each segment, position and asset.
    _sent_statuses: dict[AccountSync, tuple[object, ...]] = attrs.Factory(dict)
    _sent_positions: dict[MarketExposure, tuple[object, ...]] = attrs.Factory(dict)
    _sent_assets: dict[str, Exposure] = attrs.Factory(dict)

    def apply(
        self, sync: AccountSync, delta: LedgerDelta, revalued: Iterable[MarketExposure]
    ) -> None:
        """`revalued` are the exposures whose price or contract size has just changed."""
        exposures, ledger, account = self._exposures, sync.ledger, sync.account
        with localcontext(EXACT):
            # Trust in these can lapse as time passes, so they are judged on every call.
            unsettled = *ledger.unconfirmed, *ledger.disagreeing, *sync.evidence.unpublished
            now_s = exposures.clock()
            lapses = {x: sync.lapse_of(x) for x in dict.fromkeys(delta.positions + unsettled)}
            changed = [
                self._set_position(sync, position, lapse.fault_at(now_s) if lapse else None)
                for position, lapse in lapses.items()
            ]
            for order in delta.orders:
                if order.instrument.kind != "spot" or account.holds(order.instrument.base):
                    self._reservations.track(account.name, order)
            for event in delta.events:
                self._outbox.append(
                    self._drift(sync, event) if isinstance(event, Correction) else event
                )
            was_uncertain = bool(exposures.uncertain_segments)
            if not self._set_trust(sync, [*filter(None, lapses.values())], now_s):
                self.report([*changed, *revalued])
            elif was_uncertain and not exposures.uncertain_segments:
                # Every account is now certain, so every limit can be checked for a breach.
                self._report(list(self.sources), exposures.assets())
            else:
                own = (exposures.markets.get((account.name, each)) for each in ledger.positions)
                self._report([*filter(None, own)], exposures.assets())

    def report(self, changed: list[MarketExposure]) -> None:
        """Add events for whatever is new in these exposures and their assets."""
        self._report(changed, [exposure.asset for exposure in changed])

    def has_reported(self, asset: str) -> bool:
        return asset in self._sent_assets

    def segment_status(self, sync: AccountSync) -> AccountStatus:
        """The status of the segment as a whole. A single position has events of its own."""
        account, segment, evidence = sync.account, sync.segment, sync.evidence
        now_s, snapshot_s = self._exposures.clock(), sync.ledger.snapshot_s
        fault = self._exposures.segment_fault(account.name, segment.name)
        fault = fault or self._lapses[sync].fault_at(now_s)
        covers, omits = describe_coverage(account, segment)
        return AccountStatus(
            account=account.name,
            venue=account.venue,
            segment=segment.name,
            certain=fault is None,
            reason=fault.reason if fault else None,
            detail=fault.detail if fault else None,
            streaming=evidence.live_s is not None,
            covers=covers,
            omits=omits,
            fill_latency_s=evidence.fill_latency_s,
            fill_latency_s_max=evidence.fill_latency_s_max,
            confirmed_age_s=None if snapshot_s is None else now_s - snapshot_s,
            clock_offset_s=sync.client.offset_s,
        )

    def status(self, sync: AccountSync) -> AccountStatus:
        """The segment's status, which here is uncertain if any one of its positions is."""
        status, segment = self.segment_status(sync), sync.segment
        faults = self._exposures.account_faults.get(status.account, {}) if status.certain else {}
        for exposure, (reason, detail) in faults.items():
            held = exposure.instrument
            if held.segment in segment.markets if held else "spot" in segment.kinds:
                return attrs.evolve(
                    status, certain=False, reason=reason, detail=detail, market=exposure.market
                )
        return status

    def position(self, exposure: MarketExposure) -> Position:
        (sync, position), instrument = self.sources[exposure], exposure.instrument
        lots, price = position.lots(sync.evidence.pessimistic), exposure.price
        size, unrealised = exposure.position.size, None
        with localcontext(EXACT):
            if instrument is not None and (price or not lots):
                gains = [profit(*lot, price or ZERO, instrument.inverse) for lot in lots.values()]
                if None not in gains:
                    unrealised = tidy(sum(filter(None, gains), ZERO) * instrument.unit_size)
        return Position(
            account=exposure.account,
            market=exposure.market,
            asset=exposure.asset,
            size=tidy(size),
            quantity=tidy(exposure.quantity(size)) if exposure.scale or not lots else None,
            legs=tuple(
                Leg(name=name, size=lot.size, entry_price=lot.entry_price if instrument else None)
                for name, lot in sorted(lots.items())
            ),
            mark_price=price,
            realised=tidy(position.realised),
            unrealised=unrealised,
            netted=not exposure.is_option,
            certain=not (
                exposure.fault or self._exposures.segment_fault(exposure.account, sync.segment.name)
            ),
            source="rest" if sync.evidence.pessimistic else position.source,
            venue_ns=position.venue_ns,
        )

    def _set_position(
        self, sync: AccountSync, position: PositionReconciler, fault: Fault[str] | None
    ) -> MarketExposure:
        exposure = self._exposures.for_market(
            sync.account.name, position.market, position.instrument
        )
        self.sources[exposure] = sync, position
        sizes = [lot.size for lot in position.lots(sync.evidence.pessimistic).values()]
        size, gross = sum(sizes, ZERO), sum(map(abs, sizes), ZERO)
        low, high, gross_max = position.bounds(sync.evidence.pessimistic)
        exposure.set_position(
            PositionFigures(size, gross, (high, -low), gross_max, position.one_way, fault)
        )
        return exposure

    def _set_trust(self, sync: AccountSync, of_positions: list[Lapse], now_s: float) -> bool:
        """Record the segment's verdict. Return whether its status has changed."""
        exposures, key = self._exposures, (sync.account.name, sync.segment.name)
        lapse = self._lapses[sync] = sync.lapse()
        # A spot segment whose balances are not positions has no bearing on any exposure.
        if sync.account.spot or set(sync.segment.kinds) != {"spot"}:
            if fault := lapse.fault_at(now_s):
                exposures.uncertain_segments[key] = fault
            else:
                exposures.uncertain_segments.pop(key, None)
            coming = [each for each in (lapse, *of_positions) if each.at_s >= now_s]
            exposures.expect_lapse(*key, None if fault else min(coming))
        status = self.segment_status(sync)
        summary = status.reason, status.detail, status.streaming
        if summary == self._sent_statuses.get(sync):
            return False
        self._sent_statuses[sync] = summary
        self._outbox.append(status)
        return True

    def _report(self, changed: list[MarketExposure], assets: list[str]) -> None:
        for exposure in changed:
            figures, sent = exposure.position, self._sent_positions.get(exposure)
            if exposure in self.sources and (figures.gross or figures.fault or sent):
                position = self.position(exposure)
                if (summary := (position.legs, position.realised, position.certain)) != sent:
                    self._sent_positions[exposure] = summary
                    self._outbox.append(position)
        for asset in dict.fromkeys(assets):
            # An asset has no events until it is first certain.
            before = self._sent_assets.get(asset)
            if before is None and self._exposures.uncertain_segments:
                continue
            total = self._exposures.describe(asset)
            if attrs.evolve(total, detail=None) != before and (before or total.certain):
                self._sent_assets[asset] = attrs.evolve(total, detail=None)
                self._outbox.append(total)
        for exposure in changed:
            for breach in self._exposures.find_breaches(exposure):
                self._halt(breach)

    def _halt(self, breach: Breach) -> None:
        self._outbox.append(breach)
        if self._exposures.halt_reason is None:
            scope = Scope(breach.asset, breach.account, breach.market)
            past = f"past its {breach.rule} of {plain(breach.limit)}"
            self._exposures.halt_reason = f"{scope} reached {readable(breach.value)}, {past}"
            self._outbox.append(Halt(self._exposures.halt_reason))
        log(logging.ERROR, "new risk is halted: %s", self._exposures.halt_reason)

    def _drift(self, sync: AccountSync, found: Correction) -> Drift:
        exposure = self._exposures.markets[sync.account.name, found.market]
        quantity = (
            tidy(exposure.quantity(found.actual - found.believed)) if exposure.scale else None
        )
        threshold = self._exposures.bucket(Scope(exposure.asset)).limit.drift_alert
        alert = quantity is None or abs(quantity) > threshold or not threshold
        log(
            logging.WARNING if alert else logging.INFO,
            "%s: %s drifted, and is corrected from %s to %s%s",
            *(sync.name, exposure.market, plain(found.believed), plain(found.actual)),
            f": {found.hint}" if found.hint else "",
            market=exposure.market,
            reason="drift",
            account=sync.name,
        )
        return Drift(
            account=exposure.account,
            market=exposure.market,
            asset=exposure.asset,
            believed=tidy(found.believed),
            actual=tidy(found.actual),
            quantity=quantity,
            alert=alert,
            hint=found.hint,
        )
