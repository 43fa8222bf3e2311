"""What can befall a run. Each is a function of the world and one market, drawn by its weight."""

from functools import partial

import trio

GARBAGE = ("", "{", "null", "[]", '{"never":"seen"}', "<html>502</html>", b"\xff\xfe\x00")
FAULTS = {}


def fault(weight):
    def register(function):
        FAULTS[function] = weight
        return function

    return register


def venue_of(market):
    return market.partition(":")[0]


@fault(10)
async def spoil_update(world, market):
    how = world.dice.choice(("lost", "lost", "repeated", "overtaken", "garbled", "crossed"))
    world.cause("spoil_update", market, how)


@fault(2)
async def resend(world, market):
    world.cause("resend", market)


@fault(2)
async def restart_ids(world, market):
    # Once, since ids that start again and happen to chain are beyond any check.
    if world.first_time("restart", market):
        world.timeliness.went_back.add(market)
        world.cause("restart_ids", market)


@fault(3)
async def spoil_snapshot(world, market):
    if world.dice.random() < 0.6:
        world.cause("slow_snapshot", market, world.duration_s(25))
    if world.dice.random() < 0.6:
        world.cause("stale_snapshot", market)
    world.cause("lose_update", market)


@fault(3)
async def sweep(world, market):
    # The deep ones reach the edge of a REST snapshot, or pass it.
    levels = world.dice.choice((800, 1005) if world.deep else (1, 5, 15, None))
    world.cause("sweep", market, world.dice.choice(("buy", "sell")), levels)


@fault(2)
async def auction(world, market):
    world.cause("auction", market, world.lasting_s(8))


@fault(2)
async def burst(world, market):
    world.cause("burst", market, moves=world.dice.randrange(30), trades=world.dice.randrange(60))


@fault(2)
async def pause(world, market):
    world.cause("pause", market)
    world.later(world.lasting_s(30), partial(world.cause, "resume", market))


@fault(1)
async def halt(world, market):
    def reopen():
        if market not in world.delisted:
            world.cause("amend", market, state="trading")

    if market not in world.delisted:
        world.cause("amend", market, state="halted")
        world.later(world.lasting_s(30), reopen)


@fault(1.5)
async def maintenance(world, market):
    world.cause("maintenance", venue_of(market), world.lasting_s(40))


@fault(1)
async def split_tick(world, market):
    if world.first_time("split", market):
        _, truth = world.sim._world.market(market)
        world.cause("amend", market, tick_size=truth.instrument.tick_size / 10)


@fault(0.3)
async def delist(world, market):
    world.delisted.add(market)
    world.doubtful.add(market)
    world.cause("amend", market, state="ended")


@fault(0.5)
async def list_asset(world, market):
    if world.first_time("listing", venue_of(market)):
        new = world.dice.choice(world.cause("list_asset", venue_of(market), "NEW"))
        world.doubtful.add(new)
        world.markets.append(new)


@fault(2)
async def inject(world, market):
    world.cause("inject", venue_of(market), world.dice.choice(GARBAGE))


@fault(3)
async def disconnect(world, market):
    world.cause("disconnect", venue_of(market))


@fault(3)
async def silence(world, market):
    world.cause("silence", world.dice.choice((market, venue_of(market))))


@fault(3)
async def close_soon(world, market):
    world.cause("close_soon", venue_of(market), world.lasting_s(10))


@fault(1.5)
async def outage(world, market):
    world.cause(
        "outage", venue_of(market), world.lasting_s(15), accepting=world.dice.random() < 0.5
    )


@fault(2)
async def refuse(world, market):
    status = world.dice.choice((400, 403, 418, 429, 429, 451, 500, 503))
    world.cause("refuse", venue_of(market), status, world.lasting_s(15))
    world.cause("lose_update", market)


