"""Checking what callers pass, so that a mistake is named where it is made."""

import inspect
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TypeVar, cast

from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.events import ALL_CHANNELS, CHANNELS, Channel
from venuekit.model.intervals import LENGTHS_NS, PREFIX, interval_of, length_ns
from venuekit.model.numbers import EXACT, check_finite

NAME_LENGTH_MAX = 100

Word = TypeVar("Word", bound=str)
_NAMED: tuple[Channel, ...] = (*CHANNELS, "liquidations", "candles:1m")


def choose(what: str, text: object, choices: Iterable[Word]) -> Word:
    """Match a word whatever its case, spaces and dashes."""
    choices = list(choices)
    for choice in choices:
        if choice.replace("-", "_") == str(text).strip().lower().replace("-", "_"):
            return choice
    raise UsageError(f"There is no {what} {excerpt(text, 60)!r}. {suggest(str(text), choices)}")


def choose_channels(channels: str | Iterable[str]) -> tuple[Channel, ...]:
    words = channels.split(",") if isinstance(channels, str) else channels
    chosen = [choose_channel(word) for word in words if str(word).strip()]
    if not chosen:
        raise UsageError(f"Name at least one channel of: {', '.join(_NAMED)}.")
    return tuple(dict.fromkeys(chosen))


def choose_channel(text: object) -> Channel:
    """An interval that no venue has is let through, so that the error can list the venue's own."""
    kind, _, interval = (part.strip() for part in str(text).partition(":"))
    if kind.lower() != "candles":
        return choose("channel", text, _NAMED)
    if not interval:
        raise UsageError("Candles need an interval, as in 'candles:1m' or 'candles:4h'.")
    if interval.endswith("M") and not kind.isupper():
        raise UsageError(
            f"Many venues write months as {excerpt(interval, 20)!r}, and venuekit has no monthly "
            "candles. Minutes are written with a small m, as in 'candles:1m'."
        )
    interval = excerpt(interval.lower(), 20)
    same = (name for name, ns in LENGTHS_NS.items() if ns == length_ns(interval))
    return cast(Channel, PREFIX + next(same, interval))


def check_offered(who: str, channel: Channel, offered: Sequence[Channel] = ALL_CHANNELS) -> None:
    """Raise UsageError, with what there is to choose from, unless the channel is offered."""
    if channel in offered:
        return
    intervals = [interval for each in offered if (interval := interval_of(each))]
    if intervals and (wanted := interval_of(channel)):
        raise UsageError(f"{who} has no {wanted} candles. It has: {', '.join(intervals)}.")
    kinds = dict.fromkeys(each.partition(":")[0] for each in offered)
    raise UsageError(f"{who} has no {channel} channel. It has: {', '.join(kinds)}.")


def check_count(name: str, value: object) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not 0 < value < 2**53:
        raise UsageError(f"{name} must be a whole number above 0, not {excerpt(repr(value), 60)}.")


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, int | float) or isinstance(value, bool) or not value > 0:
        raise UsageError(f"{name} must be a number above 0, not {excerpt(repr(value), 60)}.")


def read_timeout_s(timeout_s: float | None) -> float:
    """The seconds that a blocking call may wait. None sets no limit, and 0 only looks."""
    if timeout_s is None:
        return math.inf
    if timeout_s != 0:
        check_positive("timeout_s", timeout_s)
    return timeout_s


def check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise UsageError(f"{name} must be True or False, not {excerpt(repr(value), 60)}.")


def check_depth(depth: int | None, book_levels: int | None) -> None:
    if depth is None:
        return
    check_count("depth", depth)
    if book_levels is not None and depth > book_levels:
        raise UsageError(
            f"depth={depth} is more than the {book_levels} levels that this feed keeps. "
            f"Open it with book_levels={depth}."
        )


def check_handler(handler: object) -> None:
    if not callable(handler) or inspect.iscoroutinefunction(handler):
        raise UsageError(
            "handler must be a plain function: it is called inside the reader, and cannot await. "
            "For async code, use `async for event in stream`."
        )


def read_name(name: object) -> str | None:
    if name is None:
        return None
    text = name.strip() if isinstance(name, str) else ""
    if not (0 < len(text) <= NAME_LENGTH_MAX and text.isprintable()):
        raise UsageError(
            f"name must be one line of 1 to {NAME_LENGTH_MAX} characters, such as 'hedger', "
            f"not {excerpt(repr(name), 60)}."
        )
    return text


def read_amount(option: str, value: object) -> Decimal:
    """Read a price or a quantity. A float counts as the digits that it prints."""
    with suppress(ArithmeticError, ValueError):
        if isinstance(value, Decimal | int | float | str) and not isinstance(value, bool):
            amount = EXACT.create_decimal(value if isinstance(value, int) else str(value).strip())
            value = value if isinstance(value, str) else amount  # A huge int has no repr.
            check_finite(amount)
            if amount > 0:
                return amount
    raise UsageError(f"`{option}` must be a number above 0, not {excerpt(repr(value), 60)}.")
