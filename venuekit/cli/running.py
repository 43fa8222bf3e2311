"""Running a command's async part, until it ends, its time is up or a signal comes."""

import math
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeAlias

import trio

from venuekit.cli.output import Output
from venuekit.wire.tasks import open_boundary_nursery

Job: TypeAlias = Callable[[trio.CancelScope], Awaitable[None]]


def run(job: Job, output: Output, duration_s: float | None = None) -> None:
    """Call `job(stop)`, which puts `with stop:` around its waiting, inside whatever it opens.

    What it opened then closes as after any normal end, and can still raise: a recording that
    could not be finished, for one. Only a signal cuts short the wait for a slow reader.
    """
    trio.run(_supervise, job, output, duration_s or math.inf)


async def _supervise(job: Job, output: Output, duration_s: float) -> None:
    stop, draining = trio.move_on_at(trio.current_time() + duration_s), trio.CancelScope()
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with open_boundary_nursery() as nursery:
            nursery.start_soon(_cancel_on, signals, stop, draining)
            try:
                await job(stop)
            finally:
                with draining:
                    await output.out.drain()
            nursery.cancel_scope.cancel()


async def _cancel_on(signals: AsyncIterator[int], *scopes: trio.CancelScope) -> None:
    async for _ in signals:
        for scope in scopes:
            scope.cancel()
