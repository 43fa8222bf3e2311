"""Following markets on a live feed, for every command that does."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

import trio

from venuekit.capture.parts import existing_parts
from venuekit.cli.board import describe
from venuekit.cli.display import Display
from venuekit.feed.config import Config
from venuekit.feed.health import Health
from venuekit.feed.live import LOOKUP_S_MAX, LiveFeed
from venuekit.feed.stream import Stream
from venuekit.model.errors import AdapterError, RecordingError, UsageError, VenuekitError
from venuekit.model.log import log
from venuekit.model.names import parse_name
from venuekit.wire.tasks import open_boundary_nursery

_CHECK_EVERY_S = 0.25
_YOUNG_S_MAX = 2 * LOOKUP_S_MAX


async def follow(feed: LiveFeed, stream: Stream, config: Config, display: Display) -> NoReturn:
    """Add the markets, each venue's apart so that none waits for another, and look after them.

    Raises once there is no point in going on: the recording has stopped, or every market has.
    """
    by_venue: dict[str, list[str]] = {}
    for market in config.markets:
        by_venue.setdefault(parse_name(market).venue, []).append(market)
    awaited = display.board.awaited

    async def add(venue: str, markets: Sequence[str]) -> None:
        rows = [(str(parse_name(m)), channel) for m in markets for channel in config.channels]
        awaited.extend(rows)
        try:
            await stream.add(*markets)
        except AdapterError as error:
            if len(by_venue) == 1:
                raise
            log(logging.ERROR, "%s", error)
            del by_venue[venue]
        for row in rows:
            awaited.remove(row)

    try:
        async with open_boundary_nursery() as nursery:
            for venue, markets in by_venue.items():
                nursery.start_soon(add, venue, markets)
            while True:
                await trio.sleep(_CHECK_EVERY_S)
                _check(feed.health(), complete=not awaited)
    except trio.Cancelled:
        for venue in dict.fromkeys(market.partition(":")[0] for market, _ in awaited):
            log(logging.WARNING, "%s had not yet answered with its list of instruments", venue)
        raise


def _check(health: Health, *, complete: bool) -> None:
    if health.recording_error:
        raise RecordingError(health.recording_error)
    if complete and health.markets and all(each.state == "ended" for each in health.markets):
        refused = all(each.reason == "refused" for each in health.markets)
        examples = "; ".join(map(describe, health.markets[:3]))
        raise (UsageError if refused else VenuekitError)(f"Every market has ended: {examples}")


@contextmanager
def no_recording_of_a_mistake(record: str | Path | None) -> Iterator[None]:
    """After a mistake, delete what was only just begun: it would block the corrected command."""
    if not record:
        yield
        return
    young_until_s, path = time.monotonic() + _YOUNG_S_MAX, Path(record).expanduser()
    earlier = {part for part in existing_parts(path) if part.stat().st_size}
    try:
        yield
    except BaseException as error:
        mistake = BaseExceptionGroup("", [error]).subgroup(UsageError)
        if mistake and time.monotonic() < young_until_s:
            for part in existing_parts(path) - earlier:
                with suppress(OSError):
                    part.unlink()
        raise
