"""Faults for `demo` and `simulate`: each kind in turn, and each venue in turn."""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import count
from random import Random

import attrs
import trio

from venuekit.adapter.discovery import find_venues
from venuekit.testing import Simulator

# So many rows fit a screen of 24 lines, with the faults and positions below them.
MARKETS_MAX = 12


@attrs.frozen
class FaultKind:
    """A kind of fault. It also delays snapshots, or the resync would be too quick to see.

    `snapshot_delays_s` maps a time after the fault to the delay of the next snapshot.
    """

    name: str
    description: str
    cause: Callable[[Simulator, str], None]
    snapshot_delays_s: Mapping[float, float]
    hits_venue: bool = False


# The first delay outlasts the feed's probe, which would otherwise repair the book unseen.
_SILENCE = FaultKind("silence", "stops, on a live connection", Simulator.silence, {0: 3.2, 5: 2})
_KINDS = (
    FaultKind("lost_update", "skips one message", Simulator.lose_update, {0: 2}),
    FaultKind(
        "disconnect", "drops its connections", Simulator.disconnect, {0: 1.5}, hits_venue=True
    ),
    _SILENCE,
    FaultKind("slow_snapshot", "resyncs 5 s late after a gap", Simulator.lose_update, {0: 5}),
)


@attrs.frozen
class InjectedFault:
    kind: FaultKind
    target: str

    def __str__(self) -> str:
        return f"FAULT {self.kind.name.replace('_', ' ')}: {self.target} {self.kind.description}"


def demo_markets(simulator: Simulator) -> list[str]:
    """Choose each venue's first market, and a perpetual of as many as there is room for."""
    by_venue = [
        [market for market in simulator.markets if market.rpartition(":")[0] == venue]
        for venue in simulator.endpoints
    ]
    room, chosen = MARKETS_MAX - sum(map(bool, by_venue)), []
    for listed in by_venue:
        second = sorted(listed[1:], key=lambda name: not name.endswith("-PERP"))[: int(room > 0)]
        room -= len(second)
        chosen += listed[:1] + second
    return chosen


@cache
def _sends_whole_books(venue: str) -> bool:
    adapters = find_venues()
    segments = adapters.get(venue).segments if venue in adapters.names() else ()
    return any(segment.books.whole for segment in segments)


async def inject(
    simulator: Simulator, every_s: float, seed: int, report: Callable[[InjectedFault], None]
) -> None:
    """Cause a fault on a demo market every `every_s`, the first after half that time."""

    async def cause(kind: FaultKind, target: str, market: str) -> None:
        began_s = trio.current_time()
        report(InjectedFault(kind, target))
        for at_s, delay_s in kind.snapshot_delays_s.items():
            await trio.sleep_until(began_s + at_s)
            simulator.slow_snapshot(market, delay_s)
            if at_s == 0:
                kind.cause(simulator, target)

    rng, markets = Random(seed), demo_markets(simulator)
    shown = [*dict.fromkeys(market.partition(":")[0] for market in markets)]
    venues = rng.sample(shown, len(shown))
    await trio.sleep(every_s / 2)
    async with trio.open_nursery() as nursery:
        # Each round starts one kind later, so that every venue meets every kind.
        for first in count():
            for turn, venue in enumerate(venues, first):
                kind = _KINDS[turn % len(_KINDS)]
                if kind.cause is Simulator.lose_update and _sends_whole_books(venue):
                    kind = _SILENCE  # The next message mends a lost one, so nothing would show.
                market = rng.choice([each for each in markets if each.startswith(f"{venue}:")])
                nursery.start_soon(cause, kind, venue if kind.hits_venue else market, market)
                await trio.sleep(every_s)
