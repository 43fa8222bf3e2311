"""How cost grows with size: `python -m tests.benchmarks.scaling [PART...] [--days N]`.

The whole feed runs against the simulator, in memory and on the mock clock. Each figure is a ratio
within one run, and the exit status is 1 if one is over its limit. The week takes minutes.
"""

import argparse
import gc
import itertools
import logging
import random
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import trio
from trio.testing import MockClock

import venuekit
from tests.benchmarks.scaling_week import live_through
from tests.faults.crowds import VENUES, assert_all_true, flood, numbered, shallow, spread
from venuekit.testing import open_simulator

PAIRS, ROUNDS, MESSAGES_PER_S = 9, 5, 1000


class FeedTime(trio.abc.Instrument):
    """CPU time of the feed's tasks: not of the simulator's, nor of the one that drives it."""

    def __init__(self):
        self.total_s = self.longest_s = self._began_s = 0

    def before_task_step(self, task):
        self._began_s = time.thread_time()

    def after_task_step(self, task):
        spent_s = time.thread_time() - self._began_s
        if not task.name.startswith(("venuekit.testing", "tests.", "__main__", "<init>")):
            self.total_s += spent_s
            self.longest_s = max(self.longest_s, spent_s)


def run(scene, *arguments, instruments=()):
    gc.collect()
    return trio.run(
        scene, *arguments, clock=MockClock(autojump_threshold=0), instruments=instruments
    )


def judge(what, small, large, limit):
    ratio = large / small
    verdict = "ok" if ratio <= limit else "MISSED"
    print(f"{what}: {small:,.2f} and {large:,.2f}, ratio {ratio:.2f}, limit {limit}: {verdict}")
    return ratio <= limit


async def cpu_us_a_message(books, batch, meter):
    """Both sizes get the same messages a second, in the same batches, so only the books differ."""
    markets, delivered, rounds = spread(books), itertools.count(), []
    async with (
        open_simulator(*map(shallow, VENUES), in_memory=True, extra_markets=170) as sim,
        sim.open_feed() as feed,
    ):
        sim.pause()
        async with feed.subscribe(*markets, handler=lambda event: next(delivered)):
            await feed.wait_synchronized()
            turns = itertools.cycle(random.Random(0).sample(markets, books))
            for _ in range(ROUNDS):
                began_s, before = meter.total_s, next(delivered)
                for _ in range(3 * MESSAGES_PER_S // batch):
                    for market in itertools.islice(turns, batch):
                        sim.burst(market, moves=1)
                    await trio.sleep(batch / MESSAGES_PER_S)
                rounds.append((meter.total_s - began_s) / (next(delivered) - before - 1))
            await assert_all_true(sim, feed, markets)
    return min(rounds) * 1e6


def cpu(_):
    def measure(books, batch):
        meter = FeedTime()
        return run(cpu_us_a_message, books, batch, meter, instruments=[meter])

    for batch in (10, 250):
        # The median pair, since the best of each size may have met the machine at another speed.
        pairs = [(measure(100, batch), measure(1000, batch)) for _ in range(PAIRS)]
        middle = sorted(pairs, key=lambda pair: pair[1] / pair[0])[PAIRS // 2]
        what = f"CPU µs a message at 100 and 1,000 books, {batch} messages at a time"
        yield judge(what, *middle, 1.5)


async def bytes_a_level(books, levels):
    """What leaving the feed frees, with the simulator's own books still there."""
    markets = numbered("deribit:SIM{}-USDC-PERP", books)
    async with open_simulator(
        shallow("deribit", levels), in_memory=True, extra_markets=books
    ) as sim:
        sim.pause()
        async with sim.open_feed() as feed, feed.subscribe(*markets, handler=id):
            await feed.wait_synchronized()
            held = sum(len(book.bids) + len(book.asks) for book in map(feed.book, markets))
            gc.collect()
            with_feed, _ = tracemalloc.get_traced_memory()
        del feed
        await trio.sleep(1)
        gc.collect()
        return (with_feed - tracemalloc.get_traced_memory()[0]) / held


def memory(_):
    tracemalloc.start()
    base, wider, deeper = (
        run(bytes_a_level, *size) for size in ((10, 200), (100, 200), (10, 2000))
    )
    tracemalloc.stop()
    yield judge("Bytes a level at 10 and 100 books", base, wider, 1.1)
    yield judge("Bytes a level at 200 and 2,000 levels a side", base, deeper, 1.1)


async def record(path, seconds):
    # Kraken's checksum has a cache, which is bounded but takes far more input than this to fill.
    markets = [market for market in spread(100) if not market.startswith("kraken")]
    async with (
        open_simulator(*map(shallow, VENUES), in_memory=True, extra_markets=17) as sim,
        sim.open_feed(record=path) as feed,
        feed.subscribe(*markets, handler=id),
    ):
        await trio.sleep(seconds)


async def play(path):
    began_s = time.process_time()
    async with venuekit.open_replay(path) as feed, feed.subscribe(capacity=1000) as stream:
        async for _ in stream.batches():
            pass
    return time.process_time() - began_s


def replay(_):
    with tempfile.TemporaryDirectory() as folder:
        paths, peaks = [Path(folder, name) for name in ("short.jsonl", "long.jsonl")], []
        for path, seconds in zip(paths, (20, 200), strict=True):
            run(record, path, seconds)
            trio.run(play, path)
            tracemalloc.start()
            trio.run(play, path)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        sizes = [path.stat().st_size / 1e6 for path in paths]
        rounds = [[trio.run(play, path) for path in paths] for _ in range(3)]
    print(f"Recordings of {sizes[0]:.1f} and {sizes[1]:.1f} MB")
    yield judge("Seconds to replay", *map(min, zip(*rounds, strict=True)), 12)
    yield judge("Peak MB in replay", *peaks, 1.25)


def burst(_):
    meter = FeedTime()
    run(flood, 200_000, 100_000, instruments=[meter])
    print(
        "A burst of 200,000 messages after a snapshot of 200,000 levels: nothing lost; "
        f"the feed's longest turn took {meter.longest_s * 1000:.0f} ms"
    )
    yield meter.longest_s < 1  # No venue's heartbeat is allowed less than 5 s.


def week(arguments):
    readings = run(live_through, arguments.days)
    # The first day fills the filters of trade ids, and the queue that nobody reads.
    (tasks, blocks), (last_tasks, last_blocks) = readings[1], readings[-1]
    yield judge("Tasks after the second day and the last", tasks, last_tasks, 1)
    yield judge("Blocks held after the second day and the last", blocks, last_blocks, 1.05)


PARTS = {"cpu": cpu, "memory": memory, "replay": replay, "flood": burst, "week": week}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--days", type=int, default=7, help="how long the week is")
    arguments = parser.parse_args()
    if set(arguments.parts) - set(PARTS) or arguments.days < 3:
        parser.error(f"the parts are {', '.join(PARTS)}, and a week needs at least 3 days")
    logging.getLogger("venuekit").setLevel(logging.ERROR)
    verdicts = [verdict for part in arguments.parts or PARTS for verdict in PARTS[part](arguments)]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
