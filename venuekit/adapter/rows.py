"""Reading a list in which one bad row must not spoil the others."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import msgspec

from venuekit.model.errors import excerpt
from venuekit.model.log import log

Row = TypeVar("Row")
Result = TypeVar("Result")


def read_rows(
    rows: Iterable[msgspec.Raw], row_type: type[Row], convert: Callable[[Row], Result | None]
) -> Iterator[Result]:
    """Decode and convert each row alone.

    A row is left out if `convert` gives None, and with a log line if it cannot be read.
    """
    decoder = msgspec.json.Decoder(row_type)
    for row in rows:
        try:
            result = convert(decoder.decode(row))
        except (ValueError, ArithmeticError, LookupError, msgspec.DecodeError) as error:
            log(logging.INFO, "left out a row (%s): %s", excerpt(error), excerpt(bytes(row)))
            continue
        if result is not None:
            yield result
