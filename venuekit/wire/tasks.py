"""Small tools for task trees: a nursery that raises a lone error as itself, and a signal."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio
from trio.lowlevel import current_task, reschedule, wait_task_rescheduled


def first_error(error: BaseException) -> BaseException:
    """For a group whose errors all say the same, as when a connection's tasks fail together."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def real_errors(error: BaseException) -> list[BaseException]:
    """List the errors in a group, at any depth, leaving out cancellations."""
    if isinstance(error, BaseExceptionGroup):
        return [real for inner in error.exceptions for real in real_errors(inner)]
    return [] if isinstance(error, trio.Cancelled) else [error]


def _lone_error(group: BaseException, from_body: BaseException | None) -> BaseException | None:
    """What can stand for the whole group, if anything: picking among several would hide one."""
    real = real_errors(group)
    # Trio copies the groups that pass through it, so the body's is known by what it holds.
    if (
        isinstance(from_body, BaseExceptionGroup)
        and from_body.subgroup(trio.Cancelled) is None
        and len(real_errors(from_body)) == len(real)
    ):
        return from_body
    if real:
        return real[0] if len(real) == 1 else None
    return first_error(group)


@asynccontextmanager
async def open_boundary_nursery() -> AsyncIterator[trio.Nursery]:
    """As `trio.open_nursery`. What the body raises comes out untouched, even if it is a group."""
    from_body: BaseException | None = None
    try:
        async with trio.open_nursery(strict_exception_groups=True) as nursery:
            try:
                yield nursery
            except BaseException as error:
                from_body = error
                raise
        return
    except BaseExceptionGroup as group:
        if (failure := _lone_error(group, from_body)) is None:
            raise
    # Raised out here, and with its context put back, so that the group leaves no trace.
    context = failure.__context__
    try:
        raise failure
    finally:
        failure.__context__ = context
        del failure, from_body, context


class Signal:
    """Lets tasks wait for a condition that synchronous code changes.

    It wakes a consumer for every lone event, so it reschedules tasks itself. A `ParkingLot` takes
    twice as many Python frames.
    """

    def __init__(self) -> None:
        self._waiting: dict[trio.lowlevel.Task, None] = {}
        self.count = 0

    @trio.lowlevel.enable_ki_protection
    def notify(self) -> None:
        self.count += 1
        if waiting := self._waiting:
            for task in waiting:
                reschedule(task)
            waiting.clear()

    @trio.lowlevel.enable_ki_protection
    async def wait(self) -> None:
        """Wait for the next `notify`."""
        task = current_task()
        self._waiting[task] = None

        def abort(_: object) -> trio.lowlevel.Abort:
            del self._waiting[task]
            return trio.lowlevel.Abort.SUCCEEDED

        await wait_task_rescheduled(abort)

    async def wait_for(self, condition: Callable[[], object]) -> None:
        """Always a checkpoint, and the condition holds on return."""
        if condition():
            await trio.lowlevel.checkpoint()
        while not condition():
            await self.wait()
