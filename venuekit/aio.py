"""venuekit for asyncio programs, with the same arguments, methods, events and errors as in Trio.

Each feed or inventory runs on a thread of its own, so it goes on while the event loop is blocked.
"""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial, wraps
from time import perf_counter
from types import TracebackType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from trio import ClosedResourceError, EndOfChannel, WouldBlock

from venuekit import inventory, redis
from venuekit.bridge import faces
from venuekit.bridge.block import Block
from venuekit.bridge.inbox import Inbox
from venuekit.feed import feed, live, replay, stream
from venuekit.feed.config import Config
from venuekit.inventory.opening import Tables
from venuekit.model.errors import UsageError
from venuekit.model.events import Event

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

_P = ParamSpec("_P")
_T = TypeVar("_T")

# How long `async for` may go on without letting the event loop run.
_TURN_S_MAX = 0.001


def _running_loop() -> asyncio.AbstractEventLoop:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        raise UsageError(
            "venuekit.aio needs a running asyncio loop. Use `venuekit` itself under Trio, and "
            "`venuekit.blocking` in plain code."
        ) from None


def _waker(waiter: asyncio.Future[None]) -> Callable[..., None]:
    """A function with which any thread can end the wait."""

    def finish() -> None:
        if not waiter.done():
            waiter.set_result(None)

    return partial(_call_soon, waiter.get_loop(), finish)


def _call_soon(loop: asyncio.AbstractEventLoop, function: Callable[[], None], *_: object) -> None:
    with suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
        loop.call_soon_threadsafe(function)


async def _wait_done(future: Future[Any]) -> None:
    waiter = _running_loop().create_future()
    future.add_done_callback(_waker(waiter))
    await waiter


async def _leave(block: Block[Any], error: BaseException | None) -> None:
    """Leave a block. A cancellation is held back until the clean-up, which is short, is over."""
    block.leave(cancel=error is not None)
    cancelled = None
    while not block.ended.done():
        try:
            await _wait_done(block.ended)
        except asyncio.CancelledError as caught:
            cancelled = caught
    # As in a TaskGroup, an error takes the place of a cancellation.
    block.finish(None if isinstance(error, asyncio.CancelledError | GeneratorExit) else error)
    if cancelled is not None:
        raise cancelled


class Opener(Generic[_T]):
    """What `open_feed`, `subscribe` and the like return. Use it in `async with`, or call `open`.

    If a handler or the feed itself fails, the body of the block is cancelled, and the error is
    raised in its place.
    """

    def __init__(self, block: Block[_T]) -> None:
        self._block = block
        self._task: asyncio.Task[Any] | None = None
        self._has_cancelled = False

    async def open(self) -> _T:
        """Open it with no block, as in a notebook. It stays open until its `aclose`."""
        _running_loop()
        self._block.enter()
        try:
            await _wait_done(self._block.entered)
        except asyncio.CancelledError as error:
            await _leave(self._block, error)
            raise
        return self._block.result()

    async def __aenter__(self) -> _T:
        opened = await self.open()
        self._task = asyncio.current_task()
        self._block.ended.add_done_callback(partial(_call_soon, _running_loop(), self._interrupt))
        return opened

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        task, self._task = self._task, None
        if isinstance(error, GeneratorExit) and task and task.get_loop().is_closed():
            # The task was abandoned and is being collected, so it cannot wait.
            self._block.leave(cancel=True)
            return
        try:
            await _leave(self._block, error)
        finally:
            if task is not None and self._has_cancelled:
                task.uncancel()

    def _interrupt(self) -> None:
        if self._task is not None and self._block.failure and not self._block.is_leaving:
            self._has_cancelled = self._task.cancel()

    if not TYPE_CHECKING:

        def __enter__(self):
            raise UsageError("Write `async with` here, or use `venuekit.blocking` in plain code.")

        __exit__ = __enter__


