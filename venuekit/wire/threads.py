"""Work on threads that never waits for the host's, and leaves none behind.

Trio's default limiter, which its name lookups share, is full while the user has 40 threads busy.
Its worker threads also idle for 10 s after their work, so each piece of ours gets its own.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Literal, TypeVar

import trio

T = TypeVar("T")
Purpose = Literal["lookup", "import", "render"]

# For each purpose, so that a crowd of metrics requests cannot hold up a reconnect.
THREADS_MAX = 40

_limiters = trio.lowlevel.RunVar[dict[Purpose, trio.CapacityLimiter]]("venuekit's limiters")


def _limiters_of_run() -> dict[Purpose, trio.CapacityLimiter]:
    try:
        return _limiters.get()
    except LookupError:
        _limiters.set(defaultdict(partial(trio.CapacityLimiter, THREADS_MAX)))
        return _limiters.get()


async def run_in_thread(
    purpose: Purpose, work: Callable[[], T], *, abandon_on_cancel: bool = False
) -> T:
    """Run the work behind a limiter of our own, on a thread that ends with it."""
    limiter, token = _limiters_of_run()[purpose], trio.lowlevel.current_trio_token()
    result, ended = Future[T](), trio.Event()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(finish)

    def finish() -> None:
        thread.join()  # It has only to return.
        limiter.release_on_behalf_of(thread)
        ended.set()

    name = f"venuekit-{purpose}"
    thread = threading.Thread(target=copy_context().run, args=[run], name=name, daemon=True)
    await limiter.acquire_on_behalf_of(thread)
    try:
        thread.start()
    except RuntimeError:  # The system has no thread to spare.
        limiter.release_on_behalf_of(thread)
        raise
    with trio.CancelScope(shield=not abandon_on_cancel):
        await ended.wait()
    return result.result()


def join_abandoned(wait_s_max: float) -> None:
    """At the end of a Trio run, block until the threads whose callers were cancelled have ended."""
    deadline_s = time.monotonic() + wait_s_max
    for limiter in _limiters_of_run().values():
        for thread in limiter.statistics().borrowers:
            assert isinstance(thread, threading.Thread)
            if thread.is_alive():
                thread.join(deadline_s - time.monotonic())
