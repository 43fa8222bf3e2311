"""Limits, and the running sums that are held against them. No I/O.

A slot is one account's stake in one market, with its orders. It adds its figures to a few pools:
its asset's, and those of its account and its market. A change to a slot moves only those, which
is why a check costs the same however many positions there are.
"""

from decimal import Decimal
from typing import NamedTuple

import attrs

from venuekit.inventory.events import Why
from venuekit.inventory.tally import ZERO
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXACT, QUOTIENT

UNLIMITED = Decimal("Infinity")
ONE = Decimal(1)
_HALF = Decimal("0.5")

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


class Pool:
    """`reach` is how far long (0) and how far short (1) its slots could go, in the asset."""

    __slots__ = (
        *("allowed_gross", "allowed_net", "doubts", "gross", "gross_reach"),
        *("limit", "net", "reach", "scope"),
    )

    def __init__(self, scope: Scope, limit: Limit) -> None:
        self.scope = scope
        self.limit = limit
        self.allowed_net = limit.allowed(limit.max_net)
        self.allowed_gross = limit.allowed(limit.max_gross)
        self.net = self.gross = self.gross_reach = ZERO
        self.reach = [ZERO, ZERO]
        self.doubts: dict[Slot, Why] = {}


@attrs.define(eq=False)
class Slot:
    """Sizes are in the venue's unit, and `scale` is one unit in the asset, or 0 if unknown.

    Of each pair, the first is the long side and the second the short, whose sign is turned.
    """

    account: str
    market: str
    asset: str
    instrument: Instrument | None
    # How many of the asset one of the instrument's base is: 1000 for 1000PEPE.
    bundle: Decimal
    pools: tuple[Pool, ...]
    # The pools that hold a check: its asset's, and any other with a limit.
    guards: tuple[Pool, ...]
    limited: bool
    gross_limited: bool
    # The doubts of all its account's slots.
    account_doubts: "dict[Slot, Why]"
    scale: Decimal = ZERO
    price: Decimal | None = None
    one_way: bool = False
    size: Decimal = ZERO
    gross: Decimal = ZERO
    held: tuple[Decimal, Decimal] = (ZERO, ZERO)
    held_gross: Decimal = ZERO
    ordered: list[Decimal] = attrs.field(factory=lambda: [ZERO, ZERO])
    # Of what is ordered, the part that is reduce-only.
    reducing: list[Decimal] = attrs.field(factory=lambda: [ZERO, ZERO])
    doubt: Why | None = None

    @property
    def uncertainty(self) -> Why | None:
        """Why its figures cannot be trusted, although its account's can."""
        return self.account_doubts.get(self)

    def quantity(self, size: Decimal) -> Decimal:
        """A size in the asset: exact, but for the division of an inverse contract."""
        if self.instrument is not None and self.instrument.inverse and self.price:
            face = multiply(multiply(size, self.instrument.unit_size), self.bundle)
            return QUOTIENT.divide(face, self.price)
        return multiply(size, self.scale)

    def reach(self, side: int, more_reducing: Decimal = ZERO) -> Decimal:
        """How far it could go on a side, with `more_reducing` ordered there as reduce-only.

        Reduce-only orders can together close only what is open on the other side. At worst they
        fill first and leave the legs of this side, to which the other orders then add.
        """
        held, reducing = self.held[side], self.reducing[side]
        if not (reducing or more_reducing):
            return add(held, self.ordered[side])
        own_legs = max(held, ZERO) if self.one_way else multiply(add(self.held_gross, held), _HALF)
        reduced = min(add(held, add(reducing, more_reducing)), max(own_legs, held))
        return add(reduced, subtract(self.ordered[side], reducing))

    def gross_reach(self, side: int = 0, more: Decimal = ZERO) -> Decimal:
        """The most that its gross could be, with `more` ordered on a side."""
        if not self.one_way:  # Any order that is not reduce-only could open a leg of its own.
            opening = subtract(add(*self.ordered), add(*self.reducing))
            return multiply(add(add(self.held_gross, opening), more), self.scale)
        return multiply(max(add(self.reach(side), more), self.reach(1 - side)), self.scale)

    def order(self, side: int, size: Decimal, reduce_only: bool) -> None:
        """Add to what is ordered, or with a negative size take from it."""
        before = self.gross_reach() if self.gross_limited else ZERO
        further = subtract(self.reach(side, size), self.reach(side)) if reduce_only else size
        self.ordered[side] = add(self.ordered[side], size)
        if reduce_only:
            self.reducing[side] = add(self.reducing[side], size)
        quantity = multiply(further, self.scale)
        for pool in self.guards:
            pool.reach[side] = add(pool.reach[side], quantity)
        if self.gross_limited:
            change = subtract(self.gross_reach(), before)
            for pool in self.guards:
                pool.gross_reach = add(pool.gross_reach, change)

    def count(self, sign: int) -> None:
        """Put its figures into its pools, or with -1 take them out before they change."""
        apply = add if sign > 0 else subtract
        net, gross = self.quantity(self.size), self.quantity(self.gross)
        for pool in self.pools:
            pool.net, pool.gross = apply(pool.net, net), apply(pool.gross, gross)
        unpriced = not self.scale and (self.gross or any(self.held) or any(self.ordered))
        doubt = self.doubt or (self.lack_of_price() if unpriced else None)
        for pool in self.guards:
            for side in (0, 1):
                reach = multiply(self.reach(side), self.scale)
                pool.reach[side] = apply(pool.reach[side], reach)
            if self.gross_limited:
                pool.gross_reach = apply(pool.gross_reach, self.gross_reach())
            pool.doubts.pop(self, None)
            if doubt and sign > 0:
                pool.doubts[self] = doubt
        self.account_doubts.pop(self, None)
        # An option is not netted, so its position needs no price.
        doubt = self.doubt if self.instrument and self.instrument.kind == "option" else doubt
        if doubt and sign > 0:
            self.account_doubts[self] = doubt

    def set_price(self, price: Decimal | None) -> None:
        self.price, instrument = price, self.instrument
        self.scale = multiply(self.bundle, instrument.unit_size) if instrument else self.bundle
        if instrument is not None and instrument.inverse:
            self.scale = QUOTIENT.divide(self.scale, price) if price else ZERO

    def lack_of_price(self) -> Why:
        return "no_price", f"{self.market} is an inverse contract, and has no fresh mark price"
