"""Running on the mock clock, with Trio's scheduler seeded."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio
import trio.testing

# Trio has no public switch for this. pytest-trio uses the same two names for Hypothesis.
from trio._core import _run

from venuekit.model.errors import UsageError

Result = TypeVar("Result")


def check_outside_trio() -> None:
    if trio.lowlevel.in_trio_run():
        raise UsageError("This starts Trio itself, on a mock clock. Call it from a plain `def`.")


def run_seeded(main: Callable[[], Awaitable[Result]], seed: int) -> Result:
    check_outside_trio()
    scheduler = vars(_run)
    allowed, state = scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"], _run._r.getstate()
    scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"] = True
    _run._r.seed(seed)
    try:
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    finally:
        scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"] = allowed
        _run._r.setstate(state)
