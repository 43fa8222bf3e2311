"""A recording after `kill -9`."""

import json
import signal
import subprocess
import sys
from functools import partial

import pytest
import trio

from tests.feed.support import assert_true, only, replayed
from venuekit import BookUpdate
from venuekit.capture.writer import FLUSH_EVERY_S
from venuekit.testing import open_simulator

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

MARKET = "bybit:BTC-USDT-PERP"


async def printed_sequences(stdout):
    rest = b""
    async for chunk in stdout:
        *lines, rest = (rest + chunk).split(b"\n")
        yield [line["sequence"] for line in map(json.loads, lines) if line["type"] == "book"]


@pytest.mark.parametrize("rotating", [False, True], ids=["whole", "rotating"])
@pytest.mark.parametrize("name", ["day.jsonl", "day.jsonl.gz"])
async def test_a_killed_recording_replays_up_to_the_last_flush(tmp_path, name, rotating):
    seen = []
    with trio.fail_after(30):
        async with open_simulator("bybit", updates_per_s=200) as sim, trio.open_nursery() as tasks:
            command = [sys.executable, "-m", "venuekit", "watch", MARKET, "--json", "--proxy="]
            command += [f"--endpoint=bybit={sim.endpoints['bybit']}", f"--record={tmp_path / name}"]
            command += ["--rotate-bytes=5kB"] * rotating
            run = partial(trio.run_process, command, stdout=subprocess.PIPE, check=False)
            process = await tasks.start(run)
            flushed = due_s = None
            async for sequences in printed_sequences(process.stdout):
                seen += sequences
                if flushed is None and len(seen) >= 30:
                    # A few flushes' time, since the machine may be busy.
                    flushed, due_s = len(seen), trio.current_time() + 4 * FLUSH_EVERY_S
                elif due_s and trio.current_time() > due_s:
                    process.kill()
            assert await process.wait() == -signal.SIGKILL
            sim.pause()
            parts = sorted(await trio.Path(tmp_path).iterdir())
            events = await replayed(*parts)
            assert_true(sim, events)
    assert (len(parts) > 1) == rotating
    kept = [update.sequence for update in only(events, BookUpdate)]
    assert len(kept) >= flushed
    assert kept[: len(seen)] == seen[: len(kept)]
