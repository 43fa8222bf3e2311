"""What several test files need: the real captures, and skipping where something is missing."""

import gc
import gzip
import itertools
import json
import os
import tracemalloc
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
CAPTURES = ROOT.parent / "shared" / "captures"
# Every built-in venue but `lx`, which is our own gateway.
EXCHANGES = tuple(sorted({path.parent.name for path in ROOT.glob("venues/*/market.py")} - {"lx"}))


def require(present, reason):
    """Skip the test without something that it needs. CI must have everything."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def bytes_kept(work):
    """The least that one of three runs leaves behind: a leak shows in each, a cache does not."""
    tracemalloc.start()
    try:
        totals = [0]
        for _ in range(3):
            work()
            gc.collect()
            totals.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    return min(after - before for before, after in itertools.pairwise(totals))


def shared(name):
    require((CAPTURES / name).exists(), f"needs the real traffic in ../shared/captures/{name}")
    return CAPTURES / name


def capture(name):
    return shared(f"{name}.jsonl.gz")


def records(name):
    with gzip.open(capture(name), "rt", encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


def instrument_list(name):
    return gzip.decompress(shared(f"instruments/{name}.json.gz").read_bytes())
