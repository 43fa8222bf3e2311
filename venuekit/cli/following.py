"""Following markets on a live feed, for every command that does."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import trio

from venuekit.capture.parts import RecordingFolder, delete_unless_in_use, existing_parts
from venuekit.cli.display import Display
from venuekit.cli.market_view import describe
from venuekit.feed.config import Config
from venuekit.feed.health import Health
from venuekit.feed.live import LiveFeed
from venuekit.feed.patterns import LOOKUP_S_MAX
from venuekit.feed.stream import Stream
from venuekit.model.errors import AdapterError, RecordingError, UsageError, VenuekitError
from venuekit.model.log import log
from venuekit.model.names import parse_name

_CHECK_EVERY_S = 0.25
_DELETE_WITHIN_S = 2 * LOOKUP_S_MAX


async def follow(
    feed: LiveFeed, stream: Stream, config: Config, display: Display | None
) -> NoReturn:
    """Subscribe to the markets, one task per venue so that a slow venue delays no other.

    Runs until cancelled. Raises if the recording stops or every market has ended.
    """
    by_venue: dict[str, list[str]] = {}
    for market in config.markets:
        by_venue.setdefault(parse_name(market).venue, []).append(market)
    pending = display.view.pending if display else []

    async def add(venue: str, markets: Sequence[str]) -> None:
        rows = [(str(parse_name(m)), channel) for m in markets for channel in config.channels]
        pending.extend(rows)
        try:
            await stream.add(*markets)
        except AdapterError as error:
            if len(by_venue) == 1:
                raise
            log(logging.ERROR, "%s", error)
            del by_venue[venue]
        for row in rows:
            pending.remove(row)

    try:
        async with trio.open_nursery() as nursery:
            for venue, markets in by_venue.items():
                nursery.start_soon(add, venue, markets)
            while True:
                await trio.sleep(_CHECK_EVERY_S)
                _check(feed.health(), complete=not pending)
    except* trio.Cancelled:
        for venue in dict.fromkeys(market.partition(":")[0] for market, _ in pending):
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
def delete_recording_on_usage_error(record: str | Path | RecordingFolder | None) -> Iterator[None]:
    """Delete a recording that has just begun, or it would block the corrected command."""
    if not record:
        yield
        return
    deadline_s, path = time.monotonic() + _DELETE_WITHIN_S, Path(record).expanduser()
    earlier = {part for part in existing_parts(path) if part.stat().st_size}
    try:
        yield
    except* UsageError:
        if time.monotonic() < deadline_s:
            ours = record.newest_parts if isinstance(record, RecordingFolder) else None
            for part in existing_parts(path) - earlier if ours is None else ours:
                delete_unless_in_use(part)
        raise
