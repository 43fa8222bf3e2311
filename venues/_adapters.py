"""What the built-in adapters share: units, and readers for the shapes that venues have in common.

It is private to this package. An adapter of your own needs none of it.
"""

from collections.abc import Callable, Iterable
from decimal import ROUND_HALF_EVEN, Context, Decimal, DivisionByZero, InvalidOperation, Overflow
from typing import Generic, TypeVar

import msgspec

from venuekit import Level

T = TypeVar("T")
U = TypeVar("U")

NS_PER_MS = 1_000_000
# The current context is the user's, and so is the `DefaultContext` that fills in missing fields.
EXACT = Context(
    prec=60,
    rounding=ROUND_HALF_EVEN,
    Emin=-999_999,
    Emax=999_999,
    clamp=0,
    traps=[InvalidOperation, DivisionByZero, Overflow],
)

_ERROR_BYTES_MAX = 4096


def ms_to_ns(time_ms: int | None) -> int | None:
    """Convert a venue's time, where zero means that there is none."""
    return time_ms * NS_PER_MS if time_ms else None


def text_ms_to_ns(time_ms: str) -> int | None:
    return int(time_ms or 0) * NS_PER_MS or None


def decimal_or_none(text: str | None) -> Decimal | None:
    return Decimal(text) if text else None


def level_or_none(price: Decimal | None, size: Decimal | None) -> Level | None:
    """Return a quote's side. Venues report an empty side with no size, or a size of zero."""
    return Level(price, size) if price is not None and size else None


def read_lenient(data: bytes | msgspec.Raw, shape: type[T]) -> T:
    """Decode JSON in which the same field is a number in one place and a string in another."""
    return msgspec.json.decode(data, type=shape, strict=False)


def convert_rows(
    data: msgspec.Raw, shape: type[list[T]], convert: Callable[[T], Iterable[U]]
) -> list[U]:
    """Decode a list leniently, and join what `convert` makes of each row."""
    return [each for row in read_lenient(data, shape) for each in convert(row)]


def read_error(body: bytes, shape: type[T], *, strict: bool = True) -> T | None:
    """Decode a REST reply as an error, or return None. A long reply is never an error."""
    if len(body) > _ERROR_BYTES_MAX:
        return None
    try:
        return msgspec.json.decode(body, type=shape, strict=strict)
    except (ValueError, msgspec.DecodeError):
        return None


class _Result(msgspec.Struct, Generic[T]):
    result: T


def read_result(body: bytes, shape: type[T]) -> T:
    """Decode the `result` member of a reply."""
    return msgspec.json.decode(body, type=_Result[shape]).result  # type: ignore[valid-type]
