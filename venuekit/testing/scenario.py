"""A simulated feed for a user's strategy, with faults at set times."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

import trio

from venuekit.feed.live import LiveFeed
from venuekit.feed.options import check_positive
from venuekit.model.errors import UsageError, excerpt
from venuekit.testing.running import open_simulator
from venuekit.testing.seeded import run_seeded
from venuekit.testing.simulator import Simulator, check_number
from venuekit.testing.venue import SimulatedVenue
from venuekit.wire.tasks import open_boundary_nursery

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Scenario:
    """Simulated venues in memory, and a script. The arguments are `open_simulator`'s."""

    def __init__(self, *venues: str | SimulatedVenue, seed: int = 0, **options: Any) -> None:
        self._venues = venues
        self._seed = seed
        self._options = options
        self._script: list[tuple[float, Callable[[Simulator], object]]] = []
        self._sim: Simulator | None = None
        self._playing = False

    @property
    def sim(self) -> Simulator:
        """The simulator of the present run, or else of the last one."""
        if self._sim is None:
            raise UsageError("There is no simulator until the scenario runs. Script it with `at`.")
        return self._sim

    def at(
        self,
        time_s: float,
        step: Callable[Concatenate[Simulator, Arguments], object],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        """Call `step(sim, *args, **kwargs)` that long after the feed opens: a fault, or a check.

        Steps with the same time are taken in the order given.
        """
        check_number("time_s", time_s, 0, whole=False)
        if not callable(step) or inspect.iscoroutinefunction(step):
            raise UsageError(
                "A step is a plain function of the simulator, such as Simulator.disconnect, "
                f"not {excerpt(repr(step), 60)}."
            )
        if self._playing:
            raise UsageError("The scenario is running. Script it first, or call `sim` directly.")
        self._script.append((time_s, lambda sim: step(sim, *args, **kwargs)))

    def run(
        self,
        strategy: Callable[[LiveFeed], Awaitable[Result]],
        *,
        for_s: float = 60,
        **feed_options: Any,
    ) -> Result | None:
        """Run `strategy(feed)` on a mock clock, with Trio's scheduler seeded.

        Returns its result, or cancels it after `for_s` and returns None. Call this from a plain
        function. Raises whatever the strategy, a step or `Scenario.open_feed` raises.
        """
        check_positive("for_s", for_s)

        async def main() -> Result | None:
            async with self.open_feed(**feed_options) as feed:
                with trio.move_on_after(for_s):
                    return await strategy(feed)
            return None

        return run_seeded(main, self._seed)

    @asynccontextmanager
    async def open_feed(self, **feed_options: Any) -> AsyncIterator[LiveFeed]:
        """Open the feed in a test that is already in Trio, and play the script during the block.

        Raises AssertionError if the block ends before the last step, so that none is skipped.
        """
        waiting = sorted(self._script, key=lambda entry: entry[0])

        async def play(sim: Simulator, began_s: float) -> None:
            while waiting:
                if trio.current_time() < (due_s := began_s + waiting[0][0]):
                    await trio.sleep_until(due_s)
                waiting.pop(0)[1](sim)

        options = {"in_memory": True, **self._options}
        async with (
            open_simulator(*self._venues, seed=self._seed, **options) as sim,
            sim.open_feed(**feed_options) as feed,
            open_boundary_nursery() as nursery,
        ):
            self._sim, self._playing, began_s = sim, True, trio.current_time()
            nursery.start_soon(play, sim, began_s)
            try:
                yield feed
            finally:
                self._playing = False
            nursery.cancel_scope.cancel()
            if waiting:
                raise AssertionError(
                    f"The run ended after {trio.current_time() - began_s:g} s, before the step at "
                    f"{waiting[0][0]:g} s. Run for longer, or move the step."
                )
