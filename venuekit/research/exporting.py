"""An export, whose files are written out of sight and moved into place when all are whole."""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import attrs

from venuekit.model.errors import RecordingError, UsageError, VenuekitError, excerpt
from venuekit.research.columns import Columns, Schema, WriteBatch
from venuekit.research.derived import ChangeTable, DepthTable, TradeCandleTable
from venuekit.research.formats import CsvFile, TableFile, load_arrow
from venuekit.research.hftbacktest import HftbacktestFiles
from venuekit.research.playing import Playback
from venuekit.research.tables import EVENT_TABLES, Converter, EventTables

FileFormat: TypeAlias = Literal["parquet", "csv", "hftbacktest"]
FORMATS: tuple[FileFormat, ...] = get_args(FileFormat)


@attrs.frozen(kw_only=True)
class ExportOptions:
    format: FileFormat = "parquet"
    exact: bool = False
    changes: bool = False
    depth: int | None = None
    every_s: float = 1
    candles: str | None = None
    overwrite: bool = False


class _Staging:
    """A hidden folder in the destination, so that a file gets its name only when it is whole."""

    def __init__(self, hidden: Path, *, overwrite: bool) -> None:
        self._hidden, self._overwrite = hidden, overwrite
        self._paths: dict[str, Path] = {}

    def claim(self, name: str) -> Path:
        self._check_free(self._hidden.parent / name)
        self._paths[name] = self._hidden / f"{len(self._paths)}.unfinished"
        return self._paths[name]

    def publish(self, mark: str) -> list[Path]:
        moves = {
            path: (self._hidden.parent / name).with_stem(Path(name).stem + mark)
            for name, path in self._paths.items()
        }
        for path, target in moves.items():
            self._check_free(target)
            with path.open("ab") as file:
                os.fsync(file.fileno())
        return [path.replace(target) for path, target in moves.items()]

    def _check_free(self, path: Path) -> None:
        if os.path.lexists(path) and not self._overwrite:
            raise UsageError(
                f"{excerpt(path)} already exists. Name another folder, or add --overwrite."
            )


async def export(
    playback: Playback,
    folder: Path,
    options: ExportOptions,
    on_progress: Callable[[float], object] = lambda share: None,
) -> list[Path]:
    """Write the files, and return their paths. If it fails or is cancelled, it leaves none.

    Damage raises RecordingError, but what came before it is kept in files marked `.partial`.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)  # noqa: ASYNC240  The tables are written here too.
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as hidden:
            staging = _Staging(Path(hidden), overwrite=options.overwrite)
            with ExitStack() as files:
                converters = _converters(playback, options, staging, files)
                damage = await playback.play(converters, on_progress)
            paths = staging.publish(".partial" if damage else "")
    except OSError as error:
        is_file = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "it is not a folder" if is_file else excerpt(error.strerror or error)
        raise (UsageError if is_file else VenuekitError)(
            f"Cannot write to {excerpt(folder)}: {cause}. Name another folder."
        ) from None
    if damage:
        raise RecordingError(
            f"{damage} What came before the damage is in {excerpt(folder)}, "
            "in files with .partial in their names."
        )
    return paths


def _converters(
    playback: Playback, options: ExportOptions, staging: _Staging, files: ExitStack
) -> list[Converter]:
    if options.format == "hftbacktest":
        return [HftbacktestFiles(staging.claim)]
    write = _table_writer(options, staging, files)
    converters: list[Converter] = [EventTables(write, EVENT_TABLES, ("trades", "top", "status"))]
    if options.changes:
        converters.append(ChangeTable(write))
    if options.depth is not None:
        converters.append(DepthTable(write, options.depth, options.every_s))
    if options.candles is not None:
        converters.append(TradeCandleTable(write, options.candles, playback.instrument))
    return converters


def _table_writer(options: ExportOptions, staging: _Staging, files: ExitStack) -> WriteBatch:
    arrow = load_arrow() if options.format == "parquet" else None
    opened: dict[str, TableFile] = {}

    def write(name: str, schema: Schema, columns: Columns) -> None:
        if name not in opened:
            path = staging.claim(f"{name}.{options.format}")
            if arrow is None:
                opened[name] = CsvFile(path, schema)
            else:
                opened[name] = arrow.ParquetFile(path, name, schema, exact=options.exact)
            files.callback(opened[name].close)
        if columns[0]:
            opened[name].write(columns)

    return write
