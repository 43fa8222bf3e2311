"""The task that notices when a connection, or one subscription on it, has stopped delivering."""

from collections.abc import Collection
from contextlib import suppress

import attrs
import trio

from venuekit.connection.backpressure import Backpressure
from venuekit.connection.pinger import Pinger
from venuekit.connection.requester import Requester
from venuekit.connection.resyncer import Resyncer
from venuekit.session.freshness import Freshness
from venuekit.session.staleness import choose_probes
from venuekit.session.topic import Timestamp
from venuekit.wire.links import Link


@attrs.define(eq=False)
class Watchdog:
    """The watchdog of one connection.

    Its task gives up a dead socket and asks for probes. The feed's trust timer calls `judge` and
    `publish`, which withdraw trust much sooner, and without waiting for this task's turn.
    """

    _link: Link
    _freshness: Freshness
    _backpressure: Backpressure
    _pinger: Pinger
    _requester: Requester
    _resyncers: Collection[Resyncer]
    _clock_checks: trio.MemorySendChannel[None]

    async def run(self) -> None:
        while True:
            now_s = await self._pinger.check_socket()
            # If the whole connection is behind, that explains any silence.
            if self._freshness.link.fault is None:
                watched = {each.staleness: each for each in self._resyncers}
                for due in choose_probes(watched, now_s, has_spare=self._requester.has_spare):
                    with suppress(trio.WouldBlock):
                        watched[due].probes.send_nowait(None)

    def judge(self, now: Timestamp, paused: bool, slept_s: float) -> float:
        freshness, link = self._freshness, self._link
        if paused := paused or self._backpressure.is_waiting:
            freshness.link.note_pause(now.clock_s, slept_s)
        freshness.judge(now, link.heard_s, backlog=link.backlog, paused=paused)
        self._pinger.hurry()
        if freshness.clock.is_check_due(now.clock_s):
            with suppress(trio.WouldBlock):
                self._clock_checks.send_nowait(None)
        return freshness.expires_s

    def publish(self, now: Timestamp) -> None:
        self._freshness.publish(now)
