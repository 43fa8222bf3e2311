"""Where a command's results, messages and logs go."""

import json
import logging
import re
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from typing import Any, TextIO, cast

import trio
from rich.console import Console, RenderableType
from rich.live import Live
from rich.text import Text

from venuekit.cli.json_lines import line
from venuekit.cli.writer import ThreadedWriter
from venuekit.model.errors import excerpt
from venuekit.model.log import FIELDS, flush_log

FRAME_S = 0.25

_ANNOUNCEMENTS_KEPT = 8
_CLOSE_S_MAX = 0.4
_MESSAGE_LENGTH_MAX = 2_000
_LOGIN = re.compile(r"(?<=://)\S*@")
_STAMPED = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S")
_MESSAGE_ONLY = logging.Formatter()


class Output:
    """A command's output. Results go to `out`, and messages and logs to `err`.

    Results take one of three forms: JSON lines, a live table on a terminal, or plain lines.
    """

    def __init__(self) -> None:
        self.out, self.err = ThreadedWriter(sys.stdout), ThreadedWriter(sys.stderr)
        # An old Windows console would show escape sequences as text.
        takes_escapes = self.out.isatty() and not Console().legacy_windows
        self.console = Console(
            file=cast(TextIO, self.out),
            force_terminal=takes_escapes,
            # Nothing is folded or left out to fit a file or a pipe.
            width=None if self.out.isatty() else 1_000,
            markup=False,
            emoji=False,
            highlight=False,
        )
        self.as_json = self.logs_json = False
        self.announcements: deque[Text] = deque(maxlen=_ANNOUNCEMENTS_KEPT)
        self._is_drawing = False

    @property
    def is_live(self) -> bool:
        return self.console.is_terminal and not self.console.is_dumb_terminal and not self.as_json

    def tell(self, message: str, level: str = "INFO", **fields: object) -> None:
        """Write a line to standard error, or above the live table. Any thread may call it.

        Only a JSON log shows `level` and `fields`.
        """
        if self.logs_json:
            self._write_err(_json_log_line(time.time(), level, message, fields))
        else:
            self._write_err(_sanitize(message))

    def log(self, record: logging.LogRecord) -> None:
        if self.logs_json:
            text = _MESSAGE_ONLY.format(record)
            self._write_err(_json_log_line(record.created, record.levelname, text, vars(record)))
        else:
            self._write_err(_sanitize(_STAMPED.format(record)))

    def _write_err(self, text: str) -> None:
        if self._is_drawing and self.err.isatty():
            self.console.print(text, soft_wrap=True)
        else:
            self.err.write(text + "\n")

    def result(self, fields: dict[str, object], text: str) -> None:
        """Write one result: the fields as a JSON line, or else the text."""
        plain_line = f"{text}\n".encode(self.out.encoding, "backslashreplace")
        self.out.put([line(fields) if self.as_json else plain_line])

    def announce(self, text: str, style: str = "", **fields: Any) -> None:
        """Show a timestamped line: under the live table, or wherever it keeps out of the JSON.

        With a JSON log it is a line of that log, which has the `fields`.
        """
        if self.is_live:
            self.announcements.append(Text(stamped(text), style, no_wrap=True, overflow="ellipsis"))
        elif self.as_json or self.logs_json:
            self.tell(text if self.logs_json else stamped(text), **fields)
        else:
            self.out.write(stamped(text) + "\n")

    async def keep_drawing(self, frame: Callable[[], RenderableType]) -> None:
        """Redraw the live table, if there is one, until cancelled. Raises if writing fails."""
        live = Live(
            console=self.console, auto_refresh=False, transient=True, vertical_overflow="crop"
        )
        with live if self.is_live else nullcontext():
            self._is_drawing = self.is_live
            try:
                while True:
                    if self.is_live:
                        live.update(frame())
                        # A full screen takes tens of milliseconds, which would delay the feed.
                        await trio.to_thread.run_sync(live.refresh)
                    await self.out.drain()
                    await trio.sleep(FRAME_S)
            finally:
                self._is_drawing = False


def stamped(text: str) -> str:
    return f"{time.strftime('%H:%M:%S')} {excerpt(text, 500)}"


def _sanitize(message: str) -> str:
    return excerpt(_LOGIN.sub("***@", message), _MESSAGE_LENGTH_MAX)


def _json_log_line(time_s: float, level: str, message: str, fields: Mapping[str, object]) -> str:
    """It is ASCII, so that it stays JSON whatever the encoding of standard error."""
    moment = datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")
    about = {x: None if fields.get(x) is None else _sanitize(str(fields[x])) for x in FIELDS}
    head = {"time": moment.replace("+00:00", "Z"), "level": level, "message": _sanitize(message)}
    return json.dumps(head | about, separators=(",", ":"))


class _LogHandler(logging.Handler):
    def __init__(self, output: Output) -> None:
        super().__init__()
        self._output = output

    def emit(self, record: logging.LogRecord) -> None:
        self._output.log(record)


@contextmanager
def open_output() -> Iterator[Output]:
    """Open the output and send logging to it. Leaving does not wait for a stalled reader."""
    output = Output()
    handler, logger = _LogHandler(output), logging.getLogger("venuekit")
    level = logger.level
    logging.root.addHandler(handler)
    try:
        yield output
    finally:
        with suppress(KeyboardInterrupt):
            flush_log()
            output.out.close(_CLOSE_S_MAX)
            output.err.close(_CLOSE_S_MAX)
        logging.root.removeHandler(handler)
        logger.setLevel(level)
