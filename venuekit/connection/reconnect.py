"""The reconnect loop of market and account streams: connect, replace in good time, back off, again.

A connection that still works but should go (the venue has given notice, it is near its age limit,
or it stays behind) is *retired*. Its successor opens first, and both are read until the owner says
that the successor can take over. A connection that fails is tried again after a growing delay.
"""

import copy
import logging
import math
import random
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Generic, Protocol, TypeVar

import trio

from venuekit.model.errors import AdapterError, VenueUnavailable, excerpt
from venuekit.model.log import log
from venuekit.session.recorder import Secrets
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal, first_error

# A connection that has lasted this long resets the delay between attempts.
HEALTHY_S = 60
OVERLAP_S = 1
# A connection that stays behind is replaced after the first time, and its successors ever later.
BEHIND_S_MIN, BEHIND_S_MAX = 10, 300


class Replaceable(Protocol):
    """An open connection, as the loop sees it."""

    @property
    def behind_since_s(self) -> float | None:
        """Since when it has been behind the venue in a way that a new one might cure."""


_C = TypeVar("_C", bound=Replaceable)


class Attempt(Generic[_C]):
    """One try at a connection. It has a `connection` while open, and ends in a `failure`."""

    def __init__(self, changed: Signal, on_end: Callable[["Attempt[_C]", _C | None], None]) -> None:
        self.scope = trio.CancelScope()
        self.secrets = Secrets()
        self.connection: _C | None = None
        self.opened_s = math.inf
        self.retiring: str | None = None
        self.failure: VenueUnavailable | None = None
        self._changed = changed
        self._on_end = on_end

    def open(self, connection: _C) -> None:
        self.connection, self.opened_s = connection, trio.current_time()
        self._changed.notify()

    def retire(self, why: str) -> None:
        """Have it replaced, new one first."""
        self.retiring = self.retiring or why or "the venue will close it"
        self._changed.notify()

    def end(self, failure: VenueUnavailable) -> None:
        if self.failure is None:
            connection, self.connection, self.failure = self.connection, None, failure
            self.scope.cancel()
            self._on_end(self, connection)
            self._changed.notify()

    @asynccontextmanager
    async def open_nursery(self) -> AsyncIterator[trio.Nursery]:
        """A nursery in which an expected failure ends this attempt. Any other error is a bug.

        Open one inside the link's block, so that trust is withdrawn before the polite close.
        """
        try:
            async with trio.open_nursery() as nursery:
                yield nursery
        except* (VenueUnavailable, AdapterError) as failures:
            self.end(self._explain(first_error(failures)))

    def _explain(self, error: BaseException) -> VenueUnavailable:
        if not isinstance(error, VenueUnavailable):
            detail = excerpt(self.secrets.scrub(str(error)), 400)
            return VenueUnavailable("refused", detail, Backoff.DELAY_S_MAX)
        detail = self.secrets.scrub(error.detail)
        if self.retiring and error.reason == "closed":
            detail += f" ({self.retiring})"  # The venue's notice may be all that says why.
        explained = copy.copy(error)  # It keeps its type, which the owner may go by.
        explained.detail, explained.args = detail, (f"{error.reason}: {detail}",)
        return explained


class ConnectionOwner(Protocol[_C]):
    """What differs between a market stream and an account's."""

    async def connect(self, attempt: Attempt[_C]) -> None:
        """Open a connection, call `attempt.open`, and run it until it fails or is cancelled."""

    async def hand_over(self, old: Attempt[_C], new: Attempt[_C]) -> None:
        """Return when the new connection can take over, or must, or has failed."""

    def on_end(self, attempt: Attempt[_C], connection: _C | None) -> None:
        """An attempt has failed or been replaced. `connection` is None if it never opened."""

    async def wait_to_retry(self, failure: VenueUnavailable, delay_s: float) -> None:
        """There is no connection. Say so, and sleep for `delay_s`."""


