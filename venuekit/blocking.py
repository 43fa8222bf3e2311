"""venuekit for plain code and threads, with the same arguments, methods, events and errors.

Each feed or inventory runs on a thread of its own. Every call that waits takes `timeout_s`, raises
TimeoutError once that has passed, and can be interrupted with Ctrl-C.
"""

import os
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from trio import ClosedResourceError, EndOfChannel, WouldBlock

from venuekit import inventory, redis
from venuekit.bridge import faces
from venuekit.bridge.block import Block
from venuekit.bridge.inbox import Inbox
from venuekit.bridge.thread import Latch, WaitRefused, wait_done
from venuekit.feed import feed, live, options, replay
from venuekit.feed.config import Config
from venuekit.inventory.opening import Tables
from venuekit.model.errors import UsageError
from venuekit.model.events import Candle, Event
from venuekit.model.instruments import Instrument

__all__ = [
    "ClosedResourceError",
    "EndOfChannel",
    "Feed",
    "Inventory",
    "InventoryStream",
    "LiveFeed",
    "Opener",
    "RedisFeed",
    "Replay",
    "Stream",
    "WouldBlock",
    "open_feed",
    "open_inventory",
    "open_redis_feed",
    "open_replay",
]

_T = TypeVar("_T")

# The least time that the Trio thread gets to answer, so that `timeout_s=0` can succeed.
_ANSWER_S = 0.02


def _leave(block: Block[Any], error: BaseException | None) -> None:
    # If Ctrl-C cuts this wait short, the clean-up goes on, and the interpreter waits for it.
    block.thread.check_can_wait()
    block.leave(cancel=error is not None)
    try:
        wait_done(block.ended)
    except WaitRefused:
        return  # It closes once the signal handler has returned.
    block.finish(None if isinstance(error, GeneratorExit) else error)


class Opener(Generic[_T]):
    """What `open_feed`, `subscribe` and the like return. Use it in `with`, or call `open`.

    If a handler or the feed itself fails, the error is raised by the next call or wait, and at the
    end of the block.
    """

    def __init__(self, block: Block[_T]) -> None:
        self._block = block

    def open(self, *, timeout_s: float | None = None) -> _T:
        """Open it with no block, as in a notebook. It stays open until its `close`."""
        deadline_s = time.monotonic() + options.read_timeout_s(timeout_s)
        is_unused = not self._block.is_started
        try:
            self._block.enter()
            if not wait_done(self._block.entered, deadline_s):
                raise TimeoutError(f"It did not open within {timeout_s} s.")
        except BaseException as error:  # A signal handler may raise anything.
            if is_unused and self._block.is_started:
                _leave(self._block, error)
            raise
        return self._block.result()

    def __enter__(self) -> _T:
        return self.open()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        _leave(self._block, error)

    if not TYPE_CHECKING:

        async def __aenter__(self):
            raise UsageError("Write a plain `with` here, or use `venuekit.aio` under asyncio.")

        __aexit__ = __aenter__


def _receive(inbox: Inbox[Any], take: Callable[[], _T | None], timeout_s: float | None) -> _T:
    deadline_s = time.monotonic() + options.read_timeout_s(timeout_s)
    while (taken := take()) is None:
        latch = Latch()
        wake = latch.set
        try:
            if inbox.watch(wake) and not latch.wait(deadline_s):
                raise TimeoutError(f"No event came within {timeout_s} s.")
        finally:
            inbox.unwatch(wake)
    return taken


class _Closable(faces.Face):
    def close(self) -> None:
        """Close it now, as the end of its block would. A second call does nothing."""
        _leave(self._block, None)

    def _wait(
        self, timeout_s: float | None, method: Callable[..., Awaitable[_T]], *args: object
    ) -> _T:
        deadline_s = time.monotonic() + max(options.read_timeout_s(timeout_s), _ANSWER_S)
        job = self._block.submit(partial(method, *args))
        try:
            if not wait_done(job.done, deadline_s):
                # It may yet finish before it is cancelled, and then its result counts.
                self._block.thread.cancel(job)
                wait_done(job.done)
                if job.done.cancelled():
                    raise TimeoutError(f"`{method.__name__}` did not finish within {timeout_s} s.")
        finally:
            self._block.thread.cancel(job)
        return self._block.outcome(job)


