"""Accounts under every fault at once, from one seed, held against the truth all the way.

python -m tests.inventory.simulation --seeds 100     # three accounts of each venue in turn
python -m tests.inventory.simulation --seed 7        # one seed, with all that was done
"""

import argparse
import logging
import math
import sys
from collections import Counter
from decimal import Decimal
from functools import partial
from random import Random

import trio

from tests.feed.support import drain
from tests.inventory.support import NEVER_HEDGED, VENUES, Desk, declared, instrument
from venuekit import Drift, Fill, Missed, OrderRefused, PositionUncertain
from venuekit.inventory.settings import Windows
from venuekit.testing import open_simulator
from venuekit.testing.seeded import run_seeded

LIMIT = 10
HARMS = ["lost", "fill_lost", "repeated", "reversed", "delayed", "overtaken"]
FORCES = ["liquidation", "adl", "delivery", "unknown", "funding"]
DELAY_S_MAX = 2
LATENCY_S_MAX = 0.5
TICK_S = 0.5
# The longest that a stream can be behind and still be trusted.
LAG_S_MAX = Windows().heard_within_s
# Where the first message of a change is also the only one with its row.
ALONE = {"deribit": {"trade", *FORCES}, "okx": {"adl", "unknown"}, "binance": {"unknown"}}
# What leaves no fill in the history.
UNRECORDED = {"deribit": {"delivery"}}


