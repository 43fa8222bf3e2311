"""Faults for `demo` and `simulate`: each kind in turn, and each venue in turn."""

from collections.abc import Callable, Sequence
from itertools import count
from random import Random

import attrs
import trio

from venuekit.testing import Simulator


@attrs.frozen
class Fault:
    kind: str
    target: str
    story: str

    def __str__(self) -> str:
        return f"FAULT {self.kind.replace('_', ' ')}: {self.target} {self.story}"


def showcase(simulator: Simulator) -> list[str]:
    """Two markets of each venue: its first, and a perpetual if it has another."""
    chosen = []
    for venue in simulator.endpoints:
        listed = [market for market in simulator.markets if market.startswith(f"{venue}:")]
        chosen += listed[:1] + sorted(listed[1:], key=lambda name: not name.endswith("-PERP"))[:1]
    return chosen


async def inject(
    simulator: Simulator, every_s: float, seed: int, report: Callable[[Fault], None]
) -> None:
    """Cause a fault on the showcase's markets every so often, the first after half the time."""
    dice, markets = Random(seed), showcase(simulator)
    venues = dice.sample([*simulator.endpoints], len(simulator.endpoints))
    await trio.sleep(every_s / 2)
    # The kinds slip by one each round, so that every venue meets every kind.
    for first in count():
        for turn, venue in enumerate(venues, first):
            market = dice.choice([each for each in markets if each.startswith(f"{venue}:")])
            report(_KINDS[turn % len(_KINDS)](simulator, venue, market))
            await trio.sleep(every_s)


# A resync can take a millisecond, so each fault also holds back the snapshot that ends it.


def _lose_update(simulator: Simulator, _: str, market: str) -> Fault:
    simulator.slow_snapshot(market, 2)
    simulator.lose_update(market)
    return Fault("lost_update", market, "skips one message")


def _disconnect(simulator: Simulator, venue: str, market: str) -> Fault:
    simulator.slow_snapshot(market, 1.5)
    simulator.disconnect(venue)
    return Fault("disconnect", venue, "drops its connections")


def _silence(simulator: Simulator, _: str, market: str) -> Fault:
    # Longer than a probe may take. One that is answered in time mends the book with no break.
    simulator.slow_snapshot(market, 4)
    simulator.silence(market)
    return Fault("silence", market, "stops, on a live connection")


def _slow_snapshot(simulator: Simulator, _: str, market: str) -> Fault:
    simulator.slow_snapshot(market, 5)
    simulator.lose_update(market)
    return Fault("slow_snapshot", market, "resyncs 5 s late after a gap")


_KINDS: Sequence[Callable[[Simulator, str, str], Fault]] = (
    _lose_update,
    _disconnect,
    _silence,
    _slow_snapshot,
)
