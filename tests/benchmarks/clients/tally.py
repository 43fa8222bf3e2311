"""The consumer that every client feeds, and its reports to the harness, a JSON line each.

The scripts here run in their library's own environment, so they share the standard library only.
"""

import json
import math
import os
import platform
import re
import resource
import sys
import time
from array import array
from pathlib import Path

JOB = json.loads(sys.argv[1])
STREAM, SYMBOLS, HOST = JOB["stream"], JOB["symbols"], JOB["host"]
CHANNELS, DEPTH = JOB["channels"], JOB["depth"]

# Some libraries log to standard output, so it is kept for reports and the rest joins the errors.
_reports = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)


def _report(**fields):
    print(json.dumps(fields, default=str), file=_reports, flush=True)


def _peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():
        # Linux's ru_maxrss starts from the size of the parent, which holds the whole stream.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Tally:
    """Counts events, and knows from the venue's time in each where the stream has got to.

    `per_ms` is how many of the library's units of time make a millisecond. `read_book` takes a
    venue symbol to its bids and asks, best first, as pairs of price and size.

    After the last stage it ends the process. A client that may still owe work by then passes
    `stop`, which is called instead, and calls `finish` when that work is done.
    """

    def __init__(self, *, per_ms, read_book, packages, stop=None):
        self._per_ms = per_ms
        self._read_book = read_book if "book" in CHANNELS else None
        self._packages = packages
        self._stop = stop or self.finish
        self._stages = iter(JOB["stages"].items())
        self._venue_times, self._arrivals_ns = array("d"), array("q")
        self._last_read = self._books = None
        self._begin_stage(*next(self._stages))
        # Any update ends the first stage, since a REST snapshot may have no time.
        self._book_end = -1

    def see(self, bid, ask, venue_time):
        """A book's best prices, or with a depth, its best levels as pairs of price and size."""
        self._updates += 1
        if self._timing:
            self._arrivals_ns.append(time.monotonic_ns())
            self._venue_times.append(venue_time)
        if venue_time > self._book_end:
            self._book_end, self._last_read = math.inf, (bid, ask)
            self._end_channel()

    def see_quote(self, bid, ask, venue_time):
        self._quotes += 1
        self._bids += bid
        self._asks += ask
        if venue_time > self._quote_end:
            self._quote_end = math.inf
            self._end_channel()

    def see_trade(self, price, size):
        self._trades += 1
        self._prices += price
        self._sizes += size
        # The trades of one message share a time, so it takes a count to tell the last.
        if self._trades == self._trade_count:
            self._end_channel()

    def _before(self, index):
        """Half a millisecond before a message's time, in the library's own type of number."""
        if index is None:
            return math.inf
        moment = (2 * (JOB["epoch_ms"] + index) - 1) * self._per_ms
        return moment // 2 if isinstance(self._per_ms, int) else moment / 2

    def _begin_stage(self, name, ends):
        self._open_channels = len(ends)
        self._book_end = self._before(ends.get("book"))
        self._quote_end = self._before(ends.get("quotes"))
        self._trade_count = ends.get("trades")
        self._timing = name.startswith("latency")
        self._updates = self._quotes = self._trades = 0
        self._bids = self._asks = self._prices = self._sizes = 0

    def _end_channel(self):
        self._open_channels -= 1
        if self._open_channels:
            return
        _report(
            cpu_ns=time.process_time_ns(),
            ended_ns=time.monotonic_ns(),
            seen={"book": self._updates, "quotes": self._quotes, "trades": self._trades},
            sums={"quotes": [self._bids, self._asks], "trades": [self._prices, self._sizes]},
            peak_bytes=_peak_bytes(),
        )
        if stage := next(self._stages, None):
            self._begin_stage(*stage)
            return
        self._books = {symbol: self._read_book(symbol) for symbol in SYMBOLS if self._read_book}
        self._stop()

    def finish(self):
        cpu_ns = time.process_time_ns()
        from importlib.metadata import version  # Not before the peak of memory has been read.

        versions = [f"{package} {version(package)}" for package in self._packages]
        indexes = [round(at / self._per_ms) - JOB["epoch_ms"] for at in self._venue_times]
        _report(
            versions=", ".join([*versions, f"Python {platform.python_version()}"]),
            arrivals=list(zip(indexes, self._arrivals_ns, strict=True)),
            last_read=self._last_read,
            books={s: [[[p, q] for p, q in side] for side in b] for s, b in self._books.items()},
            cpu_ns=cpu_ns,
        )
        # Shutting down is not measured, and each library has its own slow way of doing it.
        os._exit(0)
