"""`venuekit export`"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import trio

from venuekit.cli import flags
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed import tables
from venuekit.feed.options import choose
from venuekit.model.errors import RecordingError, UsageError, VenuekitError, excerpt
from venuekit.research import exporting
from venuekit.research.playing import Playback
from venuekit.wire.tasks import first_error

_PROGRESS_FIRST_S = 2
_PROGRESS_EVERY_S_MAX = 30


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--to", "folder", required=True, metavar="DIR", help="The folder to write to.")
@flags.option(
    "--format",
    read=partial(choose, "format", choices=exporting.FORMATS),
    metavar="NAME",
    help="parquet (the default), csv or hftbacktest.",
)
@flags.option(
    "--markets",
    read=tables.read_words,
    metavar="LIST",
    multiple=True,
    help="Export only these markets, or those that fit a pattern such as 'venue:*-PERP'.",
)
@flags.window
@click.option("--exact", is_flag=True, help="Write decimals instead of floats.")
@click.option("--changes", is_flag=True, help="Add a table of every change to the books.")
@flags.option(
    "--depth", read=tables.read_count, metavar="N", help="Add a table of the best N levels."
)
@flags.option(
    "--every",
    "every_s",
    read=tables.read_seconds,
    metavar="S",
    help="The seconds between samples of --depth, or a time such as 1m. By default, 1.",
)
@click.option("--candles", metavar="INTERVAL", help="Add candles made from trades, such as 1m.")
@click.option("--overwrite", is_flag=True, help="Replace files of the same names.")
@flags.with_output
def export(
    output: Output,
    /,
    files: tuple[str, ...],
    folder: str,
    markets: tuple[str, ...] | None,
    start: str | None,
    end: str | None,
    merge: bool,
    **given: Any,
) -> None:
    """Write recordings, or folders of them, as tables for research.

    It writes trades, top (the best prices), status, and a table for each other recorded channel.
    Where a book was not synchronized there is a row of nulls.
    """
    options = exporting.ExportOptions(**{k: v for k, v in given.items() if v is not None})
    if not folder.strip():
        raise click.UsageError("--to needs the name of a folder.")
    if given["every_s"] and not options.depth:
        raise click.UsageError("--every needs --depth, to say how many levels to sample.")
    if options.format == "hftbacktest":
        for name in ("exact", "depth", "candles"):
            if given[name]:
                raise click.UsageError(f"--{name} is for parquet and csv, not for hftbacktest.")
    playback = Playback(files, markets or (), start, end, merge)

    async def job(stop: trio.CancelScope) -> None:
        with stop:
            paths = await exporting.export(playback, Path(folder), options, _progress(output))
            _report(paths, output)
        if stop.cancelled_caught:
            raise VenuekitError("Stopped before the end of the recording, so nothing was written.")

    try:
        run(job, output)
    except* RecordingError as errors:
        raise UsageError(str(first_error(errors))) from errors


def _progress(output: Output) -> Callable[[float], None]:
    began_s = time.monotonic()
    due_s = pause_s = _PROGRESS_FIRST_S

    def show(share: float) -> None:
        nonlocal due_s, pause_s
        if (spent_s := time.monotonic() - began_s) >= due_s:
            output.tell(f"Exported {share:.0%} in {spent_s:,.0f} s")
            pause_s = min(pause_s + 1, _PROGRESS_EVERY_S_MAX)
            due_s = int(spent_s) + pause_s

    return show


def _report(paths: list[Path], output: Output) -> None:
    for path in paths:
        size = path.stat().st_size
        fields: dict[str, object] = {"type": "file", "path": str(path), "bytes": size}
        output.result(fields, f"Wrote {excerpt(path, 1_000)} ({size:,} bytes)")
    if not paths:
        output.tell("The recording holds no books or trades, so nothing was written.")
    elif others := sorted({*paths[0].parent.glob(f"*{paths[0].suffix}")} - {*paths}):
        names = excerpt(", ".join(path.name for path in others))
        output.tell(f"The folder also holds files that are not from this export: {names}.")
