"""One run: the real feed and adapters against the simulator, with all else drawn from a seed.

What must hold:

- No consumer receives anything untrue, as far as the venue's check can see.
- Whatever reads as synchronized was true no longer ago than its bound. See `timeliness`.
- Once the faults stop, every channel delivers again and comes to rest on the truth, or has ended
  if its market has.
- No limit or heartbeat rule of a venue is broken.
- Leaving the block takes under 3 s, and leaves no task and no connection.
"""

import hashlib
import traceback
from collections import Counter
from functools import cache
from random import Random

import attrs
import trio

import venuekit
from tests.soak.consumer import Consumer
from tests.soak.faults import FAULTS, venue_of
from tests.soak.timeliness import Timeliness
from tests.support import EXCHANGES
from venuekit.adapter import Interest
from venuekit.adapter.discovery import find_venues
from venuekit.model.events import CHANNELS
from venuekit.testing import open_simulator
from venuekit.testing.conformance_run import with_levels
from venuekit.testing.oracle import describe
from venuekit.testing.running import installed
from venuekit.testing.seeded import run_seeded
from venuekit.wire.tasks import open_boundary_nursery

# A list is refreshed every 15 minutes, and must lack a market twice before that has ended.
PATIENCE_S = 1500
EXIT_S_MAX = 3
# A process that does not run cannot keep these rules.
HEARTBEAT_RULES = ("no public/test", "no pong", "with no heartbeat")


@attrs.define
class Outcome:
    """`digest` is of every event, and `seen` counts venues, faults, policies and reasons."""

    seed: int
    venue: str | None = None
    story: list[str] = attrs.field(factory=list)
    seen: Counter = attrs.field(factory=Counter)
    digest: str = ""
    failure: str | None = None

    def __str__(self):
        return (
            f"Seed {self.seed} {f'failed. {self.failure}' if self.failure else 'passed.'}\n"
            f"Run it again, with its story: python -m tests.soak --seed {self.seed}"
            + (f" --venue {self.venue}" if self.venue else "")
        )


def simulate(seed, adapters=(), venue=None, **feed_options):
    """`adapters` replace the built-in ones of their names. The rest replace what would be drawn."""
    world = World(seed, adapters, feed_options, venue)
    try:
        run_seeded(world.run, seed)
    except Exception as error:
        world.outcome.failure = explain(error)
    world.outcome.digest = world.hash.hexdigest()[:16]
    return world.outcome


def explain(error):
    return (
        str(error) if type(error) is AssertionError else "".join(traceback.format_exception(error))
    )


@cache
def adapter(name):
    return find_venues().get(name)


def tasks_under(task):
    children = [child for nursery in task.child_nurseries for child in nursery.child_tasks]
    return {task}.union(*map(tasks_under, children))


