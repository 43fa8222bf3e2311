"""The messages between the owner and a worker, on the worker's standard input and output.

The job is sent through the pipe because a proxy's password would show in a command line.
"""

from typing import Any, Literal, Self

import msgspec

from venuekit.feed.levels import BookLevels
from venuekit.model import errors


class WorkerJob(msgspec.Struct, frozen=True, kw_only=True):
    """What a worker must do. `markets` are keyed by index, and `settings` are for `open_feed`."""

    name: str
    owner_pid: int
    books_fd: int
    limits_fd: int
    worker: int
    generation: int
    cpu: int | None
    log_level: int
    markets: dict[int, str]
    settings: dict[str, Any]
    levels: BookLevels = BookLevels()

    def __repr__(self) -> str:
        return f"<job of worker {self.worker}>"


class WorkerMessage(msgspec.Struct, frozen=True):
    """One line from a worker: it is ready, it has something to log, or it has failed."""

    kind: Literal["ready", "log", "failed"]
    text: str = ""
    level: int = 0
    error: str = ""
    matches: tuple[str, ...] = ()

    @classmethod
    def of(cls, error: BaseException) -> Self:
        matches = error.matches if isinstance(error, errors.UnknownMarket) else ()
        return cls("failed", str(error), error=type(error).__name__, matches=matches)

    def failure(self) -> errors.VenuekitError:
        if self.error == errors.UnknownMarket.__name__:
            return errors.UnknownMarket(self.text, self.matches)
        kinds = {kind.__name__: kind for kind in (errors.UnknownVenue, errors.AdapterError)}
        return kinds.get(self.error, errors.UsageError)(self.text)
