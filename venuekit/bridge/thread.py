"""A thread that runs Trio, and the ways in which other threads have it do work."""

import atexit
import inspect
import math
import os
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextvars import copy_context
from typing import Any, Generic, TypeVar

import trio

from venuekit.feed.consumers import host_context
from venuekit.model.errors import UsageError
from venuekit.wire.threads import join_abandoned

T = TypeVar("T")

EXIT_S_MAX = 10
# On Windows, or when the signal goes to another thread, Ctrl-C does not end a wait for a lock.
_WAIT_SLICE_S = 0.1
# A name lookup cannot be cancelled, and one that hangs must not hold up the end of a block.
_LOOKUP_S_MAX = 1
_SIGNAL_HANDLER_S_MAX = 0.3


class WaitRefused(UsageError):
    """A signal handler is waiting for the Trio thread, which may be waiting for it."""


def _has_interrupted_us() -> bool:
    """Whether this is a signal handler that has stopped our own code, which may hold a lock."""
    frame, is_below_handler = inspect.currentframe(), False
    while frame is not None and (caller := frame.f_back) is not None:
        # A signal handler is known by being given the frame that it has interrupted.
        names, rest, _, values = inspect.getargvalues(frame)
        extra = values[rest] if rest in values and type(values[rest]) is tuple else ()
        if any(each is caller for each in [*map(values.get, names), *extra]):
            is_below_handler = caller.f_code is not Latch.wait.__code__  # That holds no lock.
        if is_below_handler and caller.f_globals.get("__name__", "").startswith("venuekit."):
            return True
        frame = caller
    return False


