"""Columns as Arrow tables, and Parquet files. Import it through `formats.load_arrow`."""

import logging
from collections.abc import Sequence
from decimal import Context, Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import msgspec
import pyarrow
import pyarrow.parquet

from venuekit.model.errors import UsageError
from venuekit.model.log import log
from venuekit.research.columns import Columns, Schema

# The widest decimal that pandas, polars and DuckDB all read.
_DIGITS, _PLACES = 38, 18
_DECIMAL = pyarrow.decimal128(_DIGITS, _PLACES)
_TYPES = {"text": pyarrow.string(), "integer": pyarrow.int64(), "flag": pyarrow.bool_()}
# A writer keeps a description of each row group, so many small ones would make it grow.
_GROUP_BYTES = 8 * 2**20
_PIECES_MAX = 256

_encode = msgspec.json.Encoder(decimal_format="number").encode
_decode_floats = msgspec.json.Decoder(list[float | None]).decode


def to_arrow(name: str, schema: Schema, columns: Columns, *, exact: bool) -> pyarrow.Table:
    arrays = []
    for (column, kind), values in zip(schema.items(), columns, strict=True):
        try:
            if kind != "number":
                arrays.append(pyarrow.array(values, _TYPES[kind]))
            elif exact:
                arrays.append(_decimals(f"{name}.{column}", values))
            else:
                # Several times as fast as `float` on each, with the same result.
                arrays.append(pyarrow.array(_decode_floats(_encode(values)), pyarrow.float64()))
        except (OverflowError, InvalidOperation):
            raise UsageError(
                f"A value of {name}.{column} is too large for its column. "
                "`venuekit export --format csv` writes numbers of any size."
            ) from None
    return pyarrow.Table.from_arrays(arrays, names=list(schema))


def _decimals(column: str, values: Sequence[Decimal | None]) -> Any:
    try:
        return pyarrow.array(values, _DECIMAL)
    except pyarrow.ArrowInvalid:
        quantize, step = Context(prec=_DIGITS).quantize, Decimal(f"1e-{_PLACES}")
        rounded = [None if value is None else quantize(value, step) for value in values]
    if rounded != list(values):
        message = "%s is rounded to %d decimal places. CSV keeps every digit."
        log(logging.WARNING, message, column, _PLACES)
    return pyarrow.array(rounded, _DECIMAL)


def join(pieces: Sequence[pyarrow.Table]) -> pyarrow.Table:
    return pyarrow.concat_tables(pieces)


class ParquetFile:
    """One table, written a row group at a time."""

    def __init__(self, path: Path, name: str, schema: Schema, *, exact: bool) -> None:
        self._name, self._schema, self._exact = name, schema, exact
        self._pieces: list[pyarrow.Table] = []
        self._bytes = 0
        empty = to_arrow(name, schema, [()] * len(schema), exact=exact)
        repeating = [
            x for x, kind in schema.items() if "price" in x or (kind == "text" and x != "id")
        ]
        self._file = path.open("wb")
        self._writer = pyarrow.parquet.ParquetWriter(
            self._file, empty.schema, use_dictionary=repeating
        )

    def write(self, columns: Columns) -> None:
        self._pieces.append(piece := to_arrow(self._name, self._schema, columns, exact=self._exact))
        self._bytes += piece.get_total_buffer_size()
        if self._bytes >= _GROUP_BYTES or len(self._pieces) >= _PIECES_MAX:
            self._flush()

    def close(self) -> None:
        with self._file, self._writer:
            self._flush()

    def _flush(self) -> None:
        pieces, self._pieces, self._bytes = self._pieces, [], 0
        if pieces:
            self._writer.write_table(join(pieces))
