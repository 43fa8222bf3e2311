"""Play exports of real traffic in hftbacktest, and compare its best prices with the replay's.

Run it as `python -m tests.research.play_hftbacktest [PYTHON]`. Unless PYTHON names an interpreter
that has hftbacktest, it is installed in `.bench/`, where it takes about 900 MB.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import trio

import venuekit
from tests.benchmarks.environments import prepare
from tests.research.support import record_a_break
from tests.support import capture
from venuekit.research.exporting import ExportOptions, export
from venuekit.research.hftbacktest import file_name
from venuekit.research.playing import Playback

CAPTURES = [
    *("binance-usdm-btc-2024", "binance-spot-btc-2024", "binance-usdm-2021", "binance-coinm-2021"),
    *("bybit-2026", "okx-swap-2026", "deribit-perpetual-2026", "kraken-2023"),
]


async def cases(path, folder):
    """Export, and list the best prices of each market at every time at which they were set."""
    await export(Playback([path]), folder, ExportOptions(format="hftbacktest"))
    tops = {}
    async with venuekit.open_replay(path) as replay, replay.subscribe() as stream:
        async for event in stream:
            if isinstance(event, venuekit.BookUpdate):
                prices = [level and float(level.price) for level in (event.bid, event.ask)]
                tops.setdefault(event.market, {})[event.recv_ns] = prices
            elif event.state != "synchronized" and event.market in tops:
                tops[event.market][event.recv_ns] = [None, None]
        return [
            {
                "name": f"{path.name} {market}",
                "file": str(folder / file_name(market)),
                "tick": float((instrument := await replay.instrument(market)).tick_size),
                "lot": float(instrument.lot_size),
                "tops": sorted(found.items()),
            }
            for market, found in tops.items()
        ]


def main():
    python = sys.argv[1] if sys.argv[1:] else prepare("hftbacktest")
    with tempfile.TemporaryDirectory() as folder:
        paths = [*map(capture, CAPTURES), record_a_break(Path(folder, "simulated-outage.jsonl"))]
        found = [case for x in paths for case in trio.run(cases, x, Path(folder, f"{x.name}.out"))]
        player = Path(__file__).with_name("in_hftbacktest.py")
        return subprocess.run([python, player], input=json.dumps(found), text=True).returncode


if __name__ == "__main__":
    sys.exit(main())
