"""Limits, and the running sums that the gate compares with them. No I/O.

Each `MarketExposure` adds its figures to a few `LimitBucket`s: those of its asset, its account and
its market. Nothing else writes to a bucket. A change touches only those few sums, so a check costs
the same however many positions there are.

A pair of figures is indexed by side: 0 is long, and 1 is short with its sign reversed.
"""

from collections.abc import Callable
from decimal import ROUND_FLOOR, Decimal
from typing import NamedTuple

import attrs

from venuekit.inventory.estimate import ZERO
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, QUOTIENT

SIDES = {"buy": 0, "sell": 1}
UNLIMITED = Decimal("Infinity")
ONE = Decimal(1)
_HALF = Decimal("0.5")
_ROUNDING_DOWN = QUOTIENT.copy()
_ROUNDING_DOWN.rounding = ROUND_FLOOR

# The thread's own context belongs to the user, who may have lowered its precision.
add, subtract, multiply = EXACT.add, EXACT.subtract, EXACT.multiply


class Scope(NamedTuple):
    asset: str
    account: str | None = None
    market: str | None = None

    def __str__(self) -> str:
        if self.account:
            return f"{self.asset} in account {self.account!r}"
        return f"{self.asset} on {self.market}" if self.market else self.asset


@attrs.frozen(kw_only=True)
class Limit:
    """The gate keeps `buffer`, a share of each limit, unused."""

    max_net: Decimal | None = None
    max_gross: Decimal | None = None
    buffer: Decimal = ZERO
    drift_alert: Decimal = ZERO

    def allowed(self, limit: Decimal | None) -> Decimal:
        return UNLIMITED if limit is None else multiply(limit, subtract(ONE, self.buffer))


class LimitBucket:
    """The sums of one scope, in the asset. A worst case supposes that the open orders fill."""

    def __init__(self, scope: Scope, limit: Limit) -> None:
        self.scope = scope
        self.limit = limit
        self.has_limit = limit.max_net is not None or limit.max_gross is not None
        self.allowed_net = limit.allowed(limit.max_net)
        self.allowed_gross = limit.allowed(limit.max_gross)
        self.net = self.gross = self.worst_gross = ZERO
        self.worst_net = [ZERO, ZERO]
        # The uncertain exposures. Only an asset's bucket has them, or an option's market's.
        self.faults: dict[MarketExposure, Fault[str]] = {}


class PositionFigures(NamedTuple):
    """A position in the venue's unit: its published size and gross, and the most they could be."""

    size: Decimal = ZERO
    gross: Decimal = ZERO
    size_max: tuple[Decimal, Decimal] = (ZERO, ZERO)
    gross_max: Decimal = ZERO
    one_way: bool = False
    fault: Fault[str] | None = None