def _awaited(
    method: Callable[Concatenate[Any, _P], Awaitable[_T]],
) -> Callable[Concatenate[Any, _P], Coroutine[Any, Any, _T]]:
    """The asyncio version of an async method. Cancelling it cancels the original."""

    @wraps(method)
    async def call(face: faces.Face, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        block, function = faces.bind(face, method, *args, **kwargs)
        job = block.submit(function)
        try:
            await _wait_done(job.done)
        finally:
            block.thread.cancel(job)
        return block.outcome(job)

    return call


async def _wait_for_event(inbox: Inbox[Any]) -> None:
    """Wait until there may be an event. This always lets the event loop run."""
    waiter = _running_loop().create_future()
    wake = _waker(waiter)
    try:
        await (waiter if inbox.watch(wake) else asyncio.sleep(0))
    finally:
        inbox.unwatch(wake)


async def _receive(inbox: Inbox[Any], take: Callable[[], _T | None]) -> _T:
    while True:
        await _wait_for_event(inbox)
        # Nothing is awaited after the take, which is why a cancellation cannot lose the event.
        if (taken := take()) is not None:
            return taken


class _Closable(faces.Face):
    async def aclose(self) -> None:
        """Close it now, as the end of its block would. A second call does nothing."""
        await _leave(self._block, None)


class _Channel(_Closable, faces.ChannelFace[_T]):
    _turn_ends_s = 0.0

    async def receive(self) -> _T:
        """The next event. Cancelling it loses nothing. Raises EndOfChannel after the last."""
        return await _receive(self._inbox, self._inbox.take)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _T:
        try:
            if perf_counter() < self._turn_ends_s and (event := self._inbox.take()) is not None:
                return event
            event = await _receive(self._inbox, self._inbox.take)
        except EndOfChannel:
            raise StopAsyncIteration from None
        self._turn_ends_s = perf_counter() + _TURN_S_MAX
        return event

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class _Batches:
    """Not an async generator, since cancelling a wait would end one for good."""

    def __init__(self, receive: Callable[[], Awaitable[list[Event]]]) -> None:
        self._receive = receive

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> list[Event]:
        try:
            return await self._receive()
        except EndOfChannel:
            raise StopAsyncIteration from None


class Stream(_Channel[Event], faces.StreamFace):
    """The events of some markets. A live one never ends by itself; a replayed one does."""

    add = _awaited(stream.Stream.add)
    remove = _awaited(stream.Stream.remove)

    def batches(self) -> AsyncIterator[list[Event]]:
        """Iterate over lists of all the events that are waiting. No list is empty."""
        return _Batches(partial(_receive, self._inbox, self._take_all))


class InventoryStream(_Channel[inventory.InventoryEvent], faces.InventoryStreamFace):
    """An inventory's events, in order."""


class Feed(_Closable, faces.FeedFace):
    """Market data from one source. Its plain calls can be made from any thread."""

    subscribe = faces.inner_block(feed.Feed.subscribe, Stream, Opener[Stream])
    wait_synchronized = _awaited(feed.Feed.wait_synchronized)
    instrument = _awaited(feed.Feed.instrument)
    candles = _awaited(feed.Feed.candles)


class LiveFeed(Feed, faces.LiveFeedFace):
    """The feed that `open_feed` gives."""

    instruments = _awaited(live.LiveFeed.instruments)


class Replay(Feed, faces.ReplayFace):
    """The feed that `open_replay` gives."""

    wait_finished = _awaited(replay.Replay.wait_finished)


class RedisFeed(Feed, faces.RedisFeedFace):
    """The feed that `open_redis_feed` gives."""

    instruments = _awaited(redis.RedisFeed.instruments)


class Inventory(_Closable, faces.InventoryFace):
    """The positions of several accounts. Its plain calls can be made from any thread."""

    events = faces.inner_block(inventory.Inventory.events, InventoryStream, Opener[InventoryStream])
    wait_certain = _awaited(inventory.Inventory.wait_certain)
    prepare = _awaited(inventory.Inventory.prepare)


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
    """As `venuekit.open_inventory`. A `feed` comes from this module or from `venuekit.blocking`."""
    return Opener(faces.inventory_block(Inventory, **locals()))