class Latch:
    """A flag that one thread sets and another waits for. It costs a tenth of a threading.Event."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def set(self, *_: object) -> None:
        self._lock.release()

    def wait(self, deadline_s: float = math.inf) -> bool:
        """Returns False if `time.monotonic()` reaches the deadline first."""
        slices_left = round(_SIGNAL_HANDLER_S_MAX / _WAIT_SLICE_S)
        while (left_s := deadline_s - time.monotonic()) > 0:
            if self._lock.acquire(timeout=min(left_s, _WAIT_SLICE_S)):
                return True
            slices_left -= 1
            if slices_left == 0 and _has_interrupted_us():
                raise WaitRefused(
                    "This signal handler has interrupted a call to venuekit, which the feed's "
                    "thread may be waiting for. Set a flag, and make this call after the handler."
                )
        return self._lock.acquire(blocking=False)


def wait_done(future: Future[Any], deadline_s: float = math.inf) -> bool:
    latch = Latch()
    future.add_done_callback(latch.set)
    return latch.wait(deadline_s)


class Job(Generic[T]):
    """An async function to run in Trio, with the context variables of whoever made the job.

    `done` gets its result or its error, or is cancelled if the function was.
    """

    def __init__(self, function: Callable[[], Awaitable[T]]) -> None:
        self.done: Future[T] = Future()
        self.scope = trio.CancelScope()
        self._function = function
        self._context = host_context()
        self._is_started = False

    def start(self, nursery: trio.Nursery) -> None:
        self._is_started = True
        self._context.run(nursery.start_soon, self.run)

    def cancel_unstarted(self) -> None:
        if not self._is_started:
            self.done.cancel()

    async def run(self) -> None:
        try:
            with self.scope:
                self.done.set_result(await self._function())
        except BaseException as error:
            _, real = BaseExceptionGroup("", [error]).split(trio.Cancelled)
            if real is None:
                raise
            self.done.set_exception(real.exceptions[0])
        finally:
            self.done.cancel()


class TrioThread(trio.abc.Instrument):
    """A thread that runs Trio until its first job ends. `ended` is done when it is about to exit.

    A closed feed still answers calls such as `health`. Each call that comes after the end gets a
    short Trio run to itself, on the same clock.
    """

    clock: trio.abc.Clock

    def __init__(self, first: Job[Any]) -> None:
        self.ended: Future[None] = Future()
        self._first, self._pid = first, os.getpid()
        self._nursery: trio.Nursery | None = None
        self._started, self._claim = threading.Event(), threading.Lock()
        self._deferred: list[Callable[[], object]] = []
        # A daemon, because Python waits for other threads before it calls `atexit` functions.
        self._thread = threading.Thread(
            target=copy_context().run, args=[self._run], name="venuekit", daemon=True
        )

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def start(self) -> None:
        atexit.register(self._stop_at_exit)
        self._thread.start()

    def cancel_unstarted(self) -> None:
        """After Ctrl-C in `start`, the thread may yet begin, or never. End it unless it has."""
        if self._claim.acquire(blocking=False):
            self._first.done.cancel()
            self._end()

    def join(self) -> None:
        if self._thread.is_alive():
            self._thread.join()

    def check_can_wait(self) -> None:
        """Raise UsageError where waiting for the Trio thread would never end."""
        if self.is_current:
            raise UsageError(
                "A handler runs on the feed's own thread, so it cannot wait for the feed. It can "
                "make plain calls such as `book`; leave the rest to another thread."
            )
        # Not `is_alive`: before Python 3.13, Ctrl-C inside it marks a running thread as ended.
        if os.getpid() != self._pid and not self.ended.done():
            raise UsageError(
                "This was opened before the process forked, and its thread stayed in the parent. "
                "Open another in this process."
            )

    def soon(self, function: Callable[[], object]) -> bool:
        """Queue a call, which must not raise. Returns False if the thread has ended."""
        if not self._started.is_set() and self._thread.is_alive():
            self._started.wait()
        try:
            self._token.run_sync_soon(function)
        except (trio.RunFinishedError, AttributeError):  # The latter if Trio could not start.
            return False
        return True

    def defer(self, function: Callable[[], object]) -> None:
        """From the Trio thread, make a call once every task that is ready has had its turn."""
        self._deferred.append(function)

    def call(self, function: Callable[[], T]) -> T:
        """Run a plain function on the Trio thread, between two steps of its tasks."""
        if self.is_current:
            return function()
        self.check_can_wait()
        latch, results, errors = Latch(), list[T](), list[BaseException]()
        context = host_context()  # A replay answers each consumer as of its own event.

        def run() -> None:
            try:
                results.append(context.run(function))
            except BaseException as error:
                errors.append(error)
            latch.set()

        async def run_late() -> None:
            run()

        if not self.soon(run):
            self._run_late(Job(run_late))
        latch.wait()
        if errors:
            raise errors.pop()
        return results[0]

    def submit(self, job: Job[Any]) -> None:
        def start() -> None:
            if self._nursery is None:
                self._run_late(job)
            else:
                job.start(self._nursery)

        self.check_can_wait()
        if not self.soon(start):
            self._run_late(job)

    def cancel(self, job: Job[Any]) -> None:
        if not job.done.done():
            self.soon(job.scope.cancel)

    def before_io_wait(self, timeout: float) -> None:
        while self._deferred:
            self._deferred.pop()()

    def _run(self) -> None:
        if not self._claim.acquire(blocking=False):
            return
        try:
            trio.run(self._main, instruments=[self])
        except BaseException as error:
            if self._first.done.done():
                raise
            self._first.done.set_exception(error)
        finally:
            self._end()

    def _end(self) -> None:
        self._started.set()
        self.before_io_wait(0)
        atexit.unregister(self._stop_at_exit)
        self.ended.set_result(None)

    async def _main(self) -> None:
        self._token, self.clock = trio.lowlevel.current_trio_token(), trio.lowlevel.current_clock()
        async with trio.open_nursery() as self._nursery:
            self._started.set()
            await self._first.run()
            nursery, self._nursery = self._nursery, None
            nursery.cancel_scope.cancel()
        join_abandoned(_LOOKUP_S_MAX)

    def _run_late(self, job: Job[Any]) -> None:
        async def main() -> None:
            with trio.move_on_after(1):  # Nothing is left running that a longer wait could be for.
                await job.run()

        late = threading.Thread(target=lambda: trio.run(main, clock=self.clock), name="venuekit")
        late.start()
        late.join()

    def _stop_at_exit(self) -> None:
        """Close what the program left open, so that its recording is complete."""
        if self._thread.is_alive():
            self.cancel(self._first)
            self._thread.join(EXIT_S_MAX)