@attrs.define(eq=False)
class MarketExposure:
    """One account's position and orders in one market, and the only writer of its buckets."""

    account: str
    market: str
    asset: str
    instrument: Instrument | None
    # How many of the asset make one of the instrument's base: 1000 for 1000PEPE.
    bundle: Decimal
    buckets: tuple[LimitBucket, ...]
    # What the gate checks: the asset's bucket (an option's market's), and others with a limit.
    checked: tuple[LimitBucket, ...]
    has_limit: bool
    has_gross_limit: bool
    # The uncertain positions of the whole account, shared by all its exposures.
    account_faults: "dict[MarketExposure, Fault[str]]"
    position: PositionFigures
    price: Decimal | None = None
    # The venue's unit in the asset, or 0 for an inverse contract that has no price.
    scale: Decimal = ZERO
    ordered: list[Decimal] = attrs.field(factory=lambda: [ZERO, ZERO])
    # The part of `ordered` that is reduce-only.
    reducing: list[Decimal] = attrs.field(factory=lambda: [ZERO, ZERO])

    @property
    def is_option(self) -> bool:
        return self.instrument is not None and self.instrument.kind == "option"

    @property
    def is_inverse(self) -> bool:
        return self.instrument is not None and self.instrument.inverse

    @property
    def fault(self) -> Fault[str] | None:
        """Why this position cannot be trusted, even if its account can."""
        return self.account_faults.get(self)

    @property
    def price_fault(self) -> Fault[str] | None:
        if self.scale:
            return None
        return Fault(
            "no_price", f"{self.market} is an inverse contract, and has no fresh mark price"
        )

    def quantity(self, size: Decimal) -> Decimal:
        """Convert a size to the asset. Only an inverse contract's division is inexact."""
        if self.instrument is not None and self.instrument.inverse and self.price:
            face = multiply(multiply(size, self.instrument.unit_size), self.bundle)
            return QUOTIENT.divide(face, self.price)
        return multiply(size, self.scale)

    def worst_size(self, side: int, more_reducing: Decimal = ZERO) -> Decimal:
        """How far the size could go on a side, with `more_reducing` ordered there as reduce-only.

        Reduce-only orders can together close only what is open on the other side. At worst they
        fill first and leave the legs of this side, to which the other orders then add.
        """
        position, reducing = self.position, self.reducing[side]
        held = position.size_max[side]
        if not (reducing or more_reducing):
            return add(held, self.ordered[side])
        legs = (
            max(held, ZERO) if position.one_way else multiply(add(position.gross_max, held), _HALF)
        )
        reduced = min(add(held, add(reducing, more_reducing)), max(legs, held))
        return add(reduced, subtract(self.ordered[side], reducing))

    def worst_gross(self, side: int = 0, more: Decimal = ZERO) -> Decimal:
        """The most that the gross could be in the asset, with `more` ordered on a side."""
        if self.position.one_way:
            gross = max(add(self.worst_size(side), more), self.worst_size(1 - side))
        else:  # Any order that is not reduce-only could open a leg of its own.
            opening = subtract(add(*self.ordered), add(*self.reducing))
            gross = add(add(self.position.gross_max, opening), more)
        return multiply(gross, self.scale)

    def measure(self, side: int, size: Decimal, reduce_only: bool) -> tuple[Decimal, Decimal]:
        """What an order adds to the worst net on its side and, if that is limited, to the gross."""
        if reduce_only:
            size = subtract(self.worst_size(side, size), self.worst_size(side))
        gross = ZERO
        # A reduce-only order opens no hedge leg.
        if self.has_gross_limit and (self.position.one_way or not reduce_only):
            gross = subtract(self.worst_gross(side, size), self.worst_gross())
        return multiply(size, self.scale), gross

    def size_within(self, quantity: Decimal) -> Decimal:
        """The largest size that counts as no more than a quantity of the asset."""
        return _ROUNDING_DOWN.divide(quantity, self.scale)

    def size_allowed(self, side: int) -> Decimal:
        """The largest order that `measure` keeps within every limit. It is negative past one."""
        net = min(subtract(each.allowed_net, each.worst_net[side]) for each in self.checked)
        gross = min(subtract(each.allowed_gross, each.worst_gross) for each in self.checked)
        # A one-way order adds no gross until its side could be the larger of the two.
        free = subtract(self.worst_size(1 - side), self.worst_size(side))
        free = max(free, ZERO) if self.position.one_way else ZERO
        return min(self.size_within(net), add(free, self.size_within(max(gross, ZERO))))

    def add_order(
        self,
        side: int,
        size: Decimal,
        reduce_only: bool,
        added: tuple[Decimal, Decimal] | None = None,
    ) -> None:
        """Add to what is ordered, or take from it. `added` saves calling `measure` again."""
        net, gross = added or self.measure(side, size, reduce_only)
        self.ordered[side] = add(self.ordered[side], size)
        if reduce_only:
            self.reducing[side] = add(self.reducing[side], size)
        for bucket in self.checked:
            bucket.worst_net[side] = add(bucket.worst_net[side], net)
            if gross:
                bucket.worst_gross = add(bucket.worst_gross, gross)
        if not self.scale:  # A missing price is a fault only while something is held or ordered.
            self._update_fault()

    def add_order_quickly(self, side: int, size: Decimal) -> bool:
        """Check and add an order in the usual case: it has one limit, on the net, and fits it.

        In any other case, return False and change nothing.
        """
        if self.has_gross_limit or len(self.checked) > 1:
            return False
        bucket = self.checked[0]
        worst = add(bucket.worst_net[side], multiply(size, self.scale))
        if worst > bucket.allowed_net:
            return False
        bucket.worst_net[side], self.ordered[side] = worst, add(self.ordered[side], size)
        return True

    def set_position(self, position: PositionFigures) -> None:
        self._restate(position, self.instrument, self.price)

    def set_instrument(self, instrument: Instrument) -> None:
        self._restate(self.position, instrument, self.price)

    def set_price(self, price: Decimal | None) -> None:
        self._restate(self.position, self.instrument, price)

    def _restate(
        self, position: PositionFigures, instrument: Instrument | None, price: Decimal | None
    ) -> None:
        """Replace this market's share of each sum."""
        self._change_sums(subtract)
        self.position, self.instrument, self.price = position, instrument, price
        self.scale = multiply(self.bundle, instrument.unit_size) if instrument else self.bundle
        if self.is_inverse:
            self.scale = QUOTIENT.divide(self.scale, price) if price else ZERO
        self._change_sums(add)
        self._update_fault()

    def _change_sums(self, apply: Callable[[Decimal, Decimal], Decimal]) -> None:
        net, gross = self.quantity(self.position.size), self.quantity(self.position.gross)
        for bucket in self.buckets:
            bucket.net, bucket.gross = apply(bucket.net, net), apply(bucket.gross, gross)
        for bucket in self.checked:
            for side in (0, 1):
                worst = multiply(self.worst_size(side), self.scale)
                bucket.worst_net[side] = apply(bucket.worst_net[side], worst)
            if self.has_gross_limit:
                bucket.worst_gross = apply(bucket.worst_gross, self.worst_gross())

    def _update_fault(self) -> None:
        position = self.position
        is_used = position.gross or any(position.size_max) or any(self.ordered)
        self.checked[0].faults.pop(self, None)
        self.account_faults.pop(self, None)
        if fault := position.fault or (self.price_fault if is_used else None):
            self.checked[0].faults[self] = fault
            # An option is not netted, so only the gate needs its price.
            if position.fault or not self.is_option:
                self.account_faults[self] = fault
