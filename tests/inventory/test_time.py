"""A position that is behind says so: faults 36 to 39, and the flags that sum trust up."""

import logging
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import attrs
import pytest
import trio

from tests.inventory.support import declared, every_venue, instrument, open_desk, watched
from venuekit import AccountStatus, Drift, Exposure, Position, PositionUncertain
from venuekit.inventory import opening
from venuekit.inventory.clock import VenueTimeEstimator
from venuekit.inventory.trust import STALLED, AccountEvidence
from venuekit.model.log import flush_log
from venuekit.testing.server import VenueServer

S = 10**9


def net(desk):
    """The net, or why there is none. Every flag must give the same verdict."""
    inventory = desk.inventory
    try:
        found = inventory.net("BTC")
    except PositionUncertain as doubt:
        found = doubt.reason
    for values in (inventory.accounts(), inventory.exposures(), inventory.positions()):
        assert not values or all(x.certain for x in values) == isinstance(found, Decimal), values
    return found


async def nets(desk, for_s):
    found = []
    for _ in range(for_s * 4):
        await trio.sleep(0.25)
        found.append(net(desk))
    return found


@pytest.fixture
def replies(monkeypatch):
    """Paths, each with a function that is given the usual reply and gives the one to send."""
    changes, answer = {}, VenueServer.answer

    async def changed_answer(server, call):
        usual = await answer(server, call)
        return await changes[call.path](usual) if call.path in changes else usual

    monkeypatch.setattr(VenueServer, "answer", changed_answer)
    return changes


@every_venue
async def test_a_stream_that_falls_behind_is_uncertain_in_time(venue, autojump_clock):
    async with watched(venue, 1) as desk:
        desk.sim.lag(venue, 20, over_s=40)
        assert set(await nets(desk, 5)) == {1}
        await trio.sleep(15)
        desk.trade(8)
        await trio.sleep(5)
        assert 1 not in await nets(desk, 10)
        assert desk.refusal(9) is not None
        desk.sim.lag(venue, 0, over_s=20)
        with trio.fail_after(120):
            await desk.inventory.wait_certain()
            # A spot segment that is not counted can recover later than the others.
            while not all(each.certain for each in desk.inventory.accounts()):
                await trio.sleep(0.25)
        assert net(desk) == 9


async def test_a_stream_that_stays_behind_is_replaced(caplog, autojump_clock):
    caplog.set_level(logging.INFO, "venuekit")
    async with watched("bybit", 1) as desk:
        desk.sim.lag("bybit", 6, over_s=20)
        await trio.sleep(35)
        assert net(desk) == "lagging"
    flush_log()
    assert "replacing a connection: it stays behind the venue" in caplog.text


@every_venue
async def test_a_slow_link_and_a_quiet_account_raise_no_alarm(venue, autojump_clock):
    async with watched(venue, 1, reconcile_s=20) as desk:
        desk.sim.lag(venue, 1.5, over_s=5)
        assert set(await nets(desk, 45)) == {1}


async def test_late_messages_count_although_pongs_are_prompt(autojump_clock):
    async with watched("bybit", 1) as desk:
        desk.account.latency_s = 7
        desk.account.deposit("USDT", 1)
        await trio.sleep(7.1)
        assert net(desk) == "late"
        await trio.sleep(5)
        desk.trade(2)
        await trio.sleep(5)
        assert net(desk) != 1


@every_venue
async def test_cached_replies_confirm_nothing_and_correct_nothing(venue, autojump_clock):
    async with watched(venue, 1, reconcile_s=10) as desk:
        await trio.sleep(1)
        desk.sim.cache_replies(venue, 50)
        desk.trade(2)
        assert set(await nets(desk, 25)) == {3}
        desk.sim.outage(venue, 100, accepting=True)
        desk.trade(6)
        assert not {1, 3} & set(await nets(desk, 20))
        assert desk.events(Drift) == []
        await desk.inventory.wait_certain()
        assert net(desk) == 9


