"""Writing a recording. Compression, flushing and opening the next part happen on a thread."""

import gzip
import io
import logging
import os
import secrets
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import msgspec

from venuekit.capture.parts import part_path
from venuekit.capture.records import FORMAT, VERSION, Header, Record, Unsubscribe
from venuekit.model.errors import RecordingError, UsageError, excerpt
from venuekit.model.log import log

FLUSH_EVERY_S = 0.2
BACKLOG_BYTES_MAX = 512 * 2**20

_encode = msgspec.json.Encoder().encode


class Writer:
    """A writer of one recording. Only `close` blocks. A failure sets `error` and stops it.

    With `rotating`, the parts of `day.jsonl.gz` are `day.000001.jsonl.gz` and so on. A file that
    has something in it is never overwritten.
    """

    def __init__(self, path: str | os.PathLike[str], *, rotating: bool = False) -> None:
        self.error: RecordingError | None = None
        self.part_bytes = 0
        self._path = Path(path).expanduser()
        self._recording = secrets.token_hex(8) if rotating else None
        self._part = 1
        self._backlog: deque[bytes | Path] = deque()
        # Each has one writing thread, so neither needs a lock.
        self._bytes_queued = self._bytes_written = 0
        self._held: list[Record] = []
        self._closing = threading.Event()
        self._files = ExitStack()
        try:
            self._open(self._part_path())
        except (OSError, ValueError) as error:
            raise UsageError(self._describe(error)) from None
        self._write_header()
        self._thread = threading.Thread(target=self._run, name="venuekit-record", daemon=True)
        self._thread.start()

    def write(self, record: Record) -> None:
        # An Unsubscribe is held until another record follows, so that a program's shutdown does
        # not end its recording by unsubscribing from every market.
        if type(record) is Unsubscribe:
            self._held.append(record)
            return
        if self._held:
            self._release()
        self._queue(_encode(record))

    def rotate(self, state: Iterable[Record]) -> None:
        """Begin the next part, with the records that let it replay alone."""
        self._release()
        if self.error is None:
            self._part += 1
            self._backlog.append(self._part_path())
            self._write_header()
            for record in state:
                self.write(record)
        self.part_bytes = 0

    def close(self, wait_s_max: float) -> None:
        self._closing.set()
        self._thread.join(wait_s_max)
        if self._thread.is_alive():
            self._fail(f"The end of {excerpt(self._path)} may be missing: the disk is too slow.")

    def _release(self) -> None:
        for record in self._held:
            self._queue(_encode(record))
        self._held.clear()

    def _queue(self, line: bytes) -> None:
        if self._bytes_queued - self._bytes_written > BACKLOG_BYTES_MAX:
            self._fail(
                f"Recording to {excerpt(self._path)} stopped: the disk fell "
                f"{BACKLOG_BYTES_MAX:,} bytes behind. Record fewer markets, or to a faster disk."
            )
        if self.error is None:
            self._bytes_queued += len(line) + 1
            self.part_bytes += len(line) + 1
            self._backlog.append(line)

    def _write_header(self) -> None:
        part = self._part if self._recording else None
        self._queue(_encode(Header(FORMAT, VERSION, self._recording, part)))

    def _part_path(self) -> Path:
        return self._path if self._recording is None else part_path(self._path, self._part)

    def _open(self, path: Path) -> None:
        self._files.close()
        self._current = path
        if path.is_file() and path.stat().st_size:
            raise FileExistsError("it already exists, and a recording is never overwritten")
        self._file: io.BufferedIOBase = self._files.enter_context(path.open("ab"))
        if path.suffix.lower() == ".gz":
            compressed = gzip.GzipFile("", "wb", compresslevel=3, fileobj=self._file)
            self._file = self._files.enter_context(compressed)

    def _run(self) -> None:
        try:
            with self._files:
                while not self._closing.wait(FLUSH_EVERY_S):
                    self._drain()
                self._drain()
        except OSError as error:
            self._fail(self._describe(error))
            self._backlog.clear()

    def _drain(self) -> None:
        lines: list[bytes] = []
        for _ in range(len(self._backlog)):
            if isinstance(item := self._backlog.popleft(), Path):
                self._put(lines)
                self._open(item)
            else:
                lines.append(item)
        self._put(lines)

    def _put(self, lines: list[bytes]) -> None:
        if lines:
            data = b"\n".join([*lines, b""])
            lines.clear()
            self._file.write(data)
            self._file.flush()  # For gzip a sync flush: all of it can be read after a kill.
            self._bytes_written += len(data)

    def _describe(self, error: Exception) -> str:
        cause = getattr(error, "strerror", None) or error
        return f"Cannot record to {excerpt(self._current)}: {excerpt(cause)}. Choose another path."

    def _fail(self, message: str) -> None:
        if self.error is None:
            self.error = RecordingError(message)
            log(logging.ERROR, "%s", message)
