"""Writes standard output or error on a thread, so that a stalled reader blocks nothing.

The thread writes straight to the descriptor. If it blocked inside `sys.stdout`, it would hold a
lock that the interpreter needs in order to exit.
"""

import errno
import os
import queue
import select
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TextIO

import trio

from venuekit.model.errors import VenuekitError

WRITES_WAITING_MAX = 10_000

# A pipe write of this size is atomic, so exiting while the reader is stalled cuts no line short.
_CHUNK_BYTES = getattr(select, "PIPE_BUF", 4096)


class ReaderGone(Exception):
    """The pipe was closed, as `head` does when it has read enough."""


class ThreadedWriter:
    """An output stream whose methods never block, except `close`. Rich can use it as a file."""

    def __init__(self, file: TextIO | None) -> None:
        # Python has None for a stream that was closed before it started.
        self._descriptor = file.fileno() if file else -1
        self.encoding = file.encoding if file else "utf-8"
        self._waiting: queue.SimpleQueue[Iterable[bytes] | Callable[[], None] | None]
        self._waiting = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._skipped = 0
        self._thread = threading.Thread(target=self._run, name="venuekit-output", daemon=True)
        self._thread.start()

    def put(self, lines: Iterable[bytes]) -> None:
        """Queue lines, which the thread iterates. None are dropped, so call `drain` to pace it."""
        self._waiting.put(lines)

    def write(self, text: str) -> None:
        """Queue text. If the queue is full it is dropped, and a later line says how much was."""
        if self._waiting.qsize() >= WRITES_WAITING_MAX:
            self._skipped += 1
            return
        if self._skipped:
            text = f"({self._skipped:,} lines are missing: they were not read in time)\n{text}"
            self._skipped = 0
        self.put([text.encode(self.encoding, "backslashreplace")])

    def flush(self) -> None:
        """Do nothing, because the thread does not buffer."""

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    async def drain(self) -> None:
        """Wait until all is written. Raises ReaderGone, or VenuekitError if writing failed."""
        done, token = trio.Event(), trio.lowlevel.current_trio_token()
        self._waiting.put(lambda: token.run_sync_soon(done.set))
        await done.wait()
        if _is_closed_pipe(self._failure):
            raise ReaderGone
        if isinstance(self._failure, OSError):
            raise VenuekitError(f"Cannot write the output: {self._failure.strerror}.")
        if self._failure is not None:
            raise self._failure

    def close(self, wait_s_max: float) -> None:
        self._waiting.put(None)
        self._thread.join(wait_s_max)

    def _run(self) -> None:
        while (item := self._waiting.get()) is not None:
            if callable(item):
                with suppress(trio.RunFinishedError):
                    item()
            elif self._failure is None:
                try:
                    self._send_lines(item)
                except Exception as error:
                    self._failure = error

    def _send_lines(self, lines: Iterable[bytes]) -> None:
        chunk = bytearray()
        for line in lines:
            if len(chunk) + len(line) > _CHUNK_BYTES:
                self._send(chunk)
            chunk += line
        self._send(chunk)

    def _send(self, chunk: bytearray) -> None:
        while chunk:
            try:
                del chunk[: self._write_some(chunk)]
            except BlockingIOError:  # Whoever shares the descriptor has made it non-blocking.
                select.select([], [self._descriptor], [])

    def _write_some(self, chunk: bytearray) -> int:
        if sys.platform == "win32" and self.isatty():
            # os.write would have the console read our UTF-8 in its own code page.
            with open(self._descriptor, "wb", buffering=0, closefd=False) as console:
                return console.write(chunk)
        return os.write(self._descriptor, chunk)


def _is_closed_pipe(error: Exception | None) -> bool:
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return True  # Windows reports a write to a closed pipe as an invalid argument.
    return isinstance(error, BrokenPipeError | ConnectionResetError)
