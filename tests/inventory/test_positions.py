"""Positions on every venue that has accounts: faults 27 to 29, the modes and the windows."""

from decimal import Decimal

import pytest
import trio

from tests.inventory.support import (
    NEVER_HEDGED,
    declared,
    every_venue,
    instrument,
    open_desk,
    watched,
)
from venuekit import (
    AccountStatus,
    Drift,
    Exposure,
    Fill,
    Missed,
    Order,
    PositionUncertain,
)

pytestmark = every_venue


async def test_uncertain_until_read_and_history_is_no_news(venue, autojump_clock):
    async with open_desk(venue) as desk:
        desk.trade(3)
        await trio.sleep(5)
        async with desk.watching(wait=False) as inventory:
            with pytest.raises(PositionUncertain, match="starting"):
                inventory.net("BTC")
            await inventory.wait_certain()
            assert inventory.net(" btc") == 3
            (told,) = desk.events(Exposure, Fill, Drift)
            assert (told.net, told.certain, told.accounts) == (3, True, {"main": 3})
        with pytest.raises(PositionUncertain, match="closed"):
            inventory.net("BTC")


@pytest.mark.parametrize("harm", ["repeated", "reversed", "delayed", "overtaken", "fill_lost"])
async def test_a_fill_counts_once(venue, harm, autojump_clock):
    async with watched(venue, 2, reconcile_s=20) as desk:
        desk.account.spoil_change(harm)
        desk.trade(1)
        await trio.sleep(60)
        events = desk.events(Exposure, Fill)
        assert {each.net for each in events if isinstance(each, Exposure)} == {2, 3}
        assert [each.size for each in events if isinstance(each, Fill)] == [desk.size(1)]
        assert desk.inventory.net("BTC") == 3


async def test_a_hint_blames_no_fill_that_was_counted(venue, autojump_clock):
    async with watched(venue, 2) as desk:
        desk.trade(3)
        await trio.sleep(310)
        for coins in (1, 2):
            desk.account.spoil_change("lost")
            desk.trade(coins)
        await trio.sleep(310)
        (drift,) = desk.events(Drift)
        assert (drift.quantity, drift.hint) == (3, None)


async def test_a_lost_fill_is_drift_with_a_hint(venue, autojump_clock):
    async with watched(venue, 2) as desk:
        desk.account.spoil_change("lost")
        desk.trade(1)
        await trio.sleep(310)
        fill, drift = desk.events(Fill, Drift)
        assert (fill.source, drift.quantity, drift.alert) == ("rest", 1, True)
        assert fill.id in drift.hint
        assert (desk.inventory.net("BTC"), desk.inventory.orders()) == (3, [])


async def test_small_drift_is_told_without_an_alert(venue, autojump_clock):
    limits = {"BTC": {"max_net": 10, "drift_alert": 2}}
    async with watched(venue, 1, limits, reconcile_s=20) as desk:
        desk.account.vanish(desk.market)
        await trio.sleep(30)
        (drift,) = desk.events(Drift)
        assert (drift.quantity, drift.alert, desk.inventory.net("BTC")) == (-1, False, 0)


@pytest.mark.parametrize(("harm", "by_s"), [("partial", 0), ("stale", 60), ("slow", 3)])
async def test_a_bad_read_undoes_nothing(venue, harm, by_s, autojump_clock):
    async with watched(venue, 2, reconcile_s=20) as desk:
        desk.trade(1)
        desk.account.spoil_read(harm, by_s)
        await trio.sleep(1)
        desk.events()
        await trio.sleep(50)
        assert {each.net for each in desk.events(Exposure)} <= {3}
        assert desk.inventory.net("BTC") == 3


async def test_reads_that_race_steady_trading_show_no_drift(venue, autojump_clock):
    async with watched(venue, reconcile_s=4, confirmation_s_max=15) as desk:
        desk.account.latency_s = 0.3
        for turn in range(200):
            desk.trade((1, -1, 2, -2)[turn % 4])
            await trio.sleep(0.21)
            desk.inventory.net("BTC")
        assert desk.events(Drift) == []


