"""The span of time that a replay covers, as its caller may write it."""

import re
from datetime import UTC, date, datetime, timedelta
from numbers import Integral
from typing import NamedTuple, TypeAlias

from venuekit.model.errors import UsageError, excerpt

Time: TypeAlias = datetime | date | str | int

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BELOW_MICROSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")


class Window(NamedTuple):
    """From `start_ns`, up to but not including `end_ns`. None is no bound."""

    start_ns: int | None
    end_ns: int | None

    @classmethod
    def read(cls, start: Time | None, end: Time | None) -> "Window":
        start_ns = None if start is None else _read_ns("start", start)
        end_ns = None if end is None else _read_ns("end", end)
        if start_ns is not None and end_ns is not None and end_ns <= start_ns:
            raise UsageError(f"The end, {end}, must be later than the start, {start}.")
        return cls(start_ns, end_ns)

    def check_unit(self, recorded_ns: int) -> None:
        """Refuse a time in seconds, milliseconds or microseconds, which would read as 1970."""
        for name, ns in zip(("start", "end"), self, strict=True):
            if ns is not None and 10**7 <= ns < 10**16 and recorded_ns > 10**18:
                raise UsageError(
                    f"The {name}, {ns}, is in 1970. A number is taken as Unix nanoseconds, such as "
                    f"{recorded_ns}. A date is written as 2026-03-01."
                )


def _read_ns(name: str, time: object) -> int:
    if isinstance(time, Integral) and not isinstance(time, bool):
        return int(time)
    if isinstance(time, datetime):
        aware = time if time.utcoffset() is not None else time.replace(tzinfo=UTC)
        nanoseconds: int = getattr(time, "nanosecond", 0)  # A pandas Timestamp has them.
        return (aware - _EPOCH) // timedelta(microseconds=1) * 1000 + nanoseconds
    if isinstance(time, date):
        return _read_ns(name, time.isoformat())
    if isinstance(time, str):
        text = time.strip().upper()
        try:
            if text.isdecimal():
                return int(text)
            rest = _BELOW_MICROSECONDS.search(text)
            nanoseconds = int(rest[1].ljust(3, "0")) if rest else 0
            return _read_ns(name, datetime.fromisoformat(text)) + nanoseconds
        except ValueError:
            pass
    raise UsageError(
        f"The {name} must be a datetime, ISO text such as 2026-03-01T14:30:00Z, or a whole number "
        f"of Unix nanoseconds, not {excerpt(repr(time), 60)}."
    )
