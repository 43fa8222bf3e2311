"""When a segment of an account needs its next REST snapshot. No I/O."""

import math

import attrs

from venuekit.inventory.ledger import Ledger, LedgerDelta
from venuekit.inventory.reconciler import PositionReconciler
from venuekit.inventory.reservations import FindUnseen
from venuekit.inventory.trust import AccountEvidence
from venuekit.model.fault import Fault

# How often REST is read while a contract that has expired is still held.
EXPIRED_POLL_S = 30
UNCONFIRMED_FILLS_MAX = 50_000


@attrs.define(eq=False, repr=False)
class SnapshotSchedule:
    """Decides when a snapshot is due, and watches the expiries of the contracts that are held."""

    _ledger: Ledger
    _evidence: AccountEvidence
    _find_unseen: FindUnseen
    _reconcile_s: float
    _lag_s: float
    _expiries: dict[PositionReconciler, int] = attrs.Factory(dict)
    _expired: set[PositionReconciler] = attrs.Factory(set)
    # Reservations from before this time have already had a snapshot for being overdue.
    _checked_s: float = -math.inf
    # The markets for which the last snapshot gave a mark price.
    _priced: set[str] = attrs.Factory(set)

    def note_changes(self, delta: LedgerDelta) -> None:
        for position in delta.positions:
            expiry_ns = position.instrument and position.instrument.expiry_ns
            if not (expiry_ns and position.live.gross):
                self._expiries.pop(position, None)
                self._expired.discard(position)
            elif position not in self._expired:
                self._expiries[position] = expiry_ns

    def note_snapshot(self, delta: LedgerDelta) -> None:
        self.note_changes(delta)
        self._priced = {market for market, _, _ in delta.mark_prices}

    def expire(self, now_ns: int) -> None:
        """Put the ledger in doubt when a held contract expires, since a venue may not say so."""
        for position in [each for each, at_ns in self._expiries.items() if at_ns <= now_ns]:
            fault = Fault("expired", f"{position.market} has expired")
            self._ledger.cast_doubt(fault, self._expiries.pop(position))
            self._expired.add(position)

    def has_mark_before(self, market: str, at_s: float) -> bool:
        """Whether the last snapshot gave this market's mark price, and is from before `at_s`."""
        snapshot_s = self._ledger.snapshot_s
        return market in self._priced and snapshot_s is not None and snapshot_s < at_s

    def is_due(self, now_s: float, now_ns: int) -> bool:
        ledger, evidence, lag_s = self._ledger, self._evidence, self._lag_s
        if (snapshot_s := ledger.snapshot_s) is None:
            return False  # The first is taken when the stream opens or fails.
        age_s, overdue_s = now_s - snapshot_s, now_s - evidence.latency_s_max
        unchecked_s = max(snapshot_s - lag_s, self._checked_s)
        if (
            not evidence.is_followed(snapshot_s)
            or age_s >= self._reconcile_s
            or (self._expired and age_s >= EXPIRED_POLL_S)
            or ledger.fault
            or ledger.unconfirmed
            or evidence.unpublished
            or ledger.fills_since_snapshot > UNCONFIRMED_FILLS_MAX
            or any((now_ns - since_ns) / 1e9 > lag_s for since_ns in ledger.disagreeing.values())
            or ledger.orders.is_waiting(now_ns - round(lag_s * 1e9))
            # Once for each reservation whose order is overdue, since the stream may have lost it.
            or any(each.reserved_s < overdue_s for each in self._find_unseen(unchecked_s))
        ):
            return True
        self._checked_s = overdue_s
        return False
