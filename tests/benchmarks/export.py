"""Parquet export against parsing the same file."""

import tempfile
from functools import partial
from pathlib import Path

import trio

from tests.benchmarks.replay import least_ms, parse
from tests.support import capture
from venuekit.research.exporting import ExportOptions, export
from venuekit.research.playing import Playback


def to_parquet(path):
    with tempfile.TemporaryDirectory() as folder:
        trio.run(export, Playback([path]), Path(folder), ExportOptions())


def main():
    for name in ("binance-usdm-btc-2024", "binance-usdm-2021"):
        path = capture(name)
        ours, floor = least_ms(partial(to_parquet, path), partial(parse, path))
        print(f"{name}: Parquet export {ours:.0f} ms, gzip and json.loads {floor:.0f} ms.")


if __name__ == "__main__":
    main()
