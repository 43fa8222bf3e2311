"""Keeps one worker running: starts it, watches its heartbeat, and restarts it."""

import logging
import os
import random
import subprocess
import sys
from contextlib import suppress
from time import monotonic

import msgspec
import trio

from venuekit.model.errors import VenuekitError, excerpt
from venuekit.model.events import State
from venuekit.model.log import log
from venuekit.shard.messages import WorkerJob, WorkerMessage
from venuekit.shard.seqlock import SeqlockSlot
from venuekit.shard.shared_books import DETAIL_LENGTH_MAX, HUNG_S, WorkerHeartbeat, encode
from venuekit.wire.pacing import Backoff

START_S_MAX = 60
HEALTHY_S = 60
_WATCH_EVERY_S = 0.25


class WorkerSupervisor:
    def __init__(self, job: WorkerJob, heartbeat: SeqlockSlot) -> None:
        self._ready = False
        self._settled = trio.Event()
        self._job = job
        self._heartbeat = heartbeat
        self._failure: VenuekitError | None = None

    async def wait_ready(self) -> None:
        """Wait until the worker has subscribed, or raise the reason why it could not.

        `run` does not raise it, so that a mistake that several workers hit is still one error.
        """
        await self._settled.wait()
        if not self._ready:
            assert self._failure is not None
            raise self._failure

    async def run(self) -> None:
        backoff = Backoff(random.Random(), first_s=0.25)
        try:
            while True:
                began_s, self._failure = monotonic(), None
                outcome = await self._run_process()
                if not self._ready:
                    self._failure = self._failure or VenuekitError(
                        f"Worker {self._job.worker} {outcome} on starting. See its standard error."
                    )
                    self._settled.set()
                    return
                self._write_state("disconnected", f"its worker {outcome}")
                if monotonic() - began_s >= HEALTHY_S:
                    backoff.reset()
                delay_s = backoff.next_s()
                log(
                    logging.WARNING,
                    "Worker %d of %s %s; restarting it in %.1f s",
                    *(self._job.worker, self._job.name, outcome, delay_s),
                )
                await trio.sleep(delay_s)
                self._job = msgspec.structs.replace(self._job, generation=self._job.generation + 1)
                self._write_state("connecting", "its worker is starting")
        finally:
            self._write_state("ended", "the feed has been closed")

    def _write_state(self, state: State, detail: str) -> None:
        """Write the heartbeat. A slot has one writer, so no worker process may be running."""
        heartbeat = WorkerHeartbeat(
            self._job.generation, state, monotonic(), excerpt(detail, DETAIL_LENGTH_MAX)
        )
        self._heartbeat.write(encode(heartbeat))

    async def _run_process(self) -> str:
        """Run one process, and return how it ended. The process never outlives this call."""
        try:
            # A fresh interpreter: a fork would copy the user's threads and Trio's state, and
            # multiprocessing's spawn would run the user's main module again.
            process = await trio.lowlevel.open_process(
                [sys.executable, "-P", "-m", "venuekit.shard.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=(self._job.books_fd, self._job.limits_fd),
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                process_group=0,  # Ctrl-C is the owner's to handle.
            )
        except OSError as error:
            return f"could not be run ({error})"
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._cancel_if_hung, nursery.cancel_scope)
                with suppress(trio.BrokenResourceError):
                    await process.stdin.send_all(encode(self._job))
                await process.stdin.aclose()
                await self._read_messages(process.stdout)
                status = await process.wait()
                nursery.cancel_scope.cancel()
                if self._failure:
                    return f"failed ({self._failure})"
                return f"got signal {-status}" if status < 0 else f"exited with status {status}"
        finally:
            process.kill()  # It holds nothing that needs saving.
            with trio.CancelScope(shield=True):
                await process.wait()
                await process.stdin.aclose()
                await process.stdout.aclose()
        return "hung"

    async def _cancel_if_hung(self, scope: trio.CancelScope) -> None:
        version, due_s = self._heartbeat.version(), monotonic() + START_S_MAX
        while True:
            await trio.sleep(_WATCH_EVERY_S)
            now_s = monotonic()
            if (latest := self._heartbeat.version()) != version:
                version, due_s = latest, now_s + HUNG_S
            elif now_s >= due_s:
                scope.cancel()

    async def _read_messages(self, pipe: trio.abc.ReceiveStream) -> None:
        rest = b""
        async for chunk in pipe:
            *lines, rest = (rest + chunk).split(b"\n")
            for line in lines:
                # Skip other lines: a site hook may print before the worker's first statement.
                with suppress(msgspec.DecodeError):
                    self._handle(msgspec.json.decode(line, type=WorkerMessage))

    def _handle(self, message: WorkerMessage) -> None:
        if message.kind == "ready":
            self._ready = True
            self._settled.set()
        elif message.kind == "failed":
            self._failure = message.failure()
        else:
            log(message.level, "Worker %d: %s", self._job.worker, message.text)
