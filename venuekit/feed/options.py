"""Checking what callers pass, so that a mistake is named where it is made."""

import inspect
import math
from collections.abc import Iterable
from typing import TypeVar

from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.events import CHANNELS, Channel

Word = TypeVar("Word", bound=str)


def choose(what: str, text: object, choices: Iterable[Word]) -> Word:
    """Match a word whatever its case, spaces and dashes."""
    choices = list(choices)
    for choice in choices:
        if choice.replace("-", "_") == str(text).strip().lower().replace("-", "_"):
            return choice
    raise UsageError(f"There is no {what} {excerpt(text, 60)!r}. {suggest(str(text), choices)}")


def choose_channels(channels: str | Iterable[str]) -> tuple[Channel, ...]:
    words = channels.split(",") if isinstance(channels, str) else channels
    chosen = [choose("channel", word, CHANNELS) for word in words if str(word).strip()]
    if not chosen:
        raise UsageError(f"Name at least one channel of: {', '.join(CHANNELS)}.")
    return tuple(dict.fromkeys(chosen))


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