class Subject(Desk):
    """An account, all that has been true of it, and what the inventory cannot have seen."""

    def __init__(self, sim, number, venue, dice, note):
        hedged = dice.random() < 0.4 and venue not in NEVER_HEDGED
        super().__init__(sim, venue, f"a{number}", hedged=hedged)
        self.venue, self.dice, self.note = venue, dice, partial(note, self.name)
        self.account.latency_s = dice.uniform(0.02, LATENCY_S_MAX)
        self.markets = [self.instrument]
        mode = "pessimistic" if dice.random() < 0.25 else "optimistic"
        self.settings = self.account.settings | {"mode": mode, "reconcile_s": 30}
        if dice.random() < 0.5:
            self.markets.append(instrument(venue, "spot"))
            self.settings["spot"] = ["BTC"]
        segments = [
            segment
            for segment in declared(venue).segments
            if any(each.segment in segment.markets for each in self.markets)
        ]
        if segments[0].name:
            self.settings["segments"] = [each.name for each in segments]
        # The bound that docs/positions.md states. Pongs overtake the account's own latency.
        self.bound_s = max(map(Windows().polled_within_s, segments)) + self.account.latency_s
        # If a change's messages are harmed, the bound runs from when the first of them arrives.
        self.window_s = self.bound_s + DELAY_S_MAX + LAG_S_MAX
        # Each true state, and the time after which the one before it must not be called certain.
        self.history = [(-math.inf, self.truth())]
        # Whether its stream has lapsed unannounced, and the first change that was lost to that.
        self.deaf, self.unheard_s = False, None
        # A change of which nothing was sent, and when a read last made up for one.
        self.unseen_s, self.excused_s = None, -math.inf
        self.misread_s, self.misleads, self.unrecorded_s = -math.inf, False, None
        self.note(venue, mode, "hedged" * hedged, "spot" * (len(self.markets) - 1))

    def truth(self):
        """The legs of its perpetual, and its spot holding."""
        holding, legs = self.account.balances.get("BTC"), self.account.positions
        return {
            self.market: (sum(x.size for x in legs), sum(abs(x.size) for x in legs)),
            f"{self.venue}:BTC": (holding.total, abs(holding.total)) if holding else (0, 0),
        }

    def coins(self, state=None):
        (size, _), (holding, _) = (state or self.truth()).values()
        return size * self.instrument.unit_size + holding

    def open_orders(self):
        return [order for order in self.account.orders.values() if order.state == "open"]

    def worst(self, sign):
        """How far its open orders on one side could take it, in coins and with that side's sign."""
        left = Counter()
        for order in self.open_orders():
            if order.side == ("buy" if sign > 0 else "sell"):
                left[order.reduce_only] += (order.size - order.filled) * order.instrument.unit_size
        closable = sum(max(-sign * leg.size, 0) for leg in self.account.positions)
        closed = min(left[True], closable * self.instrument.unit_size)
        return sign * self.coins() + left[False] + closed

    def read_s(self):
        """The time up to which REST has shown everything."""
        ages = [x.confirmed_age_s for x in self.inventory.accounts() if x.account == self.name]
        return -math.inf if None in ages else trio.current_time() - max(ages)

    def change(self, kind, act, *arguments):
        """Do something to the account, and perhaps harm its messages."""
        now_s, account = trio.current_time(), self.account
        harm = self.dice.choice(HARMS) if self.dice.random() < 0.3 and kind != "deposit" else None
        if harm:
            account.spoil_change(harm, self.dice.uniform(0.1, DELAY_S_MAX))
        act(*arguments)
        if account._change_faults:  # Nothing was filled.
            account._change_faults.clear()
        if (state := self.truth()) == self.history[-1][1]:
            return
        self.history.append((now_s + (self.window_s if harm else self.bound_s), state))
        self.note(kind, *arguments, harm, "->", *state.values())
        if kind in ("deposit", "unknown", *UNRECORDED.get(self.venue, ())):
            self.unrecorded_s = now_s
        if harm == "lost" or (harm == "fill_lost" and kind in ALONE.get(self.venue, ())):
            self.unseen_s = now_s
        if self.deaf and not account._streams and self.unheard_s is None:
            self.unheard_s = now_s

    def expire(self):
        self.note("expire_stream")
        self.account.expire_stream()
        self.deaf = self.venue != "binance"  # Only Binance says so.
        if self.unheard_s is not None:
            self.unseen_s, self.unheard_s = trio.current_time(), None

    def misread(self):
        """Harm a read, but never two in a row: what REST says twice is believed."""
        if self.is_misreading():
            return
        how = self.dice.choice(["slow", "stale", "partial"])
        by_s = self.dice.choice([0.3, 0.9, 3])
        self.account.spoil_read(how, by_s)
        self.misread_s, self.misleads = math.inf, how == "partial" or (how, by_s) == ("stale", 3)
        self.note("spoil_read", how, by_s)

    def is_misreading(self):
        if self.misread_s == math.inf and len(spent := self.account._faulty_until_s) == (
            2 if self.venue != "binance" else len(self.markets)
        ):
            self.misread_s = max(spent.values())
        return self.read_s() <= self.misread_s

    def is_excused(self):
        """Whether it is in a blind spot that docs/positions.md names."""
        now_s, read_s = trio.current_time(), self.read_s()
        if self.unrecorded_s is not None and self.misleads and self.is_misreading():
            # A bad read that lacks a change which left no record looks like any other.
            self.excused_s = now_s + self.window_s
            return True
        if self.unrecorded_s is not None and read_s > self.unrecorded_s:
            self.unrecorded_s = None
        if self.unseen_s is not None and read_s > self.unseen_s:
            self.unseen_s, self.excused_s = None, now_s + self.window_s
        if self.unheard_s is not None and read_s > self.unheard_s:
            self.unheard_s, self.excused_s, self.deaf = None, now_s + self.window_s, False
        return (self.unseen_s, self.unheard_s) != (None, None) or now_s < self.excused_s

    def lately(self):
        """Each state that it has been in within the bound."""
        while len(self.history) > 1 and self.history[1][0] < trio.current_time():
            del self.history[0]
        return [state for _, state in self.history]

    def check(self, positions):
        """A position that is called certain is one that the account has lately had."""
        excused = self.is_excused()
        flags = [x.certain for x in self.inventory.accounts() if x.account == self.name]
        try:
            self.inventory.net("BTC", account=self.name)
        except PositionUncertain:
            assert not all(flags), f"{self.name} is flagged as certain, and net() raises"
            return "doubted"
        assert all(flags), f"{self.name} is flagged as uncertain, and net() answers"
        if excused:
            return "excused"
        for market in self.truth():
            legs = positions.get((self.name, market), ())
            told = sum(x.size for x in legs), sum(abs(x.size) for x in legs)
            true = [state[market] for state in self.lately()]
            assert told in true, f"{self.name} {market} is certain at {told}, and was {true}"
        return "checked"


