"""`read_table`: one table of an export, in memory."""

import os
import threading
from collections.abc import Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import trio

from venuekit.adapter.venue import Venue
from venuekit.feed import options
from venuekit.feed.tables import read_words
from venuekit.feed.window import Time
from venuekit.model.errors import UsageError
from venuekit.research.columns import Columns, Schema
from venuekit.research.derived import ChangeTable, DepthTable, TradeCandleTable
from venuekit.research.formats import load_arrow
from venuekit.research.playing import Playback
from venuekit.research.tables import EVENT_TABLES, Converter, EventTables


def read_table(
    table: str,
    *files: str | os.PathLike[str],
    markets: str | Iterable[str] = (),
    start: Time | None = None,
    end: Time | None = None,
    merge: bool = False,
    exact: bool = False,
    depth: int | None = None,
    every_s: float | None = None,
    interval: str | None = None,
    venues: Iterable[Venue] = (),
) -> Any:
    """A table of some recordings, as `venuekit export` writes it, in a `pyarrow.Table`.

    "depth" takes `depth` (10) and `every_s` (1), and "trade_candles" takes `interval` ("1m").
    It blocks until the recordings have been played, and needs the `research` extra.
    Raises RecordingError or UsageError.
    """
    name = options.choose("table", table, (*EVENT_TABLES, "changes", "depth", "trade_candles"))
    options.check_switch("exact", exact)
    if name != "depth" and (depth, every_s) != (None, None):
        raise UsageError(f"depth and every_s are for the table 'depth', not {name!r}.")
    if name != "trade_candles" and interval is not None:
        raise UsageError(f"interval is for the table 'trade_candles', not {name!r}.")
    named = read_words(markets if isinstance(markets, str) else list(markets))
    playback = Playback(files, named, start, end, merge, venues)
    arrow = load_arrow()
    pieces: list[Any] = []

    def write(name: str, schema: Schema, columns: Columns) -> None:
        if columns[0] or not pieces:
            pieces.append(arrow.to_arrow(name, schema, columns, exact=exact))

    converter: Converter
    if name == "changes":
        converter = ChangeTable(write)
    elif name == "depth":
        levels = 10 if depth is None else depth
        converter = DepthTable(write, levels, 1 if every_s is None else every_s)
    elif name == "trade_candles":
        converter = TradeCandleTable(write, interval or "1m", playback.instrument)
    else:
        converter = EventTables(write, [name], [name])
    _play_in_a_thread(playback, converter)
    return arrow.join(pieces[1:] or pieces)


def _play_in_a_thread(playback: Playback, converter: Converter) -> None:
    """The caller's own thread may already be running an event loop, as a notebook's is."""
    interrupted = threading.Event()

    def check(share: float) -> None:
        if interrupted.is_set():
            raise CancelledError

    with ThreadPoolExecutor(1, "venuekit-table") as pool:
        try:
            damage = pool.submit(trio.run, playback.play, [converter], check).result()
        finally:
            interrupted.set()
    if damage:
        raise damage
