"""A connection's pings, and how it tells that the socket is half-open."""

import itertools
from collections.abc import Callable

import attrs
import trio

from venuekit.adapter.venue import Heartbeat
from venuekit.connection.backpressure import Backpressure
from venuekit.connection.sender import Sender
from venuekit.connection.trust_timer import next_watch_s
from venuekit.model.errors import VenueUnavailable
from venuekit.session.evidence import LinkEvidence
from venuekit.wire.links import Link

PONG_S_MAX = 60


@attrs.define(eq=False)
class Pinger:
    """The task that sends the venue's heartbeat, and the further pings that `evidence` asks for.

    Only the heartbeat can end the connection. An unanswered ping of the other kind costs trust.
    `on_pong` is called after each pong that comes as a WebSocket frame.
    """

    _link: Link
    _backpressure: Backpressure
    _heartbeat: Heartbeat
    _sender: Sender
    _evidence: LinkEvidence
    _on_pong: Callable[[], None]
    _wait: trio.CancelScope = attrs.Factory(trio.CancelScope)
    _unheard_since_s: float | None = None

    def hurry(self) -> None:
        """Look again at when the evidence needs a ping, since that may now be sooner."""
        self._wait.deadline = min(self._wait.deadline, self._evidence.ping_due_s)

    async def run(self) -> None:
        heartbeat, evidence, last_s = self._heartbeat, self._evidence, trio.current_time()
        async with trio.open_nursery() as nursery:
            while True:
                since_s = max(last_s, self._link.heard_s) if heartbeat.only_when_idle else last_s
                beat_s, now_s = since_s + heartbeat.every_s, trio.current_time()
                due_s = min(max(beat_s, evidence.next_ping_allowed_s), evidence.ping_due_s)
                if now_s < due_s:
                    with trio.CancelScope(deadline=due_s) as self._wait:
                        await trio.sleep_forever()
                    continue
                if now_s >= beat_s:
                    last_s = now_s
                    if self._unheard_since_s is None or self._link.heard_s >= self._unheard_since_s:
                        self._unheard_since_s = now_s
                number = evidence.note_ping(now_s)
                if heartbeat.text is None:
                    nursery.start_soon(self._ping_by_frame, number)
                else:
                    numbered = heartbeat.numbered
                    await self._sender.send(numbered(number) if numbered else heartbeat.text)

    async def check_socket(self) -> float:
        """Wait for the next moment at which silence can be judged, and give its time.

        Raises VenueUnavailable if nothing at all has followed a heartbeat.
        """
        first_s = next_watch_s(trio.current_time())
        for turns in itertools.count():
            await trio.sleep_until(due_s := next_watch_s(trio.current_time()))
            if self._backpressure.is_current(due_s):
                break
            if self._backpressure.is_current(first_s, turns):
                due_s = first_s
                break
        asked_s, reply_s = self._unheard_since_s, self._heartbeat.reply_s
        if asked_s is None or asked_s > due_s - reply_s:
            return due_s
        if not await self._backpressure.comes_soon(lambda: self._link.heard_s >= asked_s):
            raise VenueUnavailable("silent", f"nothing came within {reply_s:g} s of a ping")
        return due_s

    async def _ping_by_frame(self, number: int) -> None:
        with trio.move_on_after(PONG_S_MAX):
            await self._link.ping()
            self._evidence.note_pong(number, trio.current_time())
            self._on_pong()
