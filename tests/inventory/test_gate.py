"""The risk gate: faults 30 and 31, reservations, halts and threads."""

import decimal
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
import trio

from tests.inventory.support import VENUES, Desk, every_venue, instrument, open_desk, watched
from venuekit import Breach, Halt, OrderRefused

ANY = "bybit"
assert ANY in VENUES


async def test_approved_orders_reserve_room(autojump_clock):
    async with watched(ANY, 6) as desk:
        room = desk.reserve(3)
        with pytest.raises(
            OrderRefused, match=r"reach 12.* is 6, 3 more.* is 3.* is 10"
        ) as refused:
            desk.reserve(3, "b")
        assert (refused.value.rule, refused.value.worst, refused.value.limit) == ("max_net", 12, 10)
        room.release()
        room.release()
        assert (desk.refusal(4), desk.refusal(Decimal("4.000001"))) == (None, "max_net")


@pytest.mark.parametrize(
    "change",
    [
        *({"size": Decimal(text)} for text in ("-1", "0", "NaN", "sNaN", "Inf", "1e999999")),
        *({"size": value} for value in (1.5, "1", None, True)),
        *({"side": value} for value in ("long", None, [])),
        *({"account": value} for value in ("mian", None, [])),
        *({"market": value} for value in ("bybit:NO-PE", "okx:BTC-USDT", "bybit:BTCUSDT", [], 1)),
        *({"client_order_id": value} for value in ("", None, "x" * 129, "taken")),
        {"reduce_only": "no"},
        {"reduce_only": True, "size": Decimal(-1)},
        {"reduce_only": True, "market": "bybit:BTC-USDT"},
    ],
    ids=str,
)
async def test_invalid_input_refuses(change, autojump_clock):
    async with watched(ANY, spot=True) as desk:
        desk.reserve(1, "taken")
        assert desk.refusal(1, **change) == "invalid"
        assert desk.refusal(1, side=" BUY", market="Bybit:btc/usdt:usdt", size=9) is None


async def test_an_exit_passes_and_a_pile_of_them_does_not(autojump_clock):
    async with watched(ANY, 12) as desk:
        assert (desk.refusal(-30), desk.refusal(1)) == ("max_net", "max_net")
        for number in range(5):
            desk.reserve(-4, f"exit {number}")
        with pytest.raises(OrderRefused, match="could reach -12"):
            desk.reserve(-4, "sixth")


@every_venue
async def test_an_exit_passes_beside_its_stops(venue, autojump_clock):
    async with watched(venue, 8) as desk:
        for name in ("profit", "loss"):
            desk.place(-8, name, reduce_only=True)
        await trio.sleep(1)
        desk.reserve(-8, "close", reduce_only=True)
        assert (desk.refusal(-10), desk.refusal(-11)) == (None, "max_net")


@pytest.mark.parametrize("hedged", [False, True])
async def test_closing_one_side_of_a_hedge_is_held_to_the_limit(hedged, autojump_clock):
    async with open_desk(ANY, hedged=hedged) as desk:
        desk.trade(8)
        desk.account.trade(desk.market if hedged else instrument(ANY, "future").market, "sell", 12)
        async with desk.watching():
            desk.reserve(-6, reduce_only=True)
            assert desk.refusal(-1, reduce_only=True) == "max_net"


@every_venue
@pytest.mark.parametrize("harm", [None, "reversed", "overtaken", "fill_lost", "lost"])
async def test_room_is_held_until_the_fills_are_in(venue, harm, autojump_clock):
    async with watched(venue, reconcile_s=20) as desk:
        room, order = desk.reserve(6), desk.place(6, "a")
        await trio.sleep(0.1)
        room.release()
        assert (desk.refusal(4), desk.refusal(5)) == (None, "max_net")
        if harm:
            desk.account.spoil_change(harm)
        desk.account.fill(order, desk.size(2))
        desk.account.cancel(order)
        for _ in range(300):
            await trio.sleep(0.1)
            assert desk.refusal(9) is not None
        assert desk.refusal(8) is None
        desk.reserve(8, "a")  # The id is free again, and the old order does not claim it.
        await trio.sleep(30)
        assert desk.refusal(1) == "max_net"


@every_venue
@pytest.mark.parametrize("filled", [0, 6])
async def test_an_order_that_came_and_went_unheard_frees_its_room(venue, filled, autojump_clock):
    async with watched(venue) as desk:
        desk.reserve(6)
        desk.account.disconnect()
        order = desk.place(6, "a")
        desk.account.fill(order) if filled else desk.account.cancel(order)
        await trio.sleep(20)
        assert (desk.refusal(10 - filled), desk.refusal(11 - filled)) == (None, "max_net")


async def test_only_reduce_only_passes_while_uncertain(autojump_clock):
    async with open_desk(ANY) as desk, desk.watching(wait=False) as inventory:
        desk.trade(5)
        assert desk.refusal(1) == "uncertain"
        desk.reserve(-7, reduce_only=True)
        await inventory.wait_certain()
        assert (desk.refusal(-10), desk.refusal(-11)) == (None, "max_net")
        desk.sim.disconnect(ANY)
        await trio.sleep(0.1)
        assert (desk.refusal(1), desk.refusal(-1, reduce_only=True)) == ("uncertain", None)


