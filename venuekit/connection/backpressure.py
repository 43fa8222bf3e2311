"""The reader's wait for consumers, and what it means for the books and the timers."""

from collections.abc import Callable

import trio

from venuekit.connection.route import Crowded
from venuekit.wire.links import Link
from venuekit.wire.tasks import Signal

STALL_AFTER_S = 1.0
_CALM_S = 0.25
_LATE_S = 0.5
# More turns of the loop than it takes to send a message and read its answer.
_LATE_TURNS_MAX = 12


class Backpressure:
    """Holds the reader back for slow consumers, and so knows when we have not been reading.

    Silence at such a time is ours and not the venue's, so no deadline may count it. `on_stall` is
    told when a blocking consumer has held the reader up for STALL_AFTER_S, and when that is over.
    """

    def __init__(self, link: Link, on_stall: Callable[[bool], None]) -> None:
        self._link = link
        self._on_stall = on_stall
        self._signal = Signal()
        self._waiting_since_s: float | None = None
        self._behind_since_s: float | None = None
        self._lagged_s = float("-inf")
        self.stalled = False

    @property
    def is_waiting(self) -> bool:
        """Whether the reader has stopped for a consumer, and for more than a moment."""
        since_s = self._waiting_since_s
        return self.stalled or (since_s is not None and trio.current_time() - since_s > _CALM_S)

    def note_read(self) -> None:
        if self._link.backlog:
            self._lagged_s = self._link.heard_s
        else:
            self._behind_since_s = None

    async def give_way(self, streams: list[Crowded]) -> None:
        """Wait for consumers to drain. The waits count as one until the socket is found empty."""
        began_s = self._waiting_since_s = trio.current_time()
        for stream in streams:
            if stream.blocks and not self.stalled:
                if self._behind_since_s is None:
                    self._behind_since_s = began_s
                with trio.move_on_at(self._behind_since_s + STALL_AFTER_S):
                    await stream.make_room()
                    continue
                self._set_stalled(True)
            await stream.make_room()
        self._waiting_since_s = None
        if trio.current_time() - began_s > _CALM_S / 2:
            self._lagged_s = trio.current_time()

    def is_current(self, deadline_s: float, turns: int = 0) -> bool:
        """Whether we would have read by now anything that arrived before the deadline.

        We would not have if the reader has been waiting or has a backlog, or if the whole loop was
        held up past the deadline. A loop that is always held up would then hide a dead socket for
        ever, so it is also enough that the scheduler has made many `turns` since the deadline.
        """
        now = trio.current_time()
        waiting_s = 0 if self._waiting_since_s is None else now - self._waiting_since_s
        return (
            waiting_s <= _CALM_S / 2
            and now - self._lagged_s > _CALM_S
            and (now - deadline_s < _LATE_S or turns >= _LATE_TURNS_MAX)
        )

    async def wait(self, signal: Signal, condition: Callable[[], object], wait_s: float) -> bool:
        """Wait for an answer from the venue. Returns False only if the venue, not we, was late."""
        turns = 0
        while True:
            deadline_s = trio.current_time() + wait_s
            with trio.move_on_at(deadline_s):
                await signal.wait_for(condition)
            if condition() or self.is_current(deadline_s, turns):
                return await self.comes_soon(condition)
            wait_s, turns = 1, turns + 1

    async def comes_soon(self, condition: Callable[[], object]) -> bool:
        """Check over a few scheduler passes: a blocked loop can time out with the reply unread."""
        for _ in range(_LATE_TURNS_MAX):
            if condition():
                return True
            await trio.lowlevel.checkpoint()
        return bool(condition())

    async def run(self) -> None:
        """End each stall once the reader has caught up."""
        while True:
            await self._signal.wait_for(lambda: self.stalled)
            await trio.sleep(_CALM_S)
            if self.is_current(trio.current_time()):
                self._behind_since_s = None
                self._set_stalled(False)

    def _set_stalled(self, stalled: bool) -> None:
        self.stalled = stalled
        self._signal.notify()
        self._on_stall(stalled)
