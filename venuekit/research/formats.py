"""The files that tables are written to."""

import csv
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from venuekit.model.errors import UsageError
from venuekit.model.numbers import plain
from venuekit.research.columns import Columns, ColumnType, Schema

_FORMULA_STARTS = ("=", "+", "-", "@")


class TableFile(Protocol):
    def write(self, columns: Columns) -> None: ...

    def close(self) -> None: ...


def load_arrow() -> Any:
    """The module `venuekit.research.arrow`, or an error that says how to install what it needs."""
    try:
        import_module("pyarrow.parquet")
    except ImportError as error:
        raise UsageError(
            "Parquet and Arrow tables need the `research` extra. "
            "Install it: pip install 'venuekit[research]'"
        ) from error
    return import_module("venuekit.research.arrow")


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, even in quotes."""
    is_risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if is_risky else text


_SPELLINGS: dict[ColumnType, Callable[[Any], str]] = {
    "text": _as_text,
    "integer": str,
    "number": plain,
    "flag": lambda flag: "true" if flag else "false",
}


class CsvFile:
    """One table in RFC 4180 form. Numbers have every digit, and a null is an empty cell."""

    def __init__(self, path: Path, schema: Schema) -> None:
        self._spellings = [_SPELLINGS[kind] for kind in schema.values()]
        self._file = path.open("w", encoding="utf-8", errors="backslashreplace", newline="")
        self._writer = csv.writer(self._file)
        self._writer.writerow(schema)

    def write(self, columns: Columns) -> None:
        cells = (
            ["" if value is None else spell(value) for value in column]
            for spell, column in zip(self._spellings, columns, strict=True)
        )
        self._writer.writerows(zip(*cells, strict=True))

    def close(self) -> None:
        self._file.close()
