"""Lockstep replay against parsing the same file, and the cost of seeking to a window."""

import gzip
import json
import tempfile
import time
from pathlib import Path

import trio
import trio.testing

import venuekit
from tests.feed.support import CHANNELS, simulated
from tests.support import capture

ROUNDS = 15
PART_S, SHORT_S = 60, 120
MARKET = "binance:BTC-USDT-PERP"


def parse(path):
    with gzip.open(path) as lines:
        for line in lines:
            if "text" in (record := json.loads(line)):
                json.loads(record["text"])


async def replay(path, start=None):
    events = 0
    async with (
        venuekit.open_replay(path, start=start) as feed,
        feed.subscribe(channels=CHANNELS) as stream,
    ):
        async for _ in stream:
            events += 1
    return events


async def record(folder, for_s):
    """Record the simulator. Returns the time at which its last minute begins."""
    last = {}
    async with (
        simulated(MARKET, record=folder / "r.jsonl.gz", rotate_s=PART_S, updates_per_s=5) as (
            _,
            feed,
        ),
        feed.subscribe(MARKET, channels=CHANNELS, handler=lambda x: last.update(ns=x.recv_ns)),
    ):
        await trio.sleep(for_s + PART_S / 2)
    return last["ns"] - 60 * 10**9


def least_ms(*jobs):
    """The least CPU time of each job. They take turns, so that all meet the same load."""
    spent = [[] for _ in jobs]
    for _ in range(ROUNDS):
        for job, times in zip(jobs, spent, strict=True):
            began = time.process_time()
            job()
            times.append(time.process_time() - began)
    return [1000 * min(times) for times in spent]


def main():
    for name in ("binance-usdm-btc-2024", "binance-usdm-2021"):
        path = capture(name)
        ours, floor = least_ms(lambda p=path: trio.run(replay, p), lambda p=path: parse(p))
        print(f"{name}: lockstep replay {ours:.0f} ms, gzip and json.loads {floor:.0f} ms.")
    with tempfile.TemporaryDirectory() as short, tempfile.TemporaryDirectory() as long:
        jobs = []
        for folder, for_s in ((Path(short), SHORT_S), (Path(long), 10 * SHORT_S)):
            clock = trio.testing.MockClock(autojump_threshold=0)
            start = trio.run(record, folder, for_s, clock=clock)
            jobs.append(lambda folder=folder, start=start: trio.run(replay, folder, start))
        for for_s, job, spent in zip((SHORT_S, 10 * SHORT_S), jobs, least_ms(*jobs), strict=True):
            print(f"The last minute of {for_s // 60} minutes: {job():,} events in {spent:.1f} ms.")


if __name__ == "__main__":
    main()
