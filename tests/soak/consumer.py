"""A strategy as the soak plays it: one stream, with a oracle to all that it receives."""

from contextlib import suppress

import trio

import venuekit
from venuekit.testing.oracle import EventOracle

POLICIES = ("handler", "latest", "drop_oldest", "block")


class Consumer:
    def __init__(self, world, channels):
        dice = world.dice
        self.channels = channels
        self.policy = dice.choice(POLICIES)
        self.oracle = EventOracle(world.sim._world, world.adapters, world.book_levels)
        self.stream = None
        self.napping_until_s = 0
        self.heard_s = {}  # A small queue may overrun all the time, and the oracle then forgets.
        self.told_s = {}  # The true time of the last Status or Overrun of each channel.
        self._world = world
        self._capacity = dice.choice((1, 5, 50, 50_000))
        self._depth = dice.choice((None, 1, min(5, world.book_levels), world.book_levels))
        self._in_batches = dice.random() < 0.3
        self._scope = trio.CancelScope()

    def __str__(self):
        return f"{self.policy}/{self._capacity}/{'+'.join(self.channels)}"

    @property
    def topics(self):
        return [(market, channel) for market in self.stream.markets for channel in self.channels]

    async def run(self, task_status):
        options = {"overflow": self.policy, "capacity": self._capacity}
        with self._scope:
            async with self._world.feed.subscribe(
                channels=self.channels,
                depth=self._depth,
                **({"handler": self._take} if self.policy == "handler" else options),
            ) as self.stream:
                task_status.started()
                async for taken in self.stream.batches() if self._in_batches else self.stream:
                    for event in taken if self._in_batches else [taken]:
                        self._take(event)
                    while trio.current_time() < self.napping_until_s:
                        await trio.sleep_until(self.napping_until_s)

    async def add(self, market):
        if not set(self.channels) <= set(self._world.offered(market)):
            return
        excused = [venuekit.UnknownMarket] if market in self._world.doubtful else []
        with suppress(*excused):
            await self.stream.add(market)

    async def remove(self, market):
        await self.stream.remove(market)
        self.oracle.forget(market)

    def leave(self):
        self._scope.cancel()

    def _take(self, event):
        self._world.note_event(event)
        try:
            self.oracle.take(event)
            lost = isinstance(event, venuekit.Overrun) and self.policy in ("handler", "block")
            assert not lost, f"it lost events: {event}"
            # An event that waited in the queue is old by the consumer's own doing.
            if self.policy == "handler" or event.clock_s == trio.current_time():
                self._world.timeliness.check_event(event)
        except AssertionError as untruth:
            raise AssertionError(f"For the consumer {self}, {untruth}") from None
        if isinstance(event, venuekit.Status | venuekit.Overrun):
            self.told_s[event.market, event.channel] = self._world.timeliness.now_s()
        for channel in self.channels:
            if self.oracle.last(event.market, channel) is event:
                self.heard_s[event.market, channel] = event.clock_s
