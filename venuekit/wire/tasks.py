"""Two small tools for task trees: a nursery that raises a lone error as itself, and a signal."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio


def lone_error(error: BaseException) -> BaseException:
    """The only real error in a group, however nested, or else the group: picking would hide one."""
    if not isinstance(error, BaseExceptionGroup):
        return error
    _, real = error.split(trio.Cancelled)
    if real is None or len(real.exceptions) > 1:
        return error
    return lone_error(real.exceptions[0])


@asynccontextmanager
async def open_nursery() -> AsyncIterator[trio.Nursery]:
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
        real = [e for e in group.exceptions if not isinstance(e, trio.Cancelled)]
        if len(real) > 1:
            raise
        only = (real or group.exceptions)[0]
        failure: BaseException = lone_error(only) if id(only) != id(from_body) else only
    # Raised out here, and with its context put back, so that the group leaves no trace.
    context = failure.__context__
    try:
        raise failure
    finally:
        failure.__context__ = context
        del failure, only, real, from_body, context


class Signal:
    """Lets tasks wait for a condition that synchronous code changes."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()
        self.count = 0

    def notify(self) -> None:
        self.count += 1
        if self._lot:
            self._lot.unpark_all()

    async def wait_for(self, condition: Callable[[], object]) -> None:
        """Always a checkpoint, and the condition holds on return."""
        if condition():
            await trio.lowlevel.checkpoint()
        while not condition():
            await self._lot.park()
