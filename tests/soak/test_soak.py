"""The quick set of seeds, and proof that the soak repeats and can fail."""

import math
import os
import re
import subprocess
import sys
from collections import Counter
from itertools import cycle

import attrs
import pytest
import trio

from tests.feed.support import altered
from tests.soak import timeliness, world
from tests.soak.consumer import POLICIES
from tests.soak.faults import FAULTS, add_or_remove, delay_data, growing_lag, pause_process
from tests.soak.world import simulate
from tests.support import EXCHANGES, ROOT
from venuekit.adapter import Consecutive, Rate
from venuekit.connection.resyncer import Resyncer
from venuekit.feed.live import LiveSource
from venuekit.testing.running import installed

QUICK = range(80)


def test_the_quick_set_passes_and_meets_every_fault():
    outcomes = [simulate(seed, venue=venue) for seed, venue in zip(QUICK, cycle(EXCHANGES))]
    failures = [str(outcome) for outcome in outcomes if outcome.failure]
    assert not failures, "\n\n".join(failures)
    seen = sum((outcome.seen for outcome in outcomes), Counter())
    reasons = "gap checksum crossed unreadable silent stalled closed unreachable blocked delisted"
    reasons += " lagging halted"
    wanted = [
        *EXCHANGES,
        *POLICIES,
        *(each.__name__ for each in FAULTS),
        *reasons.split(),
        "Overrun",
    ]
    assert [name for name in wanted if not seen[name]] == []


def test_the_venues_are_all_of_the_built_in_ones():
    built_in = {path.parent.name for path in ROOT.glob("venues/*/simulator.py")}
    # lx has no quotes, so tests/venues/test_lx.py soaks it on the channels that it has.
    assert {*EXCHANGES, "lx"} == built_in & set(installed().names())


@pytest.mark.parametrize("seed", [3, 8])
def test_the_printed_command_repeats_a_run_in_another_process(seed):
    outcome = simulate(seed)
    arguments = re.search(r"python (.*)", str(outcome))[1].split()
    again = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env={**os.environ, "PYTHONHASHSEED": str(seed)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert again.stdout.startswith("\n".join(outcome.story))
    assert outcome.digest in again.stdout
    assert outcome.digest != simulate(seed + 1).digest


def first_failure(venue=None, adapters=(), **feed_options):
    outcomes = (simulate(seed, adapters, venue, **feed_options) for seed in range(200))
    return next(outcome for outcome in outcomes if outcome.failure)


def test_a_wrong_book_is_found_and_its_seed_finds_it_again():
    class Blind(Consecutive):
        def follow(self, last_id, update):
            return "apply"

    blind = [altered("bybit", books=lambda old: attrs.evolve(old, sequence=Blind()))]
    outcome = first_failure("bybit", blind)
    assert "the book is wrong while synchronized" in outcome.failure
    assert f"python -m tests.soak --seed {outcome.seed}" in str(outcome)
    assert simulate(outcome.seed, blind, "bybit") == outcome


@pytest.mark.parametrize("fault", [growing_lag, delay_data, pause_process])
def test_a_feed_with_no_bound_on_lag_is_found_out_of_date(fault, monkeypatch):
    monkeypatch.setattr(world, "FAULTS", {fault: 1})
    outcome = first_failure(lag_s_max=None)
    assert "s out of date" in outcome.failure
    assert simulate(outcome.seed).failure is None


def test_a_call_that_skips_the_review_after_a_pause_is_found(monkeypatch):
    monkeypatch.setattr(world, "FAULTS", {pause_process: 1})
    monkeypatch.setattr(LiveSource, "review", lambda _: None)
    assert re.match(r"For feed\.book\(\), .* out of date", first_failure().failure)


def test_a_book_that_never_recovers_is_found(monkeypatch):
    monkeypatch.setattr(world, "PATIENCE_S", 200)
    monkeypatch.setattr(timeliness, "PROBE_S", math.inf)
    monkeypatch.setattr(Resyncer, "_wait_for_probe", staticmethod(trio.sleep_forever))
    assert "s after the last fault" in first_failure().failure


@pytest.mark.parametrize(("venue", "limit"), [("binance", "requests"), ("okx", "connects")])
def test_a_broken_limit_is_found(venue, limit, monkeypatch):
    monkeypatch.setattr(world, "FAULTS", {add_or_remove: 1})
    hasty = altered(venue, limits=lambda old: attrs.evolve(old, **{limit: Rate(1000, 1)}))
    assert f"A rule was broken: {venue}" in first_failure(venue, [hasty]).failure


def test_a_task_that_outlives_the_block_is_found(monkeypatch):
    def close(feed, close=LiveSource.close):
        trio.lowlevel.spawn_system_task(trio.sleep_forever)
        close(feed)

    monkeypatch.setattr(LiveSource, "close", close)
    assert "Tasks outlive the block" in simulate(0).failure


def test_the_command_fails_and_names_the_seed():
    code = (
        "import sys, multiprocessing; from tests.soak import __main__ as command, world;"
        "multiprocessing.set_start_method('fork'); world.EXIT_S_MAX = -1;"
        "sys.exit(not command.main())"
    )
    arguments = [sys.executable, "-c", code, "--first", "7", "--seeds", "2", "--processes", "2"]
    run = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == 1
    assert "python -m tests.soak --seed 8" in run.stdout
    assert run.stdout.endswith("2 failed 7 8\n")
