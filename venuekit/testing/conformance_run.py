"""One run of an adapter against its simulated venue, with every event checked for truth."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import zip_longest
from typing import Any

import attrs
import trio

from venuekit.adapter.venue import Venue
from venuekit.feed.live import LiveFeed
from venuekit.feed.stream import Stream
from venuekit.model.errors import excerpt
from venuekit.model.events import CHANNELS, Channel, Event, Status
from venuekit.testing.clock import WorldClock
from venuekit.testing.exchange import SimulatorOptions
from venuekit.testing.listing import Listing
from venuekit.testing.oracle import EventOracle, describe
from venuekit.testing.running import EPOCH_NS, serve_world
from venuekit.testing.simulator import Simulator
from venuekit.testing.venue import SimulatedVenue
from venuekit.testing.world import World

# Long enough for a ban of ten minutes to pass.
PATIENCE_S = 900
_BOOK_LEVELS = 20
_HISTORY = 10_000


def with_levels(simulated: SimulatedVenue, levels_max: int) -> SimulatedVenue:
    """The same venue with shallower books, which cost less to simulate."""

    def shallow(listings: Iterable[Listing]) -> list[Listing]:
        return [attrs.evolve(each, levels=min(each.levels, levels_max)) for each in listings]

    extra = simulated.extra_listings
    return attrs.evolve(
        simulated,
        listings=shallow(simulated.listings),
        extra_listings=extra and (lambda base: shallow(extra(base))),
    )


def first_difference(ones: Sequence[Event], others: Sequence[Event]) -> tuple[str, str] | None:
    for one, other in zip_longest(ones, others):
        if one == other:
            continue
        if one is None or type(one) is not type(other):
            return excerpt(repr(one), 400), excerpt(repr(other), 400)
        name = next(n for n in one.__struct_fields__ if getattr(one, n) != getattr(other, n))
        ours, theirs = (excerpt(repr(getattr(each, name))) for each in (one, other))
        return f"a {type(one).__name__} of {one.market} with {name}={ours}", f"{name}={theirs}"
    return None


@attrs.frozen
class AdapterUnderTest:
    """An adapter, the simulated venue to run it against, and the seed."""

    venue: Venue
    simulated: SimulatedVenue
    seed: int

    @asynccontextmanager
    async def start(
        self,
        *,
        updates_per_s: float = 2,
        extra_markets: int = 0,
        lossless: bool = False,
        **feed_options: Any,
    ) -> AsyncIterator["ConformanceRun"]:
        depths = (segment.books.depths for segment in self.venue.segments)
        levels = min([_BOOK_LEVELS, *(max(each) for each in depths if each)])
        clock = WorldClock(EPOCH_NS)
        options = SimulatorOptions(clock, self.seed, updates_per_s, extra_markets, _HISTORY)
        world = World([self.simulated], options)
        async with (
            serve_world(world) as sim,
            sim.open_feed(venues=[self.venue], book_levels=levels, **feed_options) as feed,
        ):
            oracle = EventOracle(world, [self.venue], levels, lossless=lossless)
            run = ConformanceRun(sim, feed, oracle, streams := AsyncExitStack())
            try:
                async with streams:
                    yield run
            finally:
                # A broken rule is the likely cause of whatever else went wrong.
                run.expect_no_violation()


@attrs.define(eq=False)
class ConformanceRun:
    """A feed on a simulated venue. Its methods raise AssertionError when a check fails.

    `story` describes the last thing done to the venue, for error messages. While `calm` is true, no
    channel may stop being synchronized.
    """

    sim: Simulator
    feed: LiveFeed
    oracle: EventOracle
    _stack: AsyncExitStack
    events: list[Event] = attrs.Factory(list)
    streams: list[Stream] = attrs.Factory(list)
    story: str = "On a healthy venue"
    calm: bool = True
    _topics: list[tuple[str, Channel]] = attrs.Factory(list)
    _has_failed: bool = False

    def one_of_each_segment(self) -> list[str]:
        first = {self.oracle.segment(name).name: name for name in reversed(self.sim.markets)}
        return [*first.values()]

    async def subscribe(self, markets: Sequence[str], wanted: Sequence[Channel] = CHANNELS) -> None:
        """Subscribe to the `wanted` channels that each market has, and wait until they sync."""
        groups: dict[tuple[Channel, ...], list[str]] = {}
        for market in markets:
            offered = self.oracle.segment(market).all_channels
            groups.setdefault(tuple(each for each in offered if each in wanted), []).append(market)
        for channels, group in groups.items():
            stream = self.feed.subscribe(*group, channels=channels, handler=self._take)
            self.streams.append(await self._stack.enter_async_context(stream))
            self._topics += [(market, channel) for market in group for channel in channels]
        await self.until_none(self.unsynchronized)

    async def until_none(self, complaint: Callable[[str, Channel], str | None]) -> None:
        """Wait until there is no complaint about any channel of any market."""
        began_s = trio.current_time()
        while first := next(filter(None, (complaint(*topic) for topic in self._topics)), None):
            self.expect_no_violation()
            waited_s = trio.current_time() - began_s
            if waited_s > PATIENCE_S:
                raise AssertionError(f"{self.story}, after {PATIENCE_S} s: {first}.")
            await trio.sleep(max(0.5, waited_s / 10))

    async def recover(self) -> None:
        """Wait for fresh data on every channel, then pause the markets and compare with them."""
        since_s = trio.current_time()

        def stale(market: str, channel: Channel) -> str | None:
            last = self.oracle.last(market, channel)
            if last is None or last.clock_s <= since_s:
                silent = f"{market} {channel} delivers nothing, though the venue sends it"
                return self.unsynchronized(market, channel) or silent
            return None

        await self.until_none(stale)
        self.sim.pause()
        await self.until_none(self.oracle.behind)
        self.sim.resume()

    def expect_no_violation(self) -> None:
        if self.sim.violations:
            raise AssertionError(
                f"{self.story}, the adapter broke a rule of {self.sim.violations[0]}. "
                "Compare its Heartbeat, greeting, Limits and request weights with the venue's."
            )

    def unsynchronized(self, market: str, channel: Channel) -> str | None:
        status = self.oracle.status(market, channel)
        assert status is not None
        healthy = status.state == "synchronized"
        return None if healthy else f"{market} {channel} is {describe(status)}"

    def _take(self, event: Event) -> None:
        """Only the first failure is raised: those of several streams would come out as a group."""
        if not self._has_failed:
            self._has_failed = True
            self._judge(event)
            self._has_failed = False

    def _judge(self, event: Event) -> None:
        self.events.append(event)
        try:
            self.oracle.take(event)
        except AssertionError as error:
            raise AssertionError(f"{self.story}, {error}") from None
        if self.calm and isinstance(event, Status) and event.reason is not None:
            self.expect_no_violation()
            is_trade_gap = (event.channel, event.reason) == ("trades", "gap")
            advice = _ADVICE.get("trade gap" if is_trade_gap else event.reason, "")
            raise AssertionError(
                f"{self.story}, {event.market} {event.channel} became {describe(event)}, though "
                f"nothing was wrong.{advice}"
            )


_ADVICE = {
    "trade gap": " Either trades were lost in `decode`, or their `number` has holes of its own.",
    "gap": " The sequence rule, or the ids that `decode` gives it, are not the venue's.",
    "checksum": " Compare `Checksum.compute`, and `Books.trim`, with the venue's manual.",
    "silent": " Does the venue answer the Heartbeat, and does `decode` give Accepted for its acks?",
}