class Run:
    def __init__(self, dice, desks, inventory):
        self.sim = desks[0].sim
        self.dice, self.desks, self.inventory = dice, desks, inventory
        self.outcomes = Counter()
        # What moved a position without the gate's leave, and may not have reached it yet.
        self.unasked = []
        # When to end each lasting disturbance, and how.
        self.cures = []
        # With few sizes, a wrong count is likelier to match by chance. With many, it shows.
        self.grain = dice.choice([1, 100])

    def amount(self):
        return Decimal(self.dice.randint(1, 3 * self.grain)) / self.grain

    def check(self):
        positions = {(x.account, x.market): x.legs for x in self.inventory.positions("BTC")}
        self.outcomes.update(desk.check(positions) for desk in self.desks)

    def disturb(self, desk):
        """Put a venue's link, its REST replies or our own process behind the truth."""
        dice, sim, venue = self.dice, self.sim, desk.venue
        kind = dice.choice(["lag", "cache", "mute", "pause", "sleep", "step"])
        by_s = dice.choice([0.4, 2, 4, 8, 20])
        desk.note(kind, by_s)
        self.outcomes[kind] += 1
        if kind == "lag":
            sim.lag(venue, by_s, over_s=by_s * dice.choice([0, 1, 3]))
            self.cures.append((trio.current_time() + 40, partial(sim.lag, venue, 0, over_s=by_s)))
        elif kind == "cache":
            sim.cache_replies(venue, by_s)
            if dice.random() < 0.5:
                desk.account.disconnect()
        elif kind == "mute":
            sim.mute(venue)
            self.cures.append((trio.current_time() + by_s, partial(sim.unmute, venue)))
        elif kind == "step":
            sim.step_clock(by_s * dice.choice([1, -1]))
        else:
            if orders := desk.open_orders():
                desk.change("trade", desk.account.fill, orders[0].id)
            sim.pause_process(by_s, asleep=kind == "sleep")
            for each in self.desks if kind == "sleep" else ():
                each.history = [(at_s - by_s, state) for at_s, state in each.history]
        self.check()

    def cure(self, until_s):
        for at_s, cure in self.cures:
            if at_s <= until_s:
                cure()
        self.cures = [each for each in self.cures if each[0] > until_s]

    async def watch(self, for_s):
        end_s = trio.current_time() + for_s
        while True:
            await trio.sleep_until(min(end_s, trio.current_time() + TICK_S))
            self.check()
            self.unasked = [
                (desk, at_s, coins)
                for desk, at_s, coins in self.unasked
                if trio.current_time() < at_s + desk.window_s or desk.is_excused()
            ]
            if trio.current_time() >= end_s:
                return

    def order(self, desk, sign, order_id):
        market, side = self.dice.choice(desk.markets), "buy" if sign > 0 else "sell"
        size = self.amount() / market.unit_size
        closes = market.kind != "spot" and self.dice.random() < (
            0.5 if desk.account.hedged else 0.2
        )
        self.inventory.gate.resume()
        try:
            # Only where the gate can judge, since a reduce-only order passes unjudged elsewhere.
            if closes and desk.refusal(sign, market=market.market, size=size) == "uncertain":
                raise OrderRefused("uncertain", "")
            desk.reserve(sign, order_id, market=market.market, size=size, reduce_only=closes)
        except OrderRefused as refused:
            self.outcomes[refused.rule] += 1
            return
        desk.account.place(market.market, side, size, client_order_id=order_id, reduce_only=closes)
        desk.note("place", market.market, side, size, order_id)
        self.outcomes["approved"] += 1
        worst = sum(each.worst(sign) for each in self.desks)
        unseen = sum(max(sign * coins, 0) for _, _, coins in self.unasked)
        assert worst - unseen <= LIMIT, f"{order_id} lets the net reach {sign * worst}"

    def intrude(self, desk):
        before, account, dice = desk.coins(), desk.account, self.dice
        if len(desk.markets) > 1 and dice.random() < 0.3:
            desk.change("deposit", account.deposit, "BTC", self.amount() * dice.choice([1, -1]))
        elif account.positions:
            kind = dice.choice(FORCES)
            size = None if kind == "delivery" else desk.size(self.amount())
            desk.change(kind, account.force, desk.market, kind, size)
            self.outcomes["forced"] += 1
        self.unasked.append((desk, trio.current_time(), desk.coins() - before))

    def step(self, sign, order_id):
        dice = self.dice
        desk, luck = dice.choice(self.desks), dice.random()
        busy = [(each, order) for each in self.desks for order in each.open_orders()]
        self.cure(trio.current_time())
        if luck < 0.03:
            self.disturb(desk)
        elif luck < 0.42:
            self.order(desk, dice.choice([1, -1, sign, sign]), order_id)
        elif luck < 0.80 and busy:
            desk, order = dice.choice(busy)
            if luck < 0.75:
                size = self.amount() / order.instrument.unit_size
                desk.change("trade", desk.account.fill, order.id, size)
            else:
                desk.account.cancel(order.id)
        elif 0.80 <= luck < 0.88:
            self.intrude(desk)
        elif 0.88 <= luck < 0.96:
            desk.misread()
        elif 0.96 <= luck < 0.985:
            desk.note("disconnect")
            desk.account.disconnect()
        elif luck >= 0.985:
            desk.expire()

    async def settle(self, stream):
        """Once quiet, all is exact, each trade was told once, and no room has leaked."""
        inventory = self.inventory
        self.cure(math.inf)
        for desk in self.desks:
            for order in desk.open_orders():
                desk.account.cancel(order.id)
        await self.watch(80)
        with trio.fail_after(60):
            await inventory.wait_certain()
        events = drain(stream)
        assert not any(isinstance(each, Missed) for each in events)
        self.outcomes["drift"] = sum(isinstance(each, Drift) for each in events)
        for desk in self.desks:
            (_, gross), (_, holding) = desk.truth().values()
            gross = gross * desk.instrument.unit_size + holding
            assert inventory.net("BTC", account=desk.name) == desk.coins(), desk.name
            assert inventory.gross("BTC", account=desk.name) == gross, desk.name
            told = Counter(x.size for x in events if type(x) is Fill and x.account == desk.name)
            traded = Counter(x.size for x in desk.account.fills if x.kind == "trade")
            assert traded <= told <= Counter(x.size for x in desk.account.fills), desk.name
        net, desk = inventory.net("BTC"), self.desks[0]
        inventory.gate.resume()
        for sign in (1, -1):
            if (room := LIMIT - sign * net) > 0:
                desk.reserve(sign * room, "probe").release()
            assert desk.refusal(sign * (max(room, 0) + Decimal("0.01"))) == "max_net"


