"""The members that are the same for every host: those that do not wait.

A face is the host's stand-in for an object on the Trio thread. To give both hosts a new plain
method, add one line here. A method that waits needs a line in `aio.py` and a few in `blocking.py`.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar
from weakref import WeakKeyDictionary, ref

import trio

from venuekit.bridge.block import Block
from venuekit.bridge.inbox import FeedInbox, Inbox, InventoryInbox
from venuekit.feed.feed import Feed, view_of
from venuekit.feed.live import LiveFeed
from venuekit.feed.replay import Replay
from venuekit.feed.stream import Stream
from venuekit.inventory import Gate, Inventory, InventoryEvent, InventoryStream, open_inventory
from venuekit.model.errors import UsageError
from venuekit.model.events import Book, Event
from venuekit.redis import RedisFeed

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")
HostOpener = TypeVar("HostOpener")

# Kept outside `Face`, which must have no public member that the class it stands for lacks.
_PARTS: "WeakKeyDictionary[Face, tuple[ref[Block[Any]], ref[Any]]]" = WeakKeyDictionary()


class Face:
    def __init__(self, block: Block[Any], target: Any) -> None:
        self._block, self._target = block, target
        _PARTS[self] = ref(block), ref(target)


def _parts_of(face: Face) -> tuple[Block[Any], Any]:
    """A face's block, and the object that it stands for."""
    block_ref, target_ref = _PARTS[face]
    block = block_ref()
    assert block is not None
    return block, target_ref()


def bind(
    face: Face, method: Callable[..., T], *args: Any, **kwargs: Any
) -> tuple[Block[Any], Callable[[], T]]:
    """A face's block, and a call of the method on the object that the face stands for."""
    block, target = _parts_of(face)
    return block, partial(method, target, *args, **kwargs)


def plain(method: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """A face's version of a plain method, which runs it on the Trio thread."""

    @wraps(method)
    def call(face: Face, /, *args: P.args, **kwargs: P.kwargs) -> T:
        block, function = bind(face, method, *args, **kwargs)
        return block.call(function)

    return call


def direct(method: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """A face's version of a method that is safe from any thread."""

    @wraps(method)
    def call(face: Face, /, *args: P.args, **kwargs: P.kwargs) -> T:
        block, target = _parts_of(face)
        block.check()
        return method(target, *args, **kwargs)

    return call


def outer_block(
    function: Callable[P, AbstractAsyncContextManager[Any]],
    face: Callable[[Block[Any], Any], T],
    opener: Callable[[Block[T]], HostOpener],
) -> Callable[P, HostOpener]:
    """A host's version of an `open_*` function. Its block has a thread of its own."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> HostOpener:
        return opener(Block(partial(function, *args, **kwargs), face))

    return call


def inner_block(
    method: Callable[Concatenate[Any, P], AbstractAsyncContextManager[Any]],
    face: Callable[[Block[Any], Any], T],
    opener: Callable[[Block[T]], HostOpener],
) -> Callable[Concatenate[Any, P], HostOpener]:
    """A host's version of a method such as `subscribe`. Its block runs inside that of its owner."""

    @wraps(method)
    def call(owner: Face, /, *args: P.args, **kwargs: P.kwargs) -> HostOpener:
        block, function = bind(owner, method, *args, **kwargs)
        return opener(Block(function, face, block))

    return call


class FeedFace(Face):
    _target: Feed

    book = plain(Feed.book)
    best = plain(Feed.best)
    sweep = plain(Feed.sweep)
    ticker = plain(Feed.ticker)
    lag_s = plain(Feed.lag_s)
    health = plain(Feed.health)

    def age_s(self, event: Event | Book) -> float:
        """Seconds since the event was received, on the monotonic clock."""
        if view_of(self._target).is_live:  # A trip to the Trio thread would add to the age.
            return self._block.thread.clock.current_time() - event.clock_s
        return self._block.call(partial(Feed.age_s, self._target, event))


class LiveFeedFace(FeedFace):
    _target: LiveFeed

    resync = plain(LiveFeed.resync)


class ReplayFace(FeedFace):
    _target: Replay

    @property
    def progress(self) -> float:
        """The share of the files that has been read, from 0 to 1."""
        return self._block.call(lambda: self._target.progress)


class RedisFeedFace(FeedFace):
    _target: RedisFeed

    @property
    def venues(self) -> tuple[str, ...]:
        """The names of the venues that have a market published now."""
        return self._block.call(lambda: self._target.venues)


class InventoryFace(Face):
    _target: Inventory

    net = direct(Inventory.net)
    gross = direct(Inventory.gross)
    exposures = plain(Inventory.exposures)
    positions = plain(Inventory.positions)
    orders = plain(Inventory.orders)
    balances = plain(Inventory.balances)
    accounts = plain(Inventory.accounts)

    @property
    def gate(self) -> Gate:
        """The gate itself. It has its own lock, so a check never waits for the Trio thread."""
        return self._target.gate


class ChannelFace(Face, Generic[Item]):
    _inbox: Inbox[Item]

    def receive_nowait(self) -> Item:
        """Take the next event. Raises WouldBlock if none is waiting."""
        if (event := self._inbox.take()) is None:
            raise trio.WouldBlock
        return event


class StreamFace(ChannelFace[Event]):
    _target: Stream

    def __init__(self, block: Block[Any], target: Stream) -> None:
        super().__init__(block, target)
        self._inbox = inbox = FeedInbox(block, target)
        self._take_all = inbox.take_all

    @property
    def markets(self) -> tuple[str, ...]:
        """The canonical names of its markets, in the order in which they were added."""
        return self._block.call(lambda: self._target.markets)


class InventoryStreamFace(ChannelFace[InventoryEvent]):
    def __init__(self, block: Block[Any], target: InventoryStream) -> None:
        super().__init__(block, target)
        self._inbox = InventoryInbox(block, target)


def inventory_block(
    wrap: Callable[[Block[Any], Inventory], T], feed: LiveFeedFace | None, **arguments: Any
) -> Block[T]:
    """The block of an inventory. With a feed, it runs on that feed's thread."""
    if feed is None:
        return Block(partial(open_inventory, **arguments), wrap)
    if not isinstance(feed, LiveFeedFace):
        raise UsageError(
            "`feed=` takes what `venuekit.aio.open_feed()` or `venuekit.blocking.open_feed()` "
            "gives when its block is entered."
        )
    parent, target = _parts_of(feed)
    return Block(partial(open_inventory, **arguments, feed=target), wrap, parent)