async def test_a_stale_price_refuses(autojump_clock):
    inverse = instrument(ANY, inverse=True).market
    async with watched(ANY) as desk:
        assert desk.refusal(1, market=inverse) is None
        desk.sim.outage(ANY, 1000, accepting=True)
        await trio.sleep(40)
        await desk.inventory.wait_certain()
        assert (desk.refusal(1, market=inverse), desk.refusal(1)) == ("no_price", None)


async def test_a_loop_that_is_held_up_refuses(autojump_clock):
    async with watched(ANY) as desk:
        autojump_clock.jump(6)
        assert desk.refusal(1) == "uncertain"
        await trio.sleep(0.1)
        assert desk.refusal(1) == "uncertain"
        await desk.inventory.wait_certain()
        assert desk.refusal(1) is None


async def test_an_asset_with_no_limit_refuses(autojump_clock):
    async with watched(ANY, limits={"ETH": {"max_net": "inf"}}) as desk:
        assert desk.refusal(1) == "no_limit"
        assert desk.refusal(10**9, market="bybit:ETH-USDT-PERP") is None


async def test_limits_by_market_account_and_gross_with_a_buffer(autojump_clock):
    async with open_desk(ANY) as desk:
        other, future = Desk(desk.sim, ANY, "other"), instrument(ANY, "future").market
        limit = {"max_net": 100, "max_gross": 20, "buffer": "10%"}
        limit |= {"accounts": {"other": {"max_net": 10}}, "markets": {future: {"max_net": 1}}}
        accounts = {each.name: each.account.settings for each in (desk, other)}
        desk.trade(12)
        other.trade(-5)
        async with desk.sim.open_inventory(accounts=accounts, limits={"btc": limit}) as inventory:
            desk.inventory = other.inventory = inventory
            await inventory.wait_certain()
            assert (inventory.net("BTC"), inventory.net("BTC", account="other")) == (7, -5)
            assert [desk.refusal(x) for x in (1, 2, -24, -26)] == [None, "max_gross"] * 2
            assert (other.refusal(-1), other.refusal(-5)) == (None, "max_net")
            assert [desk.refusal(Decimal(x), market=future) for x in (".9", "1")] == [
                None,
                "max_net",
            ]


async def test_a_breach_halts_new_risk_until_resumed(autojump_clock):
    limits = {"BTC": {"max_net": 10}, "ETH": {"max_net": 10}}
    async with watched(ANY, 6, limits) as desk:
        desk.trade(6)
        await trio.sleep(0.1)
        breach, halt = desk.events(Breach, Halt)
        assert (breach.value, breach.limit, halt.reason) == (12, 10, desk.inventory.gate.halted)
        assert desk.refusal(1, market="bybit:ETH-USDT-PERP") == "halted"
        desk.trade(-4)
        await trio.sleep(0.1)
        assert (desk.refusal(1), desk.refusal(-8), desk.refusal(-9)) == ("halted", None, "halted")
        desk.inventory.gate.resume()
        assert desk.refusal(1) is None
        desk.inventory.gate.halt("lunch")
        assert desk.refusal(1) == "halted"
        await trio.sleep(0.1)
        assert desk.events(Breach, Halt) == [Halt(None), Halt("lunch")]


async def test_the_callers_decimal_context_rounds_nothing(autojump_clock):
    async with watched(ANY, Decimal("9.999")) as desk:
        with decimal.localcontext(prec=2):
            assert [desk.refusal(1, size=Decimal(x)) for x in (".001", ".002")] == [None, "max_net"]


async def test_threads_never_share_the_same_room(autojump_clock):
    async with watched(ANY) as desk:

        def route(thread):
            kept = 0
            for number in range(600):
                try:
                    room = desk.reserve(Decimal("0.01"), f"{thread}-{number}")
                except OrderRefused:
                    continue
                kept += 1
                if number % 2:
                    room.release()
                    kept -= 1
            return kept

        usual_s = sys.getswitchinterval()
        sys.setswitchinterval(1e-6)
        try:
            with ThreadPoolExecutor(8) as pool:
                assert sum(pool.map(route, range(8))) == 1000
        finally:
            sys.setswitchinterval(usual_s)


async def test_a_signal_handler_can_halt_in_the_middle_of_a_check(autojump_clock):
    async with watched(ANY) as desk:
        gate = desk.inventory.gate
        with gate._lock:
            assert gate._lock.acquire(blocking=False), "halt() would wait for ever"
            gate._lock.release()
            gate.halt("SIGUSR1")
        assert desk.refusal(1) == "halted"


async def test_an_options_limit_needs_every_account_that_holds_it(autojump_clock):
    option = instrument("okx", "option").market
    async with open_desk("okx") as desk:
        other = Desk(desk.sim, "okx", "other")
        other.account.trade(option, "buy", 4)
        await trio.sleep(5)
        accounts = {each.name: each.account.settings for each in (desk, other)}
        tables = {"inventory": {"reconcile_s": 20}, "accounts": accounts}
        limits = {"BTC": {"markets": {option: {"max_net": 1}}}}
        async with desk.sim.open_inventory(tables, limits=limits) as desk.inventory:
            await desk.inventory.wait_certain()
            other.account.vanish(option)
            while desk.inventory.positions()[0].certain:
                await trio.sleep(0.1)
            assert desk.refusal(1, market=option, size=1) == "uncertain"
            await trio.sleep(10)
            assert desk.refusal(1, market=option, size=1) is None
