"""Twelve accounts under every fault at once, from one seed."""

from collections import Counter
from decimal import Decimal
from functools import partial
from random import Random

import pytest
import trio

from tests.feed.support import drain
from tests.inventory.support import NEVER_HEDGED, VENUES, Desk
from venuekit import Drift, Fill, Missed, OrderRefused
from venuekit.testing import open_simulator
from venuekit.testing.seeded import run_seeded

LIMIT = 10
HARMS = ["lost", "fill_lost", "repeated", "reversed", "delayed", "overtaken"]


def cause_fault(dice, desk):
    account, luck = desk.account, dice.random()
    if luck < 0.6:
        account.spoil_change(dice.choice(HARMS), dice.uniform(0.1, 2))
    elif luck < 0.85:
        account.spoil_read(dice.choice(["slow", "stale", "partial"]), dice.uniform(0.1, 0.9))
    elif luck < 0.92:
        account.disconnect()
    elif luck < 0.97:
        account.expire_stream()
    else:
        account.force(desk.market, "funding")


def open_orders(desk):
    return [order for order in desk.account.orders.values() if order.state == "open"]


def assert_safe(desks):
    """However the open orders fill, the true net stays within its limit."""
    net = sum(desk.true_net for desk in desks)
    for side, sign in (("buy", 1), ("sell", -1)):
        left = sum(
            (order.size - order.filled) * desk.instrument.unit_size
            for desk in desks
            for order in open_orders(desk)
            if order.side == side
        )
        assert sign * net + left <= LIMIT


async def simulate(seed):
    dice, outcomes = Random(seed), Counter()
    async with open_simulator(*VENUES, seed=seed, in_memory=True, updates_per_s=0.1) as sim:
        desks, accounts = [], {}
        for number in range(12):
            venue = VENUES[number % len(VENUES)]
            hedged = number % 3 == 2 and venue not in NEVER_HEDGED
            desks.append(desk := Desk(sim, venue, f"a{number}", hedged=hedged))
            desk.account.latency_s = dice.uniform(0.02, 0.5)
            mode = "pessimistic" if number % 5 == 4 else "optimistic"
            accounts[desk.name] = desk.account.settings | {"mode": mode, "reconcile_s": 30}
        async with (
            sim.open_inventory(accounts=accounts, limits={"BTC": {"max_net": LIMIT}}) as inventory,
            inventory.events() as stream,
        ):
            for step in range(900):
                desk, luck = dice.choice(desks), dice.random()
                desk.inventory = inventory
                busy = [(each, order) for each in desks for order in open_orders(each)]
                if luck < 0.55:
                    # It leans one way and then the other, so as to press on both limits.
                    coins = dice.randint(1, 3) * dice.choice(
                        [1, -1, *[1 if step < 450 else -1] * 2]
                    )
                    try:
                        desk.reserve(coins, f"c{step}")
                        desk.place(coins, f"c{step}")
                        outcomes["approved"] += 1
                    except OrderRefused as refused:
                        outcomes[refused.rule] += 1
                elif luck < 0.92 and busy:
                    desk, order = dice.choice(busy)
                    if luck < 0.85:
                        desk.account.fill(order.id, desk.size(dice.randint(1, 3)))
                    else:
                        desk.account.cancel(order.id)
                elif luck >= 0.92:
                    cause_fault(dice, desk)
                assert_safe(desks)
                await trio.sleep(dice.choice([0, 0.001, 0.05, 0.3]))
            for desk in desks:
                for order in open_orders(desk):
                    desk.account.cancel(order.id)
            await trio.sleep(50)
            with trio.fail_after(60):
                await inventory.wait_certain()
            events = drain(stream)
            for desk in desks:
                assert inventory.net("BTC", account=desk.name) == desk.true_net
                gross = sum(abs(leg.size) for leg in desk.account.positions)
                assert (
                    inventory.gross("BTC", account=desk.name) == gross * desk.instrument.unit_size
                )
                told = [x.size for x in events if isinstance(x, Fill) and x.account == desk.name]
                true = [x.size for x in desk.account.fills if x.kind == "trade"]
                assert sorted(told) == sorted(true)
            # No room has leaked: exactly what the limit leaves can be had, on both sides.
            net, desk = inventory.net("BTC"), desks[0]
            inventory.gate.resume()
            for room in (LIMIT - net, -LIMIT - net):
                assert not room or desk.refusal(room) is None
            assert desk.refusal(LIMIT - net + Decimal("0.01")) == "max_net"
        assert sim.violations == []
    assert not any(isinstance(each, Missed) for each in events)
    outcomes["drift"] = sum(isinstance(each, Drift) for each in events)
    return outcomes


@pytest.mark.parametrize("seed", range(2))
def test_twelve_accounts(seed):
    outcomes = run_seeded(partial(simulate, seed), seed)
    # Or the run has shown nothing.
    assert min(outcomes["approved"], outcomes["max_net"], outcomes["uncertain"]) >= 10, outcomes
