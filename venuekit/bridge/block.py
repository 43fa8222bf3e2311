"""An `async with` block of the Trio API, held open by a task while the host uses what it gave."""

import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, TypeVar

import trio

from venuekit.bridge.thread import Job, TrioThread, wait_done
from venuekit.model.errors import UsageError
from venuekit.model.log import flush_log, log

T = TypeVar("T")
Wrapped = TypeVar("Wrapped")

_CLOSED = "this feed or inventory is closed: its block has ended"


class Block(Generic[Wrapped]):
    """One block. It has a thread of its own, or else runs inside its `parent` and ends with it.

    `wrap` is called on the Trio thread, with the block and with what `open` gave. `entered` then
    gets its result, or is cancelled if the block ended first. `ended` is done after the clean-up.
    """

    def __init__(
        self,
        open: Callable[[], AbstractAsyncContextManager[T]],
        wrap: Callable[["Block[Any]", T], Wrapped],
        parent: "Block[Any] | None" = None,
    ) -> None:
        self._open, self._wrap, self._parent = open, wrap, parent
        self._job = Job(self._hold)
        self._children: trio.Nursery | None = None
        self._released = trio.Event()
        self._is_interrupted = self._is_reported = False
        self.is_started = self.is_leaving = False
        self.thread: TrioThread = parent.thread if parent else TrioThread(self._job)
        self.entered: Future[Wrapped] = Future()
        self.ended: Future[None] = self._job.done if parent else self.thread.ended
        self.ended.add_done_callback(self._on_end)

    def enter(self) -> None:
        """Begin to enter the block, without waiting."""
        if self.is_started:
            raise UsageError("This block has been entered before. Make the call again for another.")
        if self._parent is not None:
            self.thread.check_can_wait()
        try:
            self.is_started = True
            if self._parent is None:
                self.thread.start()
            else:
                self._parent.adopt(self._job)
        except BaseException:
            # Ctrl-C may have come before the job was handed over, and it would then never end.
            if self._parent is None:
                self.thread.cancel_unstarted()
            else:
                self.thread.soon(self._job.cancel_unstarted)
            raise

    def adopt(self, child: Job[None]) -> None:
        def start() -> None:
            if self._children is None:
                child.done.cancel()
            else:
                child.start(self._children)

        if not self.thread.soon(start):
            child.done.cancel()

    def result(self) -> Wrapped:
        """What the block gives, once `entered` is done. Raises what kept it from opening."""
        if not self.entered.cancelled():
            return self.entered.result()
        self._join()
        raise self.cause() or trio.ClosedResourceError(_CLOSED)

    def leave(self, *, cancel: bool = False) -> None:
        """Begin to leave the block, without waiting. `cancel` is for a body that has raised."""
        self.is_leaving = True
        self.thread.soon(self._job.scope.cancel if cancel else self._released.set)

    @property
    def failure(self) -> BaseException | None:
        """The error that came out of the block on the Trio thread, if it has ended with one."""
        done = self._job.done
        return done.exception() if done.done() and not done.cancelled() else None

    def finish(self, from_body: BaseException | None) -> None:
        """Once `ended` is done, raise the block's error, together with that of the host's body."""
        self._join()
        failure, was_reported, self._is_reported = self.failure, self._is_reported, True
        if failure is None or was_reported or (from_body and _holds(from_body, failure)):
            return
        if from_body is None:
            raise failure
        raise BaseExceptionGroup("venuekit and its block both failed", [failure, from_body])

    def check(self) -> None:
        """Raise the error that has ended this block, or one around it, behind the host's back."""
        if self._is_interrupted and (cause := self.cause()):
            raise cause

    def cause(self) -> BaseException | None:
        """Why a block that is ending does so. The error is known only after its clean-up."""
        if self.is_leaving:
            return None
        if not self.thread.is_current:
            wait_done(self._job.done)
        return self.failure or (self._parent.cause() if self._parent else None)

    def call(self, function: Callable[[], T]) -> T:
        try:
            return self.thread.call(function)
        finally:
            self.check()

    def submit(self, function: Callable[[], Awaitable[T]]) -> Job[T]:
        self.thread.submit(job := Job(function))
        return job

    def outcome(self, job: Job[T]) -> T:
        """The result of a job that is done."""
        self.check()
        if job.done.cancelled():
            raise trio.ClosedResourceError(_CLOSED)
        return job.done.result()

    def _on_end(self, _: object) -> None:
        # The host may be asleep, or have no block, and would then not know why all is quiet.
        if not self.entered.cancel() and self.failure and not self.is_leaving:
            message = "A stream, feed or inventory has failed with %s. Closing it raises the error."
            log(logging.ERROR, message, type(self.failure).__name__)
            if self._parent is None:
                flush_log()

    def _join(self) -> None:
        if self._parent is None:
            self.thread.join()

    async def _hold(self) -> None:
        async with self._open() as value:
            wrapped = self._wrap(self, value)
            # The children keep their errors to themselves, so this never raises a group of them.
            async with trio.open_nursery() as children:
                self._children = children
                try:
                    self.entered.set_result(wrapped)
                    await self._released.wait()
                except trio.Cancelled:
                    self._is_interrupted = True
                    raise
                finally:
                    self._children = None
                    children.cancel_scope.cancel()


def _holds(error: BaseException, part: BaseException) -> bool:
    inner = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    return error is part or any(_holds(each, part) for each in inner)
