"""Telling a program that does not run under Trio which module to use."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import wraps
from typing import Any, Generic, NoReturn, ParamSpec, TypeVar

import trio

from venuekit.model.errors import UsageError

P = ParamSpec("P")
T = TypeVar("T")

_BRIDGED = (
    "Under asyncio, use `async with venuekit.aio.{name}(...)`. In plain code or a thread, use "
    "`with venuekit.blocking.{name}(...)`."
)


def _require_trio(name: str, remedy: str) -> None:
    try:
        trio.lowlevel.current_task()
    except RuntimeError:
        raise UsageError(f"`{name}` runs only under Trio. {remedy}") from None


def require_trio_server(command: str, *served: object) -> None:
    """Check that `serve_<command>` runs under Trio, and is given nothing from another thread."""
    remedy = f"From another kind of program, run `venuekit {command}` as a process of its own."
    _require_trio(f"serve_{command}", remedy)
    if {type(each).__module__ for each in served} & {"venuekit.aio", "venuekit.blocking"}:
        raise UsageError(
            f"`serve_{command}` cannot serve what `venuekit.aio` or `venuekit.blocking` has "
            f"opened. Under Trio, open it with `venuekit` itself. {remedy}"
        )


def trio_only(
    name: str, remedy: str = _BRIDGED
) -> Callable[
    [Callable[P, AbstractAsyncContextManager[T]]], Callable[P, AbstractAsyncContextManager[T]]
]:
    """Decorate the function behind the public `name`, whose block can be entered only in Trio."""

    def decorate(
        function: Callable[P, AbstractAsyncContextManager[T]],
    ) -> Callable[P, AbstractAsyncContextManager[T]]:
        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> AbstractAsyncContextManager[T]:
            return _Guarded(function(*args, **kwargs), name, remedy.format(name=name))

        return call

    return decorate


class _Guarded(Generic[T]):
    """The check waits for the block, since a program may make the call before `trio.run`."""

    def __init__(self, manager: AbstractAsyncContextManager[T], name: str, remedy: str) -> None:
        self._manager, self._name, self._remedy = manager, name, remedy

    async def __aenter__(self) -> T:
        _require_trio(self._name, self._remedy)
        return await self._manager.__aenter__()

    async def __aexit__(self, *details: Any) -> bool | None:
        return await self._manager.__aexit__(*details)

    def __enter__(self, *_: object) -> NoReturn:
        raise UsageError(f"`{self._name}` is for `async with`, under Trio. {self._remedy}")

    __exit__ = __await__ = __enter__
