"""The one reader of configuration tables, and the readers of their values.

Unknown keys are refused: ignoring a misspelt `environments` would select the production venue.
The command line reads its flags with the same functions.
"""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

from venuekit.feed.options import choose_channels
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.events import Channel
from venuekit.model.numbers import EXACT
from venuekit.wire.dial import parse_proxy

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_BYTES = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9}
_BYTES |= {"kib": 2**10, "mib": 2**20, "gib": 2**30}
_OFF = ("off", "none", "false", "no", "inf")
_AMOUNT = re.compile(r"(\+?(?:\d[\d_]{0,30}\.?\d{0,30}|\.\d{1,30})(?:e[-+]?\d\d?)?)\s*([a-z]*)")

# For each key of a section, the function that checks and converts its value.
Readers: TypeAlias = Mapping[str, Callable[[object], object]]


def read_section(
    name: str | None,
    table: object,
    readers: Readers,
    hint: Callable[[str], str | None] = lambda _: None,
) -> dict[str, Any]:
    """Read each key of the section `name`, or of the top level if that is None.

    Errors name the key. For an unknown key, `hint` may offer a better remedy than a spelling.
    """
    place = f"[{name}]" if name else "The configuration"
    with within(place):
        entries = read_table(table)
    values = {}
    for key, entry in entries.items():
        if key not in readers:
            raise UsageError(f"{place} has no key {key!r}. {hint(key) or suggest(key, readers)}")
        with within(f"{name}.{key}" if name else f"[{key}]"):
            values[key] = readers[key](entry)
    return values


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` in front of the message of a UsageError."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def read_table(value: object) -> dict[str, object]:
    """Read a table of fixed keys, in which case, dashes and spaces make no difference."""
    if not isinstance(value, Mapping):
        raise expected("a table of keys", value)
    table: dict[str, object] = {}
    for spelling, entry in value.items():
        if (key := re.sub("[- ]", "_", excerpt(spelling, 60).lower())) in table:
            raise UsageError(f"{key!r} is there twice, in different spellings. Keep one.")
        table[key] = entry
    return table


def read_named(value: object) -> dict[str, Any]:
    """Read a table whose keys are names that the user chose, and so keep their spelling."""
    if not isinstance(value, Mapping):
        raise expected("a table of keys", value)
    names = [str(name).strip() for name in value]
    if len(set(names)) < len(names) or not all(
        0 < len(n) <= 200 and n.isprintable() for n in names
    ):
        raise UsageError("Each name must differ from the others, and be 1 to 200 plain characters.")
    return dict(zip(names, value.values(), strict=True))


def read_variable(value: object) -> str:
    # The value is not shown, because the likeliest mistake is to paste the secret itself.
    name = value.strip().removeprefix("$") if isinstance(value, str) else ""
    if not re.fullmatch(r"[A-Za-z_]\w{0,127}", name, re.ASCII):
        raise UsageError("Expected the name of an environment variable, such as 'MAIN_KEY'.")
    return name


def read_words(value: object) -> tuple[str, ...]:
    """A list of names, or names with commas between them."""
    entries = value if isinstance(value, list | tuple) else [value]
    words = (word.strip() for entry in entries for word in re.split("[,\n]", read_text(entry)))
    return tuple(word for word in words if word)


def read_channels(value: object) -> tuple[Channel, ...]:
    return choose_channels(read_words(value))


def read_count(value: object) -> int:
    return int(_read_amount(value, {"": 1}, "a whole number above 0", whole=True))


def read_bytes(value: object) -> int:
    what = "a whole number of bytes above 0, or a size such as '500MB'"
    return int(_read_amount(value, _BYTES, what, whole=True))


def read_seconds(value: object) -> float:
    what = "a number of seconds above 0, or a time such as '15m' or '1h'"
    return float(_read_amount(value, _SECONDS, what, whole=False))


def read_lag_bound(value: object) -> float:
    """Return infinity for a bound that is turned off, because None means "not given"."""
    if str(value).strip().lower() in _OFF:
        return math.inf
    what = "a number of seconds above 0, or 'off'"
    return float(_read_amount(value, _SECONDS, what, whole=False))


def read_switch(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "on", "yes", "false", "off", "no"):
        raise expected("true or false", value)
    return word in ("true", "on", "yes")


def read_proxy(value: object) -> str:
    if text := read_text(value):
        parse_proxy(text)
    return text


def read_path(folder: Path, value: object) -> Path:
    text = read_text(value)
    if not text or not text.isprintable():
        raise UsageError("Expected a file's name. One with backslashes goes in 'single' quotes.")
    return folder / os.path.expanduser(text)


def read_text(value: object) -> str:
    if not isinstance(value, str):
        raise expected("text in quotes", value)
    if "\N{REPLACEMENT CHARACTER}" in value:
        raise UsageError("The text is in an unknown encoding. Save the file as UTF-8.")
    return value.strip()


def _read_amount(value: object, units: Mapping[str, int], what: str, *, whole: bool) -> Decimal:
    match = _AMOUNT.fullmatch(str(value).strip().lower())
    if match and match[2] in units:
        amount = EXACT.multiply(Decimal(match[1]), units[match[2]])
        if 0 < amount < 2**53 and not (whole and amount != int(amount)):
            return amount
    raise expected(what, value)


def expected(what: str, value: object) -> UsageError:
    if isinstance(value, list | dict):
        found = "a list" if isinstance(value, list) else "a table"
    else:  # An address that is under the wrong key may hold a password.
        found = "an address" if "@" in str(value) else excerpt(repr(value), 60)
    return UsageError(f"Expected {what}, not {found}.")
