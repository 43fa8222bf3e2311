"""The task that reads a connection's socket, and hands each batch of frames to the session."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import attrs
import trio

from venuekit.book.pieces import PIECE_BYTES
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
        time_ns = self._context.dialer.network.quick_time_ns
        idle_fd, wait_readable, receive = link.idle_fd, link.wait_readable, session.receive
        freshness = session.freshness
        assert freshness is not None
        while True:
            if (fd := idle_fd()) < 0:
                frames = await link.receive()
            else:
                await wait_readable(fd)
                if not (frames := link.read()):
                    continue
            if len(frames[0]) > PIECE_BYTES:  # It took many reads, so it is the first of its batch.
                for _ in session.dispatcher.prepare(frames[0]):
                    await trio.lowlevel.checkpoint()
            if self._released is not None:
                await self._released.wait()
            if crowded:
                crowded.clear()
            # Evidence that lapsed during a pause must be withdrawn before the backlog is shown.
            ns, heard_s = time_ns(), link.heard_s
            if ns >= trust_timer.alarm_ns or heard_s >= trust_timer.alarm_s:
                trust_timer.review()
            receive(frames, ns, heard_s)
            backpressure.note_read()
            if freshness.may_recover:
                self._review()
            if crowded:  # The queues that this batch has nearly filled.
                await backpressure.give_way(list(crowded))
