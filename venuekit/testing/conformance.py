"""The checks that every adapter must pass, against its simulated venue. They need no pytest."""

import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import attrs
import trio

from venuekit.adapter.discovery import find_venues
from venuekit.adapter.messages import Message
from venuekit.adapter.venue import Segment, Venue, wrap_decode
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.feed.options import choose
from venuekit.feed.replay import open_replay
from venuekit.model.errors import UsageError, VenuekitError, excerpt
from venuekit.model.events import CHANNELS, Channel, Event, Status
from venuekit.session.freshness import LAG_S_MAX
from venuekit.testing.conformance_links import check_connections, check_lag, check_parts
from venuekit.testing.conformance_run import (
    AdapterUnderTest,
    ConformanceRun,
    first_difference,
    with_levels,
)
from venuekit.testing.conformance_series import check_candles, check_liquidations
from venuekit.testing.layouts import Misfit, read_layout
from venuekit.testing.running import installed
from venuekit.testing.seeded import check_outside_trio, run_seeded
from venuekit.testing.simulator import Simulator
from venuekit.testing.venue import SimulatedVenue

__all__ = ["CHECKS", "check_adapter"]

_LEVELS_MAX = 60
_MARKETS_MAX = 12
_BUSY_MARKETS = 30
_QUIET_S = 900
_DEFINITION = "native segment kind base quote tick_size lot_size unit_size unit_asset expiry_ns"
_GARBAGE: tuple[str | bytes, ...] = (
    *("", " ", "{", "null", "0", "[]", "{}", '"text"', "[[1,2],[3]]", "<html>502</html>"),
    *('{"never":"seen"}', '{"data":null}', "[" * 5000, "\x00\x1b[2J测", b"", b"\xff\xfe\x00"),
)


def check_adapter(
    venue: Venue | str,
    simulated: SimulatedVenue | None = None,
    *,
    checks: str | Iterable[str] | None = None,
    seed: int = 0,
) -> None:
    """Run an adapter against its simulated venue, in memory and on a mock clock.

    `venue` is an adapter or an installed one's name, and `simulated` is by default the installed
    one of that name. `checks` picks among CHECKS. Call it from a plain function, not from Trio.

    Raises AssertionError, with a paragraph for each check that failed.
    """
    if not isinstance(venue, Venue | str) or not isinstance(simulated, SimulatedVenue | None):
        raise UsageError("check_adapter takes a Venue or its name, and then a SimulatedVenue.")
    venue = find_venues().get(venue) if isinstance(venue, str) else venue
    simulated = simulated or installed().get(venue.name)
    if simulated.name != venue.name:
        raise UsageError(
            f"The adapter is {venue.name!r} and the simulated venue {simulated.name!r}. "
            "Give them the same name."
        )
    names = CHECKS if checks is None else [checks] if isinstance(checks, str) else [*checks]
    if not names:
        raise UsageError(f"Name at least one check of: {', '.join(CHECKS)}.")
    check_outside_trio()
    adapter, failures = AdapterUnderTest(venue, with_levels(simulated, _LEVELS_MAX), seed), []
    for name in [choose("check", name, CHECKS) for name in names]:
        try:
            _CHECKS[name](adapter)
        except (AssertionError, VenuekitError) as failure:
            failures.append(f"[{name}] {failure}")
    if failures:
        raise AssertionError(
            "\n\n".join([f"The {venue.name} adapter does not conform.", *failures])
        )


async def _instruments(adapter: AdapterUnderTest) -> None:
    async with adapter.start() as run:
        listed = await run.feed.instruments(adapter.venue.name)
        for market, count in Counter(each.market for each in listed).items():
            if count > 1:
                natives = " and ".join(each.native for each in listed if each.market == market)
                raise AssertionError(f"{natives} share the name {market}. Each needs its own.")
        for true in (listing.instrument for listing in adapter.simulated.listings):
            if true.market not in {each.market for each in listed}:
                raise AssertionError(
                    f"The venue lists {true.native}, and `decode_instruments` gave no "
                    f"{true.market}. It gave: {excerpt(', '.join(e.market for e in listed))}"
                )
            # Look it up by name too, because the adapter may then request a shorter list.
            ours = await run.feed.instrument(true.market)
            for field in _DEFINITION.split():
                if getattr(ours, field) != getattr(true, field):
                    raise AssertionError(
                        f"`decode_instruments` gives {true.market} the {field} "
                        f"{getattr(ours, field)}, and the venue's is {getattr(true, field)}."
                    )


async def _truth(adapter: AdapterUnderTest) -> None:
    async with adapter.start(lossless=True) as run:
        markets = [*run.one_of_each_segment(), *run.sim.markets[:_MARKETS_MAX]]
        await run.subscribe([*dict.fromkeys(markets)])
        await trio.sleep(10)
        await run.recover()


