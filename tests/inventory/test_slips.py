"""Mistakes and odd items that must give no wrong number, and must not hold an account up."""

import logging
from decimal import Decimal

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from tests.inventory.support import every_venue, instrument, open_desk, watched
from venuekit import Fill, OrderRefused, PositionUncertain, UsageError
from venuekit.inventory.exposures import Exposures
from venuekit.inventory.gate import Gate
from venuekit.inventory.limits import Limit, PositionFigures, Scope
from venuekit.inventory.reservations import ReservationBook
from venuekit.model.assets import Assets
from venuekit.model.log import flush_log
from venuekit.testing import Response
from venuekit.testing.server import VenueServer


@every_venue
async def test_a_markets_symbol_is_no_asset(venue, autojump_clock):
    async with watched(venue, 9) as desk:
        inventory, joined = desk.inventory, f" btc{desk.instrument.quote}"
        for call in (inventory.net, inventory.gross, inventory.positions):
            with pytest.raises(UsageError, match="Ask for 'BTC'"):
                call(joined)
        assert (inventory.net("ETH"), inventory.net("NEWCOIN")) == (0, 0)


async def test_nor_is_it_one_to_wait_for_or_to_limit(caplog, autojump_clock):
    async with open_desk("bybit") as desk, desk.watching({"BTCUSDT": {"max_net": 1}}, wait=False):
        with pytest.raises(UsageError, match="Ask for 'BTC'"):
            await desk.inventory.wait_certain("BTCUSDT")
    flush_log()
    assert "the limit on BTCUSDT is not enforced" in caplog.text


@every_venue
async def test_one_key_is_one_account(venue, autojump_clock):
    async with open_desk(venue) as desk:
        accounts = dict.fromkeys(("main", "hedge"), desk.account.settings)
        with pytest.raises(UsageError, match=r"hedge.*same API key as \[accounts.main\]") as error:
            async with desk.sim.open_inventory(accounts=accounts):
                pass
        assert desk.account.key not in str(error.value)


async def test_unless_its_segments_are_split(autojump_clock):
    async with open_desk("binance") as desk:
        desk.trade(4)
        accounts = {x: desk.account.settings | {"segments": [x]} for x in ("usdm", "coinm")}
        async with desk.sim.open_inventory(accounts=accounts) as inventory:
            await inventory.wait_certain()
            assert inventory.net("BTC") == 4


@pytest.fixture
def refused(monkeypatch):
    """The symbols whose history Binance refuses."""
    symbols, answer = set(), VenueServer.answer

    async def answer_or_refuse(server, call):
        if call.path.endswith("userTrades") and call.params["symbol"] in symbols:
            return Response({"code": -1121, "msg": "Invalid symbol."}, status=400)
        return await answer(server, call)

    monkeypatch.setattr(VenueServer, "answer", answer_or_refuse)
    return symbols


async def test_a_flat_market_whose_history_is_refused_is_left_out(refused, caplog, autojump_clock):
    async with watched("binance", 1, segments=["usdm"]) as desk:
        desk.account.trade("binance:ETH-USDT-PERP", "buy", 2)
        await trio.sleep(1)
        desk.account.force("binance:ETH-USDT-PERP", "delivery")
        await trio.sleep(1)
        refused.add("ETHUSDT")
        desk.events()
        desk.account.disconnect()
        desk.trade(2)
        with trio.fail_after(30):
            await trio.sleep(1)
            await desk.inventory.wait_certain()
        assert (desk.inventory.net("BTC"), [x.size for x in desk.events(Fill)]) == (3, [2])
    flush_log()
    assert caplog.text.count("the fills of binance:ETH-USDT-PERP cannot be listed") == 1


