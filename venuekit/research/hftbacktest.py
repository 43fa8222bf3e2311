"""Books and trades in hftbacktest's format: for each market, a `.npz` of 64-byte rows.

hftbacktest plays the rows twice, in the venue's order and in the order of receipt, and neither
time may fall. A row on whose place the two orders differ is written once for each.
"""

import logging
import shutil
import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from venuekit.model.events import BookUpdate, Channel, Event, Level, Status, Trade
from venuekit.model.log import log

_DEPTH, _TRADE, _CLEAR, _SNAPSHOT = 1, 2, 3, 4
_AT_VENUE, _AT_RECEIPT, _BUY, _SELL = 1 << 31, 1 << 30, 1 << 29, 1 << 28
_ROW = struct.Struct("<Qqqdd24x")
_FIELDS = [
    *(("ev", "<u8"), ("exch_ts", "<i8"), ("local_ts", "<i8"), ("px", "<f8"), ("qty", "<f8")),
    *(("order_id", "<u8"), ("ival", "<i8"), ("fval", "<f8")),
]
_ROWS_HELD_MAX = 200_000


def file_name(market: str) -> str:
    return quote(market.replace(":", "_", 1), safe="") + ".npz"


class _Row(NamedTuple):
    kind: int
    venue_ns: int
    recv_ns: int
    price: float
    size: float


class _MarketFile:
    """One market's rows. They are put in order a block at a time, and packed at the end."""

    def __init__(self, path: Path) -> None:
        self.rows: list[_Row] = []
        self.has_levels = False
        self.early = 0
        self._path, self._unpacked = path, path.with_name(f"{path.name}.rows")
        self._recv_ns = self._book_ns = self._written_ns = 0

    def add_trade(self, trade: Trade) -> None:
        kind = _TRADE | (_BUY if trade.side == "buy" else _SELL)
        times = self._times(trade.venue_ns, trade.recv_ns, self._written_ns)
        self.rows.append(_Row(kind, *times, float(trade.price), float(trade.size)))

    def add_update(self, update: BookUpdate) -> None:
        times = self._book_times(update.venue_ns, update.recv_ns)
        if update.snapshot:
            self.rows.append(_Row(_CLEAR, *times, 0, 0))
        kind = _SNAPSHOT if update.snapshot else _DEPTH
        sides = (_BUY, update.changes.bids), (_SELL, update.changes.asks)
        levels: list[tuple[int, Level]] = [(flag, x) for flag, side in sides for x in side]
        # Deletions go first, so that the book is never crossed halfway through an update.
        last = {(flag, price): size for flag, (price, size) in levels}
        for (flag, price), size in sorted(last.items(), key=lambda item: bool(item[1])):
            self.rows.append(_Row(kind | flag, *times, float(price), float(size)))
        self.has_levels = True

    def clear(self, recv_ns: int) -> None:
        if self.has_levels:
            self.rows.append(_Row(_CLEAR, *self._book_times(None, recv_ns), 0, 0))
            self.has_levels = False

    def flush(self) -> None:
        with self._unpacked.open("ab") as file:
            file.writelines(_in_both_orders(self.rows))
        self._written_ns = max((row.venue_ns for row in self.rows), default=self._written_ns)
        self.rows.clear()

    def pack(self) -> None:
        self.flush()
        count = self._unpacked.stat().st_size // _ROW.size
        header = repr({"descr": _FIELDS, "fortran_order": False, "shape": (count,)}).encode()
        header += b" " * (-(len(header) + 11) % 64) + b"\n"
        with (
            zipfile.ZipFile(self._path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open("data.npy", "w", force_zip64=True) as member,
            self._unpacked.open("rb") as rows,
        ):
            member.write(b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header)
            shutil.copyfileobj(rows, member)
        self._unpacked.unlink()

    def _book_times(self, venue_ns: int | None, recv_ns: int) -> tuple[int, int]:
        """A book's rows must keep their order, even if a snapshot has an old time."""
        times = self._times(venue_ns, recv_ns, max(self._book_ns, self._written_ns))
        self._book_ns = times[0]
        return times

    def _times(self, venue_ns: int | None, recv_ns: int, venue_ns_min: int) -> tuple[int, int]:
        self._recv_ns = recv_ns = max(recv_ns, self._recv_ns)
        self.early += venue_ns is not None and venue_ns > recv_ns
        return max(min(venue_ns or recv_ns, recv_ns - 1), venue_ns_min), recv_ns


def _in_both_orders(rows: list[_Row]) -> Iterator[bytes]:
    # A trade goes before the change that it caused, or a place in the queue would advance twice.
    keys = [(row.venue_ns, row.kind & 0xFF != _TRADE) for row in rows]
    at_venue = iter(sorted(range(len(rows)), key=keys.__getitem__))
    ahead: set[int] = set()
    for place, row in enumerate(rows):
        flags = _AT_RECEIPT
        if place in ahead:
            ahead.remove(place)
        else:
            flags |= _AT_VENUE
            while (other := next(at_venue)) != place:
                ahead.add(other)
                yield _ROW.pack(rows[other].kind | _AT_VENUE, *rows[other][1:])
        yield _ROW.pack(row.kind | flags, *row[1:])


class HftbacktestFiles:
    """The converter. `claim` gives the path at which to write the file of some name."""

    channels: tuple[Channel, ...] = ("book", "trades")
    depth: int | None = None

    def __init__(self, claim: Callable[[str], Path]) -> None:
        self._claim = claim
        self._files: dict[str, _MarketFile] = {}

    def take(self, events: Sequence[Event]) -> None:
        for event in events:
            if type(event) is BookUpdate:
                self._file(event.market).add_update(event)
            elif type(event) is Trade:
                self._file(event.market).add_trade(event)
            elif type(event) is Status and event.market in self._files:  # noqa: SIM102
                if event.channel == "book" and event.state != "synchronized":
                    self._files[event.market].clear(event.recv_ns)
        if sum(len(file.rows) for file in self._files.values()) >= _ROWS_HELD_MAX:
            for file in self._files.values():
                file.flush()

    def finish(self, end_ns: int) -> None:
        """A backtest ends with its data, so the books need no last clearing."""
        for file in self._files.values():
            file.pack()
        if early := sum(file.early for file in self._files.values()):
            log(
                logging.WARNING,
                "%d events have a venue time after their receipt, which hftbacktest does not "
                "allow. They are given a latency of 1 ns. Check the recording machine's clock.",
                early,
            )

    def _file(self, market: str) -> _MarketFile:
        if (file := self._files.get(market)) is None:
            self._files[market] = file = _MarketFile(self._claim(file_name(market)))
        return file
