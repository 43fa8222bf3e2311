"""Running on the mock clock, with Trio's scheduler seeded."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

# Trio has no public switch for this. pytest-trio uses the same two names for Hypothesis.
from trio._core import _run

from venuekit.model.errors import UsageError

Result = TypeVar("Result")


def check_outside_trio() -> None:
    if trio.lowlevel.in_trio_run():
        raise UsageError("This starts Trio itself, on a mock clock. Call it from a plain `def`.")


def run_seeded(main: Callable[[], Awaitable[Result]], seed: int) -> Result:
    from trio.testing import MockClock  # Only now, since it imports pytest if that is installed.

    check_outside_trio()
    scheduler, task_order = vars(_run), _run._r  # noqa: SLF001 (Trio cannot be seeded publicly)
    allowed, state = scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"], task_order.getstate()
    scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"] = True
    task_order.seed(seed)
    try:
        return trio.run(main, clock=MockClock(autojump_threshold=0))
    finally:
        scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"] = allowed
        task_order.setstate(state)
