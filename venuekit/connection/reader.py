"""The task that reads a connection's socket, and hands each batch of frames to the session."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import attrs
import trio

from venuekit.connection.backpressure import Backpressure
from venuekit.connection.route import FeedContext
from venuekit.session.session import Session
from venuekit.wire.links import Link


@attrs.define(eq=False)
class FrameReader:
    """The reader of one connection. `review` is called when a batch may have restored trust."""

    _link: Link
    _session: Session
    _backpressure: Backpressure
    _context: FeedContext
    _review: Callable[[], None]
    _released: trio.Event | None = None

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Deliver nothing for the length of the block."""
        released = self._released = trio.Event()
        try:
            yield
        finally:
            self._released = None
            released.set()

    async def run(self) -> None:
        link, session, backpressure = self._link, self._session, self._backpressure
        crowded, trust_timer = self._context.crowded, self._context.trust_timer
        time_ns = self._context.dialer.network.time_ns
        while True:
            frames = await link.receive()
            if self._released is not None:
                await self._released.wait()
            backpressure.note_read()
            if crowded:
                crowded.clear()
            # Evidence that lapsed during a pause must be withdrawn before the backlog is shown.
            trust_timer.check(now := (time_ns(), link.heard_s))
            session.receive(frames, *now)
            if session.freshness and session.freshness.may_recover:
                self._review()
            if crowded:  # The queues that this batch has nearly filled.
                await backpressure.give_way(list(crowded))
