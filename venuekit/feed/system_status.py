"""Asking a venue over REST whether a segment is in maintenance."""

import math

import trio

from venuekit.adapter.venue import SystemStatus
from venuekit.feed.halts import AnnouncedHalts
from venuekit.feed.polling import RECHECK_S_MIN, Poller
from venuekit.wire.pacing import Budget, Pause
from venuekit.wire.rest import RestClient


class StatusPoller(Poller):
    """Keeps a segment's `halts` in line with its system status.

    `rest` must have a pause of its own, so that a refusal of this optional request stops no other,
    unless the venue says to wait. It still obeys the `venue_pause`.
    """

    def __init__(
        self, declared: SystemStatus, rest: RestClient, budget: Budget, venue_pause: Pause
    ) -> None:
        super().__init__(declared.every_s or math.inf)
        self.halts = AnnouncedHalts()
        self.is_regular = declared.every_s is not None
        self._declared = declared
        self.rest = rest
        self._budget = budget
        self._venue_pause = venue_pause

    def _retry_s_min(self) -> float:
        is_down = self.failure is not None and self.failure.reason == "unreachable"
        return 0 if is_down else 5 * RECHECK_S_MIN

    async def _load(self) -> None:
        await self._budget.spend()
        self._venue_pause.check()
        asked_s = trio.current_time()
        reply = await self.rest.fetch(self._declared.request, priority="repair")
        in_force = [each for each in self._declared.decode(reply.body) if each.halted]
        self.halts.take_reply(in_force, asked_s - reply.age_s, trio.current_time())
