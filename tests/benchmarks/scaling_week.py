"""Days of subscribing, unsubscribing and faults on every venue, on the mock clock."""

import functools
import gc
import random
import sys

import trio

import venuekit
from tests.faults.crowds import VENUES, assert_all_true, numbered, shallow
from venuekit.testing import open_simulator

DAY_S, TURN_S = 86_400, 300
STEADY = [
    "binance:SIM1-USDT",
    "bybit:SIM1-USDT",
    "okx:SIM1-USDT",
    "deribit:SIM1-USDC-PERP",
    "kraken:SIM1-USD",
]
PASSING = [m for each in STEADY for m in numbered(each.replace("1", "{}"), 10)[1:]]


def cause_fault(sim, dice, market, *, to_connections):
    venue = market.partition(":")[0]
    faults = [
        lambda: sim.spoil_update(market, dice.choice(["lost", "crossed", "garbled"])),
        lambda: sim.silence(market),
        lambda: (sim.slow_snapshot(market, 100), sim.lose_update(market)),
    ]
    if to_connections:
        faults += [
            lambda: sim.disconnect(venue),
            lambda: sim.silence(venue),
            lambda: sim.close_soon(venue, 30),
            lambda: sim.outage(venue, 200),
            lambda: (sim.refuse(venue, 500, 200), sim.lose_update(market)),
        ]
    dice.choice(faults)()


def count_tasks(task):
    """The feed's own, without the simulator's."""
    children = (child for nursery in task.child_nurseries for child in nursery.child_tasks)
    return (not task.name.startswith("venuekit.testing")) + sum(map(count_tasks, children))


def empty_bounded_caches():
    """At this slow pace they take days to fill, which would pass for growth."""
    kind = type(functools.lru_cache(id))
    for cache in (each for each in gc.get_objects() if type(each) is kind):
        if cache.cache_info().maxsize is not None:
            cache.cache_clear()


async def live_through(days):
    """Gives the tasks, and the blocks that Python holds, at the end of each day."""
    dice, readings, lapses = random.Random(0), [], []

    def note_lapse(event):
        if isinstance(event, venuekit.Status) and event.reason and trio.current_time() < DAY_S:
            lapses.append(event)

    async with (
        open_simulator(
            *map(shallow, VENUES), in_memory=True, extra_markets=10, updates_per_s=0.05, history=10
        ) as sim,
        sim.open_feed() as feed,
        feed.subscribe(*STEADY, channels=["book", "trades"], capacity=100),  # Never read.
        feed.subscribe(STEADY[0], handler=note_lapse),
    ):
        for day in range(days):
            for _ in range(DAY_S // TURN_S - 1):
                markets = dice.sample(PASSING, 3)
                async with feed.subscribe(*markets, channels=["book", "trades", "ticker"]):
                    await trio.sleep(5)
                    # For a day Binance's connection is left alone, to reach its age limit.
                    spared = day == 0 and markets[0].startswith("binance")
                    cause_fault(sim, dice, markets[0], to_connections=not spared)
                    await trio.sleep(dice.uniform(0, 60))
                await trio.sleep(TURN_S - trio.current_time() % TURN_S)
            await trio.sleep_until((day + 1) * DAY_S)
            await assert_all_true(sim, feed, STEADY)
            sim.resume()
            assert not lapses, lapses
            for exchange in sim._world.exchanges:
                exchange.requests.clear()  # The simulator's log would pass for growth.
            empty_bounded_caches()
            gc.collect()
            readings.append((count_tasks(trio.lowlevel.current_task()), sys.getallocatedblocks()))
            print(
                f"  day {day + 1}: {readings[-1][0]} tasks, {readings[-1][1]:,} blocks", flush=True
            )
    return readings