async def test_a_held_one_stays_uncertain_and_says_why(refused, caplog, autojump_clock):
    async with watched("binance", 1, segments=["usdm"]) as desk:
        refused.add("BTCUSDT")
        desk.account.disconnect()
        await trio.sleep(200)
        with pytest.raises(PositionUncertain, match="Invalid symbol"):
            desk.inventory.net("BTC")
    flush_log()
    (warning,) = [each for each in caplog.messages if each.startswith("uncertain for 2 minutes")]
    assert "Invalid symbol" in warning
    assert "upgrade the adapter" in warning


async def test_old_reservations_are_not_visited_while_idle(monkeypatch, autojump_clock):
    visited, find = [], ReservationBook.find_unseen
    monkeypatch.setattr(
        ReservationBook, "find_unseen", lambda *given: visited.append(find(*given)) or visited[-1]
    )
    async with watched("bybit") as desk:
        for number in range(50):
            desk.reserve(Decimal("0.1"), f"c{number}")
        await trio.sleep(30)
        visited.clear()
        await trio.sleep(10)
        assert {len(each) for each in visited} == {0}
        assert desk.refusal(6) == "max_net"


async def test_no_signed_address_is_logged(caplog, autojump_clock):
    caplog.set_level(logging.DEBUG)
    async with watched("binance") as desk:
        assert any("signature=" in each.text for each in desk.sim.requests("binance"))
    flush_log()
    assert "signature=" not in caplog.text


LIMIT = 10
_STEP = st.tuples(
    st.sampled_from(["order", "reduce", "reduce", "fill", "fill", "cancel"]),
    st.integers(0, 1),
    st.sampled_from([1, -1]),
    st.integers(1, 12),
)


@given(st.lists(_STEP, min_size=20, max_size=80), st.tuples(st.booleans(), st.booleans()))
def test_approved_orders_never_take_the_net_past_its_limit(steps, hedged):
    """Two markets, each one-way or hedged, whose orders fill in any order and in any parts."""
    markets = [instrument("bybit"), instrument("bybit", "future")]
    exposures = Exposures(
        {Scope("BTC"): Limit(max_net=Decimal(LIMIT))}, Assets(), lambda: 0, lambda: 0
    )
    resolve = {each.market: (each.market, each) for each in markets}.__getitem__
    book = ReservationBook(exposures, {"a": resolve})
    gate, legs, orders = Gate(exposures, book, print), [{1: 0, -1: 0} for _ in markets], []
    for number, (kind, at, sign, size) in enumerate(steps):
        if kind in ("order", "reduce"):
            order = {"market": markets[at].market, "side": "buy" if sign > 0 else "sell"}
            order |= {"size": Decimal(size), "reduce_only": kind == "reduce"}
            try:
                room = gate.reserve(account="a", client_order_id=str(number), **order)
            except OrderRefused:
                continue
            orders.append([room, at, sign, size, kind == "reduce"])
        elif orders and kind == "cancel":
            orders.pop(size % len(orders))[0].release()
        elif orders:
            room, at, sign, left, reduces = order = orders[number % len(orders)]
            own = legs[at]
            size = min(size, left, own[-sign] if reduces else size)
            closed = size if reduces else 0 if hedged[at] else min(size, own[-sign])
            own[-sign], own[sign], order[3] = (
                own[-sign] - closed,
                own[sign] + size - closed,
                left - size,
            )
            net, gross = Decimal(own[1] - own[-1]), Decimal(own[1] + own[-1])
            figures = PositionFigures(size_max=(net, -net), gross_max=gross, one_way=not hedged[at])
            exposures.for_order("a", markets[at]).set_position(figures)
            book.resize(book.by_id["a", room.client_order_id], Decimal(order[3]))
        for side in (1, -1):
            worst = sum(each[side] - each[-side] for each in legs)
            worst += sum(x[3] for x in orders if x[2] == side and not x[4])
            for at, own in enumerate(legs):
                worst += min(own[-side], sum(x[3] for x in orders if x[1:3] == [at, side] and x[4]))
            assert exposures.bucket(Scope("BTC")).worst_net[side < 0] == worst <= LIMIT
