"""`gate.headroom` is the boundary between what `reserve` approves and what it refuses."""

import decimal
from contextlib import suppress
from decimal import Decimal

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inventory.support import instrument, open_desk, watched
from venuekit import OrderRefused
from venuekit.model.numbers import EXACT
from venuekit.testing.seeded import run_seeded

VENUE = "okx"
LINEAR, INVERSE = instrument(VENUE).market, instrument(VENUE, inverse=True).market
SIDES = ["buy", "sell"]
# A contract is 0.01 BTC or 100 USD, so these sizes are of the order of the limits.
ORDERS = st.tuples(st.sampled_from([LINEAR, INVERSE]), st.sampled_from(SIDES), st.integers(1, 700))
BOUNDS = st.sampled_from(["0", "1", "3.7", "12", "inf"])
LIMIT = st.fixed_dictionaries(
    {"max_net": BOUNDS}, optional={"max_gross": BOUNDS, "buffer": st.just("0.13")}
)


@settings(max_examples=60, deadline=None)
@given(
    limit=LIMIT,
    market_limit=st.none() | LIMIT,
    hedged=st.booleans(),
    trades=st.lists(ORDERS, max_size=3),
    reserved=st.lists(st.tuples(ORDERS, st.booleans()), max_size=3),
    control=st.sampled_from([None, "halt", "resume"]),
)
def test_headroom_is_the_largest_size_approved(
    limit, market_limit, hedged, trades, reserved, control
):
    limits = {"BTC": limit | ({"markets": {LINEAR: market_limit}} if market_limit else {})}

    async def main():
        async with open_desk(VENUE, hedged=hedged) as desk:
            for trade in trades:
                desk.account.trade(*trade)
            async with desk.watching(limits) as inventory:
                for number, ((market, side, size), reduce_only) in enumerate(reserved):
                    order = {"market": market, "side": side, "size": size}
                    with suppress(OrderRefused):
                        desk.reserve(1, str(number), **order, reduce_only=reduce_only)
                await trio.sleep(3)
                if control:
                    getattr(inventory.gate, control)()
                for market in (LINEAR, INVERSE):
                    for side in SIDES:
                        check(desk, market, side)

    def check(desk, market, side):
        def refusal(size):
            return desk.refusal(1, market=market, side=side, size=size)

        try:
            with decimal.localcontext(prec=2, traps=[decimal.Inexact]):
                room = desk.inventory.gate.headroom(desk.name, market, side)
        except OrderRefused as refused:
            rule = refused.rule
        else:
            rule = None
        if rule:
            assert refusal(Decimal("1e-20")) == rule
        elif room.is_infinite():
            assert refusal(Decimal("1e90")) is None
        else:
            assert room == 0 or refusal(room) is None
            assert refusal(EXACT.add(room, Decimal("1e-25"))) in ("max_net", "max_gross", "halted")

    run_seeded(main, 0)


async def test_headroom_is_in_the_venues_unit_or_says_why_there_is_none(autojump_clock):
    async with watched(VENUE, 6) as desk:
        gate = desk.inventory.gate
        desk.reserve(1)
        assert [str(gate.headroom("main", LINEAR, side)) for side in SIDES] == ["300", "1600"]
        gate.halt()
        assert [gate.headroom("main", LINEAR, side) for side in SIDES] == [0, 600]
        with pytest.raises(OrderRefused, match="invalid"):
            gate.headroom("main", LINEAR, "long")
        with pytest.raises(OrderRefused, match="no_limit"):
            gate.headroom("main", "okx:ETH-USDT-PERP", "buy")
        desk.sim.outage(VENUE, 60)
        await trio.sleep(20)
        with pytest.raises(OrderRefused, match="uncertain"):
            gate.headroom("main", LINEAR, "buy")