async def simulate(seed, venues, steps, note=lambda *words: None):
    """One account for each of `venues`. Gives a count of what happened."""
    dice = Random(seed)
    options = {"seed": seed, "in_memory": True, "updates_per_s": 0.02}
    async with open_simulator(*dict.fromkeys(venues), **options) as sim:
        desks = [Subject(sim, number, venue, dice, note) for number, venue in enumerate(venues)]
        accounts = {desk.name: desk.settings for desk in desks}
        async with (
            sim.open_inventory(accounts=accounts, limits={"BTC": {"max_net": LIMIT}}) as inventory,
            inventory.events() as stream,
        ):
            for desk in desks:
                desk.inventory = inventory
            await inventory.wait_certain()
            run = Run(dice, desks, inventory)
            for step in range(steps):
                # It leans one way and then the other, so as to press on both limits.
                run.step(1 if step < steps / 2 else -1, f"c{step}")
                pause_s = 12 if dice.random() < 0.1 / len(desks) else 1
                await run.watch(dice.choice([0, 0, 0.001, 0.05, 0.3, pause_s, pause_s]))
            await run.settle(stream)
        # A process that is paused cannot keep up a venue's heartbeat.
        excused = ("heartbeat", "test_request") if run.outcomes["pause"] else ()
        violations = [x for x in sim.violations if not x.endswith(excused)]
        assert violations == [], violations
    return run.outcomes


def run_one_venue(seed, **options):
    venues = [VENUES[seed % len(VENUES)]] * 3
    return run_seeded(partial(simulate, seed, venues, 250, **options), seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--seed", type=int, help="run one, and print all that is done")
    given = parser.parse_args()
    logging.getLogger("venuekit").setLevel(logging.CRITICAL)
    if given.seed is not None:
        print(run_one_venue(given.seed, note=lambda *x: print(f"{trio.current_time():.3f}", *x)))
        return 0
    total, failed = Counter(), 0
    for seed in range(given.first, given.first + given.seeds):
        try:
            total += run_one_venue(seed)
        except Exception as error:
            failed += 1
            print(f"--seed {seed} fails: {error!r:.400}", flush=True)
    print(f"{failed} of {given.seeds} seeds failed. The others: {dict(total)}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
