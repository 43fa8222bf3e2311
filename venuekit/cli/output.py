"""Where a command's results, messages and logs go."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO, cast

from rich.console import Console
from rich.live import Live

from venuekit.cli.outlet import Outlet
from venuekit.model.errors import excerpt
from venuekit.model.log import flush_log

_CLOSE_S_MAX = 0.4
_MESSAGE_LENGTH_MAX = 2_000
_LOGIN = re.compile(r"(?<=://)\S*@")


class Output:
    """Results go to `out`, and all else to `err`. Any thread may call `tell`."""

    def __init__(self) -> None:
        self.out, self.err = Outlet(sys.stdout), Outlet(sys.stderr)
        self.console = Console(
            file=cast(TextIO, self.out),
            force_terminal=self.out.isatty(),
            # Nothing is folded or left out to fit a file or a pipe.
            width=None if self.out.isatty() else 1_000,
            markup=False,
            emoji=False,
            highlight=False,
        )
        self._live = False

    @property
    def interactive(self) -> bool:
        return self.console.is_terminal and not self.console.is_dumb_terminal

    def tell(self, message: str) -> None:
        """One line on standard error, or above the live table where they share a terminal."""
        line = excerpt(_LOGIN.sub("***@", message), _MESSAGE_LENGTH_MAX)
        if self._live and self.err.isatty():
            self.console.print(line, soft_wrap=True)
        else:
            self.err.write(line + "\n")

    @contextmanager
    def live(self) -> Iterator[Live]:
        """A part of the terminal to draw in again and again. It is wiped at the end."""
        with Live(
            console=self.console, auto_refresh=False, transient=True, vertical_overflow="crop"
        ) as live:
            self._live = True
            try:
                yield live
            finally:
                self._live = False


class _LogHandler(logging.Handler):
    def __init__(self, output: Output) -> None:
        super().__init__()
        self._output = output
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))

    def emit(self, record: logging.LogRecord) -> None:
        self._output.tell(self.format(record))


@contextmanager
def open_output() -> Iterator[Output]:
    """Takes over logging. On leaving, a reader that has stopped is not waited for."""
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