async def test_a_flip_realises_and_reopens(venue, autojump_clock):
    async with watched(venue) as desk:
        desk.trade(1, price=100)
        desk.account.spoil_change("reversed")
        desk.trade(-3, price=110)
        await trio.sleep(20)
        (position,) = desk.inventory.positions("BTC")
        assert (position.quantity, position.realised) == (-2, 10)
        assert [leg.entry_price for leg in position.legs] == [110]
        assert position.unrealised == -2 * (position.mark_price - 110)


async def test_hedged_legs_stay_apart(venue, autojump_clock):
    if venue in NEVER_HEDGED:
        pytest.skip(f"{venue} has no hedge mode")
    async with open_desk(venue, hedged=True) as desk, desk.watching() as inventory:
        desk.trade(2)
        desk.trade(-3)
        for wait_s in (0.5, 310):
            await trio.sleep(wait_s)
            assert (inventory.net("BTC"), inventory.gross("BTC")) == (-1, 5)
        desk.account.fill(desk.place(1, reduce_only=True))
        await trio.sleep(0.5)
        assert (inventory.net("BTC"), inventory.gross("BTC")) == (0, 4)


@pytest.mark.parametrize("kind", ["liquidation", "adl", "delivery", "unknown", "funding"])
async def test_forced_changes_and_look_alikes(venue, kind, autojump_clock):
    async with watched(venue, 3) as desk:
        desk.account.force(desk.market, kind, desk.size(1))
        await trio.sleep(15)
        assert desk.inventory.net("BTC") == (3 if kind == "funding" else 2)
        assert len(desk.events(Fill)) <= (kind != "funding")


async def test_an_unreadable_message_is_uncertain_until_read(venue, autojump_clock):
    async with watched(venue, 3) as desk:
        desk.sim.inject(venue, '{"cut')
        await trio.sleep(0.1)
        with pytest.raises(PositionUncertain, match="not_understood"):
            desk.inventory.net("BTC")
        await trio.sleep(10)
        assert desk.inventory.net("BTC") == 3


async def test_an_inverse_contract_counts_at_the_mark(venue, autojump_clock):
    inverse = instrument(venue, inverse=True)
    async with watched(venue) as desk:
        desk.account.trade(inverse.market, "sell", 130_000 / inverse.unit_size)
        await trio.sleep(1)
        (position,) = desk.inventory.positions()
        assert abs(desk.inventory.net("BTC") * position.mark_price + 130_000) < Decimal("1e-20")
        assert desk.refusal(1, market=inverse.market, size=10**7) == "max_net"
        assert desk.refusal(1, market=inverse.market, size=10) is None


@pytest.mark.parametrize(("spot", "net"), [(False, 1), (["btc"], 5), (True, 5)])
async def test_spot_counts_where_the_user_says(venue, spot, net, autojump_clock):
    pair = instrument(venue, "spot")
    async with watched(venue, 1, spot=spot) as desk:
        desk.account.deposit("BTC", 3)
        await trio.sleep(0.1)
        desk.account.trade(pair.market, "buy", 1)
        for wait_s in (1, 310):
            await trio.sleep(wait_s)
            assert desk.inventory.net("BTC") == net
        assert ("BTC", 4) in [(each.asset, each.total) for each in desk.inventory.balances()]
        assert desk.refusal(1, market=pair.market, size=6) == ("max_net" if spot else "not_covered")


async def test_rest_is_polled_while_the_stream_is_down(venue, autojump_clock):
    async with watched(venue, 2) as desk:
        desk.sim.outage(venue, 120, accepting=True)
        await trio.sleep(0.1)
        with pytest.raises(PositionUncertain):
            desk.inventory.net("BTC")
        desk.trade(1)
        await trio.sleep(20)
        await desk.inventory.wait_certain()
        assert desk.inventory.net("BTC") == 3
        assert not any(each.streaming for each in desk.inventory.accounts())
        await trio.sleep(150)
        assert all(each.streaming for each in desk.inventory.accounts())
        assert len(desk.events(Fill)) == 1


