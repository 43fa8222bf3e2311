"""The consumer that every client feeds, and its reports to the harness, a JSON line each.

The scripts here run in their library's own environment, so they share the standard library only.
"""

import json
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

# Some libraries log to standard output, so it is kept for reports and the rest joins the errors.
_reports = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)


def _report(**fields):
    print(json.dumps(fields), file=_reports, flush=True)


def _peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():
        # Linux's ru_maxrss starts from the size of the parent, which holds the whole stream.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Tally:
    """Counts updates, and knows from the venue's time in each where the stream has got to.

    `per_ms` is how many of the library's units of time make a millisecond. `read_book` takes a
    venue symbol to its bids and asks, best first, as pairs of price and size.
    """

    def __init__(self, *, per_ms, read_book, packages):
        self._per_ms = per_ms
        self._read_book = read_book
        self._packages = packages
        self._stages = iter(list(JOB["stage_ends"].items())[1:])
        # Any update ends the first stage, since a REST snapshot may have no time.
        self._end = -1
        self._timing = False
        self._seen = self._cpu_ns = self._wall_ns = 0
        self._venue_times, self._arrivals_ns = array("d"), array("q")

    def see(self, bid, ask, venue_time):
        self._seen += 1
        if self._timing:
            self._arrivals_ns.append(time.monotonic_ns())
            self._venue_times.append(venue_time)
        if venue_time > self._end:
            self._end_stage(bid, ask)

    def _end_stage(self, bid, ask):
        cpu_ns, wall_ns = time.process_time_ns() - self._cpu_ns, time.monotonic_ns() - self._wall_ns
        _report(seen=self._seen, cpu_ns=cpu_ns, wall_ns=wall_ns, peak_bytes=_peak_bytes())
        name, count = next(self._stages, (None, None))
        if name is None:
            self._finish(bid, ask)
        # Halfway between the stage's last two messages, in the library's own type of number.
        self._end = (2 * (JOB["epoch_ms"] + count) - 3) * self._per_ms / 2
        if isinstance(self._per_ms, int):
            self._end = int(self._end)
        self._timing = name == "latency"
        self._seen, self._cpu_ns, self._wall_ns = 0, time.process_time_ns(), time.monotonic_ns()

    def _finish(self, bid, ask):
        from importlib.metadata import version  # Not before the peak of memory has been read.

        versions = [f"{package} {version(package)}" for package in self._packages]
        indexes = [round(at / self._per_ms) - JOB["epoch_ms"] for at in self._venue_times]
        books = {symbol: self._read_book(symbol) for symbol in SYMBOLS if self._read_book}
        _report(
            versions=", ".join([*versions, f"Python {platform.python_version()}"]),
            arrivals=list(zip(indexes, self._arrivals_ns, strict=True)),
            last_read=[str(bid), str(ask)],
            books={s: [[[str(p), str(q)] for p, q in side] for side in books[s]] for s in books},
        )
        # Shutting down is not measured, and each library has its own slow way of doing it.
        os._exit(0)
