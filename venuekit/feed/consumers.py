"""Who is reading a replayed stream, and whether it can be expected to come back for more."""

import sys
import threading
from collections.abc import Iterator
from contextvars import Context, ContextVar, copy_context
from types import FrameType
from typing import Any, TypeAlias

import trio

# A Trio task, an asyncio task or a thread.
Consumer: TypeAlias = Any

# On the Trio thread of `aio` and `blocking`, the task or thread for which a call is being made.
_on_behalf_of: ContextVar[Consumer | None] = ContextVar("_on_behalf_of", default=None)

# The waits that end without the help of another task: for time, a thread or a socket.
_ENDS_BY_ITSELF = {
    "sleep",
    "sleep_until",
    "checkpoint",
    "cancel_shielded_checkpoint",
    "to_thread",
    "to_thread_run_sync",
    "run_sync",
    "wait_readable",
    "wait_writable",
    "_wait_for_data",
}


def current_consumer() -> Consumer:
    """The consumer for which this Trio task acts."""
    return _on_behalf_of.get() or trio.lowlevel.current_task()


def current_host() -> Consumer:
    """The asyncio task that is running, or else the thread."""
    asyncio = sys.modules.get("asyncio")  # A program that has not imported it has no such task.
    try:
        return (asyncio and asyncio.current_task()) or threading.current_thread()
    except RuntimeError:
        return threading.current_thread()


def host_context() -> Context:
    """A copy of the caller's context, in which a Trio task acts for the caller."""
    context = copy_context()
    context.run(_on_behalf_of.set, current_host())
    return context


def has_ended(consumer: Consumer) -> bool:
    if isinstance(consumer, threading.Thread):
        return _frame_of(consumer) is None
    return next(_frames(consumer), None) is None


def is_working(consumer: Consumer) -> bool:
    """False if it has ended, or is waiting for something that only another task can do."""
    if isinstance(consumer, threading.Thread):
        frame = _frame_of(consumer)
        return frame is not None and frame.f_globals.get("__name__") != "threading"
    if getattr(_coroutine(consumer), "cr_running", False):
        return True
    return any(frame.f_code.co_name in _ENDS_BY_ITSELF for frame in _frames(consumer))


def _frame_of(thread: threading.Thread) -> FrameType | None:
    return sys._current_frames().get(thread.ident or 0)  # noqa: SLF001 (It is documented.)


def _coroutine(task: Consumer) -> Any:
    return task.coro if isinstance(task, trio.lowlevel.Task) else task.get_coro()


def _frames(task: Consumer) -> Iterator[FrameType]:
    awaited = _coroutine(task)
    while (frame := getattr(awaited, "cr_frame", None)) is not None:
        yield frame
        awaited = awaited.cr_await