class _Channel(_Closable, faces.ChannelFace[_T]):
    def receive(self, *, timeout_s: float | None = None) -> _T:
        """The next event. A timeout loses nothing. Raises EndOfChannel after the last."""
        return _receive(self._inbox, self._inbox.take, timeout_s)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> _T:
        try:
            event = self._inbox.take()
            return self.receive() if event is None else event
        except EndOfChannel:
            raise StopIteration from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Stream(_Channel[Event], faces.StreamFace):
    """The events of some markets. A live one never ends by itself; a replayed one does."""

    def add(self, *markets: str, timeout_s: float | None = None) -> None:
        """Add markets. If one raises an error, or time runs out, none is added."""
        self._wait(timeout_s, self._target.add, *markets)

    def remove(self, *markets: str, timeout_s: float | None = None) -> None:
        """Drop markets, and their waiting events. Raises UsageError if one is not in the stream."""
        self._wait(timeout_s, self._target.remove, *markets)

    def batches(self, *, timeout_s: float | None = None) -> Iterator[list[Event]]:
        """Iterate over lists of all the events that are waiting. The timeout is for each list."""

        def next_batch() -> list[Event]:
            try:
                return _receive(self._inbox, self._take_all, timeout_s)
            except EndOfChannel:
                return []

        return iter(next_batch, [])  # Unlike a generator, this can go on after a timeout.


class InventoryStream(_Channel[inventory.InventoryEvent], faces.InventoryStreamFace):
    """An inventory's events, in order."""


class Feed(_Closable, faces.FeedFace):
    """Market data from one source. It can be used from any thread."""

    subscribe = faces.inner_block(feed.Feed.subscribe, Stream, Opener[Stream])

    def wait_synchronized(self, *markets: str, timeout_s: float | None = None) -> None:
        """Wait until the markets' books, or all of the feed's, are synchronized at the same time.

        Raises BookNotSynchronized if one has ended, or is not subscribed at all.
        """
        self._wait(timeout_s, self._target.wait_synchronized, *markets)

    def instrument(self, market: str, *, timeout_s: float | None = None) -> Instrument:
        """A market's definition. Raises UnknownMarket, or VenueUnavailable."""
        return self._wait(timeout_s, self._target.instrument, market)

    def candles(
        self, market: str, interval: str, count: int = 500, *, timeout_s: float | None = None
    ) -> list[Candle]:
        """The latest `count` closed candles from the venue's history, oldest first."""
        return self._wait(timeout_s, self._target.candles, market, interval, count)


class LiveFeed(Feed, faces.LiveFeedFace):
    """The feed that `open_feed` gives."""

    def instruments(self, venue: str, *, timeout_s: float | None = None) -> list[Instrument]:
        """Everything that a venue lists, by name. Raises UnknownVenue, or VenueUnavailable."""
        return self._wait(timeout_s, self._target.instruments, venue)


class Replay(Feed, faces.ReplayFace):
    """The feed that `open_replay` gives."""

    def wait_finished(self, *, timeout_s: float | None = None) -> None:
        """Play to the end. Streams with `overflow="block"` must be read meanwhile."""
        self._wait(timeout_s, self._target.wait_finished)


class RedisFeed(Feed, faces.RedisFeedFace):
    """The feed that `open_redis_feed` gives."""

    def instruments(self, venue: str, *, timeout_s: float | None = None) -> list[Instrument]:
        """A venue's markets that are published now. Raises UnknownVenue, or VenueUnavailable."""
        return self._wait(timeout_s, self._target.instruments, venue)


class Inventory(_Closable, faces.InventoryFace):
    """The positions of several accounts. It can be used from any thread."""

    events = faces.inner_block(inventory.Inventory.events, InventoryStream, Opener[InventoryStream])

    def wait_certain(self, *assets: str, timeout_s: float | None = None) -> None:
        """Wait until the assets, or all, are certain at the same time.

        Raises PositionUncertain if that cannot happen until someone fixes a key.
        """
        self._wait(timeout_s, self._target.wait_certain, *assets)

    def prepare(self, market: str, *, timeout_s: float | None = None) -> None:
        """Let the gate judge a market that was not in the venue's lists at the start."""
        self._wait(timeout_s, self._target.prepare, market)


open_feed = faces.outer_block(live.open_feed, LiveFeed, Opener[LiveFeed])
open_replay = faces.outer_block(replay.open_replay, Replay, Opener[Replay])
open_redis_feed = faces.outer_block(redis.open_redis_feed, RedisFeed, Opener[RedisFeed])


def open_inventory(
    config: str | os.PathLike[str] | Config | Tables | None = None,
    *,
    accounts: Tables | None = None,
    limits: Tables | None = None,
    endpoints: Mapping[str, str] | None = None,
    feed: faces.LiveFeedFace | None = None,
) -> Opener[Inventory]:
    """As `venuekit.open_inventory`. A `feed` comes from this module or from `venuekit.aio`."""
    return Opener(faces.inventory_block(Inventory, **locals()))
