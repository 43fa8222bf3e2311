"""`open_sharded_feed`: the shared files, and a supervisor for each worker."""

import logging
import os
import secrets
import tempfile
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import ExitStack, asynccontextmanager
from time import monotonic

import trio

from venuekit.book.compiled import warn_once_if_not_compiled
from venuekit.feed import options
from venuekit.feed.levels import BookLevels
from venuekit.feed.live import CheckedSettings, FeedSettings
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.log import flush_log
from venuekit.model.names import parse_name
from venuekit.model.patterns import is_pattern
from venuekit.session.freshness import LAG_S_MAX
from venuekit.shard import lockfile
from venuekit.shard.messages import WorkerJob
from venuekit.shard.rate_limits import USAGE_BYTES
from venuekit.shard.reader import POLL_S, ShardReader
from venuekit.shard.shared_books import ShardPlan, SharedBooks, reserve
from venuekit.shard.supervisor import WorkerSupervisor
from venuekit.wire.frames import MESSAGE_BYTES_MAX
from venuekit.wire.network import Network
from venuekit.wire.tasks import open_boundary_nursery
from venuekit.wire.trio_only import trio_only

DEPTH = 10
WORKERS_MAX = 256
DEPTH_MAX = 5000


class ShardedFeed(ShardReader):
    """The owner's view of a sharded feed. Other processes attach to it by its `name`."""

    def __init__(self, name: str, cleanup: ExitStack) -> None:
        super().__init__(name)
        cleanup.callback(self._close)

    async def wait_synchronized(self, *markets: str) -> None:
        """Wait until the markets' books, or all, are synchronized.

        Raises BookNotSynchronized if one has ended, or is not in this feed.
        """
        await trio.lowlevel.checkpoint()
        while self._unsynchronized(markets):  # noqa: ASYNC110
            await trio.sleep(10 * POLL_S)

    async def wait_changed(self) -> tuple[str, ...]:
        """Wait until a book or its state changes, and return the markets changed since last time.

        The first call returns every market. It is safe to cancel: no change is lost.
        """
        await trio.lowlevel.checkpoint()
        while not (changed := self._changed()):  # noqa: ASYNC110
            await trio.sleep(POLL_S)
        return changed


@trio_only("open_sharded_feed", "Run it in a process of its own, and read it with `attach_feed`.")
@asynccontextmanager
async def open_sharded_feed(
    *markets: str,
    workers: int = 2,
    cpus: Iterable[int] | None = None,
    depth: int | None = None,
    name: str | None = None,
    book_levels: int | None = None,
    book_intervals_ms: Mapping[str, int] | None = None,
    environments: Mapping[str, str] | None = None,
    endpoints: Mapping[str, str] | None = None,
    proxy: str | None = None,
    message_bytes_max: int = MESSAGE_BYTES_MAX,
    user_agent: str | None = None,
    lag_s_max: float | None = LAG_S_MAX,
    busy_poll: bool = False,
) -> AsyncIterator[ShardedFeed]:
    """Keep the markets' books in worker processes, until the block ends.

    Args:
        workers: How many processes to run, at most one for each market. They take markets in turn.
        cpus: The cores to pin them to, in turn. None takes the highest that this process may
            use, if there is one for each worker, and `()` pins none.
        depth: How many levels of each side are published. None publishes 10, or what a venue
            with fewer has.
        name: The name to give to `attach_feed`. The default is a random one.
        busy_poll: Have each worker spin on its sockets, which takes the whole of its core.

    The other arguments are those of `open_feed`.

    Raises:
        UsageError: On entering, if an argument or a market is wrong, or the name is in use.
    """
    options.check_count("workers", workers)
    if workers > WORKERS_MAX:
        raise UsageError(f"workers={workers} is over the limit of {WORKERS_MAX}.")
    name = lockfile.normalize_name(secrets.token_hex(8) if name is None else name)
    if pattern := next(filter(is_pattern, markets), None):
        raise UsageError(
            f"A sharded feed cannot follow the pattern {excerpt(pattern, 60)!r}, because its "
            "markets are fixed when it opens. Pass their names, which `venuekit instruments` lists."
        )
    typed = {str(parse_name(market)): market for market in markets}
    if not typed:
        raise UsageError("Name the markets to keep, such as 'a:BTC-USDT', 'a:ETH-USDT'.")
    settings = {
        "book_intervals_ms": dict(book_intervals_ms or {}),
        "environments": dict(environments or {}),
        "endpoints": dict(endpoints or {}),
        "proxy": proxy,
        "user_agent": user_agent,
        "message_bytes_max": message_bytes_max,
        "lag_s_max": lag_s_max,
        "busy_poll": busy_poll,
    }
    # Checked here, so that a mistake is found before any process is started.
    levels = CheckedSettings(Network(), FeedSettings(book_levels=book_levels, **settings)).levels  # type: ignore[arg-type]
    levels_needed, depth = depth, DEPTH if depth is None else depth
    options.check_depth(depth, levels.wanted)
    if depth > DEPTH_MAX:
        raise UsageError(f"depth={depth} is over the limit of {DEPTH_MAX}.")
    plan = ShardPlan(tuple(typed), min(workers, len(typed)), depth)
    pins = _choose_cpus(cpus, plan.workers)
    warn_once_if_not_compiled()
    with ExitStack() as undo:
        undo.callback(flush_log)
        undo.callback(os.close, fd := await lockfile.claim(name))
        undo.callback(lockfile.remove, fd, lockfile.path_of(name))
        undo.callback((shared := SharedBooks.create(fd, plan, monotonic())).close)
        limits = undo.enter_context(tempfile.TemporaryFile(dir=lockfile.folder()))
        reserve(limits.fileno(), plan.workers * USAGE_BYTES)
        feed = ShardedFeed(name, undo)
        jobs = [
            WorkerJob(
                name=name,
                owner_pid=os.getpid(),
                books_fd=fd,
                limits_fd=limits.fileno(),
                worker=worker,
                generation=0,
                cpu=pins[worker % len(pins)] if pins else None,
                log_level=logging.getLogger("venuekit").getEffectiveLevel(),
                markets={index: typed[plan.markets[index]] for index in plan.indexes(worker)},
                settings=settings,
                levels=BookLevels(levels.wanted, max(levels.needed, levels_needed or 0)),
            )
            for worker in range(plan.workers)
        ]
        supervisors = [WorkerSupervisor(job, shared.heartbeats[job.worker]) for job in jobs]
        async with open_boundary_nursery() as nursery:
            for supervisor in supervisors:
                nursery.start_soon(supervisor.run)
            for supervisor in supervisors:
                await supervisor.wait_ready()
            yield feed
            nursery.cancel_scope.cancel()


def _choose_cpus(cpus: Iterable[int] | None, workers: int) -> list[int]:
    if cpus is not None:
        chosen = list(cpus) if isinstance(cpus, Iterable) else None
        if chosen is None or any(type(cpu) is not int or cpu < 0 for cpu in chosen):
            raise UsageError(
                f"cpus must be numbers of cores, such as [2, 3], not {excerpt(repr(cpus), 60)}."
            )
        return chosen if hasattr(os, "sched_setaffinity") else []
    # Take the highest, since the system tends to give its own work to the first cores.
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    return allowed[-workers:] if len(allowed) >= workers else []