@pytest.mark.parametrize("venue", ["binance", "bybit", "deribit", "okx"])
async def test_so_do_those_of_a_cache_that_gives_no_age(venue, monkeypatch, autojump_clock):
    monkeypatch.setattr("venuekit.wire.rest._cache_age_s", lambda headers: 0)
    async with watched(venue, 1) as desk:
        desk.sim.outage(venue, 100, accepting=True)
        await trio.sleep(15)
        desk.sim.cache_replies(venue, 40)
        desk.trade(8)
        await trio.sleep(9)
        assert set(await nets(desk, 20)) == {"lagging"}


@pytest.mark.parametrize("harm", ["slow", "cached"])
async def test_a_bad_reply_about_the_time_hides_no_delay(harm, replies, autojump_clock):
    kept = []

    async def spoil(usual):
        kept.append(usual)
        await trio.sleep(6 if harm == "slow" and len(kept) > 2 else 0)
        return kept[0] if harm == "cached" else usual

    replies["/v5/market/time"] = spoil
    async with watched("bybit", 1, reconcile_s=30) as desk:
        assert set(await nets(desk, 40)) == {1}
        desk.account.spoil_change("delayed", 7)
        desk.trade(1)
        await trio.sleep(7.1)
        assert desk.inventory.accounts()[0].fill_latency_s == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize("by_s", [30, -30])
async def test_a_step_of_the_venues_clock_passes(by_s, autojump_clock):
    async with watched("bybit", 1, reconcile_s=10) as desk:
        desk.sim.step_venue_clock("bybit", by_s)
        await trio.sleep(90)
        desk.trade(1)
        assert set(await nets(desk, 15)) == {2}


@pytest.mark.parametrize("venue", ["bybit", "deribit", "okx"])
async def test_polls_go_on_until_the_stream_delivers_again(venue, autojump_clock):
    async with watched(venue, reconcile_s=60) as desk:
        for total, wait_s in ((1, 90), (2, 5)):
            desk.account.spoil_change("lost")
            desk.trade(1)
            await trio.sleep(wait_s)
            assert net(desk) == total
        desk.trade(1)
        await trio.sleep(20)
        assert desk.inventory.accounts()[0].confirmed_age_s > 10


@every_venue
@pytest.mark.parametrize("asleep", [False, True])
async def test_nothing_is_certain_on_waking(venue, asleep, autojump_clock):
    async with watched(venue, 1) as desk:
        desk.account.latency_s = 0.1
        desk.trade(8)
        desk.sim.pause_process(20, asleep=asleep)
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(net, desk).result() == "stalled"
            assert pool.submit(desk.refusal, 1).result() == "uncertain"
        waiting = desk.events(AccountStatus, Exposure, Position)
        assert waiting
        assert not any(each.certain for each in waiting)
        seen = await nets(desk, 12)
        assert (1 in seen, seen[-1]) == (False, 9)
        assert desk.events(Exposure)[-1].certain


async def test_an_order_that_ended_unheard_before_a_sleep_frees_its_room(autojump_clock):
    async with watched("bybit") as desk:
        desk.reserve(6)
        desk.account.disconnect()
        desk.account.cancel(desk.place(6, "a"))
        desk.sim.pause_process(20, asleep=True)
        await trio.sleep(20)
        assert desk.refusal(10) is None


async def test_a_short_pause_counts_against_the_age_of_the_evidence(autojump_clock):
    async with watched("bybit", 1) as desk:
        desk.sim.silence("bybit")
        await trio.sleep(2)
        desk.sim.pause_process(3.5)
        assert (net(desk), desk.refusal(1)) == ("lagging", "uncertain")


async def test_a_sleep_during_the_first_read_only_delays_it(autojump_clock):
    async with open_desk("bybit") as desk:
        desk.trade(1)
        desk.account.spoil_read("slow", 3)
        async with desk.watching(wait=False) as inventory:
            await trio.sleep(2)
            desk.sim.pause_process(10, asleep=True)
            with trio.fail_after(15):
                await inventory.wait_certain()
            assert net(desk) == 1