@fault(2)
async def lag(world, market):
    delay_s = world.duration_s(4)
    world.cause("lag", venue_of(market), delay_s)
    world.timeliness.note_delay(venue_of(market), delay_s)
    # What is still on its way when the lag ends would pass for a sign of recovery.
    for_s = world.lasting_s(15, and_s=delay_s)
    world.later(for_s, partial(world.cause, "lag", venue_of(market), 0))


@fault(4)
async def growing_lag(world, market):
    await _grow_and_end(world, "lag", venue_of(market))


@fault(3)
async def delay_data(world, market):
    await _grow_and_end(world, "delay_data", world.dice.choice((market, venue_of(market))))


async def _grow_and_end(world, name, target):
    dice = world.dice
    delay_s, over_s = round(dice.uniform(1, 16), 3), dice.choice((0.01, 3, 10, 20))
    world.cause(name, target, delay_s, over_s=over_s)
    world.timeliness.note_delay(venue_of(target), delay_s)
    for_s = world.lasting_s(20, least_s=over_s, and_s=5 + delay_s)
    world.later(for_s, partial(world.cause, name, target, 0, over_s=dice.choice((0, 5))))


@fault(2)
async def mute(world, market):
    target = world.dice.choice((market, venue_of(market)))
    world.cause("mute", target)
    world.later(world.lasting_s(40), partial(world.cause, "unmute", target))


@fault(2)
async def cache_replies(world, market):
    world.cause("cache_replies", venue_of(market), world.lasting_s(30))
    world.cause("lose_update", market)


@fault(3)
async def pause_process(world, market):
    # A step back of the wall clock in the same second would hide a sleep from every clock.
    await trio.sleep_until(world.clock_stepped_s + 1)
    world.was_paused = True
    for_s = round(world.dice.uniform(0.5, 20), 3)
    if asleep := world.dice.random() < 0.4:
        for venue in world.names:
            world.timeliness.note_shift(venue)
    world.cause("pause_process", for_s, asleep=asleep)
    if world.dice.random() < 0.5:
        world.timeliness.check_calls_on_waking()
    world.timeliness.note_waking()


@fault(1.5)
async def step_venue_clock(world, market):
    by_s = world.dice.choice((-3600, -7, -2, 2, 7, 3600))
    if by_s < 0:
        world.timeliness.went_back.add(venue_of(market))
    world.cause("step_venue_clock", venue_of(market), by_s)
    # A small step forward looks just like a lag that has shrunk by as much.
    world.timeliness.note_shift(venue_of(market), hidden_s=by_s if 0 < by_s < 60 else 0)


@fault(1)
async def step_clock(world, market):
    world.clock_stepped_s = trio.current_time()
    world.cause("step_clock", world.dice.choice((-3600, -5, 5, 3600)))


@fault(6)
async def add_or_remove(world, market):
    consumer = world.dice.choice(world.consumers)
    # The long runs press on the limits for requests, and for connections if nothing else is held.
    for _ in range(world.dice.choice((1, 1, 1, 2, 5, 12))):
        leaving = market in consumer.stream.markets
        world.tell(f"{consumer} {'removes' if leaving else 'adds'} {market}")
        await (consumer.remove if leaving else consumer.add)(market)
        await trio.sleep(world.dice.choice((0, 0.003, 0.03, 0.1)))


@fault(2)
async def replace_consumer(world, market):
    consumer = world.consumers.pop(world.dice.randrange(len(world.consumers)))
    world.tell(f"{consumer} leaves")
    consumer.leave()
    await world.start_consumer()


@fault(4)
async def nap(world, market):
    consumer, for_s = world.dice.choice(world.consumers), world.lasting_s(6)
    world.tell(f"{consumer} naps for {for_s} s")
    consumer.napping_until_s = max(consumer.napping_until_s, trio.current_time() + for_s)


@fault(2)
async def resync(world, market):
    if any((market, "book") in consumer.topics for consumer in world.consumers):
        world.tell(f"feed.resync({market!r})")
        world.feed.resync(market)