async def test_a_half_open_socket_is_found_within_the_bound(venue, autojump_clock):
    async with watched(venue, 2) as desk:
        desk.events()
        desk.sim.silence(venue)
        await trio.sleep(5.5)
        assert "silent" in [each.reason for each in desk.events(AccountStatus)]


async def test_a_lapsed_key_is_replaced(venue, autojump_clock):
    async with watched(venue, reconcile_s=30) as desk:
        desk.account.expire_stream()
        desk.trade(1)
        await trio.sleep(45)
        desk.trade(1)
        await trio.sleep(0.5)
        assert desk.inventory.net("BTC") == 2
        assert [each.source for each in desk.events(Fill)] == ["rest", "stream"]


async def test_keys_and_logins_are_renewed_without_a_break(venue, autojump_clock):
    streams = [segment.stream for segment in declared(venue).segments]
    long_s = 4_000 if any(each.listen_key or each.renew for each in streams) else 700
    async with watched(venue, latency_s_max=60) as desk:
        desk.events()
        await trio.sleep(long_s)
        desk.trade(1)
        await trio.sleep(0.5)
        assert [each.source for each in desk.events(Fill, AccountStatus)] == ["stream"]


async def test_a_late_fill_is_measured_and_uncertain(venue, autojump_clock):
    async with watched(venue) as desk:
        desk.account.spoil_change("delayed", 7)
        desk.account.latency_s = 0.2
        desk.account.trade(desk.market, "buy", 1)
        await trio.sleep(7.3)
        with pytest.raises(PositionUncertain, match=r"took 7\.2 s"):
            desk.inventory.net("BTC")
        await desk.inventory.wait_certain()
        slowest_s = max(each.fill_latency_s_max or 0 for each in desk.inventory.accounts())
        assert slowest_s == pytest.approx(7.2, abs=0.01)


async def test_uncertain_when_rest_has_not_confirmed_for_too_long(venue, autojump_clock):
    async with watched(venue, 2, reconcile_s=20, confirmation_s_max=50) as desk:
        desk.sim.refuse(venue, 500, 70)
        await trio.sleep(45)
        assert desk.inventory.net("BTC") == 2
        await trio.sleep(10)
        with pytest.raises(PositionUncertain, match="no REST snapshot for over 50 s"):
            desk.inventory.net("BTC")
        await desk.inventory.wait_certain()


async def test_pessimistic_publishes_late_and_gates_at_once(venue, autojump_clock):
    async with watched(venue, 2, mode="pessimistic") as desk:
        desk.trade(6)
        await trio.sleep(0.1)
        assert (desk.inventory.net("BTC"), desk.refusal(3), desk.refusal(2)) == (2, "max_net", None)
        await trio.sleep(8)
        assert (desk.inventory.net("BTC"), desk.events(Drift)) == (8, [])


async def test_a_slow_consumer_is_told_what_it_missed(venue, autojump_clock):
    async with watched(venue) as desk, desk.inventory.events(capacity=5) as small:
        desk.events()
        while not isinstance(await small.receive(), Exposure):
            pass
        for _ in range(9):
            desk.trade(1)
        await trio.sleep(0.5)
        everything, desk.stream = desk.events(object), small
        *kept, missed = desk.events(object)
        assert (kept, missed) == (everything[: len(kept)], Missed(len(everything) - len(kept)))


async def test_long_lists_are_paged(venue, autojump_clock):
    async with open_desk(venue) as desk:
        for _ in range(230):
            desk.place(Decimal("0.01"))
        async with desk.watching() as inventory:
            assert len(inventory.orders()) == len(desk.events(Order)) == 230
            assert (desk.refusal(Decimal("7.7")), desk.refusal(Decimal("7.71"))) == (
                None,
                "max_net",
            )


async def test_a_shared_feed_lends_its_instruments(venue, autojump_clock):
    async with open_desk(venue) as desk, desk.sim.open_feed() as feed:
        await feed.instruments(venue)
        listings = [each.text for each in desk.sim.requests(venue)]
        accounts = {"main": desk.account.settings}
        async with desk.sim.open_inventory({"accounts": accounts}, feed=feed) as inventory:
            await inventory.wait_certain()
        assert [x.text for x in desk.sim.requests(venue) if x.text in listings] == listings
