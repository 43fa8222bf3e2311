"""What a venue says about a market that does not change from tick to tick."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import attrs

from venuekit.model.errors import UsageError
from venuekit.model.names import Kind, MarketName, Right, expiry_date
from venuekit.model.numbers import DIGITS_MAX, EXACT, QUOTIENT, check_finite, decimal_step

InstrumentState: TypeAlias = Literal["trading", "halted", "ended"]


def _canonical_name(instrument: "Instrument") -> str:
    dated, expiry_ns = instrument.kind in ("future", "option"), instrument.expiry_ns
    if dated and expiry_ns is None:
        raise ValueError(f"{instrument.native} is a {instrument.kind} and needs expiry_ns")
    if instrument.kind == "option" and (instrument.strike is None or instrument.right is None):
        raise ValueError(f"{instrument.native} is an option and needs strike and right")
    if instrument.strike is not None:
        check_finite(instrument.strike)
    name = MarketName(
        venue=instrument.venue,
        kind=instrument.kind,
        base=instrument.base,
        quote=instrument.quote,
        expiry=expiry_date(expiry_ns) if dated and expiry_ns is not None else None,
        strike=instrument.strike,
        right=instrument.right,
    )
    return str(name)


@attrs.frozen(kw_only=True)
class Instrument:
    """One market of one venue. One unit of size is `unit_size` of `unit_asset`.

    `market`, the canonical name, follows from the other fields unless it is given. `native` is
    the venue's own symbol, and `extra` holds what only the adapter needs.

    Where the venue has no fixed tick, a price has at most `price_digits` significant digits.
    `tick_size` is then the finest step, `tick_size_max` the coarsest if there is one, and `tick_at`
    gives the step at a price.
    """

    venue: str
    native: str
    segment: str | None = None
    kind: Kind
    base: str
    quote: str
    settle: str | None = None
    tick_size: Decimal
    lot_size: Decimal
    unit_size: Decimal = Decimal(1)
    # Pyright takes a field with a `default` decorator for a required one.
    unit_asset: str = attrs.Factory(lambda instrument: instrument.base, takes_self=True)
    min_size: Decimal | None = None
    max_size: Decimal | None = None
    expiry_ns: int | None = None
    strike: Decimal | None = None
    right: Right | None = None
    state: InstrumentState = "trading"
    extra: Mapping[str, Any] = attrs.field(factory=dict, converter=dict, hash=False)
    market: str = attrs.Factory(_canonical_name, takes_self=True)
    price_digits: int | None = None
    tick_size_max: Decimal | None = None

    def __attrs_post_init__(self) -> None:
        if not (self.native and self.base and self.quote):
            raise ValueError(f"{self.market} lacks its native symbol, base or quote")
        sizes = self.lot_size, self.unit_size, self.min_size, self.max_size
        for value in (self.tick_size, self.tick_size_max, *sizes):
            if value is not None:
                check_finite(value)
        if self.unit_size <= 0:
            raise ValueError(f"{self.market} has a unit_size of {self.unit_size}")
        if self.price_digits is not None and not 0 < self.price_digits <= DIGITS_MAX:
            raise ValueError(f"{self.market} has prices of {self.price_digits} digits")

    @property
    def inverse(self) -> bool:
        """Whether sizes are in the quote currency, so that converting one needs a price."""
        return self.unit_asset != self.base

    def tick_at(self, price: Decimal) -> Decimal:
        """The step from this price to the next one above it that an order may have."""
        if self.price_digits is None or not price:
            return self.tick_size
        step = decimal_step(self.price_digits - 1 - Decimal(price).adjusted())
        return max(self.tick_size, min(step, self.tick_size_max or step))

    def base_quantity(self, size: Decimal, price: Decimal | None = None) -> Decimal:
        """Convert a size in the venue's unit to a quantity of `base`.

        The result is exact, except that an inverse contract's division keeps 34 digits. Raises
        UsageError if the contract is inverse and there is no price.
        """
        amount = EXACT.multiply(size, self.unit_size)
        if not self.inverse:
            return amount
        if price is None or not EXACT.is_finite(price) or price <= 0:
            raise UsageError(
                f"{self.market} counts size in {self.unit_asset}. "
                f"Pass a price above zero to convert it to {self.base}."
            )
        return QUOTIENT.divide(amount, price)