class ReconnectLoop(Generic[_C]):
    """Keeps one connection open for its owner. `attempts` are those under way, oldest first."""

    def __init__(
        self, name: str, owner: ConnectionOwner[_C], rng: random.Random, lifetime_s: float | None
    ) -> None:
        self.attempts: list[Attempt[_C]] = []
        self.reconnects = 0
        self.backoff = Backoff(rng, first_s=1)
        self.changed = Signal()
        self._name = name
        self._owner = owner
        self._rng = rng
        self._lifetime_s = lifetime_s
        self._behind_s_max: float = BEHIND_S_MIN
        self._fell_behind_s = -math.inf

    @property
    def connections(self) -> list[_C]:
        """Those that are open, oldest first. There are two while one takes over from the other."""
        return [attempt.connection for attempt in self.attempts if attempt.connection]

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                failure, pause_s = await self._serve(nursery)
                delay_s = max(self.backoff.next_s(), failure.retry_after_s, pause_s)
                await self._owner.wait_to_retry(failure, delay_s)
                self.reconnects += 1

    async def _serve(self, nursery: trio.Nursery) -> tuple[VenueUnavailable, float]:
        """Run a connection and its successors until one fails.

        Returns its failure, and what is left of any pause that the venue asked of a successor.
        """
        current, retry_at_s = self._start(nursery), -math.inf

        def is_over() -> bool:
            return current.failure is not None

        while True:
            await self.changed.wait_for(lambda: is_over() or current.retiring)  # noqa: B023
            with trio.move_on_at(retry_at_s):
                await self.changed.wait_for(is_over)
            if current.failure:
                return current.failure, retry_at_s - trio.current_time()
            log(logging.INFO, "%s: replacing a connection: %s", self._name, current.retiring)
            successor = self._start(nursery)
            await self._owner.hand_over(current, successor)
            if successor.failure is None:
                current.end(VenueUnavailable("closed", f"replaced: {current.retiring}"))
                self.reconnects += 1
                current = successor
                # If the old one failed early, this one has yet to show that it is welcome.
                with trio.move_on_at(successor.opened_s + OVERLAP_S):
                    await self.changed.wait_for(lambda: is_over() or current.retiring)  # noqa: B023
                if current.failure or not current.retiring:
                    continue
            pause_s = successor.failure.retry_after_s if successor.failure else 0
            retry_at_s = trio.current_time() + max(self.backoff.next_s(), pause_s)

    def _start(self, nursery: trio.Nursery) -> Attempt[_C]:
        attempt: Attempt[_C] = Attempt(self.changed, self._end)
        self.attempts.append(attempt)
        nursery.start_soon(self._run_attempt, attempt, name=f"connection to {self._name}")
        return attempt

    async def _run_attempt(self, attempt: Attempt[_C]) -> None:
        with attempt.scope:
            async with attempt.open_nursery() as nursery:
                nursery.start_soon(self._retire_in_time, attempt)
                await self._owner.connect(attempt)

    async def _retire_in_time(self, attempt: Attempt[_C]) -> None:
        await self.changed.wait_for(lambda: attempt.connection)
        lifetime_s = self._lifetime_s * self._rng.uniform(0.93, 0.97) if self._lifetime_s else None
        with trio.move_on_after(lifetime_s or math.inf):
            await self._wait_until_behind(attempt)
            attempt.retire("it stays behind the venue")
        attempt.retire("it is near the venue's age limit")

    async def _wait_until_behind(self, attempt: Attempt[_C]) -> None:
        while True:
            now_s = trio.current_time()
            since_s = attempt.connection.behind_since_s if attempt.connection else None
            if now_s - self._fell_behind_s > 2 * BEHIND_S_MAX:
                self._behind_s_max = BEHIND_S_MIN
            if since_s is not None and now_s >= since_s + self._behind_s_max:
                break
            await trio.sleep_until((now_s if since_s is None else since_s) + self._behind_s_max)
        # If the venue itself is behind, a new connection is no better, and only adds to its load.
        self._behind_s_max, self._fell_behind_s = min(2 * self._behind_s_max, BEHIND_S_MAX), now_s

    def _end(self, attempt: Attempt[_C], connection: _C | None) -> None:
        self.attempts.remove(attempt)
        if trio.current_time() - attempt.opened_s >= HEALTHY_S:
            self.backoff.reset()
        self._owner.on_end(attempt, connection)
