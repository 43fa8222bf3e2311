"""Faults for `demo` and `simulate`: each kind in turn, and each venue in turn."""

from collections.abc import Callable, Mapping
from itertools import count
from random import Random

import attrs
import trio

from venuekit.testing import Simulator
from venuekit.wire.tasks import open_boundary_nursery


@attrs.frozen
class Kind:
    """A resync can take a millisecond, so each fault also holds back the snapshots that end it.

    `holds_s` has the time from the fault at which to delay the next snapshot, and by how much.
    """

    name: str
    story: str
    cause: Callable[[Simulator, str], None]
    holds_s: Mapping[float, float]
    hits_venue: bool = False


_KINDS = (
    Kind("lost_update", "skips one message", Simulator.lose_update, {0: 2}),
    Kind("disconnect", "drops its connections", Simulator.disconnect, {0: 1.5}, hits_venue=True),
    # The first outlasts the feed's probe, which would mend the book with no break to see.
    Kind("silence", "stops, on a live connection", Simulator.silence, {0: 3.2, 5: 2}),
    Kind("slow_snapshot", "resyncs 5 s late after a gap", Simulator.lose_update, {0: 5}),
)


@attrs.frozen
class Fault:
    kind: Kind
    target: str

    def __str__(self) -> str:
        return f"FAULT {self.kind.name.replace('_', ' ')}: {self.target} {self.kind.story}"


def showcase(simulator: Simulator) -> list[str]:
    """Two markets of each venue: its first, and a perpetual if it has another. None is relayed."""
    chosen = []
    for venue in simulator.endpoints:
        listed = [market for market in simulator.markets if market.rpartition(":")[0] == venue]
        chosen += listed[:1] + sorted(listed[1:], key=lambda name: not name.endswith("-PERP"))[:1]
    return chosen


async def inject(
    simulator: Simulator, every_s: float, seed: int, report: Callable[[Fault], None]
) -> None:
    """Cause a fault on the showcase's markets every so often, the first after half the time."""

    async def cause(fault: Fault, market: str) -> None:
        began_s = trio.current_time()
        report(fault)
        for at_s, delay_s in fault.kind.holds_s.items():
            await trio.sleep_until(began_s + at_s)
            simulator.slow_snapshot(market, delay_s)
            if at_s == 0:
                fault.kind.cause(simulator, fault.target)

    dice, markets = Random(seed), showcase(simulator)
    shown = [*dict.fromkeys(market.partition(":")[0] for market in markets)]
    venues = dice.sample(shown, len(shown))
    await trio.sleep(every_s / 2)
    async with open_boundary_nursery() as nursery:
        # The kinds slip by one each round, so that every venue meets every kind.
        for first in count():
            for turn, venue in enumerate(venues, first):
                kind = _KINDS[turn % len(_KINDS)]
                market = dice.choice([each for each in markets if each.startswith(f"{venue}:")])
                nursery.start_soon(cause, Fault(kind, venue if kind.hits_venue else market), market)
                await trio.sleep(every_s)
