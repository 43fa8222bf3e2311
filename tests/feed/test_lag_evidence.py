"""What a finding of lag carries over to the next connection, and how much one message can cost."""

import pytest
import trio

from tests.feed.support import connects, simulated, states

BACK = ("synchronized", None)
LAGGING = ("synchronizing", "lagging")


async def test_quotes_with_no_time_stay_lagging_on_a_new_connection_that_is_as_late(autojump_clock):
    market, events = "binance:BTC-USDT", []
    async with (
        simulated(market, updates_per_s=3) as (sim, feed),
        feed.subscribe(market, channels="book, quotes", handler=events.append),
    ):
        await trio.sleep(10)
        events.clear()
        sim.delay_data("binance", 8, over_s=16)
        await trio.sleep(60)
        sim.disconnect("binance")
        await trio.sleep(40)
        assert len(connects(sim, "binance")) >= 3
        assert states(events, channel="quotes")[0] == LAGGING
        assert BACK not in states(events, channel="quotes")
        sim.delay_data("binance", 0, over_s=10)
        await trio.sleep(40)
        assert feed.health().synchronized


async def test_a_market_whose_rare_messages_are_all_late_does_not_keep_flapping(autojump_clock):
    market, events = "okx:BTC-USDT", []
    async with (
        simulated(market, updates_per_s=0.1) as (sim, feed),
        feed.subscribe(market, handler=events.append),
    ):
        await trio.sleep(15)
        sim.delay_data("okx", 7)
        await trio.sleep(40)
        events.clear()
        await trio.sleep(80)
        assert BACK not in states(events)
        assert not feed.health().synchronized


async def test_one_misdated_trade_does_not_cost_the_connection(autojump_clock):
    market, events = "okx:BTC-USDT", []
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, channels="trades", handler=events.append),
    ):
        await trio.sleep(15)
        sim.pause()
        await trio.sleep(100)
        events.clear()
        sim.step_venue_clock("okx", -60)
        sim.burst(market, trades=1)
        await trio.sleep(0.01)
        sim.step_venue_clock("okx", 60)
        await trio.sleep(32)
        assert states(events, channel="trades") == [LAGGING, BACK]
        assert len(connects(sim, "okx")) == 1


async def test_trades_that_always_come_in_batches_show_lag(autojump_clock):
    market, events = "bybit:BTC-USDT", []
    async with (
        simulated(market) as (sim, feed),
        feed.subscribe(market, channels="trades", handler=events.append),
    ):
        sim.pause()
        for second in range(25):
            if second == 10:
                sim.delay_data("bybit", 8)
            sim.burst(market, trades=3)
            await trio.sleep(1)
        assert states(events, channel="trades")[-1] == LAGGING


@pytest.mark.parametrize("market", ["okx:BTC-USDT", "kraken:BTC-USD"])
async def test_doubt_outlasts_the_wait_for_a_late_snapshot(autojump_clock, market):
    events = []
    async with (
        simulated(market, updates_per_s=1) as (sim, feed),
        feed.subscribe(market, channels="book, quotes", handler=events.append),
    ):
        await trio.sleep(15)
        events.clear()
        sim.delay_data(market, 20, over_s=40)
        await trio.sleep(300)
        assert BACK not in states(events) + states(events, channel="quotes")
        sim.delay_data(market, 0, over_s=30)
        await trio.sleep(120)
        assert feed.health().synchronized
