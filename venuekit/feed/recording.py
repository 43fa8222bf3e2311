"""A live feed's recording, and when it moves on to a new part."""

import math
import os
from collections.abc import Callable, Iterable

import trio

from venuekit.capture.records import Record
from venuekit.capture.writer import Writer
from venuekit.feed import options
from venuekit.model.errors import RecordingError, UsageError
from venuekit.wire.tasks import Signal

CLOSE_S_MAX = 2


class Recording:
    def __init__(self, writer: Writer, part_bytes: float, part_s: float) -> None:
        self._writer = writer
        self._part_bytes = part_bytes
        self._part_s = part_s
        self._signal = Signal()

    @classmethod
    def of(
        cls, path: str | os.PathLike[str] | None, rotate_bytes: int | None, rotate_s: float | None
    ) -> "Recording | None":
        rotating = rotate_bytes is not None or rotate_s is not None
        if path is None:
            if rotating:
                raise UsageError("There is no recording to rotate. Say where to record it.")
            return None
        if rotate_bytes is not None:
            options.check_count("rotate_bytes", rotate_bytes)
        if rotate_s is not None:
            options.check_positive("rotate_s", rotate_s)
        return cls(Writer(path, rotating=rotating), rotate_bytes or math.inf, rotate_s or math.inf)

    @property
    def error(self) -> RecordingError | None:
        return self._writer.error

    def write(self, record: Record) -> None:
        self._writer.write(record)
        if self._writer.part_bytes >= self._part_bytes:
            self._signal.notify()

    async def rotate(self, describe: Callable[[], Iterable[Record]]) -> None:
        # A task of its own, so that a part never begins in the middle of a message's effects.
        while True:
            with trio.move_on_after(self._part_s):
                await self._signal.wait_for(lambda: self._writer.part_bytes >= self._part_bytes)
            self._writer.rotate(describe())

    def close(self) -> None:
        # Blocks, for milliseconds unless the disk has hung: it must work when cancelled too.
        self._writer.close(CLOSE_S_MAX)