class World:
    def __init__(self, seed, adapters, feed_options=None, venue=None):
        self.sampling_dice = Random(f"sampling {seed}")
        self.dice = dice = Random(seed)
        self.outcome = Outcome(seed, venue)
        self.hash = hashlib.sha256()
        drawn = dice.sample(EXCHANGES, dice.choice((1, 1, 1, 1, 1, 2)))
        self.names = [venue] if venue else drawn
        given = {each.name: each for each in adapters}
        self.adapters = [given.get(name) or adapter(name) for name in self.names]
        self.deep = dice.random() < 0.08  # Shallow books cost less, but fit in any snapshot.
        self.crowded = not self.deep and dice.random() < 0.02  # More than a request can hold.
        segments = [segment for each in self.adapters for segment in each.segments]
        # Where a deeper book is a much slower one, the fast one is what users get by default.
        deepest = [s.books.depths[0] for s in segments if 0 < max(s.books.depths, default=0) < 50]
        self.book_levels = min([dice.choice((10, 20)), *deepest])
        usual = [s for s in segments if s.name != "option"]  # A consumer of quotes passes over it.
        self.channels = [each for each in CHANNELS if all(each in s.channels for s in usual)]
        self.series_dice = Random(f"series {seed}")
        self.updates_per_s = 0.25 if self.crowded else dice.choice((0.5, 1, 1, 2, 4))
        self.lag_s_max = dice.choice((2, 5, 5, 5))
        self.feed_options = {"lag_s_max": self.lag_s_max, **(feed_options or {})}
        self.patience_s = 0  # The longer that recovery takes, the less often it is looked at.
        self.was_paused = False
        self.clock_stepped_s = -1
        self.consumers = []
        self.delisted = set()
        self.doubtful = set()  # Markets that the feed's list may rightly lack.
        self._once = set()
        self._calm_s = 0

    async def run(self):
        before = tasks_under(trio.lowlevel.current_root_task())
        venues = [installed().get(name) for name in self.names]
        async with open_simulator(
            *(venue if self.deep else with_levels(venue, 30) for venue in venues),
            seed=self.outcome.seed,
            in_memory=True,
            updates_per_s=self.updates_per_s,
            extra_markets=15 * self.crowded,
            history=100_000,
        ) as self.sim:
            count = 18 if self.crowded else self.dice.randint(1, 3)
            self.markets = self.dice.sample(self.sim.markets, count)
            self.outcome.seen.update(map(venue_of, self.markets))
            self.timeliness = Timeliness(self)
            self.tell(f"lag_s_max={self.lag_s_max}, updates_per_s={self.updates_per_s}")
            async with self.sim.open_feed(
                venues=self.adapters, book_levels=self.book_levels, **self.feed_options
            ) as self.feed:
                await self._live()
                left_s = trio.current_time()
            exit_s = trio.current_time() - left_s
            assert exit_s < EXIT_S_MAX, f"Leaving the block took {exit_s:.1f} s."
            await trio.sleep(10)
            for name in self.names:
                assert not self.sim._world.server(name).websockets, (
                    f"A connection to {name} is left."
                )
            for violation in self.sim.violations:
                excused = self.was_paused and any(rule in violation for rule in HEARTBEAT_RULES)
                assert excused, f"A rule was broken: {violation}"
        strays = tasks_under(trio.lowlevel.current_root_task()) - before
        assert not strays, f"Tasks outlive the block: {strays}"

    async def _live(self):
        async with open_boundary_nursery() as self._nursery:
            self._nursery.start_soon(self.timeliness.run)
            for _ in range(self.dice.randint(1, 2)):
                await self.start_consumer()
            if self.series_dice.random() < 0.25:
                await self._follow_series()
            await self._suffer(self.dice.randint(3, 14))
            await trio.sleep_until(self._calm_s + 0.001)
            self.tell("the faults have stopped")
            await self._recover()
            # So that the block is also left in the middle of trouble.
            await self._suffer(self.dice.randrange(3))
            self._nursery.cancel_scope.cancel()

    async def _follow_series(self):
        """Add a consumer of a market's candles or liquidations, if it has either."""
        market = self.series_dice.choice(self.markets)
        offered = self.offered(market)
        shortest = [each for each in ("candles:1m", "candles:5m") if each in offered][:1]
        channels = [*shortest, *shortest, *(each for each in offered if each == "liquidations")]
        if channels:
            consumer = Consumer(self, [self.series_dice.choice(channels)])
            await self._nursery.start(consumer.run)
            self.consumers.append(consumer)
            self.tell(f"{consumer} starts with {market}")
            await consumer.add(market)

    def offered(self, market):
        instrument = self.sim._world.market(market)[1].instrument
        segment = self.segment(instrument)
        why_unserved = segment.why_unserved or (lambda interest: None)
        return [
            channel
            for channel in segment.all_channels
            if channel in CHANNELS or not why_unserved(Interest(instrument, channel))
        ]

    async def _suffer(self, count):
        for fault in self.dice.choices([*FAULTS], [*FAULTS.values()], k=count):
            await trio.sleep(self.dice.choice((0, 0.004, self.duration_s(1), self.duration_s(6))))
            self.outcome.seen[fault.__name__] += 1
            await fault(self, self.dice.choice(self.markets))

    async def _recover(self):
        since_s = trio.current_time()

        def stale(consumer, market, channel):
            status = consumer.oracle.status(market, channel)
            if (
                self._may_end(market, status)
                or consumer.heard_s.get((market, channel), 0) > since_s
            ):
                return None
            return f"{market} {channel} delivers nothing, and is {status and describe(status)}"

        def unsettled(consumer, market, channel):
            status = consumer.oracle.status(market, channel)
            if not self._may_end(market, status):
                return consumer.oracle.behind(market, channel)
            ended = status is not None and status.state == "ended"
            return None if ended else f"{market} is delisted, and its {channel} has not ended"

        await self._until_none(stale)
        self.cause("pause")
        await self._until_none(unsettled)
        self.cause("resume")

    def _may_end(self, market, status):
        unknown = market in self.doubtful and status is not None and status.state == "ended"
        return unknown or market in self.delisted

    async def _until_none(self, complaint):
        began_s = trio.current_time()
        while True:
            complaints = (
                complaint(each, *topic) for each in self.consumers for topic in each.topics
            )
            if (first := next(filter(None, complaints), None)) is None:
                self.patience_s = 0
                return
            waited_s = trio.current_time() - began_s
            assert waited_s < PATIENCE_S, f"{PATIENCE_S} s after the last fault, {first}."
            self.patience_s = max(0, waited_s / 10 - 3)
            await trio.sleep(max(0.5, waited_s / 10))

    # For faults and consumers.

    async def start_consumer(self):
        others = [channel for channel in self.channels[1:] if self.dice.random() < 0.3]
        consumer = Consumer(
            self, others if others and self.dice.random() < 0.2 else ["book", *others]
        )
        self.outcome.seen[consumer.policy] += 1
        await self._nursery.start(consumer.run)
        self.consumers.append(consumer)
        for market in self.dice.sample(self.markets, self.dice.randint(1, len(self.markets))):
            self.tell(f"{consumer} starts with {market}")
            await consumer.add(market)

    def cause(self, name, *arguments, **options):
        shown = [*map(repr, arguments), *(f"{key}={value!r}" for key, value in options.items())]
        self.tell(f"sim.{name}({', '.join(shown)})")
        result = getattr(self.sim, name)(*arguments, **options)
        for market in self.markets:
            self.timeliness.note_trouble(market)
        return result

    def segment(self, instrument):
        venue = next(each for each in self.adapters if each.name == instrument.venue)
        return next(each for each in venue.segments if each.name == instrument.segment)

    def later(self, delay_s, action):
        async def wait():
            await trio.sleep(delay_s)
            action()

        self._nursery.start_soon(wait)

    def duration_s(self, most_s):
        return round(most_s * self.dice.random() ** 2, 3)

    def lasting_s(self, most_s, and_s=0, least_s=0):
        """A duration for a fault, which has not stopped until that is over."""
        for_s = least_s + self.duration_s(most_s)
        self._calm_s = max(self._calm_s, trio.current_time() + for_s + and_s)
        return for_s

    def first_time(self, *what):
        first = what not in self._once
        self._once.add(what)
        return first

    def note_event(self, event):
        kind = type(event).__name__
        self.outcome.seen[kind] += 1
        key = getattr(event, "sequence", None), getattr(event, "id", None)
        self.hash.update(f"{kind} {event.market} {key} {event.recv_ns}".encode())
        if isinstance(event, venuekit.Status):
            self.outcome.seen[event.reason or event.state] += 1
            self.tell(f"    {event.market} {event.channel}: {describe(event)}")

    def tell(self, line):
        self.outcome.story.append(f"{trio.current_time():9.3f}  {line}")
