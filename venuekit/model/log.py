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
# What a record may be about. Each becomes an attribute of it, and a field of a JSON log line.
FIELDS = ("market", "channel", "reason", "venue", "account", "client")

_logger = logging.getLogger("venuekit")
_backlog: queue.Queue[Callable[[], None] | threading.Event] = queue.Queue(BACKLOG_MAX)
_starting = threading.Lock()
_thread: threading.Thread | None = None
_dropped = 0


def log(level: int, message: str, *args: object, **fields: object) -> None:
    """Never blocks. Past BACKLOG_MAX, records are dropped and a later one says how many."""
    global _thread, _dropped
    if not _logger.isEnabledFor(level):
        return
    if _dropped:
        message += f" ({_dropped} earlier records were dropped: a log handler is too slow)"
    path, line, function, _ = _logger.findCaller(stacklevel=2)
    record = _logger.makeRecord(_logger.name, level, path, line, message, args, None, function)
    vars(record).update(fields)
    job = partial(copy_context().run, _handle, record)
    with _starting:
        if _thread is None or not _thread.is_alive():
            _thread = threading.Thread(target=_run_handlers, name="venuekit-log", daemon=True)
            _thread.start()
        try:
            _backlog.put_nowait(job)
            _dropped = 0
        except queue.Full:
            _dropped += 1


def flush_log(wait_s_max: float = 0.5) -> None:
    """Block until the handlers have seen what was logged so far, and end their thread if idle."""
    reached = threading.Event()
    with _starting:
        if (thread := _thread) is None or not thread.is_alive() or _backlog.full():
            return
        _backlog.put_nowait(reached)
    if reached.wait(wait_s_max) and _thread is not thread:
        thread.join()


def _handle(record: logging.LogRecord) -> None:
    # The ledger logs from under EXACT, where a handler's division would exhaust memory.
    if decimal.getcontext().prec == decimal.MAX_PREC:
        decimal.setcontext(decimal.Context())
    _logger.handle(record)


def _run_handlers() -> None:
    global _thread
    while _thread is threading.current_thread():
        if isinstance(job := _backlog.get(), threading.Event):
            with _starting:
                if _backlog.empty():
                    _thread = None
            job.set()
        else:
            job()
