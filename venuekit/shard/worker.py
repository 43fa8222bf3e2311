"""A worker process: an ordinary feed, a book writer and a heartbeat. Run it with `python -m`."""

import faulthandler
import gc
import logging
import math
import mmap
import os
import signal
import sys
import threading
from contextlib import suppress
from time import monotonic, time_ns

import msgspec
import trio

from venuekit.feed.live import open_feed_on
from venuekit.feed.stream import Stream
from venuekit.model.errors import AdapterError, UsageError
from venuekit.shard import lockfile
from venuekit.shard.messages import WorkerJob, WorkerMessage
from venuekit.shard.rate_limits import SharedRateLimits
from venuekit.shard.shared_books import (
    HEARTBEAT_EVERY_S,
    HUNG_S,
    SILENT_S,
    SharedBooks,
    WorkerHeartbeat,
    encode,
)
from venuekit.shard.writer import BookWriter
from venuekit.wire.network import Network
from venuekit.wire.tasks import first_error

REPORT_EVERY_S = 1


class MachineClock(trio.abc.Clock):
    """A Trio clock without Trio's random offset, so that other processes can read its times."""

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        return monotonic()

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - monotonic()


class OwnerPipe(logging.Handler):
    """Sends messages to the owner on standard output, and redirects prints to standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._fd = os.dup(1)
        self._sending = threading.Lock()
        os.dup2(2, 1)

    def emit(self, record: logging.LogRecord) -> None:
        self.send(WorkerMessage("log", record.getMessage()[:4000], record.levelno))

    def send(self, message: WorkerMessage) -> None:
        with self._sending, suppress(BrokenPipeError):
            os.write(self._fd, encode(message) + b"\n")


class Worker:
    def __init__(self, job: WorkerJob, pipe: OwnerPipe) -> None:
        shared = SharedBooks.open(job.books_fd, mmap.ACCESS_WRITE)
        assert shared is not None
        self._job = job
        self._pipe = pipe
        self._shared = shared
        self._heartbeat = shared.heartbeats[job.worker]
        self._limits = SharedRateLimits(job.limits_fd, job.worker)

    async def run(self) -> None:
        """Keep the books until the owner has gone."""
        job = self._job
        async with (
            open_feed_on(
                Network(allowances=self._limits), book_levels=job.levels, **job.settings
            ) as feed,
            trio.open_nursery() as nursery,
        ):
            writer = BookWriter(feed, self._shared, job)
            async with feed.subscribe(handler=writer.mark_changed, age_budget_s=math.inf) as stream:
                nursery.start_soon(writer.run)
                nursery.start_soon(self._subscribe, stream, writer)
                await self._send_heartbeats(writer)
                await self._clean_up()
                nursery.cancel_scope.cancel()

    async def _subscribe(self, stream: Stream, writer: BookWriter) -> None:
        try:
            await stream.add(*self._job.markets.values())
        except UsageError:
            if not self._job.generation:
                raise
            # A market that was delisted since the first start must not stop the others.
            for index, market in self._job.markets.items():
                try:
                    await stream.add(market)
                except UsageError as error:
                    writer.refuse(index, error)
        writer.flush()
        writer.report(0)
        # Send from a thread, since the pipe fills while the owner's loop is busy.
        await trio.to_thread.run_sync(
            self._pipe.send, WorkerMessage("ready"), abandon_on_cancel=True
        )

    async def _send_heartbeats(self, writer: BookWriter) -> None:
        job, woke_s = self._job, monotonic()
        while os.getppid() == job.owner_pid:
            # The kernel ends a worker whose loop hangs, even if no owner is left to do it.
            signal.alarm(HUNG_S)
            before_s, woke_s, woke_ns = woke_s, monotonic(), time_ns()
            writer.flush()
            # After a pause the books are stale. Skip a heartbeat, so that they can catch up.
            if woke_s - before_s < SILENT_S:
                beat = WorkerHeartbeat(
                    job.generation, "connected", woke_s, None, os.getpid(), job.cpu, woke_ns
                )
                self._heartbeat.write(encode(beat))
            writer.report(REPORT_EVERY_S)
            await trio.sleep(HEARTBEAT_EVERY_S)

    async def _clean_up(self) -> None:
        """Mark the feed as ended and remove its file, which a killed owner could not do."""
        ended = WorkerHeartbeat(self._job.generation, "ended", 0, "the feed's owner has gone")
        self._heartbeat.write(encode(ended))
        # Take the lock, or a slow worker could remove the file of the name's next owner.
        async with self._limits.locked():
            lockfile.remove(self._job.books_fd, lockfile.path_of(self._job.name))


def _pin(cpu: int) -> None:
    try:
        os.sched_setaffinity(0, {cpu})
    except (OSError, OverflowError):
        allowed = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
        raise UsageError(
            f"No worker can run on CPU {cpu}. Choose `cpus` from: {allowed}."
        ) from None


def main() -> int:
    pipe = OwnerPipe()
    job = msgspec.json.decode(sys.stdin.buffer.read(), type=WorkerJob)
    logger = logging.getLogger("venuekit")
    logger.setLevel(job.log_level)
    logger.addHandler(pipe)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    faulthandler.register(signal.SIGALRM, chain=True)  # Shows where it hung.
    try:
        if job.cpu is not None:
            _pin(job.cpu)
        gc.freeze()  # A full collection stops every book, and most of it goes on imported modules.
        trio.run(Worker(job, pipe).run, clock=MachineClock())
        return 0
    except* (UsageError, AdapterError) as group:
        pipe.send(WorkerMessage.of(first_error(group)))
    return 1


if __name__ == "__main__":
    sys.exit(main())
