"""Reading the fields that most venues have. Nothing here depends on the decimal context."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import TypeVar

import msgspec

from venuekit.model.errors import excerpt
from venuekit.model.events import Level

Shape = TypeVar("Shape")

_ERROR_BYTES_MAX = 4096
_DECIMAL_TIME = re.compile(r"(\d{1,19})(?:\.(\d+))?", re.ASCII)
_RFC3339 = re.compile(
    r"(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d)(?:\.(\d+))?([Zz]|[+-]\d\d:\d\d)", re.ASCII
)
_EPOCH, _SECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(seconds=1)


def s_to_ns(time_s: int | str | Decimal | None) -> int | None:
    """Convert a Unix time in seconds. Zero and "" mean that there is none. Raises ValueError."""
    return _scale(time_s, 9)


def ms_to_ns(time_ms: int | str | Decimal | None) -> int | None:
    """The same as `s_to_ns`, for milliseconds."""
    return time_ms * 1_000_000 or None if type(time_ms) is int else _scale(time_ms, 6)


def us_to_ns(time_us: int | str | Decimal | None) -> int | None:
    """The same as `s_to_ns`, for microseconds."""
    return _scale(time_us, 3)


def _scale(time: int | str | Decimal | None, digits: int) -> int | None:
    if not time:
        return None
    if (match := _DECIMAL_TIME.fullmatch(str(time))) is None:
        raise ValueError(f"{excerpt(time, 60)!r} is not a Unix time")
    return int(match[1] + (match[2] or "")[:digits].ljust(digits, "0")) or None


def rfc3339_to_ns(text: str | None) -> int | None:
    """Convert a time such as "2026-10-01T10:00:01.25Z", keeping up to nine decimals.

    None, "" and a time that is not after 1970 began mean that there is none. Raises ValueError.
    """
    if not text:
        return None
    if (match := _RFC3339.fullmatch(text)) is None:
        raise ValueError(f"{excerpt(text, 60)!r} is not an RFC 3339 time")
    whole, fraction, zone = match.groups("")
    return max(_whole_seconds_ns(whole + zone) + int(fraction[:9].ljust(9, "0")), 0) or None


@lru_cache(maxsize=256)
def _whole_seconds_ns(text: str) -> int:
    return (datetime.fromisoformat(text.upper()) - _EPOCH) // _SECOND * 10**9


def decimal_or_none(text: str | None) -> Decimal | None:
    """Read a number that the venue writes as "" when it has none."""
    return Decimal(text) if text else None


def level_or_none(price: Decimal | None, size: Decimal | None) -> Level | None:
    """Return a quote's side. Venues report an empty side with no size, or a size of zero."""
    return Level(price, size) if price is not None and size else None


def read_error(body: bytes, shape: type[Shape], *, strict: bool = True) -> Shape | None:
    """Decode a REST reply as an error, or return None. A long reply is never an error."""
    if len(body) > _ERROR_BYTES_MAX:
        return None
    try:
        return msgspec.json.decode(body, type=shape, strict=strict)
    except (ValueError, msgspec.DecodeError):
        return None


def write_json(value: object) -> str:
    """The text of a request, with no spaces."""
    return msgspec.json.encode(value).decode()
