"""The conformance checks that concern whole connections: several at once, rotation, and lag."""

import tempfile
from collections.abc import Collection
from pathlib import Path

import attrs
import trio

from venuekit.adapter.venue import Segment
from venuekit.capture.parts import part_path
from venuekit.feed.replay import open_replay
from venuekit.model.events import CHANNELS, Channel
from venuekit.session.freshness import LAG_S_MAX
from venuekit.testing.conformance_run import AdapterUnderTest, ConformanceRun, first_difference

_PART_S = 5
_USE_STATE = "What `decode` learns from one frame belongs in its Segment's `state`, and no global."


def _some_of_each_segment(run: ConformanceRun, count: int) -> list[str]:
    by_segment: dict[str | None, list[str]] = {}
    for market in run.sim.markets:
        by_segment.setdefault(run.oracle.segment(market).name, []).append(market)
    return [market for markets in by_segment.values() for market in markets[:count]]


async def check_connections(adapter: AdapterUnderTest) -> None:
    """Give each book a connection of its own, and then replace them all."""

    def narrowed(segment: Segment) -> Segment:
        return attrs.evolve(segment, limits=attrs.evolve(segment.limits, books_per_connection=1))

    venue = attrs.evolve(adapter.venue, segments=tuple(map(narrowed, adapter.venue.segments)))
    try:
        async with attrs.evolve(adapter, venue=venue).start(extra_markets=1) as run:
            run.story = "With several connections at once"
            await run.subscribe(_some_of_each_segment(run, 2))
            await trio.sleep(5)
            await run.recover()
            connections = run.feed.health().connections
            if count := sum(each.unreadable for each in connections):
                raise AssertionError(f"{run.story}, {count} frames could not be read.")
            run.story, run.calm = "When those connections were replaced", False
            run.sim.close_soon(venue.name, after_s=8)
            await trio.sleep(10)
            await run.recover()
    except AssertionError as failure:
        raise AssertionError(f"{failure} {_USE_STATE}") from None


async def check_parts(adapter: AdapterUnderTest) -> None:
    """Replay the last part of a rotated recording alone, and require what the live run gave."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.jsonl")
        async with adapter.start(record=path, rotate_s=_PART_S) as run:
            began_s = trio.current_time()
            await run.subscribe(markets := _some_of_each_segment(run, 2))
            number = int((trio.current_time() - began_s) // _PART_S) + 2
            await trio.sleep_until(began_s + (number - 0.9) * _PART_S)
            since_ns = run.sim.network.time_ns()
            await trio.sleep_until(began_s + (number - 0.1) * _PART_S)
        # Other subscriptions in between overwrite whatever the adapter has kept in a global.
        async with adapter.start() as other:
            await other.subscribe(markets[::-1])
        async with (
            open_replay(part_path(path, number), venues=[adapter.venue]) as replay,
            replay.subscribe(channels=CHANNELS) as stream,
        ):
            replayed = [event async for event in stream if event.recv_ns > since_ns]
    live = [event for event in run.events if event.recv_ns > since_ns]
    if not live:
        raise AssertionError("The simulated venue sent nothing during the recording's last part.")
    if difference := first_difference(live, replayed):
        raise AssertionError(
            f"Live there came {difference[0]}, and in a replay of a later part alone "
            f"{difference[1]}. {_USE_STATE}"
        )


async def check_lag(adapter: AdapterUnderTest) -> None:
    """Delay the venue's data, and then the link. What the adapter declares must reveal each."""
    venue, delay_s = adapter.venue.name, 3 * LAG_S_MAX
    async with adapter.start(updates_per_s=1) as run:
        await run.subscribe(markets := run.one_of_each_segment())
        await trio.sleep(5)
        await run.recover()
        segments = {market: run.oracle.segment(market) for market in markets}

        run.story, run.calm = f"When the venue's data came {delay_s} s late", False
        run.sim.delay_data(venue, delay_s, over_s=2 * delay_s)
        await trio.sleep(2 * delay_s)
        for market, segment in segments.items():
            timed = segment.timing.channels if segment.timing else ()
            _expect_withheld(run, market, timed, "Its `venue_ns` must be when it was sent.")
        run.sim.delay_data(venue, 0)
        await run.recover()

        run.story = f"When all that the venue sent came {delay_s} s late"
        run.sim.lag(venue, delay_s, over_s=2 * delay_s)
        await trio.sleep(2 * delay_s)
        for market, segment in segments.items():
            if (segment.heartbeat.every_s_min or delay_s) <= LAG_S_MAX:
                _expect_withheld(run, market, CHANNELS, "Only a ping's answer may be a Pong.")
        run.sim.lag(venue, 0)
        await run.recover()


def _expect_withheld(
    run: ConformanceRun, market: str, channels: Collection[Channel], advice: str
) -> None:
    # Only a book is sure to have had a message lately.
    status = run.oracle.status(market, "book")
    if "book" in channels and status is not None and status.state == "synchronized":
        raise AssertionError(f"{run.story}, the book of {market} was still synchronized. {advice}")
