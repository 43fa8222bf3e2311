"""Writing a recording. Compression, flushing and opening the next part happen on a thread."""

import errno
import logging
import math
import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from venuekit.capture.lines import MEMBER_BYTES_MAX, encode_frames, encode_record
from venuekit.capture.members import pack
from venuekit.capture.parts import RecordingFolder, claim, part_path
from venuekit.capture.records import FORMAT, VERSION, End, Header, Record, Unsubscribe
from venuekit.model.errors import RecordingError, UsageError, excerpt
from venuekit.model.log import log

FLUSH_EVERY_S = 0.2
BACKLOG_BYTES_MAX = 512 * 2**20


class _LargeFrame(NamedTuple):
    """A frame that is left for the thread to encode."""

    ns: int
    conn: int
    frame: bytes


class _NextPart(NamedTuple):
    """The place in the backlog where a part begins, and the time at which it did."""

    number: int
    ns: int


class Writer:
    """A writer of one recording. Only `close` blocks. A failure sets `error` and stops it.

    With `rotating`, the parts of `day.jsonl.gz` are `day.000001.jsonl.gz` and so on, and
    `on_full` is called once a part has `part_bytes_max`. A RecordingFolder names its own parts.
    A file that has something in it, or that another writer has open, is refused.

    Between `begin_batch` and `end_batch`, a text frame is recorded by appending it to `frames`.
    A record that is written meanwhile, for any connection, comes after the frames so far.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        rotating: bool = False,
        part_bytes_max: float = math.inf,
        on_full: Callable[[], None] = lambda: None,
    ) -> None:
        self._part_bytes_max, self._on_full = part_bytes_max, on_full
        self.error: RecordingError | None = None
        self.part_bytes = 0
        self.frames: list[bytes] = []
        self._batch_ns = self._batch_conn = self._last_ns = 0
        self._path = self._current = Path(path).expanduser()
        self._folder = path if isinstance(path, RecordingFolder) else None
        self._recording = secrets.token_hex(8) if rotating else None
        self._part = 1
        self._backlog: deque[bytes | _LargeFrame | _NextPart] = deque()
        # Each has one writing thread, so neither needs a lock.
        self._bytes_queued = self._bytes_written = 0
        self._held: list[Record] = []
        self._closing = threading.Event()
        self._files = ExitStack()
        try:
            self._open(_NextPart(1, time.time_ns()))
        except (OSError, ValueError) as error:
            raise UsageError(self._describe(error)) from None
        self._thread = threading.Thread(target=self._run, name="venuekit-record", daemon=True)
        self._thread.start()

    def begin_batch(self, ns: int, conn: int) -> None:
        self._batch_ns, self._batch_conn = ns, conn

    def end_batch(self) -> None:
        if self.frames:
            if self._held:
                self._release()
            ns, conn = self._batch_ns, self._batch_conn
            # A large frame takes many reads, so it is the first of its batch.
            if len(self.frames[0]) > MEMBER_BYTES_MAX:
                self._queue(_LargeFrame(ns, conn, self.frames.pop(0)))
            self._queue(encode_frames(ns, conn, self.frames))
            self.frames.clear()
            self._last_ns = ns

    def write(self, record: Record) -> None:
        self.end_batch()
        # An Unsubscribe is held until another record follows, so that a program's shutdown does
        # not end its recording by unsubscribing from every market.
        if type(record) is Unsubscribe:
            self._held.append(record)
            return
        if self._held:
            self._release()
        self._last_ns = getattr(record, "ns", self._last_ns)
        self._queue(encode_record(record))

    def rotate(self, state: Iterable[Record]) -> None:
        """Begin the next part, with the records that let it replay alone."""
        self._release()
        self._end_part()
        if self.error is None:
            self._part += 1
            self._backlog.append(_NextPart(self._part, time.time_ns()))
            for record in state:
                self.write(record)
        self.part_bytes = 0

    def close(self, wait_s_max: float) -> None:
        self._end_part()
        self._closing.set()
        self._thread.join(wait_s_max)
        if self._thread.is_alive():
            self._fail(f"The end of {excerpt(self._path)} may be missing: the disk is too slow.")

    def _release(self) -> None:
        for record in self._held:
            self._queue(encode_record(record))
        self._held.clear()

    def _queue(self, item: bytes | _LargeFrame) -> None:
        if self._bytes_queued - self._bytes_written > BACKLOG_BYTES_MAX:
            self._fail(
                f"Recording to {excerpt(self._path)} stopped: the disk fell "
                f"{BACKLOG_BYTES_MAX:,} bytes behind. Record fewer markets, or to a faster disk."
            )
        if self.error is None:
            size = len(item.frame if isinstance(item, _LargeFrame) else item)
            self._bytes_queued += size
            self.part_bytes += size
            self._backlog.append(item)
            if self.part_bytes >= self._part_bytes_max:
                self._on_full()

    def _end_part(self) -> None:
        if self._recording is not None:
            self._queue(encode_record(End(self._last_ns)))

    def _open(self, part: _NextPart) -> None:
        self._files.close()
        if self._folder is not None:
            self._current, file = self._folder.create_part(part.ns)
        else:
            self._current = part_path(self._path, part.number) if self._recording else self._path
            file = claim(self._current)
        self._file = self._files.enter_context(file)

    def _put_header(self, number: int) -> None:
        """It is written at once, in a gzip member of its own, so that it outlasts any cut."""
        header = Header(FORMAT, VERSION)
        if self._recording is not None:
            header = Header(FORMAT, VERSION, self._recording, number, has_end=True)
        self._put(encode_record(header), 0)

    def _run(self) -> None:
        try:
            with self._files:
                self._put_header(1)
                while not self._closing.wait(FLUSH_EVERY_S):
                    self._drain()
                self._drain()
        except OSError as error:
            self._fail(self._describe(error))
            self._backlog.clear()

    def _drain(self) -> None:
        lines: list[bytes] = []
        size = 0
        for _ in range(len(self._backlog)):
            item = self._backlog.popleft()
            if not isinstance(item, bytes) or size + len(item) > MEMBER_BYTES_MAX:
                self._put(b"".join(lines), size)
                lines, size = [], 0
            if isinstance(item, _NextPart):
                self._open(item)
                self._put_header(item.number)
            elif isinstance(item, _LargeFrame):
                self._put(encode_frames(item.ns, item.conn, [item.frame]), len(item.frame))
            else:
                lines.append(item)
                size += len(item)
        self._put(b"".join(lines), size)

    def _put(self, lines: bytes, bytes_queued: int) -> None:
        self._file.writelines(pack(lines) if self._current.suffix.lower() == ".gz" else [lines])
        self._file.flush()
        self._bytes_written += bytes_queued

    def _describe(self, error: Exception) -> str:
        cause = getattr(error, "strerror", None) or error
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        remedy = "Free some space, or choose another disk." if is_full else "Choose another path."
        return f"Cannot record to {excerpt(self._current)}: {excerpt(cause)}. {remedy}"

    def _fail(self, message: str) -> None:
        if self.error is None:
            self.error = RecordingError(message)
            log(logging.ERROR, "%s", message)