def _uncover(sim: Simulator, market: str) -> None:
    # What a book wrongly kept beyond the venue's window shows only once it is near the top.
    levels = max(1, len(sim.book(market).bids) * 2 // 5)
    sim.sweep(market, "buy", levels)
    sim.sweep(market, "sell", levels)


async def _oddities(adapter: AdapterUnderTest) -> None:
    oddities: dict[str, Callable[[Simulator, str], None]] = {
        "sent its last trades and a snapshot again": Simulator.resend,
        "moved its price by 5 levels at once": lambda sim, name: sim.sweep(name, "buy", 5),
        "sent a burst": lambda sim, name: sim.burst(name, moves=200, trades=30),
        "brought its deep levels to the top": _uncover,
        "had no bids for a moment": lambda sim, name: sim.sweep(name, "sell"),
    }
    async with adapter.start(lossless=True) as run:
        await run.subscribe(markets := run.one_of_each_segment())
        await run.recover()
        for story, cause in oddities.items():
            run.story = f"When the venue {story}"
            for market in markets:
                cause(run.sim, market)
            await run.recover()
        run.story = "When the venue started its ids again, as it may"
        for market in markets:
            # With no snapshots in the stream, there is no legal way to do so.
            if run.oracle.segment(market).books.snapshots is None:
                run.sim.restart_ids(market)
        await run.recover()


@attrs.frozen
class _Fault:
    """A fault to inject. With `shows`, a book that has ids must report that it lost sync."""

    story: str
    cause: Callable[[Simulator, str], None]
    shows: bool = True
    hits_venue: bool = False


def _lose_with_bad_snapshot(sim: Simulator, market: str) -> None:
    sim.stale_snapshot(market)
    sim.slow_snapshot(market, 12)
    sim.lose_update(market)


def _limit_rate(sim: Simulator, venue: str) -> None:
    sim.refuse(venue, 429, for_s=10)
    sim.disconnect(venue)


_FAULTS = (
    _Fault("a lost update", Simulator.lose_update),
    _Fault("a repeated update", partial(Simulator.spoil_update, how="repeated"), shows=False),
    _Fault("two updates in the wrong order", partial(Simulator.spoil_update, how="overtaken")),
    _Fault("an update that was cut short", partial(Simulator.spoil_update, how="garbled")),
    _Fault("an update that crossed the book", partial(Simulator.spoil_update, how="crossed")),
    _Fault("an auction", partial(Simulator.auction, for_s=5)),
    _Fault("a lost update and a late snapshot", _lose_with_bad_snapshot),
    _Fault("ids that started again", Simulator.restart_ids, shows=False),
    _Fault("a subscription that fell silent", Simulator.silence),
    _Fault("a dropped connection", Simulator.disconnect, hits_venue=True),
    _Fault("a half-open connection, which a Heartbeat finds", Simulator.silence, hits_venue=True),
    _Fault("an outage", partial(Simulator.outage, for_s=5), hits_venue=True),
    _Fault("HTTP 429", _limit_rate, hits_venue=True),
)


async def _suffer(run: ConformanceRun, venue: str, markets: list[str], fault: _Fault) -> None:
    run.story, run.calm, start = f"After {fault.story}", False, len(run.events)
    for target in [venue] if fault.hits_venue else markets:
        fault.cause(run.sim, target)
    await trio.sleep(2)
    await run.recover()
    reported = {(x.market, x.channel) for x in run.events[start:] if isinstance(x, Status)}
    for market in markets:
        # A book with only a checksum need not report a fault that left its levels right.
        books = run.oracle.segment(market).books
        must_report = fault.hits_venue or books.sequence or books.numbered_frames
        if fault.shows and must_report and (market, "book") not in reported:
            raise AssertionError(f"{run.story}, {market} never said that it was not in sync.")
    run.expect_no_violation()


async def _faults(adapter: AdapterUnderTest) -> None:
    async with adapter.start(updates_per_s=1) as run:
        await run.subscribe(markets := run.one_of_each_segment())
        await run.recover()
        for fault in _FAULTS:
            await _suffer(run, adapter.venue.name, markets, fault)


async def _garbage(adapter: AdapterUnderTest) -> None:
    async with adapter.start() as run:
        await run.subscribe(run.one_of_each_segment())
        # A book without ids cannot tell that the frame was not its update, so it has to resync.
        run.calm = all(segment.books.survives_unreadable for segment in adapter.venue.segments)
        for frame in _GARBAGE:
            run.story = f"After the frame {excerpt(repr(frame), 40)}"
            run.sim.inject(adapter.venue.name, frame)
            await trio.sleep(0.5)
        await run.recover()


async def _quiet(adapter: AdapterUnderTest) -> None:
    # A bound on lag adds pings that would hide a wrong heartbeat, so run without one as well.
    for lag_s_max in (None, LAG_S_MAX):
        async with adapter.start(lag_s_max=lag_s_max) as run:
            # Books alone, since other channels can keep a connection alive with no heartbeat.
            await run.subscribe(run.one_of_each_segment(), ["book"])
            run.story = "While the markets stood still"
            run.sim.pause()
            await trio.sleep(_QUIET_S)
            run.sim.resume()
            await run.recover()


async def _busy(adapter: AdapterUnderTest) -> None:
    async with adapter.start(updates_per_s=0.2, extra_markets=_BUSY_MARKETS) as run:
        run.story, run.calm = f"With {len(run.sim.markets)} markets", False
        await run.subscribe(run.sim.markets)
        run.story += ", some coming and going"
        stream = run.streams[0]
        for market in stream.markets[:_BUSY_MARKETS]:
            await stream.remove(market)
            run.oracle.forget(market)
            await trio.sleep(0.02)
            await stream.add(market)
        run.story += ", and a reconnect"
        run.sim.disconnect(adapter.venue.name)
        await trio.sleep(1)
        await run.until_none(run.unsynchronized)


async def _replay(adapter: AdapterUnderTest) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.jsonl")
        async with adapter.start(record=path) as run:
            await run.subscribe(markets := run.one_of_each_segment())
            await run.recover()
            for fault in _FAULTS[::3]:
                await _suffer(run, adapter.venue.name, markets, fault)
        async with (
            open_replay(path, venues=[adapter.venue]) as replay,
            replay.subscribe(channels=CHANNELS) as stream,
        ):
            replayed = [event async for event in stream]
    if difference := first_difference(run.events, replayed):
        raise AssertionError(
            f"Live there came {difference[0]}, and in replay {difference[1]}. "
            "`decode` must depend on its frame, and its Segment's `state`, alone."
        )


def _fast_path(adapter: AdapterUnderTest) -> None:
    """Run one seed with and without the layouts and templates, and require the same events."""
    for segment in adapter.venue.segments:
        declared = {layout.channel for layout in segment.layouts}
        if segment.books.templates:
            declared.add("book")
        if not declared:
            continue
        channels = [channel for channel in segment.channels if channel in declared]
        bare = attrs.evolve(segment, layouts=(), books=attrs.evolve(segment.books, templates=()))
        decoded, frames = run_seeded(partial(_events, adapter, bare, channels), adapter.seed)
        fitted, left = run_seeded(partial(_events, adapter, segment, channels), adapter.seed)
        if difference := first_difference(decoded, fitted):
            raise AssertionError(
                f"`decode` gave {difference[0]}, and a layout or template {difference[1]}. "
                "They must mean the same."
            )
        name = segment.name or adapter.venue.name
        for channel in channels:
            if misfit := _why_none_fits(segment, channel, frames):
                raise AssertionError(
                    f"No simulated frame fits a {channel} layout of {name}, so it is untested. "
                    f"In the nearest, {misfit}."
                )
        # The Python version reads no templates.
        if segment.books.templates and len(left) == len(frames) and IMPLEMENTATION == "compiled":
            raise AssertionError(
                f"No simulated frame fits a template of {name}, so they are untested. "
                "Both must spell an update as the real venue does."
            )


def _why_none_fits(segment: Segment, channel: Channel, frames: Sequence[bytes]) -> Misfit | None:
    misfits = []
    for frame, layout in product(frames, [x for x in segment.layouts if x.channel == channel]):
        try:
            read_layout(layout, frame, segment.books.levels, segment.positive_prices)
        except Misfit as misfit:
            misfits.append(misfit)
        else:
            return None
    return max(misfits, key=lambda misfit: misfit.progress, default=None)


async def _events(
    adapter: AdapterUnderTest, segment: Segment, channels: Sequence[Channel]
) -> tuple[list[Event], list[bytes]]:
    """Return the events of one market of the segment, and the frames that reached `decode`."""
    frames = []

    def decode(frame: bytes, *state: object) -> Sequence[Message]:
        frames.append(frame)
        return segment.decode(frame, *state)

    segments = tuple(
        wrap_decode(segment, decode) if each.name == segment.name else each
        for each in adapter.venue.segments
    )
    counted = attrs.evolve(adapter, venue=attrs.evolve(adapter.venue, segments=segments))
    async with counted.start() as run:
        markets = [
            m for m in run.one_of_each_segment() if run.oracle.segment(m).name == segment.name
        ]
        has_any = segment.layouts or segment.books.templates
        run.story = f"With {'its' if has_any else 'no'} layouts and templates"
        await run.subscribe(markets, channels)
        await trio.sleep(10)
        run.calm = False
        for market in markets:
            run.sim.lose_update(market)
        await trio.sleep(5)
        for market in markets:
            run.sim.restart_ids(market)
        await trio.sleep(5)
    return run.events, frames


def _seeded(
    check: Callable[[AdapterUnderTest], Awaitable[None]],
) -> Callable[[AdapterUnderTest], None]:
    return lambda adapter: run_seeded(partial(check, adapter), adapter.seed)


_CHECKS: dict[str, Callable[[AdapterUnderTest], None]] = {
    "instruments": _seeded(_instruments),
    "truth": _seeded(_truth),
    "templates": _fast_path,
    "oddities": _seeded(_oddities),
    "faults": _seeded(_faults),
    "garbage": _seeded(_garbage),
    "quiet": _seeded(_quiet),
    "busy": _seeded(_busy),
    "replay": _seeded(_replay),
    "connections": _seeded(check_connections),
    "parts": _seeded(check_parts),
    "lag": _seeded(check_lag),
    "candles": _seeded(check_candles),
    "liquidations": _seeded(check_liquidations),
}
CHECKS = tuple(_CHECKS)
