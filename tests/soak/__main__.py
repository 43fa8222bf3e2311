"""Run many seeds on all cores, or one seed with its story."""

import argparse
import logging
import multiprocessing
import os
import signal
import sys
import time
from collections import Counter
from functools import partial

from tests.soak.world import simulate
from tests.support import EXCHANGES

# A loop that never lets the mock clock move would otherwise hang the run, and name no seed.
CPU_S_MAX = 120


def give_up(*_):
    raise TimeoutError(f"the seed took over {CPU_S_MAX} s of CPU")


def run(seed, venue):
    logging.getLogger("venuekit").setLevel(logging.CRITICAL)
    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_S_MAX)
    return simulate(seed, venue=venue)


def soak(seeds, processes, venue):
    failed, seen, began_s = [], Counter(), time.monotonic()
    with multiprocessing.Pool(processes) as pool:
        outcomes = pool.imap_unordered(partial(run, venue=venue), seeds, chunksize=5)
        for done, outcome in enumerate(outcomes, 1):
            seen += outcome.seen
            if outcome.failure:
                failed.append(outcome.seed)
                print(outcome, end="\n\n", flush=True)
            if done % 500 == 0:
                print(f"{done} of {len(seeds)} seeds, {len(failed)} failed", flush=True)
    print("Seen:", ", ".join(f"{name} {count}" for name, count in sorted(seen.items())))
    took_s = time.monotonic() - began_s
    print(f"{len(seeds)} seeds in {took_s:.0f} s, {len(failed)} failed", *sorted(failed))
    return not failed


def positive(text):
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seed", type=int, help="run only this one, and print what happened")
    parser.add_argument("--seeds", type=positive, default=10_000, help="how many (10,000)")
    parser.add_argument("--first", type=int, default=0, help="the first of them (0)")
    parser.add_argument("--processes", type=positive, default=os.cpu_count(), help="(all cores)")
    parser.add_argument("--venue", choices=EXCHANGES, help="only this one (any)")
    options = parser.parse_args()
    if options.seed is None:
        return soak(
            range(options.first, options.first + options.seeds), options.processes, options.venue
        )
    outcome = run(options.seed, options.venue)
    print(*outcome.story, f"Digest of all events: {outcome.digest}", outcome, sep="\n")
    return not outcome.failure


if __name__ == "__main__":
    sys.exit(not main())
