"""Running a command's async part, until it ends, its time is up or a signal comes."""

import math
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import TypeAlias, TypeVar

import trio

from venuekit.cli.output import Output

T = TypeVar("T")
Job: TypeAlias = Callable[[trio.CancelScope], Awaitable[None]]


def run(job: Job, output: Output, duration_s: float | None = None) -> None:
    """Run `job(stop)`. The job opens its resources, and then waits inside `with stop:`.

    A signal or the deadline cancels only `stop`, so the resources close normally and can still
    report errors. Then the output is drained, which only a signal cuts short. Errors are raised
    as an exception group.
    """
    trio.run(_supervise, job, output, duration_s or math.inf)


async def _supervise(job: Job, output: Output, duration_s: float) -> None:
    stop, draining = trio.move_on_at(trio.current_time() + duration_s), trio.CancelScope()
    # On Windows no program can send SIGTERM, and Ctrl-Break takes its place.
    stopping = signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)
    with trio.open_signal_receiver(*stopping) as signals:
        async with trio.open_nursery() as nursery:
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


def take_waiting(receive_nowait: Callable[[], T]) -> list[T]:
    """Take every event that a stream has queued, without waiting for more."""
    events = []
    with suppress(trio.WouldBlock, trio.EndOfChannel):
        while True:
            events.append(receive_nowait())
    return events
