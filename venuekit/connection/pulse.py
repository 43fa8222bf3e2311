"""A connection's heartbeat, and how it tells that the socket is half-open."""

import itertools
import math
from collections.abc import Awaitable, Callable

import trio

from venuekit.adapter.venue import Heartbeat
from venuekit.connection.flow import Flow
from venuekit.model.errors import VenueUnavailable
from venuekit.wire.links import Link

WATCH_EVERY_S = 1


class Pulse:
    def __init__(
        self, link: Link, flow: Flow, heartbeat: Heartbeat, send: Callable[[str], Awaitable[None]]
    ) -> None:
        self.round_trip_s: float | None = None
        self._link = link
        self._flow = flow
        self._heartbeat = heartbeat
        self._send = send
        self._pinged_s: float | None = None
        self._asked_s: float | None = None
        self._unheard_since_s: float | None = None

    async def ping(self) -> None:
        heartbeat, last_s = self._heartbeat, trio.current_time()
        while True:
            since_s = max(last_s, self._link.heard_s) if heartbeat.only_when_idle else last_s
            if trio.current_time() < since_s + heartbeat.every_s:
                await trio.sleep_until(since_s + heartbeat.every_s)
                continue
            last_s = self._pinged_s = trio.current_time()
            if self._unheard_since_s is None or self._link.heard_s >= self._unheard_since_s:
                self._unheard_since_s = last_s
            if heartbeat.text is not None:
                await self._send(heartbeat.text)
                continue
            with trio.move_on_after(heartbeat.every_s):
                await self._link.ping()
                self.note_pong()

    async def watch(self) -> float:
        """Wait for the next moment at which silence can be judged, and give its time.

        Raises VenueUnavailable if a ping has gone unanswered.
        """
        first_s = _next_watch_s()
        for turns in itertools.count():
            await trio.sleep_until(due_s := _next_watch_s())
            if self._flow.is_current(due_s):
                break
            if self._flow.is_current(first_s, turns):
                due_s = first_s
                break
        asked_s, reply_s = self._unheard_since_s, self._heartbeat.reply_s
        if asked_s is None or asked_s > due_s - reply_s:
            return due_s
        if not await self._flow.comes_soon(lambda: self._link.heard_s >= asked_s):
            raise VenueUnavailable("silent", f"nothing came within {reply_s:g} s of a ping")
        return due_s

    def note_request(self) -> None:
        if self._asked_s is None:
            self._asked_s = trio.current_time()

    def note_answer(self) -> None:
        """The first subscription stands in for a ping, which a busy connection may never send."""
        if self.round_trip_s is None and self._asked_s is not None:
            self.round_trip_s = trio.current_time() - self._asked_s

    def note_pong(self) -> None:
        if self._pinged_s is not None:
            self.round_trip_s, self._pinged_s = trio.current_time() - self._pinged_s, None


def _next_watch_s() -> float:
    # On whole seconds, so that the watchdogs of all connections wake the loop only once.
    return math.floor(trio.current_time() / WATCH_EVERY_S + 1) * WATCH_EVERY_S
