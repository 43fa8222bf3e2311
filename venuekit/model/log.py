"""Standard logging, with the handlers run on a thread so that a slow one delays no price.

Handlers and their filters see the context variables of the task that logged.
"""

import decimal
import logging
import queue
import threading
from collections.abc import Callable
from contextvars import copy_context
from functools import partial

BACKLOG_MAX = 10_000

_logger = logging.getLogger("venuekit")
_backlog: queue.Queue[Callable[[], None]] = queue.Queue(BACKLOG_MAX)
_starting = threading.Lock()
_thread: threading.Thread | None = None
_dropped = 0


def log(level: int, message: str, *args: object) -> None:
    """Never blocks. Past BACKLOG_MAX, records are dropped and a later one says how many."""
    global _thread, _dropped
    if not _logger.isEnabledFor(level):
        return
    with _starting:
        if _thread is None or not _thread.is_alive():
            _thread = threading.Thread(target=_run_handlers, name="venuekit-log", daemon=True)
            _thread.start()
    if _dropped:
        message += f" ({_dropped} earlier records were dropped: a log handler is too slow)"
    path, line, function, _ = _logger.findCaller(stacklevel=2)
    record = _logger.makeRecord(_logger.name, level, path, line, message, args, None, function)
    try:
        _backlog.put_nowait(partial(copy_context().run, _handle, record))
        _dropped = 0
    except queue.Full:
        _dropped += 1


def flush_log(wait_s_max: float = 0.5) -> None:
    """Block until the handlers have seen what was logged so far."""
    if _backlog.unfinished_tasks and not _backlog.full():
        reached = threading.Event()
        _backlog.put(reached.set)
        reached.wait(wait_s_max)


def _handle(record: logging.LogRecord) -> None:
    # The ledger logs from under EXACT, where a handler's division would exhaust memory.
    if decimal.getcontext().prec == decimal.MAX_PREC:
        decimal.setcontext(decimal.Context())
    _logger.handle(record)


def _run_handlers() -> None:
    while True:
        job = _backlog.get()
        try:
            job()
        finally:
            _backlog.task_done()
