"""What the built-in adapters share: exact arithmetic, and readers of their envelopes.

It is private to this package. An adapter of your own needs none of it.
"""

from collections.abc import Callable, Iterable
from decimal import ROUND_HALF_EVEN, Context, DivisionByZero, InvalidOperation, Overflow
from typing import Generic, TypeVar

import msgspec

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


def count_intervals(interval: str, start_ns: int, end_ns: int) -> int:
    """How many candles of an interval such as "15m" can start in that range of times."""
    unit_s = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}[interval[-1]]
    return -((start_ns - end_ns) // (int(interval[:-1]) * unit_s * 10**9))


def read_lenient(data: bytes | msgspec.Raw, shape: type[T]) -> T:
    """Decode JSON in which the same field is a number in one place and a string in another."""
    return msgspec.json.decode(data, type=shape, strict=False)


def convert_rows(
    data: msgspec.Raw, shape: type[list[T]], convert: Callable[[T], Iterable[U]]
) -> list[U]:
    """Decode a list leniently, and join what `convert` makes of each row."""
    return [each for row in read_lenient(data, shape) for each in convert(row)]


class _Result(msgspec.Struct, Generic[T]):
    result: T


def read_result(body: bytes, shape: type[T]) -> T:
    """Decode the `result` member of a reply."""
    return msgspec.json.decode(body, type=_Result[shape]).result  # type: ignore[valid-type]
