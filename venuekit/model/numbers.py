"""The numbers that venuekit holds, and how it writes them."""

from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal

DIGITS_MAX = 34
EXPONENT_MAX = 99

# The thread's own context belongs to the user, who may have lowered its precision.
EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX)
QUOTIENT = Context(prec=34)


def plain(value: Decimal) -> str:
    """Write a number with no exponent and no trailing zeros."""
    text = f"{value:f}"
    if "." in text:
        text = text.rstrip("0").removesuffix(".")
    return text if value else "0"


def plain_or_none(value: Decimal | None) -> str | None:
    return None if value is None else plain(value)


def check_finite(value: Decimal) -> None:
    """Refuse NaN, infinities and magnitudes that no market has."""
    if not value.is_finite() or abs(value.adjusted()) > EXPONENT_MAX:
        raise ValueError(f"{value} is not a number from 1e-{EXPONENT_MAX} to 1e{EXPONENT_MAX}")
