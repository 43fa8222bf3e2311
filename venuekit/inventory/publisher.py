"""Carrying each ledger's changes into the sums that the gate reads, and into events. No I/O."""

import logging
from collections.abc import Iterable
from decimal import Decimal, localcontext

import attrs

from venuekit.inventory.events import (
    AccountStatus,
    Drift,
    Exposure,
    InventoryEvent,
    Leg,
    Position,
    Why,
)
from venuekit.inventory.exposures import Exposures, is_option, tidy
from venuekit.inventory.gate import Gate
from venuekit.inventory.ledger import Correction
from venuekit.inventory.limits import Scope, Slot
from venuekit.inventory.stake import Stake
from venuekit.inventory.tally import ZERO, profit
from venuekit.inventory.trust import Lapse
from venuekit.inventory.watcher import Watcher
from venuekit.model.log import log
from venuekit.model.numbers import EXACT, plain


class Publisher:
    """Hold the exposures' lock for every call. Events gather in `outbox`."""

    def __init__(self, exposures: Exposures, gate: Gate, outbox: list[InventoryEvent]) -> None:
        self.stakes: dict[Slot, tuple[Watcher, Stake]] = {}
        self._exposures = exposures
        self._gate = gate
        self._outbox = outbox
        self._statuses: dict[Watcher, tuple[object, ...]] = {}
        self._verdicts: dict[Watcher, Lapse] = {}
        self._shown: dict[Slot, tuple[object, ...]] = {}
        self._told: dict[str, Exposure] = {}

    def absorb(self, watcher: Watcher, priced: Iterable[Slot] = ()) -> None:
        exposures, ledger, account = self._exposures, watcher.ledger, watcher.account
        with localcontext(EXACT):
            stakes = dict.fromkeys([*ledger.changed, *watcher.unsettled()])
            now_s, lapses = exposures.clock(), {stake: watcher.lapse_of(stake) for stake in stakes}
            slots = [
                self._update(watcher, stake, lapse.doubt(now_s) if lapse else None)
                for stake, lapse in lapses.items()
            ]
            for order in ledger.orders.changed:
                if order.instrument.kind != "spot" or account.holds(order.instrument.base):
                    self._gate._track(account.name, order)
            for news in ledger.news:
                self._outbox.append(
                    self._drift(watcher, news) if isinstance(news, Correction) else news
                )
            for gathered in (ledger.changed, ledger.orders.changed, ledger.news):
                gathered.clear()
            was_blind = bool(exposures.blind)
            if not self._take_verdict(watcher, [*filter(None, lapses.values())], now_s):
                self.tell([*slots, *priced])
                return
            # Whether it is known bears on every asset, and the last to be known on every limit.
            own = [exposures.slots[account.name, market] for market in ledger.stakes]
            is_last = was_blind and not exposures.blind
            self._tell(list(self.stakes) if is_last else own, exposures.names())

    def tell(self, slots: list[Slot]) -> None:
        self._tell(slots, [slot.asset for slot in slots])

    def has_told(self, asset: str) -> bool:
        return asset in self._told

    def segment_status(self, watcher: Watcher) -> AccountStatus:
        """The segment as a whole, as events tell it. A single position has events of its own."""
        now_s = self._exposures.clock()
        why = self._exposures.segment_doubt(watcher.account.name, watcher.segment.name)
        return watcher.status(now_s, why or self._verdicts[watcher].doubt(now_s))

    def status(self, watcher: Watcher) -> AccountStatus:
        """It is certain only if `net` would answer for everything that the segment holds."""
        status, segment = self.segment_status(watcher), watcher.segment
        doubts = self._exposures.account_doubts.get(status.account, {}) if status.certain else {}
        for slot, (reason, detail) in doubts.items():
            held = slot.instrument
            if held.segment in segment.markets if held else "spot" in segment.kinds:
                return attrs.evolve(
                    status, certain=False, reason=reason, detail=detail, market=slot.market
                )
        return status

    def position(self, slot: Slot) -> Position:
        (watcher, stake), instrument = self.stakes[slot], slot.instrument
        lots, price = stake.lots(watcher.pessimistic), slot.price
        unrealised = None
        with localcontext(EXACT):
            if instrument is not None and (price or not lots):
                gains = [profit(*lot, price or ZERO, instrument.inverse) for lot in lots.values()]
                if None not in gains:
                    unrealised = tidy(sum(filter(None, gains), ZERO) * instrument.unit_size)
        return Position(
            account=slot.account,
            market=slot.market,
            asset=slot.asset,
            size=tidy(slot.size),
            quantity=tidy(slot.quantity(slot.size)) if slot.scale or not lots else None,
            legs=tuple(
                Leg(name=name, size=lot.size, entry_price=lot.entry_price if instrument else None)
                for name, lot in sorted(lots.items())
            ),
            mark_price=price,
            realised=tidy(stake.realised),
            unrealised=unrealised,
            netted=not is_option(instrument),
            certain=not (
                slot.uncertainty
                or self._exposures.segment_doubt(slot.account, watcher.segment.name)
            ),
            source="rest" if watcher.pessimistic else stake.source,
            venue_ns=stake.venue_ns,
        )

    def _update(self, watcher: Watcher, stake: Stake, doubt: Why | None) -> Slot:
        slot = self._exposures.slot(watcher.account.name, stake.market, stake.instrument)
        self.stakes[slot] = watcher, stake
        sizes = [lot.size for lot in stake.lots(watcher.pessimistic).values()]
        low, high, gross = stake.bounds(watcher.pessimistic)
        slot.count(-1)
        slot.size, slot.gross = sum(sizes, ZERO), sum(map(abs, sizes), ZERO)
        slot.held, slot.held_gross, slot.one_way = (high, -low), gross, stake.one_way
        slot.doubt = doubt
        slot.count(1)
        return slot

    def _take_verdict(self, watcher: Watcher, of_stakes: list[Lapse], now_s: float) -> bool:
        """True if the segment has become known or unknown, or is so for another reason."""
        exposures, key = self._exposures, (watcher.account.name, watcher.segment.name)
        lapse = self._verdicts[watcher] = watcher.lapse()
        if watcher.matters:
            if why := lapse.doubt(now_s):
                exposures.blind[key] = why
            else:
                exposures.blind.pop(key, None)
            coming = [each for each in (lapse, *of_stakes) if each.at_s >= now_s]
            exposures.expect_lapse(*key, None if why else min(coming))
        status = self.segment_status(watcher)
        before, now = self._statuses.get(watcher), (status.reason, status.detail, status.streaming)
        if now == before:
            return False
        self._statuses[watcher] = now
        self._outbox.append(status)
        return True

    def _tell(self, slots: list[Slot], assets: list[str]) -> None:
        for slot in slots:
            if slot in self.stakes and (slot.gross or slot.doubt or slot in self._shown):
                position = self.position(slot)
                gist = position.legs, position.realised, position.certain
                if self._shown.get(slot) != gist:
                    self._shown[slot] = gist
                    self._outbox.append(position)
        for asset in dict.fromkeys(assets):
            if (before := self._told.get(asset)) is None and self._exposures.blind:
                continue
            exposure = self._exposures.exposure(asset)
            # Nothing is said of an asset until it is first known.
            if attrs.evolve(exposure, detail=None) != before and (before or exposure.certain):
                self._told[asset] = attrs.evolve(exposure, detail=None)
                self._outbox.append(exposure)
        for slot in slots:
            for breach in self._exposures.find_breaches(slot):
                halt = self._gate._breach(breach)
                self._outbox += [breach, halt] if halt else [breach]
                log(logging.ERROR, "new risk is halted: %s", self._gate.halted)

    def _drift(self, watcher: Watcher, found: Correction) -> Drift:
        slot = self._exposures.slots[watcher.account.name, found.stake.market]
        quantity: Decimal | None = None
        if slot.scale:
            quantity = tidy(slot.quantity(found.actual - found.believed))
        threshold = self._exposures.find(Scope(slot.asset)).limit.drift_alert
        alert = quantity is None or abs(quantity) > threshold or not threshold
        log(
            logging.WARNING if alert else logging.INFO,
            "%s: %s drifted, and is corrected from %s to %s%s",
            *(watcher.name, slot.market, plain(found.believed), plain(found.actual)),
            f": {found.hint}" if found.hint else "",
        )
        return Drift(
            account=slot.account,
            market=slot.market,
            asset=slot.asset,
            believed=tidy(found.believed),
            actual=tidy(found.actual),
            quantity=quantity,
            alert=alert,
            hint=found.hint,
        )
