"""A REST request that is repeated: regularly, and sooner when there is cause."""

import math
from collections.abc import Callable
from typing import Self

import trio

from venuekit.model.errors import VenueUnavailable
from venuekit.wire.network import Network
from venuekit.wire.pacing import Backoff

RECHECK_S_MIN = 60
_GAP_S_MIN = 3
_RECHECKS_AT_ONCE = 4


class Poller:
    """The timing of a repeated request. A subclass makes the request in `_load`.

    `asked_s` and `loaded_s` are when the latest good reply was asked for, and when it came.
    """

    def __init__(self, every_s: float) -> None:
        self.failure: VenueUnavailable | None = None
        self.asked_s = self.loaded_s = -math.inf
        self.loading = True
        self.retry_in_s = 0.0
        self._every_s = every_s
        self._pause = trio.CancelScope()
        self._tried_s = -math.inf
        self._is_asking = False
        self._wanted_s = math.inf
        self._rechecks_until_s = -math.inf

    @property
    def given_up(self) -> bool:
        return False

    def reload(self, age_s_min: float) -> None:
        """Load again as soon as the last reply is that old."""
        if self.failure is None:
            due_s = self.loaded_s + age_s_min
            self._pause.deadline = min(self._pause.deadline, due_s)
            self.loading = self.loading or due_s <= trio.current_time()

    def reload_since(self, since_s: float) -> None:
        """Within seconds, get a reply that was asked for no earlier than this."""
        if self._tried_s < since_s or (self.failure is not None and not self._is_asking):
            self._want(since_s)

    def recheck(self) -> None:
        """Load again on a suspicion: at once the first few times, and then once a minute."""
        if self._wanted_s == math.inf and self.failure is None:
            start_s = max(self._rechecks_until_s, trio.current_time())
            self._rechecks_until_s = start_s + RECHECK_S_MIN
            self._want(self._rechecks_until_s - _RECHECKS_AT_ONCE * RECHECK_S_MIN)

    async def run(self, network: Network, on_change: Callable[[Self], None]) -> None:
        """Poll until cancelled, and call `on_change` after each attempt, good or bad."""
        backoff = Backoff(network.rng, first_s=1)
        while not self.given_up:
            self._tried_s, self._wanted_s, self._is_asking = trio.current_time(), math.inf, True
            try:
                await self._load()
            except VenueUnavailable as error:
                self.failure = error
                wait_s = max(backoff.next_s(), error.retry_after_s, self._retry_s_min())
                self.retry_in_s = wait_s
            else:
                backoff.reset()
                self.failure, wait_s = None, self._every_s
                self.asked_s, self.loaded_s = self._tried_s, trio.current_time()
            self.loading = self._is_asking = False
            self._pause = trio.move_on_at(trio.current_time() + wait_s)
            self._want(self._wanted_s)
            on_change(self)
            with self._pause:
                await trio.sleep_forever()
            self.loading = self.failure is None

    async def _load(self) -> None:
        raise NotImplementedError

    def _retry_s_min(self) -> float:
        return 0

    def _want(self, at_s: float) -> None:
        self._wanted_s = min(self._wanted_s, max(at_s, self._tried_s + _GAP_S_MIN))
        failure = self.failure
        if failure is None or (failure.reason == "unreachable" and not failure.retry_after_s):
            self._pause.deadline = min(self._pause.deadline, self._wanted_s)
