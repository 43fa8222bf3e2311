"""The numbers that venuekit holds, how it computes with them, and how it writes them.

The current decimal context is the user's, and may round early or trap anything. So a Decimal
operator, `abs`, `sum` or a rounding format is used only under one of the contexts below.
"""

import decimal
from decimal import Context, Decimal

DIGITS_MAX = 34
EXPONENT_MAX = 99


def _context(digits: int) -> Context:
    """Every field is given, since one left out is copied from the user's `DefaultContext`."""
    return Context(
        prec=digits,
        rounding=decimal.ROUND_HALF_EVEN,
        Emin=decimal.MIN_EMIN,
        Emax=decimal.MAX_EMAX,
        capitals=1,
        clamp=0,
        flags=[],
        traps=[decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow],
    )


EXACT = _context(decimal.MAX_PREC)
# For code that divides, which EXACT cannot do.
QUOTIENT = _context(DIGITS_MAX)


def plain(value: Decimal) -> str:
    """Write a number with no exponent and no trailing zeros."""
    text = f"{value:f}"
    if "." in text:
        text = text.rstrip("0").removesuffix(".")
    return text if value else "0"


def readable(value: Decimal) -> str:
    """Like `plain`, but for a sentence: a long quotient is rounded, and says so.

    It rounds away from zero, so that a value just past a limit does not read as the limit.
    """
    if len(plain(value).replace(".", "").strip("-0")) <= max(12, value.adjusted() + 1):
        return plain(value)
    rounding = Context(prec=max(8, value.adjusted() + 1), rounding=decimal.ROUND_UP)
    return f"about {plain(rounding.plus(value))}"


def plain_or_none(value: Decimal | None) -> str | None:
    return None if value is None else plain(value)


def check_finite(value: Decimal) -> None:
    """Refuse NaN, infinities and magnitudes that no market has."""
    if not value.is_finite() or abs(value.adjusted()) > EXPONENT_MAX:
        raise ValueError(f"{value} is not a number from 1e-{EXPONENT_MAX} to 1e{EXPONENT_MAX}")


def decimal_step(places: int, count: int = 1) -> Decimal:
    """A tick or a lot from its decimal places: 2 gives 0.01, and with a `count` of 5, 0.05."""
    if abs(places) > EXPONENT_MAX + DIGITS_MAX:
        raise ValueError(f"a step cannot have {places} decimal places")
    return EXACT.scaleb(count, -places) if places >= 0 else Decimal(count * 10**-places)
