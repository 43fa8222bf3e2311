"""Reading a list in which one bad row must not spoil the others."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import msgspec

from venuekit.model.errors import VenueUnavailable, excerpt
from venuekit.model.log import log

Row = TypeVar("Row")
Result = TypeVar("Result")

_unreadable: ContextVar[list[bytes] | None] = ContextVar("unreadable rows", default=None)


@contextmanager
def collect_unreadable() -> Iterator[list[bytes]]:
    """Gather the rows that `read_rows` cannot read in this task, for the length of the block."""
    rows: list[bytes] = []
    token = _unreadable.set(rows)
    try:
        yield rows
    finally:
        _unreadable.reset(token)


def read_rows(
    rows: Iterable[msgspec.Raw], row_type: type[Row], convert: Callable[[Row], Result | None]
) -> Iterator[Result]:
    """Decode and convert each row alone.

    A row is left out if `convert` gives None, and with a log line if it cannot be read. An
    instrument whose row cannot be read keeps its last definition.
    """
    decoder = msgspec.json.Decoder(row_type)
    for row in rows:
        try:
            result = convert(decoder.decode(row))
        except VenueUnavailable:
            raise
        except Exception as error:
            if (unreadable := _unreadable.get()) is not None:
                unreadable.append(bytes(row))
            log(logging.INFO, "left out a row (%s): %s", excerpt(error), excerpt(bytes(row)))
            continue
        if result is not None:
            yield result
