"""A live feed's recording, which can rotate to a new file by size or by age."""

import math
import os
import time
from collections.abc import Callable, Iterable

import trio

from venuekit.capture.parts import RecordingFolder
from venuekit.capture.records import Record
from venuekit.capture.writer import Writer
from venuekit.feed import options
from venuekit.model.errors import RecordingError
from venuekit.wire.tasks import Signal

CLOSE_S_MAX = 2


class Recording:
    """The open file of a live feed's recording. Raises UsageError for a bad limit."""

    def __init__(
        self, path: str | os.PathLike[str], rotate_bytes: int | None, rotate_s: float | None
    ) -> None:
        if rotate_bytes is not None:
            options.check_count("rotate_bytes", rotate_bytes)
        if rotate_s is not None:
            options.check_positive("rotate_s", rotate_s)
        self._part_bytes, self._part_s = rotate_bytes or math.inf, rotate_s or math.inf
        self._is_on_round_times = isinstance(path, RecordingFolder) and rotate_s is not None
        self._signal = Signal()
        self.writer = Writer(
            path,
            rotating=bool(rotate_bytes or rotate_s),
            part_bytes_max=self._part_bytes,
            on_full=self._signal.notify,
        )

    @property
    def error(self) -> RecordingError | None:
        return self.writer.error

    async def rotate(self, describe: Callable[[], Iterable[Record]]) -> None:
        # This is a separate task, so that a part never begins halfway through a message.
        while True:
            if self._is_on_round_times:
                due_s = (time.time() // self._part_s + 1) * self._part_s
                # The wall clock is read often, since it can step or the machine can sleep.
                while (left_s := due_s - time.time()) > 0 and not self._is_full():
                    await self._wait_until_full(min(left_s, 1))
                await trio.lowlevel.checkpoint()
            else:
                await self._wait_until_full(self._part_s)
            self.writer.rotate(describe())

    def _is_full(self) -> bool:
        return self.writer.part_bytes >= self._part_bytes

    async def _wait_until_full(self, wait_s_max: float) -> None:
        with trio.move_on_after(wait_s_max):
            await self._signal.wait_for(self._is_full)

    def close(self) -> None:
        # This is synchronous so that it works when cancelled. It normally takes milliseconds.
        self.writer.close(CLOSE_S_MAX)
