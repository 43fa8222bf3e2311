"""Asking a venue for its time, to tell a shift of its clock from a stream that is behind."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import trio

from venuekit.adapter.venue import Timing
from venuekit.connection.route import Route
from venuekit.model.errors import VenueUnavailable
from venuekit.model.log import log
from venuekit.session.venue_clock import VenueClock

_REREAD_AFTER_S = 0.25


class _Reading(NamedTuple):
    """The venue's time, and the range in which it puts our monotonic clock less the venue's."""

    venue_ns: int
    least_s: float
    most_s: float


async def check_clock_when_asked(
    route: Route, requests: trio.MemoryReceiveChannel[None], on_checked: Callable[[], None]
) -> None:
    clock, timing = route.context.clocks[route.venue], route.segment.timing
    while timing is not None:
        await requests.receive()
        if clock.is_check_due(trio.current_time()):  # Another connection may have been asked too.
            clock.begin_check(trio.current_time())
            await _check(route, timing, clock)
            on_checked()


async def _check(route: Route, timing: Timing, clock: VenueClock) -> None:
    """Correct the clock's baseline by the server time, or tell it that there is none to be had."""
    try:
        reading = await _read(route, timing)
        if clock.would_rise(reading.least_s, route.context.now()):
            # A cached reply would hide real lag, so the time must be seen to advance.
            await trio.sleep(_REREAD_AFTER_S + timing.clock_resolution_s)
            first, reading = reading, await _read(route, timing)
            if reading.venue_ns <= first.venue_ns:
                raise VenueUnavailable("unreadable", "two replies gave the same time")
            reading = min(first, reading, key=lambda each: each.least_s)
    except VenueUnavailable as error:
        log(logging.INFO, "%s: the venue's time cannot be checked (%s)", route, error)
        clock.fail_check()
    else:
        clock.correct(
            reading.least_s, reading.most_s, timing.clock_resolution_s, route.context.now()
        )


async def _read(route: Route, timing: Timing) -> _Reading:
    sent_s = trio.current_time()
    reply = await route.rest.fetch(timing.clock, priority="urgent")
    venue_ns = timing.decode_clock(reply.body)
    if not 0 < venue_ns < 2**64 or reply.age_s:
        raise VenueUnavailable("unreadable", "the reply has no time, or came from a cache")
    venue_s = venue_ns / 1e9
    least_s = sent_s - venue_s - timing.clock_resolution_s
    return _Reading(venue_ns, least_s, trio.current_time() - venue_s)
