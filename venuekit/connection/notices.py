"""A connection's subscription to the venue's notices. It is optional, so it must harm nothing."""

import logging
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import trio

from venuekit.adapter.messages import Notice
from venuekit.adapter.venue import Interest
from venuekit.connection.requester import Requester
from venuekit.connection.route import Route
from venuekit.model.errors import AdapterError
from venuekit.model.log import log
from venuekit.wire.tasks import Signal

_T = TypeVar("_T")

# A close that comes this soon after the request for notices is taken as its result.
_FATAL_UNANSWERED_S, _FATAL_ANSWERED_S = 2, 0.25
_AVOID_S_MIN, _AVOID_S_MAX = 600, 24 * 3600


class NoticeBackoff:
    """When a supervisor may ask for notices again, after a venue hung up on the request."""

    def __init__(self) -> None:
        self.until_s = -math.inf
        self._avoid_s: float = _AVOID_S_MIN

    def extend(self, now_s: float) -> None:
        self.until_s = now_s + self._avoid_s
        self._avoid_s = min(4 * self._avoid_s, _AVOID_S_MAX)


class NoticeSubscriber:
    """Asks for notices in a request of their own, once the venue has accepted one for data."""

    def __init__(self, route: Route, requester: Requester, backoff: NoticeBackoff) -> None:
        self._route = route
        self._requester = requester
        self._backoff = backoff
        self._wanted: dict[str, None] = {}
        self._asked = 0
        self._asked_s = -math.inf
        self._is_welcome = False
        self._failures = 0
        self._signal = Signal()

    def add(self, interest: Interest) -> None:
        if notices := self._route.segment.notices:
            self._wanted |= dict.fromkeys(self._call(notices.topics, interest))
            self._signal.notify()

    def note_acceptance(self) -> None:
        self._is_welcome = True
        self._signal.notify()

    def note_close(self) -> None:
        now_s = trio.current_time()
        within_s = _FATAL_UNANSWERED_S if self._requester.awaits_optional else _FATAL_ANSWERED_S
        if now_s - self._asked_s < within_s:
            self._backoff.extend(now_s)

    def read(self, frame: bytes) -> None:
        segment = self._route.segment
        if notices := segment.notices:
            for notice in self._call(notices.decode, frame):
                if isinstance(notice, Notice):
                    self._route.markets.take_notice(segment.name, notice)

    async def run(self) -> None:
        while True:
            await self._signal.wait_for(
                lambda: self._is_welcome and len(self._wanted) > self._asked
            )
            await trio.sleep_until(self._backoff.until_s)
            await self._requester.wait_until_idle()
            names, self._asked = [*self._wanted][self._asked :], len(self._wanted)
            self._asked_s = trio.current_time()
            await self._requester.subscribe_optional(names)

    def _call(self, function: Callable[[Any], Iterable[_T]], argument: object) -> Iterable[_T]:
        try:
            return function(argument)
        except AdapterError as error:
            self._failures += 1
            if self._failures.bit_count() == 1:
                log(logging.WARNING, "%s: %s", self._route, error)
            return ()