@every_venue
@pytest.mark.parametrize("by_s", [3600, -3600])
async def test_a_step_of_our_wall_clock_costs_a_moment(venue, by_s, autojump_clock):
    async with watched(venue, 1) as desk:
        await trio.sleep(20)
        desk.sim.step_clock(by_s)
        await trio.sleep(3 if by_s > 0 else 0)
        assert set(await nets(desk, 10)) == {1}


async def test_nothing_is_certain_once_closed(autojump_clock):
    async with watched("bybit", 1) as desk:
        assert net(desk) == 1
    assert (net(desk), desk.refusal(1)) == ("stalled", "uncertain")


async def test_rest_replaces_the_mark_of_a_mute_ticker_until_it_fails_too(autojump_clock):
    inverse = instrument("bybit", inverse=True)
    async with watched("bybit") as desk:
        desk.account.trade(inverse.market, "buy", 1000)
        await trio.sleep(310)
        desk.account.mark_price = lambda instrument: Decimal(500)
        desk.sim.mute(inverse.market)
        assert all(isinstance(each, Decimal) for each in await nets(desk, 60))
        assert net(desk) == 2
        desk.sim.refuse("bybit", 500, 100)
        await trio.sleep(31)
        assert net(desk) == "no_price"
        assert desk.inventory.accounts()[0].market == inverse.market


@every_venue
async def test_an_adapter_that_declares_no_times_keeps_working(venue, monkeypatch, autojump_clock):
    def plain(segment):
        heartbeat = attrs.evolve(segment.stream.heartbeat, every_s_min=None, numbered=None)
        stream = attrs.evolve(segment.stream, heartbeat=heartbeat, decode_time=None)
        return attrs.evolve(segment, stream=stream, decode_reply_time=None)

    accounts = attrs.evolve(declared(venue), segments=tuple(map(plain, declared(venue).segments)))
    monkeypatch.setattr(opening, "_declared", lambda adapter: accounts)
    async with watched(venue, 1) as desk:
        desk.trade(1)
        assert set(await nets(desk, 20)) == {2}
        desk.sim.pause_process(20, asleep=True)
        assert net(desk) == "stalled"
        await desk.inventory.wait_certain()


def test_the_grounds_for_trust():
    evidence = AccountEvidence(polled_s=5, confirmed_s=660, latency_s_max=5)
    assert evidence.lapse(None).fault_at(0)[0] == "starting"
    evidence.note_open(None, 10, seamless=False)
    assert (evidence.lapse(9).at_s, evidence.lapse(10).at_s) == (14, 670)
    evidence.note_miss()
    evidence.note_open(None, 20, seamless=True)
    assert evidence.lapse(30).at_s == 35
    evidence.note_delivery(30, 40)
    assert (evidence.lapse(39).at_s, evidence.lapse(40).at_s) == (44, 700)
    evidence.require_snapshot(STALLED, 50)
    assert (evidence.lapse(49).fault_at(50), evidence.lapse(50).fault_at(51)) == (STALLED, None)
    evidence.note_closed(("closed", ""), 50, 60)
    assert (evidence.lapse(59).fault_at(60), evidence.lapse(60).at_s) == (("closed", ""), 65)
    evidence.note_open(None, 62, seamless=False)
    evidence.note_delivery(61, 63)
    assert evidence.lapse(61).fault_at(63)[0] == "reconnected"


def test_the_venues_clock_moves_back_only_on_two_replies_that_agree():
    clock = VenueTimeEstimator(0, 0)
    assert clock.observe(1000 * S, 0, 0.1)
    assert clock.observe(1010 * S, 10, 18)  # Slow.
    assert not clock.observe(1010 * S, 20, 20.1)  # Repeated.
    assert clock.observe(1010 * S, 30, 30.1, age_s=20)
    assert not clock.observe(1020 * S, 40, 40.1)
    assert clock.time_ns(40) == pytest.approx(1039.9 * S, abs=0.01 * S)
    assert clock.observe(1022 * S, 42, 42.1)
    assert clock.time_ns(42.1) == 1022 * S
